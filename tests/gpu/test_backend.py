"""The GPU's solvers give the CPU's answers, with cuML, without it, and when it fails."""

import pickle
import sys
from unittest.mock import Mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

from hdclust_gpu import HdclustWarning
from hdclust_gpu.backend.base import CpuBackend
from hdclust_gpu.backend.cuda import backend, open_gpu, rapids
from hdclust_gpu.backend.cuda.inventory import cuml_problem
from tests.gpu.standin import cuml

pytestmark = pytest.mark.filterwarnings("error::hdclust_gpu.HdclustWarning")

CLASSES = np.arange(90) % 3
POINTS = np.random.default_rng(0).normal(8.0 * np.eye(3)[CLASSES])


def finds_the_classes(gpu, points=POINTS):
    labels = gpu.kmeans(gpu.asarray(points), np.int64(3), 5, 2**62)
    return isinstance(labels, np.ndarray) and adjusted_rand_score(labels, CLASSES) == 1


@pytest.mark.parametrize(("scale", "shift"), [(1.0, 0.0), (1e-9, 0.0), (1.0, 1e9)])
def test_kmeans_at_any_scale(gpu, scale, shift):
    assert finds_the_classes(gpu, scale * POINTS + shift)


def test_kmeans_on_equal_points(gpu):
    assert len(set(gpu.kmeans(gpu.xp.ones((5, 2)), 2, 3, 0))) == 1


@pytest.mark.parametrize("shape", [(40, 6), (6, 40), (40, 1), (1, 5), (7, 7)])
@pytest.mark.parametrize("has_cuml", [True, False])
def test_singular_vectors_equal_numpys(gpu, request, shape, has_cuml):
    if not has_cuml:
        request.getfixturevalue("without_cuml")
    points, count = np.random.default_rng(0).normal(size=shape), min(3, *shape)
    on_gpu = gpu.asarray(points.T).T
    values, vectors = map(gpu.to_host, gpu.truncated_svd(on_gpu, count))
    expected = np.linalg.svd(points)
    assert_allclose(values, expected.S[:count])
    assert_allclose(np.abs(vectors), np.abs(expected.U[:, :count]), atol=1e-9)
    assert_allclose(on_gpu.get(), points, rtol=0)


def test_cuml_serves_kmeans_and_tall_matrices_only(ledger):
    gpu = open_gpu()
    assert finds_the_classes(gpu)
    for points in (POINTS, POINTS.T):
        gpu.left_singular_vectors(gpu.asarray(points), 2)
        gpu.truncated_svd(gpu.asarray(points), 2)
    assert ledger.cuml_fits == ["KMeans", "TruncatedSVD"]


def symmetric(*shape, dtype=np.float64):
    halves = np.random.default_rng(0).normal(size=(*shape, shape[-1])).astype(dtype)
    return halves + halves.mT


def check_solvers(gpu, matrices):
    on_gpu, expected = gpu.asarray(matrices, matrices.dtype), np.linalg.eigvalsh(matrices)
    values, vectors = map(gpu.to_host, gpu.eigh(on_gpu))
    assert_allclose(values, expected, atol=1e-4, strict=True)
    assert_allclose(matrices @ vectors, vectors * values[..., None, :], atol=1e-4, strict=True)
    assert_allclose(gpu.eigenvalues(on_gpu).get(), expected, atol=1e-4, strict=True)
    if matrices.ndim == 2:
        found = gpu.leading_eigenvectors(on_gpu, 2)
        for ours, theirs in zip(found, CpuBackend().leading_eigenvectors(matrices, 2), strict=True):
            assert_allclose(abs(ours.get()), abs(theirs), atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(5,), (3, 32), (3, 33)])
def test_eigenvalue_problems_alone_and_in_stacks(gpu, shape, dtype):
    check_solvers(gpu, symmetric(*shape, dtype=dtype))


@pytest.mark.parametrize("shape", [(5,), (2, 5), (2, 33)])
@pytest.mark.parametrize(
    "error", [None, MemoryError, np.linalg.LinAlgError, type("CUSOLVERError", (RuntimeError,), {})]
)
def test_what_cusolver_cannot_solve_goes_to_the_host(fake_cupy, monkeypatch, shape, error):
    gpu = open_gpu()
    fake_cupy.linalg.eigh = fake_cupy.linalg.eigvalsh = Mock(side_effect=error or AssertionError)
    if error is None:
        monkeypatch.setattr(backend, "MAX_EIGH_ORDER", 2)
    with pytest.warns(HdclustWarning, match="ran on the CPU.*eigenvalue problem"):
        check_solvers(gpu, symmetric(*shape))


