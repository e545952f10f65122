"""The 2-means optimiser of SigClust, for a batch of data sets.

With centred samples x_i, let s be the sum of those on one side and k their number. The sum of
squares between the sides is |s|^2 n / (k (n - k)), so moving a sample needs only its inner
product with s. Those products come from a Gram matrix or from coordinates; the search is one.

There are `N_STARTS` starts. Start j multiplies sample j's inner products with all samples by
the Gram matrix `POWER_STEPS[j]` times, and cuts at zero: the first thereby follows the first
principal component, and the others lean towards it. Sweeps then move single samples, in
order, until no move helps. The best start wins, the earliest on a tie.

On large sets of coordinates the host's time goes to reading them, so it reads less. Samples are
corrected for their mean instead of centred, which keeps the zeros of Bartlett's triangle. Power
steps are taken in a Krylov basis, where a few passes give the outcome of many. A sample far from
the boundary is passed over until enough others have moved, though the search still ends only when
no move at all helps.
"""

import numpy as np

from hdclust_gpu.backend.base import Array, on_device
from hdclust_gpu.backend.kernels import jit, kernel_pair
from hdclust_gpu.backend.kernels.gaussian import is_large

POWER_STEPS = (12, 2, 2, 2)
N_STARTS = len(POWER_STEPS)
MAX_SWEEPS = 100
#: A move must raise the sum of squares between the sides by this share, to outweigh rounding.
LEAST_GAIN = 1e-6
_CHUNK = 32  # Coordinates; what one turn of a vectorised loop takes.
_SETTLED = 1e-2  # An error of this angle takes a few samples in a thousand across the cut.
_DOUBT = 3.0  # A sample is looked at again when moves may have used up 1 / this of its margin.


@jit(fastmath={"reassoc", "contract"}, allocates=False)  # Lets the sum use vector lanes.
def _dot(rows: np.ndarray, i: int, vector: np.ndarray) -> np.float32:
    total = np.float32(0.0)
    for j in range(len(vector)):
        total += rows[i, j] * vector[j]
    return total


@jit(fastmath={"contract"}, allocates=False)
def _add(vector: np.ndarray, factor: float, rows: np.ndarray, i: int) -> None:
    weight = np.float32(factor)
    for j in range(len(vector)):
        vector[j] += weight * rows[i, j]


@jit(fastmath={"contract"}, allocates=False)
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


@jit(allocates=False)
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


@jit(allocates=False)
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


@jit(allocates=False)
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


