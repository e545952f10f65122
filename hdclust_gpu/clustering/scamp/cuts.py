"""Where one multimodal column is cut (sections 2 and 3.1.2).

In a short column the 2-dip (Algorithm 1) and the 3-dip count the modes, and k-medians cuts between
them. Dips are in counts, as `dip_count` gives them. A block's dip never falls when the block grows,
so splits are found by bisection. `x` is sorted; `floats` and `integers` are scratch.
"""

from typing import Any

import numpy as np

from hdclust_gpu.backend import as_matrix, open_engine
from hdclust_gpu.backend.kernels import jit
from hdclust_gpu.backend.kernels.dip import dip_count, dip_scratch, int64, lean_jit
from hdclust_gpu.clustering.scamp.taut_string import string_cuts
from hdclust_gpu.errors import InputError, check_choice, check_integer, check_number
from hdclust_gpu.screening.dip import as_column, null_table

#: The fewest points in a block. So few have a dip of at most 1; below that, limits are
#: not monotone in the first of three blocks, and every split is tried.
BLOCK = 4
#: Up to this many values, modes are counted by the 2-dip and 3-dip; beyond, by the string.
#: The first is the limit of the authors' package, and the second that of their paper.
SHORT, SHORT_IN_PAPER = 500, 399
#: A split with more cuts is abandoned, as in the paper.
MAX_CUTS = 100


@lean_jit
def two_dip(x: np.ndarray, floats: np.ndarray, integers: np.ndarray) -> float:
    """Return the least, over splits into two blocks, of the larger dip."""
    best, low, high = np.inf, BLOCK, len(x) - BLOCK
    while low <= high:
        split = (low + high) // 2
        left = dip_count(x[:split], 0.0, np.inf, floats, integers)
        right = dip_count(x[split:], 0.0, np.inf, floats, integers)
        best = min(best, max(left, right))
        low, high = (split + 1, high) if left < right else (low, split - 1)
    return best


@lean_jit
def three_dip(x: np.ndarray, floats: np.ndarray, integers: np.ndarray) -> float:
    """Return the least, over splits into three blocks, of the largest dip."""
    best, low, high = np.inf, BLOCK, len(x) - 2 * BLOCK
    while low <= high:
        split = (low + high) // 2
        left = dip_count(x[:split], 0.0, np.inf, floats, integers)
        right = two_dip(x[split:], floats, integers)
        best = min(best, max(left, right))
        low, high = (split + 1, high) if left < right else (low, split - 1)
    if best <= 1:
        for split in range(BLOCK, len(x) - 2 * BLOCK + 1):
            left = dip_count(x[:split], 0.0, np.inf, floats, integers)
            best = min(best, max(left, two_dip(x[split:], floats, integers)))
    return best


@lean_jit
def two_fit(
    x: np.ndarray, limit: float, guess: int, floats: np.ndarray, integers: np.ndarray
) -> bool:
    """Tell whether `two_dip` is at most `limit`, trying the split at `guess` first."""
    low, high = BLOCK, len(x) - BLOCK
    split = min(max(guess, low), high)
    while low <= high:
        if dip_count(x[:split], limit, limit, floats, integers) > limit:
            high = split - 1
        elif dip_count(x[split:], limit, limit, floats, integers) > limit:
            low = split + 1
        else:
            return True
        split = (low + high) // 2
    return False


