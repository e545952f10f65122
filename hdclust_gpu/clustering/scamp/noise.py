"""The noise of an iteration (section 3.1.1), on columns that are kept sorted."""

from typing import NamedTuple

import numpy as np

from hdclust_gpu.backend.kernels import jit
from hdclust_gpu.backend.kernels.dip import lean_jit
from hdclust_gpu.backend.kernels.splitmix import GOLDEN, scramble
from hdclust_gpu.backend.kernels.spread import spread_ties
from hdclust_gpu.clustering.scamp.cuts import rise_strictly


class SortedColumns(NamedTuple):
    """Features x samples: each feature's rising values, their rows, and each row's rank."""

    values: np.ndarray
    rows: np.ndarray
    ranks: np.ndarray


@lean_jit
def draw_below(key: np.uint64, counter: int, bound: int) -> int:
    """Return draw `counter` of the stream `key`: uniform on the integers below `bound`."""
    bits = scramble(key + np.uint64(counter) * GOLDEN) >> np.uint64(11)
    return int(np.int64(bits) * 2.0**-53 * bound)


@lean_jit
def _shuffle_ties(x: np.ndarray, rows: np.ndarray, key: np.uint64) -> None:
    start = 0
    for i in range(1, len(x)):
        if x[i] != x[i - 1]:
            start = i
        else:
            j = start + draw_below(key, i, i - start + 1)
            rows[i], rows[j] = rows[j], rows[i]


@lean_jit
def _jitter(x: np.ndarray, rows: np.ndarray, shifts: np.ndarray) -> None:
    """Move each value by its shift times the local gap, and restore the order by insertion."""
    n = len(x)
    for i in range(1, n - 1):
        shifts[i] *= (x[i + 1] - x[i - 1]) / 2
    shifts[0] *= x[1] - x[0]
    shifts[n - 1] *= x[n - 1] - x[n - 2]
    for i in range(n):
        value, row, j = x[i] + shifts[i], rows[i], i
        while j > 0 and x[j - 1] > value:
            x[j], rows[j] = x[j - 1], rows[j - 1]
            j -= 1
        x[j], rows[j] = value, row


@jit
def _disturb(
    clean: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    ranks: np.ndarray,
    shifts: np.ndarray,
    key: np.uint64,
) -> None:
    for column in range(len(values)):
        _shuffle_ties(clean[column], rows[column], scramble(key + np.uint64(column)))
        _jitter(values[column], rows[column], shifts[column])
        rise_strictly(values[column])
        for rank in range(values.shape[1]):
            ranks[column, rows[column, rank]] = rank


def add_noise(
    values: np.ndarray, rows: np.ndarray, gamma: float, rng: np.random.Generator
) -> SortedColumns:
    """Spread ties, then add normal noise of 1 / `gamma` local gaps (equations 3.9 and 3.10).

    Equation 3.10 prints the sum of the neighbours; a spread must be their difference.
    """
    spread_seed, shuffle_seed = rng.integers(2**63, size=2)
    noised = SortedColumns(values.copy(), rows.copy(), np.empty_like(rows))
    spread_ties(noised.values, np.arange(len(values)), int(spread_seed))
    _disturb(values, *noised, rng.normal(0, 1 / gamma, values.shape), np.uint64(shuffle_seed))
    return noised


@jit
def _restrict(
    values: np.ndarray, rows: np.ndarray, new_rows: np.ndarray, out: SortedColumns
) -> None:
    for column in range(len(values)):
        count = 0
        for rank in range(values.shape[1]):
            row = new_rows[rows[column, rank]]
            if row >= 0:
                out.values[column, count], out.rows[column, count] = values[column, rank], row
                out.ranks[column, row] = count
                count += 1


def restrict(columns: SortedColumns, keep: np.ndarray) -> SortedColumns:
    """Return the columns of the rows in the mask `keep`, renumbered from 0."""
    shape = len(columns.values), np.count_nonzero(keep)
    out = SortedColumns(np.empty(shape), np.empty(shape, np.int32), np.empty(shape, np.int32))
    _restrict(columns.values, columns.rows, np.where(keep, np.cumsum(keep) - 1, -1), out)
    return out