@jit(fastmath={"reassoc", "contract"}, allocates=False)
def _dot_and_add(
    rows: np.ndarray, i: int, vector: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> tuple[np.float32, ...]:
    """Return the products of `vector` with rows i to i + 3, and add the four before to `out`.

    Those are still in the cache, so the adding fills the wait for the new rows.
    """
    last, h = len(rows) - 1, max(i - 4, 0)
    a, b, c, d = (
        rows[min(i, last)],
        rows[min(i + 1, last)],
        rows[min(i + 2, last)],
        rows[min(i + 3, last)],
    )
    e, f, g, k = rows[h], rows[min(h + 1, last)], rows[min(h + 2, last)], rows[min(h + 3, last)]
    t, u, v, w = weights[0], weights[1], weights[2], weights[3]
    p = q = r = s = np.float32(0.0)
    for j in range(len(vector)):
        x = vector[j]
        p, q, r, s = p + a[j] * x, q + b[j] * x, r + c[j] * x, s + d[j] * x
        out[j] += t * e[j] + u * f[j] + v * g[j] + w * k[j]
    return p, q, r, s


@jit(allocates=False)
def _weighted_sum(
    rows: np.ndarray, ends: np.ndarray, work: np.ndarray, source: int, side: np.ndarray, cut: bool
) -> None:
    """Write into `work[source + 1]` the sum of the centred samples, weighted by `side`.

    That is set to each one's product with `work[source]`, or if `cut`, to whether the product is
    positive. `work[0]` is the mean, and `side` has eight spare places.
    """
    n, direction, out = len(rows), work[source], work[source + 1]
    offset, total = _dot(work, 0, direction), 0.0
    out[:], side[:] = 0.0, 0.0
    for i in range(0, n + 4, 4):
        end = ends[min(i + 3, n - 1)]
        products = _dot_and_add(rows, i, direction[:end], side[max(i - 4, 0) :], out)
        for k in range(min(4, n - i)):
            side[i + k] = products[k] > offset if cut else products[k] - offset
            total += side[i + k]
    _add(out, -total, work, 0)


@jit
def _start_large(
    rows: np.ndarray, ends: np.ndarray, work: np.ndarray, start: int, side: np.ndarray
) -> float:
    """Set `side` as `_start` does, and put its centred sum in `work[-1]`.

    Returns the mean square of the products of sample `start` with the others.
    """
    steps, basis, direction, jolt = POWER_STEPS[start], work[1:], work[-2], 0.0
    # Arnoldi's method: the scatter matrix takes basis[k] to the combination images[k] of the basis.
    images, mix = np.zeros((steps, steps + 1)), np.zeros((steps + 1, steps + 1))
    for j in range(len(direction)):
        basis[0, j] = rows[start, j] - work[0, j]
    length = _normalise(basis, 0)
    for step in range(steps):
        _weighted_sum(rows, ends, work, 1 + step, side, False)
        if step == 0:
            for i in range(len(rows)):
                jolt += (i != start) * (length * side[i]) ** 2 / len(rows)
        for k in range(step + 1):
            images[step, k] = _dot(basis, k, basis[step + 1])
            _add(basis[step + 1], -images[step, k], basis, k)
        images[step, step + 1] = _normalise(basis, step + 1)
        mix[:], mix[0, 0] = 0.0, 1.0
        for power in range(steps):
            for k in range(step + 1):
                for j in range(k + 2):
                    mix[power + 1, j] += mix[power, k] * images[k, j] / (images[0, 0] + 1e-30)
        size = 1e-300
        for k in range(step + 2):
            size = max(size, abs(mix[steps, k]))
        if abs(mix[steps, step + 1]) <= _SETTLED * size:
            break
    direction[:] = 0.0
    for k in range(steps + 1):
        if mix[steps, k]:
            _add(direction, mix[steps, k] / size, basis, k)
    _weighted_sum(rows, ends, work, len(work) - 2, side, True)
    return jolt


@jit(allocates=False)
def _normalise(rows: np.ndarray, i: int) -> float:
    length = np.sqrt(_dot(rows, i, rows[i])) + 1e-30
    for j in range(rows.shape[1]):
        rows[i, j] /= length
    return length


@jit(allocates=False)
def _descend_lazily(
    rows: np.ndarray,
    ends: np.ndarray,
    lengths: np.ndarray,
    work: np.ndarray,
    side: np.ndarray,
    jolt: float,
    due: np.ndarray,
) -> float:
    """Like `_descend`, from the sum `work[-1]`. `jolt` is a move's mean square effect."""
    n, sums, count = len(rows), work[-1], 0
    for i in range(n):
        count, due[i] = count + int(side[i]), 0.0
    if count in (0, n):
        return 0.0
    square, offset = np.float64(_dot(work, len(work) - 1, sums)), _dot(work, 0, sums)
    moves, quiet, i = 0, 0, 0
    for _ in range(MAX_SWEEPS * n):
        quiet += 1
        if moves >= due[i] or quiet > n:
            sign = 1 - 2 * int(side[i])
            moved = square + 2 * sign * (_dot(rows, i, sums[: ends[i]]) - offset) + lengths[i]
            pairs = (count + sign) * (n - count - sign)
            margin = (square * pairs / (count * (n - count)) * (1 + LEAST_GAIN) - moved) / 2
            due[i] = moves + 1 + (margin / _DOUBT) ** 2 / jolt
            if margin < 0 and pairs > 0:
                _add(sums[: ends[i]], float(sign), rows, i)
                _add(sums, float(-sign), work, 0)
                side[i] += sign
                square, offset, count = moved, _dot(work, 0, sums), count + sign
                moves, quiet = moves + 1, 0
            elif quiet >= 2 * n:
                break
        i = i + 1 if i + 1 < n else 0
    return square * n / (count * (n - count))


@jit
def _split_large(batch: np.ndarray, indices: np.ndarray, sides: np.ndarray) -> None:
    n, width = batch.shape[1:]
    lengths, due, side = np.empty(n, np.float32), np.empty(n), np.empty(n + 8, np.float32)
    ends, work = np.empty(n, np.int64), np.empty((max(POWER_STEPS) + 4, width), np.float32)
    mean = work[0]
    for place in range(len(batch)):
        rows, end, total, best, jolt = batch[place], 0, 0.0, -np.inf, 1e-30
        mean[:] = 0.0
        for i in range(n):
            while end < width and _dot(rows[i, end:].reshape(1, -1), 0, rows[i, end:]) > 0:
                end = min(width, end + _CHUNK)
            ends[i], lengths[i] = end, _dot(rows, i, rows[i, :end])
            _add(mean[:end], 1 / n, rows, i)
        centre = _dot(work, 0, mean)
        for i in range(n):
            lengths[i] += centre - 2 * _dot(rows, i, mean[: ends[i]])
            total += lengths[i]
        for start in range(N_STARTS):
            jolt += _start_large(rows, ends, work, start, side)
            between = _descend_lazily(rows, ends, lengths, work, side, jolt / (start + 1), due)
            if between > best:
                best = between
                for i in range(n):
                    sides[place, i] = side[i] > 0
        indices[place] = 1 - best / total if total > 0 else 1.0


def prefers_gram(points: Array) -> bool:
    """Tell whether data sets (n_sets, n, d) are split sooner by way of their Gram matrices."""
    n, d = points.shape[1:]
    # A GPU multiplies matrices so quickly that only their size sets a limit.
    return n <= 2 * d and (n <= 2048 if on_device(points) else not is_large(n, d))


@kernel_pair
def two_means(batch: Array, is_gram: bool) -> tuple[Array, Array]:
    """Split each data set in two; return the cluster indices (float64) and the sides (uint8).

    `batch` is C-contiguous float32 with values near 1, and is overwritten. It holds Gram
    matrices (n_sets, n, n) if `is_gram`, and else coordinates (n_sets, n, d); n is at least 2.
    Neither need be centred, but a mean far beyond the spread costs precision.
    """
    indices, sides = np.empty(len(batch)), np.zeros(batch.shape[:2], np.uint8)
    if not is_gram and is_large(*batch.shape[1:]):
        _split_large(batch, indices, sides)
    else:
        _split(batch, is_gram, indices, sides)
    return indices, sides
