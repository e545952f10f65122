import os
import signal
import threading
import time
import tracemalloc
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from distributed import Client
from scipy import sparse

import hdclust_gpu as hd
from hdclust_gpu.backend import as_matrix, open_engine
from hdclust_gpu.backend.linalg import group_moments, times, transposed_times
from hdclust_gpu.backend.matrix.disk import DiskMatrix, write_lines
from hdclust_gpu.backend.matrix.transformed import Transform, transformed
from hdclust_gpu.backend.parallel.dask_cluster import _local_cluster

pytestmark = [
    pytest.mark.xdist_group("cluster"),
    pytest.mark.filterwarnings("ignore::hdclust_gpu.HdclustWarning"),
]


@pytest.fixture(scope="module")
def client():
    with _local_cluster(2, "cpu") as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def n_tasks_run(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def planted(n_samples=90, n_features=6000):
    X = np.random.default_rng(0).normal(size=(n_samples, n_features))
    X[: n_samples // 3, :30] += 5
    return X


def tall():
    return hd.datasets.make_noisy_clusters(40_000, random_state=0)[0]


WORK = {
    "cosci": lambda: hd.cosci_scores(planted(), "spread"),
    "sparse ks": lambda: hd.ks_scores(sparse.csr_array(np.maximum(planted(200), 0))),
    "sigclust": lambda: hd.sigclust(planted(), n_sim=200, random_state=0).null_distribution,
    "rotation": lambda: hd.discover(planted(), random_state=0).splits["pvalue"].to_numpy(),
    "scamp": lambda: hd.SCAMP(n_iter=4, random_state=0).fit(planted(300, 4)).confidence_,
    "isspc": lambda: hd.ISSPC(random_state=0).fit_predict(tall()),
}


@pytest.mark.parametrize("name", WORK)
def test_workers_give_the_single_process_result(name, client):
    expected, before = WORK[name](), n_tasks_run(client)
    with client.as_current():
        found = WORK[name]()
    np.testing.assert_array_equal(found, expected)
    assert n_tasks_run(client) >= before + 2


def test_a_dask_array_is_clustered_without_coming_to_the_client(client):
    X = da.random.default_rng(0).normal(size=(1500, 10_000), chunks=(250, -1))
    X += 4 * (da.arange(1500) < 500)[:, None] * (da.arange(10_000) < 50)
    expected = hd.IFPCA(random_state=0).fit(X.compute(scheduler="synchronous"))
    with client.as_current():
        tracemalloc.start()
        fit = hd.IFPCA(random_state=0).fit(X)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    np.testing.assert_array_equal(fit.scores_, expected.scores_)
    np.testing.assert_array_equal(fit.labels_, expected.labels_)
    assert peak < X.nbytes / 4


def test_a_dask_array_needs_no_cluster():
    X = planted(n_features=300)
    np.testing.assert_array_equal(hd.ks_scores(da.from_array(X, chunks=(40, 70))), hd.ks_scores(X))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_workers_multiply_and_sum_to_the_same_bits(form, client, tmp_path):
    X = np.maximum(planted(400), 0).astype(np.float32)
    weights, labels = np.float32(planted(6000, 5)), np.arange(400) % 3

    def work(matrix):
        engine, logged = (
            open_engine(),
            transformed(matrix, Transform("log")).subset(np.arange(400)[::-1]),
        )
        scores = times(logged, weights, engine)
        moments = group_moments(logged, labels, engine)
        return scores, transposed_times(logged, scores, engine), *moments, engine.rows(logged)

    def lay_out(by):
        return write_lines([form(X)], True, tmp_path / "rows")

    expected, before = work(as_matrix(form(X))), n_tasks_run(client)
    stored = [DiskMatrix(X.shape, getattr(form(X), "nnz", None), lay_out)]
    stored += [as_matrix(da.from_array(X, chunks=(-1, 1000)))] * (form is np.asarray)
    with client.as_current():
        for matrix in stored:
            for found, wanted in zip(work(matrix), expected, strict=True):
                np.testing.assert_array_equal(found, wanted)
    assert n_tasks_run(client) >= before + 6


def refuse(backend, item):
    raise ZeroDivisionError(f"item {item} on a worker")


def test_a_workers_own_error_reaches_the_user(client):
    X = planted()
    X[7, 5000] = np.nan
    with client.as_current():
        with pytest.raises(ZeroDivisionError, match="item 0 on a worker"):
            list(open_engine().map(refuse, [0, 1]))
        with pytest.raises(hd.InputError, match="row 7, column 5000"):
            hd.ks_scores(X)
        with pytest.raises(hd.BackendError, match="GPU"):
            open_engine("gpu").map_features(refuse, as_matrix(X))


def slow_product(backend, item, table, folder):
    if item == 10:
        (Path(folder) / str(os.getpid())).touch()
    time.sleep(0.3 if item == 10 else 0.02)
    return table[item] * item


def test_the_result_survives_a_killed_worker(client, tmp_path):
    table = np.random.default_rng(0).normal(size=(40, 1000))

    def kill_the_busy_worker():
        deadline = time.monotonic() + 60
        while not (busy := list(tmp_path.iterdir())) and time.monotonic() < deadline:
            time.sleep(0.005)
        os.kill(int(busy[0].name), signal.SIGKILL)

    killer = threading.Thread(target=kill_the_busy_worker)
    killer.start()
    with client.as_current():
        found = list(open_engine().map(slow_product, range(40), table, str(tmp_path)))
    killer.join()
    np.testing.assert_array_equal(found, table * np.arange(40)[:, None])
    assert len(list(tmp_path.iterdir())) == 2  # Another process repeated the lost task.
