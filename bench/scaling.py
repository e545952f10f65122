"""Time and memory of each method at three sizes, on one core: python -m bench.scaling [NAME ...]

Memory is the peak of what Python, NumPy and Numba allocate beyond the data, in a second run.
"""

import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator

import numpy as np

import hdclust_gpu as hd
from bench.common import print_table

ONE = {"backend": "cpu", "n_jobs": 1}
SEEDED = {**ONE, "random_state": 0}


def sparse_signal(n_samples: int, n_features: int) -> np.ndarray:
    """Three groups, apart in 3% of the features."""
    X = np.random.default_rng(0).normal(size=(n_samples, n_features))
    n_markers = 3 * n_features // 100
    X[:, :n_markers] += 4 * (np.arange(n_samples)[:, None] % 3 == np.arange(n_markers) % 3)
    return X


def dense_signal(n_samples: int, n_features: int) -> np.ndarray:
    """Ten groups, each feature at one of two levels in each."""
    rng = np.random.default_rng(0)
    centres = 6.0 * rng.integers(0, 2, (10, n_features))
    return centres[np.arange(n_samples) % 10] + rng.normal(size=(n_samples, n_features))


METHODS: dict[str, tuple[Callable, Callable, int, int]] = {
    "cosci_scores": (lambda X: hd.cosci_scores(X, **ONE), sparse_signal, 2000, 2000),
    "ks_scores": (lambda X: hd.ks_scores(X, **ONE), sparse_signal, 2000, 2000),
    "dip_test": (lambda X: hd.dip_test(X, **ONE), sparse_signal, 2000, 2000),
    "IFPCA": (hd.IFPCA(3, **SEEDED).fit, sparse_signal, 300, 5000),
    "sigclust": (lambda X: hd.sigclust(X, **SEEDED), sparse_signal, 100, 1000),
    "SHC": (hd.SHC(**SEEDED).fit, sparse_signal, 100, 1000),
    "discover": (lambda X: hd.discover(X, **SEEDED), sparse_signal, 300, 2000),
    "SCAMP(n_iter=1)": (hd.SCAMP(n_iter=1, **SEEDED).fit, dense_signal, 3000, 10),
    "SPC": (hd.SPC(**ONE).fit, dense_signal, 1000, 20),
    "ISSPC": (hd.ISSPC(**SEEDED).fit, dense_signal, 10_000, 20),
}


def cost(work: Callable, X: np.ndarray) -> str:
    started = time.perf_counter()
    work(X)
    seconds = time.perf_counter() - started
    tracemalloc.start()
    work(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{seconds:.2g} s, {peak / 2**20:.0f} MB"


def rows(names: list[str]) -> Iterator[list[str]]:
    for name in names:
        work, make, n, p = METHODS[name]
        work(make(n, p))  # Compiles.
        costs = [cost(work, make(*shape)) for shape in ((n, p), (10 * n, p), (n, 10 * p))]
        yield [f"`{name}`", f"{n:,} x {p:,}", *costs]


if __name__ == "__main__":
    warnings.simplefilter("ignore", hd.HdclustWarning)
    header = ["Method", "Usual size", "At that size", "10 x samples", "10 x features"]
    print_table(header, rows(sys.argv[1:] or list(METHODS)))
