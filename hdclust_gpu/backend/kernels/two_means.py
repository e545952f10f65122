"""The 2-means optimiser of SigClust, for a batch of data sets.

With centred samples x_i, let s be the sum of those on one side and k their number. The sum of
squares between the sides is |s|^2 n / (k (n - k)), so moving a sample needs only its inner
product with s. Those products come from a Gram matrix or from coordinates; the search is one.

There are `N_STARTS` starts. Start j multiplies sample j's inner products with all samples by
the Gram matrix `POWER_STEPS[j]` times, and cuts at zero: the first thereby follows the first
principal component, and the others lean towards it. Sweeps then move single samples, in
order, until no move helps. The best start wins, the earliest on a tie.
"""

import numpy as np

from hdclust_gpu.backend.base import Array
from hdclust_gpu.backend.kernels import jit, kernel_pair

POWER_STEPS = (12, 2, 2, 2)
N_STARTS = len(POWER_STEPS)
MAX_SWEEPS = 100
#: A move must raise the sum of squares between the sides by this share, to outweigh rounding.
LEAST_GAIN = 1e-6


@jit(fastmath={"reassoc", "contract"}, _nrt=False)  # Lets the sum use vector lanes.
def _dot(rows: np.ndarray, i: int, vector: np.ndarray) -> np.float32:
    total = np.float32(0.0)
    for j in range(len(vector)):
        total += rows[i, j] * vector[j]
    return total


@jit(fastmath={"contract"}, _nrt=False)
def _add(vector: np.ndarray, factor: float, rows: np.ndarray, i: int) -> None:
    weight = np.float32(factor)
    for j in range(len(vector)):
        vector[j] += weight * rows[i, j]


@jit(fastmath={"contract"}, _nrt=False)
def _combine(rows: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out = weights @ rows, four rows at a time so that `out` is stored less often."""
    out[:] = 0.0
    whole = len(rows) - len(rows) % 4
    for i in range(0, whole, 4):
        a, b, c, d = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for j in range(len(out)):
            out[j] += a * rows[i, j] + b * rows[i + 1, j] + c * rows[i + 2, j] + d * rows[i + 3, j]
    for i in range(whole, len(rows)):
        _add(out, weights[i], rows, i)


@jit(_nrt=False)
def _centre(rows: np.ndarray, is_gram: bool, work: np.ndarray, sums: np.ndarray) -> float:
    """Centre the samples, put their squared lengths in `work`, and return the total."""
    n = len(rows)
    work[:] = 1.0 / n
    _combine(rows, work, sums)
    grand = np.float32(0.0)
    for j in range(len(sums)):
        grand += sums[j] / np.float32(n)
    total = 0.0
    for i in range(n):
        offset = sums[i] - grand if is_gram else np.float32(0.0)
        for j in range(len(sums)):
            rows[i, j] -= sums[j] + offset
        work[i] = rows[i, i] if is_gram else _dot(rows, i, rows[i])
        total += work[i]
    return total


@jit(_nrt=False)
def _start(rows: np.ndarray, is_gram: bool, start: int, side: np.ndarray, sums: np.ndarray) -> int:
    """Set `side` to 0 or 1 for each sample, both occurring; return the number of ones."""
    n = len(rows)
    side[:] = 0.0
    side[start % n] = 1.0
    for _ in range(POWER_STEPS[start] + 1):
        _combine(rows, side, sums)
        size = np.float32(1e-30)
        for i in range(n):
            side[i] = sums[i] if is_gram else _dot(rows, i, sums)
            size = max(size, abs(side[i]))
        for i in range(n):
            side[i] /= size
    count = 0
    for i in range(n):
        side[i] = side[i] > 0
        count += side[i] > 0
    if count in (0, n):
        side[:] = 0.0
        side[start % n], count = 1.0, 1
    return count


@jit(_nrt=False)
def _descend(
    rows: np.ndarray,
    is_gram: bool,
    lengths: np.ndarray,
    side: np.ndarray,
    count: int,
    sums: np.ndarray,
) -> float:
    """Move single samples until none helps; return the sum of squares between the sides."""
    n = len(rows)
    _combine(rows, side, sums)
    square = 0.0
    for i in range(len(sums)):
        square += sums[i] * (side[i] if is_gram else sums[i])
    quiet, i = 0, 0
    for _ in range(MAX_SWEEPS * n):
        sign = 1 - 2 * int(side[i])
        product = sums[i] if is_gram else _dot(rows, i, sums)
        moved, size = square + 2 * sign * product + lengths[i], count + sign
        pairs = size * (n - size)
        quiet += 1
        if moved * (count * (n - count)) > square * pairs * (1 + LEAST_GAIN) and pairs > 0:
            _add(sums, float(sign), rows, i)
            side[i] += sign
            square, count, quiet = moved, size, 0
        elif quiet >= n:
            break
        i = i + 1 if i + 1 < n else 0
    return square * n / (count * (n - count))


@jit
def _split(batch: np.ndarray, is_gram: bool, indices: np.ndarray, sides: np.ndarray) -> None:
    n, width = batch.shape[1:]
    lengths, side = np.empty(n, np.float32), np.empty(n, np.float32)
    sums = np.empty(width, np.float32)
    for place in range(len(batch)):
        rows = batch[place]
        total = _centre(rows, is_gram, lengths, sums)
        best = -np.inf
        for start in range(N_STARTS):
            count = _start(rows, is_gram, start, side, sums)
            between = _descend(rows, is_gram, lengths, side, count, sums)
            if between > best:
                best = between
                for i in range(n):
                    sides[place, i] = side[i] > 0
        indices[place] = 1 - best / total if total > 0 else 1.0


@kernel_pair
def two_means(batch: Array, is_gram: bool) -> tuple[Array, Array]:
    """Split each data set in two; return the cluster indices (float64) and the sides (uint8).

    `batch` is C-contiguous float32 with values near 1, and is overwritten. It holds Gram
    matrices (n_sets, n, n) if `is_gram`, and else coordinates (n_sets, n, d); n is at least 2.
    Neither need be centred.
    """
    indices, sides = np.empty(len(batch)), np.zeros(batch.shape[:2], np.uint8)
    _split(batch, is_gram, indices, sides)
    return indices, sides
