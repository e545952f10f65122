"""Short columns: the 2-dip and 3-dip count the modes, and k-medians cuts between them.

All dips are in counts, as `dip_count` gives them. A block's dip never falls when the block
grows, so splits are found by bisection. `x` is sorted; `floats` and `integers` are scratch.
"""

import numpy as np

from hdclust_gpu.backend.kernels import jit
from hdclust_gpu.backend.kernels.dip import dip_count, lean_jit

#: The fewest points in a block. So few have a dip of at most 1; below that, limits are
#: not monotone in the first of three blocks, and every split is tried.
BLOCK = 4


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


@jit(_nrt=False, inline="always")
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
