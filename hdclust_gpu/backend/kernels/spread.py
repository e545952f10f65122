"""Spread the repeated values of sorted rows over the gaps around them.

To score a row, a long run of ties need not be drawn whole. An outline has the run at `_KNOTS` of
its ranks, drawn exactly, and evenly spaced between them. So a sparse row costs what is stored.
"""

import math

import numpy as np

from hdclust_gpu.backend.base import Array
from hdclust_gpu.backend.kernels import jit, kernel_pair
from hdclust_gpu.backend.kernels.cosci import STACK, weighted_score
from hdclust_gpu.backend.kernels.dip import dip_scratch, ranked_dip
from hdclust_gpu.backend.kernels.gaussian import WIDTHS, draw_chi
from hdclust_gpu.backend.kernels.splitmix import GOLDEN, scramble, uniform

#: A shorter run is drawn whole.
LONG_RUN = 2048
#: The outline lacks only what chance does between knots, about 0.02 / sqrt(n) of a dip. That makes
#: a flat run look a little less multimodal, and never more.
_KNOTS = 512


@jit
def _key(seed: np.uint64, feature: int) -> np.uint64:
    return scramble(scramble(seed) + np.uint64(feature + 1) * GOLDEN)


@jit
def _exponential(key: np.uint64, counter: int) -> float:
    return -math.log(uniform(key + np.uint64(counter) * GOLDEN))


@jit
def _fill(run: np.ndarray, low: float, high: float, key: np.uint64, counter: int) -> None:
    """Write sorted uniform draws: the partial sums of exponentials over their total."""
    total = 0.0
    for i in range(len(run)):
        total += _exponential(key, counter + i)
        run[i] = total
    _stretch(run, low, high, total + _exponential(key, counter + len(run)))


@jit
def _fill_knots(
    run: np.ndarray, ranks: np.ndarray, low: float, high: float, key: np.uint64
) -> None:
    """Like `_fill`, at `ranks` only. Twice a sum of k exponentials has a chi-squared law."""
    total = 0.0
    for i in range(len(run)):
        state = scramble(key + np.uint64(2 * ranks[i]) * GOLDEN)
        total += draw_chi(2 * (ranks[i] - ranks[i - 1] if i else 1), state, WIDTHS) ** 2 / 2
        run[i] = total
    _stretch(run, low, high, total + _exponential(key, 2 * ranks[-1] + 1))


@jit
def _stretch(run: np.ndarray, low: float, high: float, total: float) -> None:
    scale, half_width = 1.0 / total, 0.5 * high - 0.5 * low
    for i in range(len(run)):
        half = run[i] * scale * half_width
        run[i] = min(low + half + half, high)


@jit
def _spread(rows: np.ndarray, features: np.ndarray, seed: np.uint64) -> None:
    n = rows.shape[1]
    for place in range(len(rows)):
        x = rows[place]
        n_tied = 0
        for i in range(n - 1):
            n_tied += x[i] == x[i + 1]
        if n_tied == 0 or n_tied == n - 1:
            continue
        key = _key(seed, features[place])
        start, previous = 0, x[0]
        while start < n:
            value, stop = x[start], start + 1
            while stop < n and x[np.uint64(stop)] == value:
                stop += 1
            if stop - start > 1:
                low = 0.5 * previous + 0.5 * value
                high = 0.5 * value + 0.5 * x[min(stop, n - 1)]
                _fill(x[start:stop], low, high, key, 2 * start)
            start, previous = stop, value


@kernel_pair
def spread_ties(sorted_rows: Array, features: np.ndarray, seed: int) -> None:
    """Turn each repeated value into uniform draws between the midpoints to its neighbours.

    `sorted_rows` is (n_features, n): finite float64, C-contiguous and rising. It is changed in
    place and stays sorted. The least and the greatest value spread inward only, and a constant
    row is left alone. A draw depends only on `seed`, on the row's entry in the host array
    `features`, and on its rank, so a shift or a change of scale carries through.
    """
    _spread(sorted_rows, np.array(features, dtype=np.int64), np.uint64(seed))