LAYOUTS = {
    "C": lambda x: x,
    "Fortran": np.asfortranarray,
    "strided": lambda x: x[::-2, 1::3],
    "big-endian": lambda x: x.astype(x.dtype.newbyteorder(">")),
    "one row": lambda x: x.ravel(),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("limit", [1000, 10**6])
@pytest.mark.parametrize("types", [("i2", "f8"), ("f8", "f4"), ("f4", "f4"), ("i4", "f4")])
def test_uploads_are_narrow_and_pin_little(ledger, monkeypatch, layout, limit, types):
    monkeypatch.setattr(backend, "UPLOAD_BYTES", limit)
    gpu, values = open_gpu(), LAYOUTS[layout](np.arange(3500).reshape(50, 70).astype(types[0]))
    uploaded = gpu.asarray(values, types[1])
    assert uploaded.flags.c_contiguous
    assert_allclose(uploaded.get(), values.astype(types[1]), rtol=0, strict=True)
    assert ledger.bytes_to_device == min(values.nbytes, uploaded.nbytes)
    assert 0 < ledger.pinned <= limit
    gpu.release_memory()
    assert ledger.pinned == 0


def test_a_pool_that_holds_the_whole_device_does_not_look_full(fake_cupy):
    gpu = open_gpu()
    fake_cupy.cuda.runtime.memGetInfo = lambda: (0, gpu.gpu.memory)
    assert gpu.capacity() == 0
    fake_cupy.cuda.set_allocator(lambda size: "RMM's")
    assert gpu.capacity() == gpu.gpu.memory


def test_kmeans_without_cuml(fake_cupy, monkeypatch):
    monkeypatch.setitem(sys.modules, "cuml", None)
    assert finds_the_classes(open_gpu())
    assert not cuml_problem().broken


def install_cuml(monkeypatch, folder, code):
    (folder / "cuml.py").write_text(code)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.delitem(sys.modules, "cuml")


def test_a_cuml_that_cannot_be_imported_draws_one_warning(fake_cupy, monkeypatch, tmp_path):
    install_cuml(monkeypatch, tmp_path, "raise OSError('libcuml.so is missing')")
    with pytest.warns(HdclustWarning, match="libcuml.so is missing.*hdclust doctor"):
        assert finds_the_classes(open_gpu())
    assert finds_the_classes(open_gpu())
    assert cuml_problem().broken
    assert "cuml-cu13" in cuml_problem().cure


def test_importing_cuml_leaves_cupys_allocator_in_place(fake_cupy, monkeypatch, tmp_path):
    install_cuml(monkeypatch, tmp_path, "import cupy; cupy.cuda.set_allocator('RMM')")
    allocator = fake_cupy.cuda.get_allocator()
    assert rapids.import_cuml().__file__.startswith(str(tmp_path))
    assert fake_cupy.cuda.get_allocator() is allocator


@pytest.mark.parametrize("error", [MemoryError, RuntimeError])
def test_kmeans_survives_a_failure_of_cuml(fake_cupy, monkeypatch, recwarn, error):
    def fail(model, X):
        raise error("std::bad_alloc")

    monkeypatch.setattr(cuml.KMeans, "fit_predict", fail)
    assert finds_the_classes(open_gpu())
    assert len(recwarn) == (error is RuntimeError)


def test_blocks_and_capacity_follow_the_memory_limit(fake_cupy):
    gpu = open_gpu()
    fake_cupy.get_default_memory_pool().set_limit(size=2**20)
    batch_values = gpu.batch_values()
    held = fake_cupy.empty(1000)
    assert gpu.capacity() == 2**20 - held.nbytes
    assert 0 < gpu.batch_values() == batch_values <= 2**20 // 16


def test_the_backend_pickles(gpu):
    copy = pickle.loads(pickle.dumps(gpu))
    assert (copy.device, copy.xp) == (gpu.device, gpu.xp)
