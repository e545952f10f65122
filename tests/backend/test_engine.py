import logging
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

import hdclust_gpu as hd
from hdclust_gpu.backend import as_matrix, linalg, open_engine, resources
from hdclust_gpu.backend.base import CpuBackend
from hdclust_gpu.backend.matrix import Standardized
from hdclust_gpu.backend.parallel import progress
from hdclust_gpu.backend.parallel.engine import Engine
from hdclust_gpu.labels import number_by_size


class TinyBlocks(CpuBackend):
    def batch_values(self):
        return 100


def row_sums(backend, block):
    return block.values.sum(axis=1), block.features


def sums_if_small(backend, block):
    if len(block.features) > 3:
        raise MemoryError
    return block.values.sum(axis=0)


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("n_threads", [1, 3])
def test_results_come_in_the_order_of_the_features(packed, n_threads):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 41)) * (rng.random((30, 41)) < rng.random(41))
    engine = Engine(TinyBlocks(), n_threads)
    sums, features = engine.map_features(row_sums, as_matrix(sparse.csr_array(X)), packed=packed)
    np.testing.assert_allclose(sums, X.sum(axis=0))
    assert features.tolist() == list(range(41))


def test_a_block_is_halved_until_it_fits():
    X = np.arange(50.0).reshape(2, 25)
    total = open_engine("cpu").sum_features(sums_if_small, as_matrix(X))
    np.testing.assert_array_equal(total, X.sum(axis=1))


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sparse.csc_array, np.int32])
def test_subsets_of_subsets_read_the_right_values(form):
    X = np.arange(19.0 * 7).reshape(19, 7)
    samples, features = np.arange(18, 0, -1), np.array([6, 1, 2, 4])
    view = as_matrix(form(X)).subset(samples, features).subset(np.arange(3, 14), np.array([3, 0]))
    expected = X[samples[3:14]][:, [4, 6]]
    np.testing.assert_array_equal(Engine(TinyBlocks()).dense(view, "A test"), expected)
    np.testing.assert_array_equal(
        view.part(None, np.array([1])).read(np.array([0]), CpuBackend()), expected.T[1:]
    )


@pytest.mark.parametrize("shape", [(40, 300), (300, 40)])
@pytest.mark.parametrize(
    ("direct_order", "fits"), [(1200, True), (1200, False), (10, True), (10, False)]
)
def test_every_route_to_the_components_agrees_with_the_svd(shape, direct_order, fits, monkeypatch):
    monkeypatch.setattr(linalg, "_DIRECT_ORDER", direct_order)
    monkeypatch.setattr(Engine, "holds", lambda self, matrix: fits)
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape) + rng.normal(size=(shape[0], 2)) * [2, 1] @ rng.normal(
        size=(2, shape[1])
    )
    values, vectors = linalg.left_singular_vectors(Standardized(as_matrix(X)), 2, open_engine())
    expected, singular, _ = np.linalg.svd((X - X.mean(0)) / X.std(0))
    expected = expected[:, :2] * np.sign(expected[np.abs(expected[:, :2]).argmax(0), [0, 1]])
    np.testing.assert_allclose(values, singular[:2])
    np.testing.assert_allclose(vectors, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_all_cores_means_the_containers_quota(files, cores, tmp_path, monkeypatch):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "_CGROUP", tmp_path)
    monkeypatch.setattr(resources.os, "sched_getaffinity", lambda pid: range(64), raising=False)
    assert resources.thread_count(-1) == cores


def test_the_memory_limit_follows_the_container_and_the_user(tmp_path, monkeypatch):
    (tmp_path / "memory.max").write_text("1048576")
    monkeypatch.setattr(resources, "_CGROUP", tmp_path)
    assert resources.memory_limit() == 2**20
    with resources.limit_memory("1.5GB"):
        assert resources.memory_limit() == 3 * 2**29
    with pytest.raises(hd.InputError, match=r"needs about .* limit is 1\.0 MB.*machine with more"):
        hd.sigclust(sparse.eye_array(1000))
    with pytest.raises(hd.InputError, match="not an amount of memory"):
        resources.parse_size("plenty")


def test_progress_is_a_bar_on_request_and_plain_lines_in_a_log(capsys, caplog, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    hd.ks_scores(np.eye(5), progress=True)
    assert "KS scores" in capsys.readouterr().err
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", -1)
    with caplog.at_level(logging.INFO, "hdclust_gpu"):
        hd.ks_scores(np.eye(5), progress=False)
        hd.ks_scores(np.eye(5))
    assert [line[:15] for line in caplog.messages] == ["KS scores: 0% a", "KS scores: 100%"]
    assert not capsys.readouterr().err


def test_a_notebooks_bar_needs_no_widgets_and_leaves_nothing_behind(monkeypatch):
    shown = []
    handle = SimpleNamespace(update=lambda content, raw: shown.append(content["text/plain"]))
    monkeypatch.setitem(
        sys.modules, "IPython.display", SimpleNamespace(display=lambda *_, **__: handle)
    )
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    with progress.track("Work", 1000, True) as advance:
        for steps in 500, 1, 499:
            advance(steps)
    assert shown == ["Work: 50%", "Work: 100%", ""]


def test_clusters_are_numbered_by_size_then_by_first_member():
    assert number_by_size(np.array([7, 3, 3, -4, 5, 5, 9])).tolist() == [2, 0, 0, -1, 1, 1, 3]


def test_importing_and_help_load_nothing_heavy():
    script = """
import sys, hdclust_gpu, hdclust_gpu.cli
try:
    hdclust_gpu.cli.app(["run", "--help"])
except SystemExit:
    print({"numpy", "numba", "scipy", "pandas", "sklearn", "matplotlib", "cupy"} & set(sys.modules))
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert printed.splitlines()[-1] == "set()"
