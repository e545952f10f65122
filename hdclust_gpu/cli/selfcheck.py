"""Run each kernel pair and solver on both backends, compare the answers and time them."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdclust_gpu.backend.base import Array, Backend, CpuBackend, to_host
from hdclust_gpu.backend.cuda.probe import describe_error
from hdclust_gpu.backend.kernels.assignment import assign_rows, cluster_sums
from hdclust_gpu.backend.kernels.cosci import cosci_merge
from hdclust_gpu.backend.kernels.dip import dip_scan
from hdclust_gpu.backend.kernels.gaussian import draw_replicates
from hdclust_gpu.backend.kernels.ks import ks_scan
from hdclust_gpu.backend.kernels.neighbours import count_shared, largest_in_rows
from hdclust_gpu.backend.kernels.products import add_transposed_product, sparse_product
from hdclust_gpu.backend.kernels.sort import sort_rows
from hdclust_gpu.backend.kernels.sparse import (
    SparseRows,
    expanded,
    pick_entries,
    placed,
    transpose_entries,
)
from hdclust_gpu.backend.kernels.spread import find_ties, spread_ties
from hdclust_gpu.backend.kernels.summaries import (
    add_moments,
    add_survey,
    log_scaled,
    summarize_rows,
)
from hdclust_gpu.backend.kernels.two_means import two_means
from hdclust_gpu.backend.parallel.threads import single_threaded_libraries

#: Values in the input of a check: enough to keep a GPU busy, and quick on one core.
N_VALUES = 2**21


@dataclass(frozen=True)
class Check:
    """`run(backend, *make(n_values))` must give the same `summary` on both backends.

    The arrays from `make` are copied to the backend before the clock starts.
    """

    name: str
    case: str
    make: Callable[[int], tuple]
    run: Callable[..., Any]
    tolerance: float = 0.0
    summary: Callable[[np.ndarray], Any] = np.asarray


@dataclass(frozen=True)
class Outcome:
    """The seconds are None for a backend that did not run, and `fault` is empty if all is well."""

    check: Check
    cpu_seconds: float | None = None
    gpu_seconds: float | None = None
    difference: float | None = None
    fault: str = ""


def _groups(n_rows: int, n_columns: int) -> np.ndarray:
    """Normal noise, in which the odd rows are shifted."""
    noise = np.random.default_rng(0).normal(size=(n_rows, n_columns))
    return noise + 6.0 * (np.arange(n_rows) % 2)[:, None]


def _features(n: int, *, ordered: bool = True) -> Callable[[int], tuple]:
    """Features of `n` samples, of which every third is rounded and so has ties."""

    def make(n_values: int) -> tuple:
        rows = np.ascontiguousarray(_groups(n, max(3, n_values // n)).T)
        rows[::3] = np.round(4 * rows[::3]) / 4
        return (np.sort(rows) if ordered else rows,)

    return make


def _spread(_: Backend, rows: Array) -> Array:
    spread_ties(rows, np.arange(len(rows)), 0)
    return rows


def _draws(n_values: int) -> tuple:
    return np.array([3.0, 2.0]), 0.5, 40, 30, 0, range(max(100, n_values // 960))


def _law(draws: np.ndarray) -> np.ndarray:
    """Moments of the scaled normals, of Bartlett's triangle and of its diagonal, each near 1."""
    normals = draws[:, :2] / np.array([3.0, 2.0])[:, None]
    triangle = draws[:, 2:].astype(np.float64) / 0.5
    diagonal = np.diagonal(triangle, axis1=1, axis2=2) ** 2 / (40 - np.arange(30))
    lengths = (triangle**2).sum(axis=1) / 40
    return np.array([1 + normals.mean(), normals.std(), lengths.mean(), diagonal.mean()])


