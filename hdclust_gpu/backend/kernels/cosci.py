"""COSCI's score, found without making most of the merges.

Give each boundary between distinct sorted values a point (x, y): x counts the samples before
it and y sums them. The clusters at penalty t are the edges of the lower convex hull of the
points (x, y - t x^2). Only a cluster with half the samples can score, and it holds the median,
so only the hull edge over the median, the bridge, is followed as t grows. Between two known
bridges a third is sought at the penalty where they cross. An interval is dropped as soon as
the samples that the bridge gains in it cannot beat the best merge so far.

The merges are those of Algorithm 1 in Banerjee et al. (2017), which tests/naive/ makes.
"""

import numpy as np

from hdclust_gpu.backend.base import Array
from hdclust_gpu.backend.kernels import jit, kernel_pair
from hdclust_gpu.backend.kernels.vectors import LANES, lowest_point

#: Penalties are equal when their points are this close, relative to the sums at the ends.
TIE_TOLERANCE = 2.0**-46
#: The crossing of two bridges may be a tie between merges; the search stays just below it.
BELOW_CROSSING = 1 - 1e-7
_FEW_POINTS = 12  # Undoing merges one by one is cheaper than a search among so few.
_MAX_STEPS = 32  # Beyond these two limits the merges are undone one by one, which is only slower.
STACK = 64
_ONE = np.uint64(1)  # Unsigned indices spare Numba its test for negative ones.


@jit(allocates=False)
def _boundaries(
    row: np.ndarray, weights: np.ndarray, n: int, xs: np.ndarray, ys: np.ndarray
) -> tuple[int, int, int]:
    """Fill in the points; return the first, the last before the median, and the last.

    `row[i]` stands for `weights[i]` of the `n` samples. The origin is the middle of the median
    sample, and sums run outward from it, so that a far outlier costs the inner points no precision.
    """
    width, middle, before = len(row), n // 2, -0.5
    if width < n:
        middle, before = 0, -0.5 - n // 2
        while before + weights[middle] < 0:
            middle, before = middle + 1, before + weights[middle]
    median = row[middle]

    x, y, last = before, 0.0, middle + 1
    for j in range(middle, width):
        k = np.uint64(j)
        x += weights[k]
        y += weights[k] * (row[k] - median)
        xs[np.uint64(last)], ys[np.uint64(last)] = x, y
        last += int(k + _ONE < width and row[k + _ONE] != row[k])

    x, y, first = before + weights[middle], 0.0, middle
    for i in range(middle, -1, -1):
        x -= weights[np.uint64(i)]
        y -= weights[np.uint64(i)] * (row[np.uint64(i)] - median)
        xs[np.uint64(first)], ys[np.uint64(first)] = x, y
        first -= i > 0 and row[np.uint64(i - 1)] != row[np.uint64(i)]
    return first, middle, last