@jit
def outline(
    row: np.ndarray, n_zeros: int, spread: bool, key: np.uint64, x: np.ndarray, ranks: np.ndarray
) -> tuple[int, int, int]:
    """Write the knots of a sorted `row` that has a zero for `n_zeros` more, and their ranks.

    Returns the number of knots, the longest run, and the number of distinct values.
    """
    start = rank = count = longest = n_distinct = 0
    while start < len(row):
        value, stop = row[start], start + 1
        while stop < len(row) and row[stop] == value:
            stop += 1
        size = stop - start + (n_zeros if value == 0 else 0)
        n_knots = min(size, 2) if not spread else size if size < LONG_RUN else _KNOTS
        end = count + n_knots
        for i in range(n_knots):
            x[count + i] = value
            ranks[count + i] = rank + (i if n_knots == size else i * (size - 1) // (n_knots - 1))
        if spread and size > 1:
            low = 0.5 * row[max(start - 1, 0)] + 0.5 * value
            high = 0.5 * value + 0.5 * row[min(stop, len(row) - 1)]
            if n_knots == size:
                _fill(x[count:end], low, high, key, 2 * rank)
            else:
                _fill_knots(x[count:end], ranks[count:end], low, high, key)
        start, rank, count = stop, rank + size, end
        longest, n_distinct = max(longest, size), n_distinct + 1
    return count, longest, n_distinct


@jit
def _score_outlines(
    rows: np.ndarray,
    n_zeros: int,
    features: np.ndarray,
    spread: bool,
    seed: np.uint64,
    cosci: bool,
    out: np.ndarray,
) -> None:
    width = rows.shape[1]
    n, room = width + n_zeros, width + LONG_RUN
    x, ranks, padded = np.empty(room), np.empty(room, np.int64), np.empty(width + 1)
    weights, points, stack = np.empty(room), np.empty((2, room + 1)), np.zeros((STACK, 2), np.int64)
    floats, integers = dip_scratch(room)
    for place in range(len(rows)):
        row = rows[place]
        if n_zeros:
            zero = 0
            for i in range(width):
                padded[i + (row[i] >= 0)] = row[i]
                zero += row[i] < 0
            row, padded[zero] = padded, 0.0
        count, out[2, place], out[3, place] = outline(
            row, max(n_zeros - 1, 0), spread, _key(seed, features[place]), x, ranks
        )
        if row[0] == row[-1]:
            continue
        out[1, place] = ranked_dip(x[:count], ranks, 0.0, np.inf, floats, integers) / n
        if cosci:
            weights[0] = 1.0
            for i in range(count - 1, 0, -1):  # The samples since the last knot, at their mean.
                weights[i] = ranks[i] - ranks[i - 1]
                x[i] -= (x[i] - x[i - 1]) * (weights[i] - 1) / (2 * weights[i])
            out[0, place] = weighted_score(x[:count], weights, n, points, stack)


def score_outlines(
    sorted_rows: np.ndarray, n_zeros: int, features: np.ndarray, seed: int | None, cosci: bool
) -> np.ndarray:
    """Return 4 x rows: COSCI scores if asked for, dips, longest runs and counts of values.

    The rows are on the host and within 1e200 of 0, and each has `n_zeros` more zeros. Ties are kept
    if `seed` is None. Else, for a row without a long run, the draws are those of `spread_ties`.
    """
    out = np.zeros((4, len(sorted_rows)))
    features = np.array(features, dtype=np.int64)
    _score_outlines(
        sorted_rows, n_zeros, features, seed is not None, np.uint64(seed or 0), cosci, out
    )
    return out


@jit
def _ties(ordered: np.ndarray, found: np.ndarray) -> None:
    n = ordered.shape[1]
    for feature in range(len(ordered)):
        row = ordered[feature]
        start, copies, run = 0, 1, 1
        for i in range(1, n):
            run = run + 1 if row[i] == row[i - 1] else 1
            if run > copies:
                start, copies = i - run + 1, run
        below, above, step = start - 1, start + copies, 0.0
        for _ in range((min(copies, n - copies) + 3) // 4 if copies > 1 else 0):
            down = row[start] - row[below] if below >= 0 else np.inf
            up = row[above] - row[start] if above < n else np.inf
            step = min(down, up)
            below, above = (below - 1, above) if down < up else (below, above + 1)
        found[feature, 0], found[feature, 1] = copies, step


@kernel_pair
def find_ties(ordered: Array) -> Array:
    """Return the copies of each sorted float32 row's commonest value, and the step beside it.

    The step reaches as far as it takes to gather a quarter as many other values, so that one
    stray value beside a heap of zeros does not hide the gap.
    """
    found = np.empty((len(ordered), 2))
    _ties(ordered, found)
    return found
