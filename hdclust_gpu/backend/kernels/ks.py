"""The Kolmogorov-Smirnov distance of each feature from its own normal fit."""

import math

import numpy as np

from hdclust_gpu.backend.base import Array
from hdclust_gpu.backend.kernels import jit, kernel_pair

_REACH = 3.0  # The inner bins cover this many standard deviations on each side.
_MAX_BINS = 2**14
_SLACK = 1e-6  # In samples: more than rounding can move a value across a bin's edge.


@jit
def _normal_cdf(z: float) -> float:
    return 0.5 * math.erfc(-z * math.sqrt(0.5))


@jit(fastmath={"reassoc"})  # Lets the sums use vector lanes.
def _sum(values: np.ndarray) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@jit
def _standardise(row: np.ndarray, n_zeros: int, z: np.ndarray) -> tuple[bool, float]:
    """Fill `z` with the standardised row; return (whether it varies, the z of a zero)."""
    width = len(row)
    n = width + n_zeros
    # Differences from one of the values are exact under a large shift, and 0 if constant.
    origin = 0.0 if n_zeros else row[0]
    for i in range(width):
        z[i] = abs(row[i] - origin)
    size = _sum(z) / n
    if not size >= 2.3e-308:
        return False, 0.0
    unit = 1.0 / size  # Keeps the squares clear of overflow and underflow.
    for i in range(width):
        z[i] = (row[i] - origin) * unit
    mean = _sum(z) / n
    for i in range(width):
        z[i] = (z[i] - mean) ** 2
    scale = 1.0 / math.sqrt((_sum(z) + n_zeros * mean**2) / n)
    for i in range(width):
        z[i] = ((row[i] - origin) * unit - mean) * scale
    return True, -mean * scale


@jit
def _bin_of(z: float, n_bins: int) -> np.uint32:
    position = z * ((n_bins - 2) / (2 * _REACH)) + n_bins / 2
    return np.uint32(np.int32(min(max(position, 0.0), n_bins - 1.0)))


@jit
def _sort(values: np.ndarray, start: int, stop: int) -> None:
    """Shell sort: the stretches are nearly always a few values, or one value repeated."""
    gap = 1
    while 9 * gap < stop - start:
        gap = 3 * gap + 1
    while gap > 0:
        for i in range(start + gap, stop):
            value, j = values[i], i
            while j - gap >= start and values[j - gap] > value:
                values[j] = values[j - gap]
                j -= gap
            values[j] = value
        gap //= 3


@jit
def _scan(rows: np.ndarray, n_zeros: int, expected: np.ndarray, scores: np.ndarray) -> None:
    """Score each row in O(n), without sorting it.

    A histogram gives the exact gap at every bin edge, and a bound inside every bin. Only
    the few bins whose bound beats the best edge are sorted and given the normal CDF.
    `expected[b]` is the normal's count below bin b.
    """
    width = rows.shape[1]
    n = width + n_zeros
    n_bins = len(expected) - 1
    z, picked = np.empty(width), np.empty(width + 1)
    bins = np.empty(width, np.uint32)
    below = np.empty(n_bins + 1, np.int64)
    open_bins = np.empty(n_bins, np.uint8)
    for feature in range(len(rows)):
        varies, zero = _standardise(rows[feature], n_zeros, z)
        if not varies:
            scores[feature] = 0.0
            continue
        for i in range(width):
            bins[i] = _bin_of(z[i], n_bins)
        below[:] = 0
        counts = below[1:]
        for i in range(width):
            counts[bins[i]] += 1
        zero_bin = _bin_of(zero, n_bins)
        counts[zero_bin] += n_zeros

        best, running = 0.0, 0
        for b in range(n_bins):
            running += counts[b]
            counts[b] = running
            best = max(best, abs(running - expected[b + 1]))
        for b in range(n_bins):
            bound = max(below[b + 1] - expected[b], expected[b + 1] - below[b])
            open_bins[b] = bound >= best - _SLACK

        n_picked = 0
        for i in range(width):
            if open_bins[bins[i]]:
                picked[n_picked] = z[i]
                n_picked += 1
        if n_zeros and open_bins[zero_bin]:
            picked[n_picked] = zero
            n_picked += 1
        _sort(picked, 0, n_picked)

        best = 0.0
        i = rank = 0
        current = -1
        while i < n_picked:
            value, first = picked[i], i
            while i < n_picked and picked[i] == value:
                i += 1
            copies = i - first + (n_zeros - 1 if n_zeros and value == zero else 0)
            home = np.int64(_bin_of(value, n_bins))
            if home != current:
                current, rank = home, below[home]
            normal = n * _normal_cdf(value)
            best = max(best, normal - rank, rank + copies - normal)
            rank += copies
        scores[feature] = best / math.sqrt(n)


@jit
def _expected_counts(n_bins: int, n_samples: int) -> np.ndarray:
    expected = np.empty(n_bins + 1)
    for edge in range(1, n_bins):
        expected[edge] = n_samples * _normal_cdf((edge - n_bins / 2) * 2 * _REACH / (n_bins - 2))
    expected[0], expected[n_bins] = 0.0, n_samples
    return expected


@kernel_pair
def ks_scan(rows: Array, n_zeros: int = 0) -> Array:
    """Return sqrt(n) times the largest gap between each row's distribution and its normal fit.

    `rows` is (n_features, n - n_zeros): finite float64, C-contiguous, in any order, and may be
    overwritten. Each feature also has `n_zeros` zeros that are not stored. The standard
    deviation has divisor n. A constant feature scores 0.
    """
    n_bins = min(_MAX_BINS, 16 + min(rows.shape[1], 8 * math.isqrt(rows.shape[1])))
    scores = np.empty(len(rows))
    _scan(rows, n_zeros, _expected_counts(n_bins, rows.shape[1] + n_zeros), scores)
    return scores
