"""Hartigan's dip: the distance of a sample from the nearest unimodal distribution.

Everything is in counts. The points (x[i], i) have a convex minorant and a concave majorant;
the modal interval shrinks to where these hulls are farthest apart, and the dip is half of the
largest gap between the points and the hull on the flanks that were dropped.

Where a function takes `ranks` and they are not None, x[i] has the rank `ranks[i]` in a longer row,
whose other values are evenly spaced between those given.
"""

from typing import Any

import numpy as np

from hdclust_gpu.backend.base import Array
from hdclust_gpu.backend.kernels import jit, kernel_pair

_FEW = 12  # A sieve ends at about this many points.
_ONE = np.uint64(1)  # Unsigned indices spare Numba its test for negative ones.

#: In compiled code this is a cast: it widens an index, or spares a literal its own compilation.
int64: Any = np.int64
lean_jit = jit(allocates=False)


@jit
def dip_scratch(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the working arrays of `dip_count` for up to `n` values."""
    return np.empty((2, n + 1)), np.empty((4, n + 1), np.int32)


@lean_jit
def sieve(x: np.ndarray, side: float, span: float, values: np.ndarray, ranks: np.ndarray) -> int:
    """Drop points that lie inside the chord of their neighbours; return how many are left.

    A pass halves the points without a branch, where the stack of `_link` mispredicts one at
    every other point. `side` is 1 for the minorant and -1 for the majorant. Chords over more
    than `span` ranks, which is at least 2, drop nothing.
    """
    n = len(x)
    values[0], ranks[0] = x[0], 0.0
    kept, rank, gap = _ONE, 0.0, side * (x[1] - x[0])
    for i in range(_ONE, np.uint64(n - 1)):
        rank += 1.0
        following = side * (x[i + _ONE] - x[i])
        values[kept], ranks[kept] = x[i], rank
        kept += np.uint64(following < gap)
        gap = following
    before = n
    while True:
        values[kept], ranks[kept] = x[n - 1], n - 1.0
        count = int64(kept) + 1
        if count <= _FEW or 4 * count > 3 * before:
            return count
        before, kept = count, _ONE
        value, rank = values[1], ranks[1]
        gap, step = side * (value - values[0]), rank
        for i in range(np.uint64(2), np.uint64(count)):
            next_value, next_rank = values[i], ranks[i]
            next_gap, next_step = side * (next_value - value), next_rank - rank
            values[kept], ranks[kept] = value, rank
            kept += np.uint64((next_gap * step < gap * next_step) | (step + next_step > span))
            value, rank, gap, step = next_value, next_rank, next_gap, next_step


@jit(allocates=False)
def _apart(ranks: np.ndarray | None, first: int, last: int) -> int:
    if ranks is None:
        return last - first
    return ranks[np.uint64(last)] - ranks[np.uint64(first)]


@jit(allocates=False, inline="always")
def _link(x: np.ndarray, ranks: Any, links: np.ndarray, point: int, neighbour: int) -> None:
    """Link `point` to its neighbour on the hull of itself and the points beyond `neighbour`."""
    value = x[np.uint64(point)]
    while True:
        beyond = int64(links[np.uint64(neighbour)])
        middle = x[np.uint64(neighbour)]
        near = (value - middle) * _apart(ranks, beyond, neighbour)
        if (
            near < (middle - x[np.uint64(beyond)]) * _apart(ranks, neighbour, point)
            or beyond == neighbour
        ):
            break
        neighbour = beyond
    links[np.uint64(point)] = neighbour


@lean_jit
def _link_survivors(
    x: np.ndarray, ranks: Any, side: int, floats: np.ndarray, links: np.ndarray
) -> None:
    """Link the points that pass the sieve, and mark the others with -1."""
    count = len(x)
    if ranks is None:
        count = sieve(x, float(side), np.inf, floats[0], floats[1])
    for i in range(len(x)):
        links[i] = -1
        if ranks is not None:  # The sieve counts on even ranks.
            floats[1, i] = i
    place = 0 if side > 0 else count - 1
    previous = int64(floats[1, place])
    links[previous] = previous
    for _ in range(count - 1):
        place += side
        point = int64(floats[1, np.uint64(place)])
        _link(x, ranks, links, point, previous)
        previous = point


@lean_jit
def _hull(
    x: np.ndarray,
    ranks: Any,
    side: int,
    links: np.ndarray,
    start: int,
    end: int,
    corners: np.ndarray,
) -> int:
    """Write the corners of the hull from `start` back to the corner `end`; return their number.

    A sieved point matters only if the interval stops short of the next survivor.
    """
    point = start
    while links[np.uint64(point)] < 0:
        point -= side
    while point != start:
        _link(x, ranks, links, point + side, point)
        point += side
    count = 0
    while side * (point - end) > 0:
        corners[count] = point
        point = int64(links[np.uint64(point)])
        count += 1
    corners[count] = end
    return count + 1


@lean_jit
def _flank_gap(
    x: np.ndarray, ranks: Any, side: int, first: int, last: int, largest: float
) -> float:
    """Raise `largest` to the largest gap between the points and one edge of a hull."""
    if _apart(ranks, first, last) <= largest or x[last] == x[first]:
        return largest
    origin, slope = x[first], side * _apart(ranks, first, last) / (x[last] - x[first])
    height = 1.0
    for i in range(np.uint64(first + 1), np.uint64(last)):
        height += side * _apart(ranks, int64(i) - 1, int64(i))
        largest = max(largest, height - (x[i] - origin) * slope)
    return largest


@lean_jit
def dip_count(
    x: np.ndarray, floor: float, limit: float, floats: np.ndarray, integers: np.ndarray
) -> float:
    """Return n times the dip of the sorted `x`, which is at least 1/2, in O(n).

    To save work, it gives `floor` for a dip below that, and may stop at any value above
    `limit`. The last two arguments come from `dip_scratch`.
    """
    return ranked_dip(x, None, floor, limit, floats, integers)


@lean_jit
def ranked_dip(
    x: np.ndarray, ranks: Any, floor: float, limit: float, floats: np.ndarray, integers: np.ndarray
) -> float:
    """Like `dip_count`, for a row that may be given at some of its `ranks` only."""
    n = len(x)
    if _apart(ranks, int64(0), n - 1) < 3:
        return max(0.5, floor)
    up, down = int64(1), int64(-1)
    lower, upper = integers[2], integers[3]
    _link_survivors(x, ranks, up, floats, integers[0])
    _link_survivors(x, ranks, down, floats, integers[1])
    low, high, largest = int64(0), n - 1, max(1.0, 2 * floor)
    while largest <= 2 * limit:
        n_lower = _hull(x, ranks, up, integers[0], high, low, lower)  # Falling.
        n_upper = _hull(x, ranks, down, integers[1], low, high, upper)  # Rising.
        widest, new_lower, new_upper = largest, -1, -1
        i, j = n_lower - 2, 1
        while i > 0 or j < n_upper - 1:
            if lower[i] < upper[j]:
                a, b, corner = upper[j - 1], upper[j], lower[i]
                gap = (x[corner] - x[a]) * _apart(ranks, a, b) / (x[b] - x[a])
                gap -= _apart(ranks, a, corner) - 1
                if gap > widest:
                    widest, new_lower, new_upper = gap, i, j
                i -= 1
            else:
                a, b, corner = lower[i + 1], lower[i], upper[j]
                gap = _apart(ranks, a, corner) + 1.0
                gap -= (x[corner] - x[a]) * _apart(ranks, a, b) / (x[b] - x[a])
                if gap > widest:
                    widest, new_lower, new_upper = gap, i + 1, j
                j += 1
        if new_lower < 0:
            break
        for i in range(new_lower, n_lower - 1):
            largest = _flank_gap(x, ranks, up, int64(lower[i + 1]), int64(lower[i]), largest)
        for j in range(new_upper, n_upper - 1):
            largest = _flank_gap(x, ranks, down, int64(upper[j]), int64(upper[j + 1]), largest)
        low, high = int64(lower[new_lower]), int64(upper[new_upper])
    return largest / 2


@jit
def _scan(rows: np.ndarray, dips: np.ndarray) -> None:
    n = rows.shape[1]
    floats, integers = dip_scratch(n)
    for feature in range(len(rows)):
        x = rows[feature]
        size = max(abs(x[0]), abs(x[n - 1]))
        if not 1e-200 < size < 1e200:  # An exact rescaling keeps products and slopes finite.
            for i in range(n):
                x[i] *= 2.0**-600 if size > 1 else 2.0**600
        dips[feature] = 0.0 if x[0] == x[n - 1] else dip_count(x, 0.0, np.inf, floats, integers) / n


@kernel_pair
def dip_scan(sorted_rows: Array) -> Array:
    """Return the dip of each row: from 1/(2n) to 1/4, or 0 if the row is constant.

    `sorted_rows` is (n_features, n): finite float64, C-contiguous, each row rising, and may be
    overwritten. Equal values are an atom of the distribution.
    """
    dips = np.empty(len(sorted_rows))
    _scan(sorted_rows, dips)
    return dips