def _data_sets(n: int, n_features: int, is_gram: bool) -> Callable[[int], tuple]:
    def make(n_values: int) -> tuple:
        n_sets = max(3, n_values // (n * n_features))
        points = np.random.default_rng(0).normal(size=(n_sets, n, n_features))
        points[:, :, 0] *= 3.0
        return (points @ points.mT if is_gram else points).astype(np.float32), is_gram

    return make


def _model(n_values: int) -> tuple:
    data = _groups(n_values // 10, 10)
    means, weights = np.repeat([[0.0], [6.0], [3.0]], 10, axis=1), np.full((3, 10), 0.5)
    weights[2] = 0.0
    return data, np.arange(len(data))[::-1], means, weights, np.array([0.0, 0.0, -6.0])


def _labelled(n_values: int) -> tuple:
    data, rows, means = _model(n_values)[:3]
    return data, rows, (rows % 4 - 1).astype(np.int32), means


def _points(n_values: int) -> tuple:
    return (_groups(n_values // 20, 20),)


def _grams(order: int) -> Callable[[int], tuple]:
    def make(n_values: int) -> tuple:
        points = np.random.default_rng(0).normal(size=(2 + n_values // 10 // order**2, order, 20))
        return (points @ points.mT,)

    return make


def _order(_: Backend, rows: Array) -> Array:
    return rows.argsort(axis=1, kind="stable")


def _float32(make: Callable[[int], tuple]) -> Callable[[int], tuple]:
    return lambda n_values: tuple(array.astype(np.float32) for array in make(n_values))


def _largest(_: Backend, scores: Array) -> Array:
    return largest_in_rows(scores, 15)


def _neighbours(n_values: int) -> tuple:
    steps = np.random.default_rng(0).integers(1, 4, (n_values // 15, 15)).cumsum(axis=1)
    return ((np.arange(len(steps))[:, None] + steps).astype(np.int32) % len(steps),)


def _kernel(kernel: Callable[..., Any]) -> Callable[..., Any]:
    return lambda _, *args: kernel(*args)


def _indices(_: Backend, batch: Array, is_gram: bool) -> Array:
    return two_means(batch, is_gram)[0]


def _singular_vector(backend: Backend, points: Array) -> Array:
    return backend.truncated_svd(points, 1)[1]


def _counts(make_rest: Callable[[int, int], tuple], dtype: Any = np.float64) -> Callable:
    """Sparse counts, and the other arguments that `make_rest` makes for their shape."""

    def make(n_values: int) -> tuple:
        from scipy.sparse import csr_array

        shape = (2 * int(n_values**0.5), int(n_values**0.5))
        counts = np.random.default_rng(0).poisson(0.4, shape).astype(dtype)
        return SparseRows.of(csr_array(counts)), *make_rest(*shape)

    return make


def _in_place(kernel: Callable[..., None]) -> Callable[..., Any]:
    def run(_: Backend, *args: Any) -> Array:
        kernel(*args)
        return args[-1]

    return run


def _sparse_checks() -> Iterator[Check]:
    def dense(kernel: Callable[..., SparseRows]) -> Callable[..., Any]:
        return lambda backend, *args: expanded(kernel(*args), backend.xp)

    def odd_columns(n: int, p: int) -> tuple:
        places = np.where(np.arange(p) % 2, np.arange(p) // 2, -1).astype(np.int32)
        return np.arange(n)[::-2], places, p // 2

    yield Check("pick_entries", "sparse", _counts(odd_columns), dense(pick_entries))
    yield Check("transpose_entries", "sparse", _counts(lambda n, p: ()), dense(transpose_entries))
    make = _counts(lambda n, p: (_groups(p, 16).astype(np.float32) / p,), np.float32)
    yield Check("sparse_product", "float32", make, _kernel(sparse_product), 1e-4)
    make = _counts(lambda n, p: (_groups(n, 16), np.zeros((p, 16))))
    yield Check("add_transposed_product", "float64", make, _in_place(add_transposed_product), 1e-8)
    make = _counts(lambda n, p: (np.arange(n) % 4 - 1, np.ones(p), np.zeros((3, 3, p))))
    yield Check("add_moments", "sparse", make, _in_place(add_moments))
    make = _counts(lambda n, p: (np.c_[[0, 0, 0, 0, 99, -99]] * np.ones(p),))
    yield Check("add_survey", "sparse", make, _in_place(add_survey))
    make = _counts(lambda n, p: ())
    yield Check("summarize_rows", "sparse", make, lambda _, block: summarize_rows(block)[0])
    make = _counts(lambda n, p: (np.linspace(0.5, 2, n),))
    yield Check("log_scaled", "sparse", make, _kernel(log_scaled), 1e-12)


def _feature_checks(n: int) -> Iterator[Check]:
    case, unordered = f"n = {n:,}", _features(n, ordered=False)
    yield Check("sort_rows", case, unordered, _kernel(sort_rows))
    yield Check("ks_scan", case, unordered, _kernel(ks_scan), 1e-10)
    yield Check("cosci_merge", case, _features(n), _kernel(cosci_merge))
    yield Check("dip_scan", case, _features(n), _kernel(dip_scan), 1e-12)
    yield Check("spread_ties", case, _features(n), _spread, 1e-10)


CHECKS = (
    *_feature_checks(300),  # In shared memory.
    *_feature_checks(20_000),  # In global memory.
    Check("draw_replicates", "in law", _draws, _kernel(draw_replicates), 0.06, _law),
    # In float32 a move at the edge of helping may go either way, and end at another optimum.
    Check("two_means", "Gram", _data_sets(100, 100, True), _indices, 1e-3, np.mean),
    Check("two_means", "coordinates", _data_sets(400, 20, False), _indices, 1e-3, np.mean),
    Check("assign_rows", "2 clusters", _model, _kernel(assign_rows)),
    Check("cluster_sums", "3 clusters", _labelled, _kernel(cluster_sums)),
    *_sparse_checks(),
    Check("find_ties", "n = 300", _float32(_features(300)), _kernel(find_ties)),
    Check("largest_in_rows", "15 of 2,000", _float32(_features(2000, ordered=False)), _largest),
    Check("count_shared", "15 each", _neighbours, _kernel(count_shared)),
    Check("eigenvalues", "stacked", _grams(20), lambda backend, x: backend.eigenvalues(x), 1e-8),
    Check("eigenvalues", "one by one", _grams(200), lambda backend, x: backend.eigh(x)[0], 1e-8),
    Check("argsort", "with ties", _features(300, ordered=False), _order),
    Check("cumsum", "by row", _features(300), lambda _, rows: rows.cumsum(axis=1), 1e-9),
    Check(
        "k-means",
        "2 clusters",
        _points,
        lambda backend, points: backend.kmeans(points, 2, 3, 0),
        summary=lambda labels: labels == labels[0],
    ),
    Check("SVD", "tall", _points, _singular_vector, 1e-8, np.abs),
    Check("SVD", "wide", lambda size: (_groups(50, size // 50),), _singular_vector, 1e-8, np.abs),
)


def _copy(value: Any, backend: Backend) -> Any:
    if isinstance(value, SparseRows):
        return placed(value, backend, value.data.dtype)
    return backend.asarray(value.copy(), value.dtype) if isinstance(value, np.ndarray) else value


def _measure(check: Check, backend: Backend, args: tuple) -> tuple[np.ndarray, float]:
    """Return the summary, and the time of the second run: the first one compiles."""
    wait = backend.xp.cuda.runtime.deviceSynchronize if backend.name == "gpu" else lambda: None
    for _ in range(2):
        copies = [_copy(value, backend) for value in args]
        with single_threaded_libraries():
            wait()
            started = time.perf_counter()
            result = check.run(backend, *copies)
            wait()
            seconds = time.perf_counter() - started
    summary = np.asarray(check.summary(to_host(result)), dtype=np.float64)
    if not np.isfinite(summary).all():
        raise ArithmeticError("The result is not finite.")
    return summary, seconds


def run_check(check: Check, gpu: Backend | None) -> Outcome:
    """Run `check` on one core, and on `gpu` if there is one. Errors become the outcome's fault."""
    cpu_seconds = None
    try:
        args = check.make(N_VALUES)
        expected, cpu_seconds = _measure(check, CpuBackend(), args)
        if gpu is None:
            return Outcome(check, cpu_seconds)
        found, gpu_seconds = _measure(check, gpu, args)
        difference = float(np.abs(found - expected).max())
    except Exception as error:
        return Outcome(check, cpu_seconds, fault=describe_error(error))
    fault = f"differs by more than {check.tolerance:g}" if difference > check.tolerance else ""
    return Outcome(check, cpu_seconds, gpu_seconds, difference, fault)
