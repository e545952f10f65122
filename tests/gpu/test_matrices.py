"""Matrices on the device: what crosses, who touches them, and when the host takes over."""

import sys
import threading
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import hdclust_gpu as hd
from hdclust_gpu.backend import Engine, as_matrix, open_engine
from hdclust_gpu.backend.base import FALLBACK, CpuBackend, to_host
from hdclust_gpu.backend.linalg import group_moments, times, transposed_times
from hdclust_gpu.backend.matrix.transformed import Transform, transformed
from hdclust_gpu.backend.parallel import dask_cluster
from hdclust_gpu.errors import collect_warnings
from hdclust_gpu.pipeline.data import as_data
from hdclust_gpu.pipeline.job import engine_for
from hdclust_gpu.pipeline.settings import Settings

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(0.4, (90, 40)).astype(np.float32)
SCALES, LABELS = RNG.uniform(0.5, 2, 90), np.arange(90) % 3
FEATURES = np.arange(0, 40, 2)
LOGGED = np.log1p(COUNTS * SCALES[:, None])[:, FEATURES]


class DeviceSparse(SimpleNamespace):
    """The attributes of a cupyx matrix that may be read."""

    __module__ = "cupyx.scipy.sparse._csr"

    def __init__(self, xp, X):
        arrays = {name: xp.asarray(getattr(X, name)) for name in ("data", "indices", "indptr")}
        super().__init__(format=X.format, shape=X.shape, dtype=X.dtype, **arrays)


FORMS = {
    "dense": lambda xp: COUNTS,
    "csr": lambda xp: sparse.csr_array(COUNTS),
    "csc": lambda xp: sparse.csc_array(COUNTS),
    "device dense": lambda xp: xp.asarray(COUNTS),
    "device csr": lambda xp: DeviceSparse(xp, sparse.csr_array(COUNTS)),
    "device csc": lambda xp: DeviceSparse(xp, sparse.csc_array(COUNTS)),
}


def logged(X):
    return transformed(as_matrix(X), Transform("log-counts", scales=SCALES)).subset(None, FEATURES)


def greatest(backend, block):
    return block.values.max(axis=1)