@lean_jit
def three_fit(x: np.ndarray, limit: float, floats: np.ndarray, integers: np.ndarray) -> bool:
    """Tell whether `three_dip` is at most `limit`."""
    low, high = BLOCK, len(x) - 2 * BLOCK
    while low <= high:
        split = (low + high) // 2
        if dip_count(x[:split], limit, limit, floats, integers) > limit:
            high = split - 1
        else:
            low = split + 1
    for split in range(BLOCK if limit < 1 else high, high + 1):
        if two_fit(x[split:], limit, (len(x) - split) // 2, floats, integers):
            return True
    return False


@jit(allocates=False, inline="always")
def _deviation(sums: np.ndarray, start: int, stop: int) -> float:
    """The total distance of a group from its median: its upper half less its lower half."""
    half = (stop - start) >> 1
    return (sums[stop] - sums[stop - half]) - (sums[start + half] - sums[start])


@jit
def k_medians(x: np.ndarray, k: int, ends: np.ndarray) -> None:
    """Write the last rank of each of the first k - 1 of the best k groups into `ends`.

    The best start of the last group never falls as its stop rises. So stops are solved at
    halving strides, each between two solved ones, in O(k n log n).
    """
    n = len(x)
    table = np.empty((k + 1, n + 1))  # Row j is the cost of j groups; row 0 holds the sums.
    starts = np.empty((k + 1, n + 1), np.int64)
    sums = table[0]
    sums[0] = 0.0
    for i in range(n):
        sums[i + 1] = sums[i] + (x[i] - x[n // 2])
    for stop in range(1, n + 1):
        table[1, stop] = _deviation(sums, 0, stop)
    for groups in range(2, k + 1):
        stride = 1
        while stride <= n:
            stride *= 2
        while stride > 0:
            for stop in range(n if stride > n else n - stride, groups - 1, -2 * stride):
                low = starts[groups, stop - stride] if stop - stride >= groups else groups - 1
                high = starts[groups, stop + stride] if stop < n else n
                best, best_start = np.inf, low
                for start in range(low, min(high, stop - 1) + 1):
                    cost = table[groups - 1, start] + _deviation(sums, start, stop)
                    if cost < best:
                        best, best_start = cost, start
                table[groups, stop], starts[groups, stop] = best, best_start
            stride = stride // 2 if groups < k else 0
    stop = n
    for groups in range(k, 1, -1):
        stop = starts[groups, stop]
        ends[groups - 2] = stop - 1


def dip_limits(alpha: float, n: int, longest: int = SHORT) -> tuple[np.ndarray, np.ndarray]:
    """Return the critical dips in counts, by size: of the dip to `n`, and of the 2- and 3-dip."""

    def limits(name: str, level: float, largest: int) -> np.ndarray:
        sizes = np.maximum(np.arange(largest + 1.0), 1)
        return np.sqrt(sizes) * null_table(name).critical(level, sizes)

    short = [limits(f"dip{k}", alpha / k, longest) for k in (2, 3)]
    return limits("dip", alpha, n), np.array(short)


@jit
def find_cuts(
    x: np.ndarray,
    mode_limits: np.ndarray,
    floats: np.ndarray,
    integers: np.ndarray,
    ends: np.ndarray,
    published: bool,
) -> int:
    """Write the last rank before each cut of a multimodal, strictly rising `x`; count the cuts.

    The string takes over where `mode_limits` ends.
    """
    n = len(x)
    short = n < mode_limits.shape[1]
    count = 0 if short else string_cuts(x, ends, published)
    if count:
        return count
    k = int64(2)
    k_medians(x, k, ends)
    if (
        short
        and n >= 2 * BLOCK
        and not two_fit(x, mode_limits[0, n], ends[0] + 1, floats, integers)
    ):
        k = 3 if n < 3 * BLOCK or three_fit(x, mode_limits[1, n], floats, integers) else 4
        k_medians(x, k, ends)
    return k - 1


@jit
def rise_strictly(x: np.ndarray) -> None:
    """Push apart the values of a sorted `x` that rounding has left equal."""
    for i in range(1, len(x)):
        if x[i] <= x[i - 1]:
            x[i] = x[i - 1] + 2.3e-16 * max(abs(x[i - 1]), 1e-100)


def _spread_evenly(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Space the copies of each value between the midpoints to its neighbours."""
    values = np.ldexp(values, -np.frexp(np.abs(values).max())[1])
    values -= values[len(values) // 2]
    edges = np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])
    ranks = np.append(0, np.cumsum(counts))
    x = np.interp(np.arange(ranks[-1]) + 0.5, ranks, edges)
    x[ranks[:-1][counts == 1]] = values[counts == 1]
    rise_strictly(x)
    return x


def cut_points(
    x: Any, *, alpha: float = 0.25, method: str = "auto", n_groups: int | None = None
) -> np.ndarray:
    """Return where SCAMP would cut one vector, with no noise added.

    Parameters
    ----------
    x : array-like of shape (n_samples,)
        The values, in any order. Repeated values are spread evenly for the tests, and are
        never parted by a cut.
    alpha : float, default=0.25
        Level of the dip test.
    method : {"auto", "string"}, default="auto"
        "auto" cuts only if the dip test rejects: up to 500 values by k-medians, into the two to
        four groups that the 2-dip and 3-dip ask for, and otherwise at the antimodes of the
        taut string. "string" skips the test and uses the string at any size. A string with no
        antimode gives the 2-medians cut.
    n_groups : int, optional
        Skip the tests and cut into this many groups by k-medians.

    Returns
    -------
    ndarray
        The cuts, rising; empty if `x` has one mode. Each is the largest value of the group
        below it, so ``np.searchsorted(cuts, x)`` numbers the groups.

    See Also
    --------
    SCAMP : Finds and names clusters by cutting single features.
    dip_test : A test for more than one mode, per feature.

    References
    ----------
    .. [1] E. Greene, G. Finak and R. Gottardo (2018). Selective clustering annotated using modes of
       projections. arXiv:1807.10328.
    .. [2] P. L. Davies and A. Kovac (2004). Densities, spectral densities and modality. Annals of
       Statistics 32, 1093-1136.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> hd.cut_points([1, 2, 3, 11, 12, 13], n_groups=2)
    array([3.])
    """
    check_number("alpha", alpha, 0, 1)
    check_choice("method", method, ("auto", "string"))
    column = as_column(x)
    matrix = as_matrix(x if column is None else column)
    if matrix.shape[1] != 1:
        raise InputError(
            f"cut_points cuts one vector, but x has shape {matrix.shape}. Pass one column."
        )
    data = open_engine("cpu", 1, False).dense(matrix, "cut_points")
    values, counts = np.unique(data, return_counts=True)
    if n_groups is not None:
        check_integer("n_groups", n_groups, 1)
        if method == "string":
            raise InputError(
                "The string finds the number of groups itself. Leave out n_groups or method."
            )
        if n_groups > len(values):
            raise InputError(
                f"n_groups is {n_groups}, but x has only {len(values)} distinct values. Lower it."
            )
    if len(values) == 1 or n_groups == 1 or (n_groups is None and len(data) < BLOCK):
        return np.empty(0)

    n, ends = len(data), np.empty(len(data), np.int64)
    if n_groups is not None:
        k_medians(np.repeat(values / np.abs(values).max(), counts), int(n_groups), ends)
        count = n_groups - 1
    else:
        spread, scratch = _spread_evenly(values, counts), dip_scratch(n)
        limits, mode_limits = dip_limits(alpha, n)
        if method == "auto" and dip_count(spread, 0.0, np.inf, *scratch) <= limits[n]:
            return np.empty(0)
        count = find_cuts(
            spread, mode_limits if method == "auto" else np.empty((2, 0)), *scratch, ends, False
        )
    # A cut inside a run of equal values moves to the nearer end of the run.
    last_ranks = np.cumsum(counts[:-1]) - 1
    return np.unique(values[np.searchsorted((last_ranks[1:] + last_ranks[:-1]) / 2, ends[:count])])
