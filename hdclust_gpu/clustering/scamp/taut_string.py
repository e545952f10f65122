"""Long columns: cuts at the antimodes of the taut string of Davies and Kovac (2004).

Heights are in ranks, so the distribution function passes through (x[i], i). The tube is
squeezed globally only: local squeezing costs four times as much and adds false cuts.
"""

import math

import numpy as np

from hdclust_gpu.backend.kernels import jit
from hdclust_gpu.backend.kernels.dip import lean_jit, sieve

#: For uniform samples, the 0.999 quantile of what the j-th interval adds to the Kuiper
#: distance is (_KUIPER[j - 1] - 1.3 / sqrt(n)) / sqrt(n). Fitted to simulations at n = 400 to 5000.
_KUIPER = np.array(
    [
        *(2.286, 2.025, 1.230, 1.081, 0.853, 0.762, 0.662, 0.609, 0.546, 0.510),
        *(0.470, 0.443, 0.416, 0.396, 0.377, 0.361, 0.344, 0.332, 0.319),
    ]
)
_ORDERS = len(_KUIPER)
# In a column this long, an antimode of so few points counts only if the string crosses the tube
# there, as it does in the empty gap between two modes.
_LONG, _NARROW = 5000, 5


@lean_jit
def kuiper_bound(order: int, n: int) -> float:
    """The most that interval `order`, counting from 0, may add, in ranks."""
    return max(_KUIPER[order] - 1.3 / math.sqrt(n), 0.01) / math.sqrt(n) * (n - 1)


@jit(allocates=False, inline="always")
def _turn(
    x: np.ndarray, a: int, height_a: float, b: int, height_b: float, c: int, height_c: float
) -> float:
    """Positive if point c lies above the line from a through b."""
    return (height_c - height_a) * (x[b] - x[a]) - (height_b - height_a) * (x[c] - x[a])


@lean_jit
def _pull(
    x: np.ndarray, radius: float, walls: np.ndarray, funnel: np.ndarray, heights: np.ndarray
) -> int:
    """Find the shortest path in the tube; return its number of knots.

    `walls` lists the ranks that can touch the upper and the lower wall. Rows 0 and 1 of `funnel`
    and `heights` are the chains along each wall from a shared apex; row 2 gets the knots.
    """
    last = len(x) - 1
    for row in range(3):
        funnel[row, 0], heights[row, 0] = 0, 0.0
    n_knots = 1
    wall, sign = 0, 1.0
    # The three cursors of the wall in hand, and those of the other.
    place = other_place = 1
    head = tail = other_head = other_tail = 0
    while True:
        rank, other_rank = walls[wall, place], walls[1 - wall, other_place]
        if other_rank < rank:
            wall, sign, rank = 1 - wall, -sign, other_rank
            place, head, tail, other_place, other_head, other_tail = (
                other_place, other_head, other_tail, place, head, tail
            )  # fmt: skip
        place += 1
        point = np.int64(rank)
        height = rank + sign * radius if point < last else rank
        chain, level = funnel[wall], heights[wall]
        while tail > head and (
            sign
            * _turn(x, chain[tail - 1], level[tail - 1], chain[tail], level[tail], point, height)
            <= 0
        ):
            tail -= 1
        while tail == head and other_head < other_tail:
            ahead, ahead_height = (
                funnel[1 - wall, other_head + 1],
                heights[1 - wall, other_head + 1],
            )
            if sign * _turn(x, chain[head], level[head], ahead, ahead_height, point, height) >= 0:
                break
            other_head += 1
            chain[head] = funnel[2, n_knots] = ahead
            level[head] = heights[2, n_knots] = ahead_height
            n_knots += 1
        tail += 1
        chain[tail], level[tail] = point, height
        if point == last:
            break
    for link in range(head + 1, tail + 1):
        funnel[2, n_knots], heights[2, n_knots] = funnel[wall, link], heights[wall, link]
        n_knots += 1
    return n_knots