def check_products(matrix, engine):
    weights, vectors = np.ones((20, 3), np.float32), SCALES[:, None].astype(np.float32)
    assert_allclose(to_host(times(matrix, weights, engine)), LOGGED @ weights, rtol=1e-5)
    assert_allclose(
        to_host(transposed_times(matrix, vectors, engine)), LOGGED.T @ vectors, rtol=1e-5
    )
    sums = group_moments(matrix, LABELS, engine)[0]
    assert_allclose(sums, [LOGGED[k::3].sum(axis=0) for k in range(3)], rtol=1e-5)
    assert_allclose(engine.map_features(greatest, matrix, packed=True), LOGGED.max(0), rtol=1e-5)
    assert_allclose(engine.dense(matrix, "A test"), LOGGED, rtol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_products_on_the_device_are_numpys(gpu, form, monkeypatch):
    monkeypatch.setattr(type(gpu), "batch_values", lambda self: 600)
    matrix, engine = logged(FORMS[form](gpu.xp)), Engine(gpu)
    check_products(matrix, engine)
    resident = engine.resident(matrix)
    assert (resident.on_device, resident.sparse) == (True, "dense" not in form)
    check_products(resident, engine)


@pytest.mark.parametrize("form", FORMS)
def test_a_matrix_crosses_once_and_products_stay(fake_cupy, ledger, form):
    matrix, engine = as_matrix(FORMS[form](fake_cupy)), open_engine("gpu")
    weights, back = fake_cupy.ones((40, 3), np.float32), ledger.bytes_to_host
    for _ in range(3):
        weights = transposed_times(matrix, times(matrix, weights, engine), engine)
    assert ledger.bytes_to_device <= matrix.values.nbytes + 1000
    assert ledger.bytes_to_host - back <= 1000


@pytest.mark.parametrize("form", ["dense", "csr", "csc"])
def test_a_matrix_larger_than_the_device_streams(fake_cupy, ledger, form):
    ledger.limit = COUNTS.nbytes
    with collect_warnings() as messages:
        check_products(logged(FORMS[form](fake_cupy)), open_engine("gpu"))
    assert not messages


def test_the_views_of_a_sliced_anndata_stay_on_the_device(fake_cupy):
    dense, compressed = (
        type("View", (base,), {"__module__": "anndata._core.views"})
        for base in (fake_cupy.ndarray, DeviceSparse)
    )
    views = (
        fake_cupy.asarray(COUNTS).view(type=dense),
        compressed(fake_cupy, sparse.csr_array(COUNTS)),
    )
    matrices = list(map(as_matrix, views))
    assert [(each.on_device, each.sparse) for each in matrices] == [(True, False), (True, True)]
    assert type(matrices[0].values) is fake_cupy.ndarray
    for view in views:
        check_products(logged(view), open_engine("gpu"))


def test_host_steps_read_the_hosts_own_copy(ledger):
    matrix, engine = logged(COUNTS), open_engine("gpu")
    group_moments(matrix, None, engine)
    before = ledger.bytes_to_host
    check_products(matrix, engine.on_host())
    assert ledger.bytes_to_host == before


@pytest.mark.parametrize("form", ["device dense", "device csr", "device csc"])
def test_only_the_calling_thread_touches_the_device(fake_cupy, form, monkeypatch):
    threads, make = set(), fake_cupy.ndarray.__init__
    monkeypatch.setattr(
        fake_cupy.ndarray,
        "__init__",
        lambda *args: (threads.add(threading.get_ident()), make(*args))[1],
    )
    monkeypatch.setattr(CpuBackend, "batch_values", lambda self: 200)
    monkeypatch.setattr("hdclust_gpu.backend.parallel.blocks._SAMPLE_BLOCK", 200)
    check_products(logged(FORMS[form](fake_cupy)), Engine(CpuBackend(), 3))
    assert threads == {threading.get_ident()}


def test_device_matrices_are_checked_and_mended(gpu):
    repeated = sparse.csr_array(([1.0, 2, 3, 4], [1, 0, 1, 0], [0, 3, 3, 4]), shape=(3, 2))
    found = Engine(gpu).dense(as_matrix(DeviceSparse(gpu.xp, repeated)), "A test")
    assert found.tolist() == [[2, 4], [0, 0], [4, 0]]
    repeated.indices[0] = 2
    with pytest.raises(hd.InputError, match="damaged"):
        as_matrix(DeviceSparse(gpu.xp, repeated))


def test_a_cudf_frame_stays_on_the_device_with_its_names(fake_cupy, monkeypatch):
    class Frame:
        def __init__(self, frame):
            self.frame, self.dtypes, self.columns = frame, frame.dtypes, frame.columns
            self.index = SimpleNamespace(to_pandas=lambda: frame.index)

        def astype(self, dtype):
            return Frame(self.frame.astype(dtype))

        def to_cupy(self, na_value):
            return fake_cupy.asarray(self.frame.to_numpy(na_value=na_value))

    monkeypatch.setitem(sys.modules, "cudf", SimpleNamespace(DataFrame=Frame))
    matrix = as_matrix(Frame(pd.DataFrame({"a": [1, 2], "b": [0.5, 3]}, index=["x", "y"])))
    assert to_host(matrix.values).tolist() == [[1, 0.5], [2, 3]]
    assert matrix.on_device
    assert [*matrix.sample_names, *matrix.feature_names] == list("xyab")
    with pytest.raises(hd.InputError, match="not real numbers: a"):
        as_matrix(Frame(pd.DataFrame({"a": ["u"]})))


def test_auto_takes_the_gpu_for_long_work_or_device_data_only(fake_cupy, monkeypatch):
    matrix, auto = as_matrix(COUNTS), open_engine("auto")
    assert auto.for_job(matrix, 60).backend.name == "gpu"
    assert auto.for_job(as_matrix(fake_cupy.asarray(COUNTS)), 0).backend.name == "gpu"
    assert open_engine("cpu").for_job(matrix, 60).backend.name == "cpu"
    monkeypatch.setattr("hdclust_gpu.backend.cuda.open_gpu", pytest.fail)
    assert open_engine("auto").for_job(matrix, 1).for_job(matrix, 60).backend.name == "cpu"


@pytest.mark.parametrize("task", ["run", "test"])
def test_auto_leaves_the_default_method_on_the_cpu_unless_the_data_is_there(fake_cupy, task):
    huge, settings = np.broadcast_to(np.float32(1), (10**5, 10**4)), Settings(0, task=task)
    for X, name in ((huge, "cpu"), (fake_cupy.asarray(COUNTS), "gpu")):
        assert engine_for(as_data(X), settings, open_engine("auto")).backend.name == name


def where_it_ran(backend, replicates):
    if backend.name == "gpu" and 7 in replicates:
        raise MemoryError
    return np.full(len(replicates), backend.name)


def test_falling_back_takes_all_replicates_and_warns_once(gpu):
    engine = Engine(gpu)
    with collect_warnings() as messages, pytest.warns(hd.HdclustWarning, match=FALLBACK):
        found = [engine.map_ranges(where_it_ran, range(n), values_each=2**22) for n in (7, 9, 12)]
    assert [set(names) for names in found] == [{"gpu"}, {"cpu"}, {"cpu"}]
    assert len(messages) == 1
    with pytest.warns(hd.HdclustWarning, match=FALLBACK):
        assert engine.with_room(1e15).backend.name == "cpu"


def test_a_cluster_is_sized_by_its_workers():
    client = SimpleNamespace(
        run=lambda *args: {"a": ("gpu", 2**24), "b": ("gpu", 2**23)},
        nthreads=lambda: {"a": 1, "b": 1},
    )
    cluster = dask_cluster.DaskCluster(client, "gpu")
    sizes = [cluster.batch_values(total) for total in (None, 2**30, 2**22, 10)]
    assert sizes == [2**23, 2**23, 2**21, CpuBackend().batch_values()]
    assert Engine(CpuBackend(), 8, cluster=cluster).on_host().cluster is None
    assert Engine(CpuBackend(), 2, cluster=cluster).on_host().cluster.backend == "cpu"


def test_there_are_no_more_workers_than_gpus(fake_cupy, monkeypatch):
    dask_cuda = SimpleNamespace(LocalCUDACluster=dict, __spec__=True)
    monkeypatch.setitem(sys.modules, "dask_cuda", dask_cuda)
    with pytest.warns(hd.HdclustWarning, match="1 of them and not 4"):
        assert_array_equal(dask_cluster._local_cluster(4, "gpu")["n_workers"], 1)