@jit(allocates=False)
def _sums_if_distinct(row: np.ndarray, ys: np.ndarray) -> bool:
    """Fill in `ys` as `_boundaries` would, in half its time, unless the row has ties."""
    n, n_tied = len(row), 0
    for i in range(n - 1):
        n_tied += row[i] == row[i + 1]
    if n_tied:
        return False
    middle, above, below = np.uint64(n // 2), 0.0, 0.0
    median, ys[middle] = row[middle], 0.0
    for step in range(middle):  # Two sums at once, since each addition waits for the last.
        above += row[middle + step] - median
        below -= row[middle - _ONE - step] - median
        ys[middle + step + _ONE], ys[middle - _ONE - step] = above, below
    ys[n] = above + (row[n - 1] - median if n % 2 else 0.0)
    return True


@jit(allocates=False)
def _lowest(xs: np.ndarray, ys: np.ndarray, low: int, high: int, slope: float, t: float) -> int:
    """Return the point in [low, high] that a line of this slope touches first from below."""
    if high - low >= LANES - 1:
        return lowest_point(xs, ys, low, high + 1, slope, t)
    best, place = np.inf, low
    for i in range(low, high + 1):
        x = xs[np.uint64(i)]
        height = ys[np.uint64(i)] - x * (slope + t * x)
        place = i if height < best else place
        best = min(best, height)
    return place


@jit(allocates=False)
def _bridge_between(
    xs: np.ndarray, ys: np.ndarray, start: int, inner_start: int, inner_stop: int, stop: int
) -> tuple[int, int]:
    """Return the bridge at the penalty where two nested ones cross; the inner one if none."""
    outer = (ys[start] * xs[stop] - ys[stop] * xs[start]) / (xs[stop] - xs[start])
    inner = ys[inner_start] * xs[inner_stop] - ys[inner_stop] * xs[inner_start]
    inner /= xs[inner_stop] - xs[inner_start]
    t = BELOW_CROSSING * (outer - inner)
    t /= xs[inner_start] * xs[inner_stop] - xs[start] * xs[stop]

    # Newton's method on the slope. Each step also shows on which side the answer lies.
    left_low, left_high, right_low, right_high = start, inner_start, inner_stop, stop
    left, right = (start + inner_start) // 2, (inner_stop + stop) // 2
    slope = (ys[right] - ys[left]) / (xs[right] - xs[left]) - t * (xs[left] + xs[right])
    for _ in range(_MAX_STEPS):
        left = _lowest(xs, ys, left_low, left_high, slope, t)
        right = _lowest(xs, ys, right_low, right_high, slope, t)
        previous = slope
        slope = (ys[right] - ys[left]) / (xs[right] - xs[left]) - t * (xs[left] + xs[right])
        if slope == previous:
            return left, right
        if slope > previous:
            left_low, right_low = left, right
        else:
            left_high, right_high = left, right
    return inner_start, inner_stop


@jit(allocates=False)
def _undo_merge(
    xs: np.ndarray, ys: np.ndarray, start: int, skip_from: int, skip_to: int, stop: int, n: int
) -> tuple[float, int, int, int]:
    """Undo the last merges of a cluster: all those at its largest penalty, made from the left.

    No cut lies strictly between `skip_from` and `skip_to`. Returns the size of the best merge
    that counts, the part that holds the median, and the end of the first part.
    """
    x0, y0, x1 = xs[start], ys[start], xs[stop]
    slope = (ys[stop] - y0) / (x1 - x0)
    sides = (start + 1, skip_from + 1), (skip_to, stop)
    t, last_cut = -np.inf, skip_from if skip_from > start else skip_to
    for low, high in sides:
        for i in range(low, high):
            x = xs[np.uint64(i)]
            penalty = (slope * (x - x0) - (ys[np.uint64(i)] - y0)) / ((x - x0) * (x1 - x))
            if penalty > t:
                t, last_cut = penalty, i

    tolerance = TIE_TOLERANCE * (y0 + ys[stop])
    best, previous, left, right, first_end = 0.0, start, start, stop, stop
    for low, high in sides:
        for i in range(low, high):
            x = xs[np.uint64(i)]
            height = ys[np.uint64(i)] - y0 - (x - x0) * (slope - t * (x1 - x))
            if height <= tolerance or i == last_cut:
                if 2 * (x - x0) >= n:
                    best = max(best, min(xs[previous] - x0, x - xs[previous]))
                left = i if x < 0 else left
                right = min(right, i) if x > 0 else right
                first_end, previous = min(first_end, i), i
    if 2 * (x1 - x0) >= n:
        best = max(best, min(xs[previous] - x0, x1 - xs[previous]))
    return best, left, right, first_end


@jit(allocates=False)
def _largest_merge(
    xs: np.ndarray, ys: np.ndarray, first: int, middle: int, last: int, stack: np.ndarray
) -> float:
    """Walk the nested bridges from the inside out; `stack` holds those still to be reached."""
    n = int(xs[last] - xs[first])
    best, depth = 0.0, 0
    inner_start, inner_stop = middle, middle + 1
    start, stop = first, last
    stack[0, 0], stack[0, 1] = first, last
    while depth >= 0:
        gain = max(xs[inner_start] - xs[start], xs[stop] - xs[inner_stop])
        if gain <= best or 2 * (xs[stop] - xs[start]) < n:
            inner_start, inner_stop = stack[depth, 0], stack[depth, 1]
            depth -= 1
            start, stop = stack[depth, 0], stack[depth, 1]
            continue
        if inner_start - start + stop - inner_stop > _FEW_POINTS and depth < STACK - 1:
            left, right = _bridge_between(xs, ys, start, inner_start, inner_stop, stop)
            if inner_stop - inner_start < right - left < stop - start:
                depth += 1
                stack[depth, 0], stack[depth, 1] = start, stop = left, right
                continue
        size, left, right, end = _undo_merge(xs, ys, start, inner_start, inner_stop, stop, n)
        best = max(best, size)
        if xs[end] < 0 and 2 * (xs[end] - xs[start]) == n and end - start > 1:
            # The lower half exactly: the one cluster that counts without holding the median.
            best = max(best, _undo_merge(xs, ys, start, end - 1, end, end, n)[0])
        start, stop = left, right
    return best


@jit(allocates=False)
def weighted_score(
    row: np.ndarray, weights: np.ndarray, n: int, points: np.ndarray, stack: np.ndarray
) -> float:
    """Score the sorted `row`, whose values start as clusters of `weights` samples, `n` in all.

    The scratch `points` is 2 x (len(row) + 1) or longer, and `stack` holds `STACK` x 2 integers.
    """
    first, middle, last = _boundaries(row, weights, n, points[0], points[1])
    return _largest_merge(points[0], points[1], first, middle, last, stack) / n


@jit
def _score_rows(rows: np.ndarray, n_zeros: int, scores: np.ndarray) -> None:
    width = rows.shape[1]
    points, padded, weights = np.empty((2, width + 2)), np.empty(width + 1), np.empty(width + 1)
    every, stack = np.empty(width + 1), np.zeros((STACK, 2), np.int64)
    for i in range(width + 1):
        weights[i], every[i] = 1.0, i - width // 2 - 0.5
    for feature in range(len(rows)):
        row, zero = rows[feature], width
        if n_zeros:
            zero = 0
            for i in range(width):
                padded[i + (row[i] >= 0)] = row[i]
                zero += row[i] < 0
            row, padded[zero], weights[zero] = padded, 0.0, n_zeros
        elif _sums_if_distinct(row, points[1]):
            merge = _largest_merge(every, points[1], np.int64(0), width // 2, width, stack)
            scores[feature] = merge / width
            continue
        scores[feature] = weighted_score(row, weights, width + n_zeros, points, stack)
        weights[zero] = 1.0


@kernel_pair
def cosci_merge(rows: Array, n_zeros: int = 0) -> Array:
    """Return each row's COSCI score: the largest min(left, right) / n among merges of half or more.

    `rows` is (n_features, n - n_zeros): finite float64, C-contiguous, each row sorted and within
    1e250 of 0. Each feature also has `n_zeros` zeros that are not stored. Equal values start as
    one cluster, and merges of equal penalty are made from the left.
    """
    scores = np.empty(len(rows))
    _score_rows(rows, n_zeros, scores)
    return scores
