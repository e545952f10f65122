"""What the benchmarks share: timing against a yardstick, the real data, and printing."""

import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.metrics.cluster import contingency_matrix
from threadpoolctl import threadpool_limits


@dataclass(frozen=True)
class Ratio:
    """One row of the speed table: our time over a yardstick's, and the most it should be."""

    work: str
    yardstick: str
    seconds: float
    yardstick_seconds: float
    target: float | None = None


def best_times(*calls: Callable[[], object], repeats: int = 5) -> list[float]:
    """Return each call's least time on one library thread. Calls alternate, to share any drift.

    With more than one repeat, the least time leaves out compiling.
    """
    times = np.empty((repeats, len(calls)))
    with threadpool_limits(1):
        for repeat, place in np.ndindex(times.shape):
            started = time.perf_counter()
            calls[place]()
            times[repeat, place] = time.perf_counter() - started
    return times.min(axis=0).tolist()


def middle_pair(work: Callable) -> list[float]:
    """Time two threads and one, back to back, and return the pair with the median ratio.

    The least times would set the quickest moment of either core against that of both at once.
    """
    calls = partial(work, n_jobs=2), partial(work, n_jobs=1)
    pairs = [best_times(*calls, repeats=1) for _ in range(61)]
    return sorted(pairs, key=lambda pair: pair[0] / pair[1])[len(pairs) // 2]


@cache
def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,))


def in_processes(work: Callable, items: Iterable) -> Iterator:
    """Yield `work(item)` for each item, from a process per core with one library thread each."""
    return _pool().map(work, items)


def draw_normals() -> None:
    """The yardstick of the simulations: NumPy drawing 10^8 normals, into a reused buffer."""
    rng, buffer = np.random.default_rng(0), np.empty(10**5)
    for _ in range(1000):
        rng.standard_normal(out=buffer)


def shared_data() -> Path:
    """Return the folder of real data sets."""
    if not os.environ.get("HDCLUST_SHARED"):
        sys.exit("This benchmark needs real data: set HDCLUST_SHARED to its folder.")
    return Path(os.environ["HDCLUST_SHARED"]) / "data"


def microarray(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a microarray set as samples x features, and its classes."""
    folder = shared_data() / "microarray"
    X = np.ascontiguousarray(np.loadtxt(folder / f"{name}_x.txt.gz").T)
    return X, np.loadtxt(folder / f"{name}_y.txt", dtype=int)


def single_cell(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a single-cell set as cells x genes of counts, and each cell's line by genotype."""
    folder = shared_data() / "single-cell"
    counts = pd.read_csv(folder / f"{name}.count.csv.gz")
    lines = pd.read_csv(folder / f"{name}.metadata.csv.gz")["cell_line_demuxlet"]
    return np.ascontiguousarray(counts.T, dtype=float), pd.factorize(lines[counts.columns])[0]


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print("| " + " | ".join(header) + " |")
    print("|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def print_ratios(ratios: Iterable[Ratio]) -> None:
    print_table(
        ["Work", "Yardstick", "Ours (s)", "Yardstick (s)", "Ratio", "Target"],
        (
            [
                ratio.work,
                ratio.yardstick,
                f"{ratio.seconds:.3g}",
                f"{ratio.yardstick_seconds:.3g}",
                f"{ratio.seconds / ratio.yardstick_seconds:.3g}",
                "" if ratio.target is None else f"{ratio.target:.3g}",
            ]
            for ratio in ratios
        ),
    )


def error_rate(classes: np.ndarray, labels: np.ndarray) -> float:
    """Return the share of samples misplaced under the best matching of labels to classes."""
    table = contingency_matrix(classes, labels)
    return 1 - table[linear_sum_assignment(-table)].sum() / len(labels)