@lean_jit
def _extend(kuiper: np.ndarray, value: float) -> None:
    """Take in one more residual. Rows: best total, and best with an open rise or fall."""
    for j in range(1, _ORDERS + 1):
        kuiper[0, j] = max(kuiper[0, j], kuiper[1, j] + value, kuiper[2, j] - value)
        kuiper[1, j] = max(kuiper[1, j], kuiper[0, j - 1] - value)
        kuiper[2, j] = max(kuiper[2, j], kuiper[0, j - 1] + value)


@lean_jit
def _first_excess(x: np.ndarray, knots: np.ndarray, heights: np.ndarray, kuiper: np.ndarray) -> int:
    """Return the first order at which the residuals are too rough for noise, or -1.

    A swing below the least bound cannot break any bound, so only the turning points of
    larger ones enter the Kuiper distances.
    """
    n = len(x)
    for j in range(_ORDERS + 1):
        kuiper[0, j], kuiper[1, j], kuiper[2, j] = 0.0, -np.inf, -np.inf
    _extend(kuiper, 0.0)
    swing = kuiper_bound(_ORDERS - 1, n)
    low = high = 0.0
    direction = 0
    for piece in range(len(knots) - 1):
        first, last = knots[piece], knots[piece + 1]
        origin, slope = x[first], (heights[piece + 1] - heights[piece]) / (x[last] - x[first])
        rank = first - heights[piece]
        for i in range(np.uint64(first + 1), np.uint64(last + 1)):
            rank += 1.0
            residual = rank - (x[i] - origin) * slope
            low, high = min(low, residual), max(high, residual)
            if direction <= 0 and residual - low > swing:
                _extend(kuiper, low)
                direction, high = 1, residual
            elif direction >= 0 and high - residual > swing:
                _extend(kuiper, high)
                direction, low = -1, residual
    _extend(kuiper, high if direction > 0 else low)
    _extend(kuiper, 0.0)
    for j in range(_ORDERS):
        if kuiper[0, j + 1] - kuiper[0, j] > kuiper_bound(j, n) + 1e-8 * (n - 1):
            return j
    return -1


@lean_jit
def _last_up_to_mean(x: np.ndarray, first: int, last: int) -> int:
    mean = 0.0
    for i in range(first, last + 1):
        mean += (x[i] - x[first]) / (last + 1 - first)
    rank = first
    while rank + 1 < last and x[rank + 1] - x[first] <= mean:
        rank += 1
    return rank


@jit
def string_cuts(x: np.ndarray, ends: np.ndarray, published: bool) -> int:
    """Write the middle rank of each antimode into `ends`, as far as they fit; return their number.

    So do the authors' programs. If `published`, every antimode is cut at the mean of its values,
    as section 3.1.2 says. `x` rises strictly and has at least 4 values.
    """
    n = len(x)
    walls, heights = np.empty((2, n + 1)), np.empty((3, n + 1))
    funnel, kuiper = np.empty((3, n + 1), np.int64), np.empty((3, _ORDERS + 1))
    # A point inside a chord that spans fewer ranks than the tube is wide cannot be a knot.
    span = max(2.0, kuiper_bound(_ORDERS - 1, n))
    for wall in range(2):
        sieve(x, 1.0 - 2 * wall, span, heights[0], walls[wall])
    radius, n_knots = (n - 1) / 2, 0
    for _ in range(_ORDERS + 1):
        n_knots = _pull(x, radius, walls, funnel, heights)
        order = _first_excess(x, funnel[2, :n_knots], heights[2], kuiper)
        if order < 0:
            break
        radius = kuiper_bound(order, n) / 2

    knots, density = funnel[2], heights[0]
    for i in range(n_knots - 1):
        density[i] = (knots[i + 1] - knots[i]) / (x[knots[i + 1]] - x[knots[i]])
    count = 0
    for i in range(1, n_knots - 2):
        mass, rise = knots[i + 1] - knots[i], heights[2, i + 1] - heights[2, i]
        real = published or n < _LONG or mass > _NARROW or rise > mass + radius
        if real and density[i] < min(density[i - 1], density[i + 1]):
            if count < len(ends):
                ends[count] = (knots[i] + knots[i + 1] - 1) // 2
                if published:
                    ends[count] = _last_up_to_mean(x, knots[i], knots[i + 1])
            count += 1
    return count
