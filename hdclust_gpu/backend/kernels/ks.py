"""The Kolmogorov-Smirnov distance of each feature from its own normal fit, without a sort.

Values are counted into bins so fine that the normal expects less than one sample in each.
Within such a bin only the least and the greatest value can hold the largest gap, and the
counts alone show which few bins need looking at.
"""

import functools
import math

import numpy as np

from hdclust_gpu.backend.base import Array
from hdclust_gpu.backend.kernels import jit, kernel_pair

# Bins are even in z / sqrt(_SPREAD + z^2), where the normal's density is at most 1.3 times flat.
_SPREAD = 2.5
_BINS_PER_SAMPLE = 1.35


@jit(inline="always")
def _normal_cdf(z: float) -> float:
    return 0.5 * math.erfc(-z * math.sqrt(0.5))


@jit(fastmath={"reassoc"})  # Lets the sums use vector lanes.
def _sum(values: np.ndarray) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@jit(allocates=False)
def _standardise(row: np.ndarray, n_zeros: int, z: np.ndarray) -> tuple[bool, float]:
    """Fill `z` with the standardised row; return (whether it varies, the z of a zero)."""
    width = len(row)
    n = width + n_zeros
    # Differences from one of the values are exact under a large shift, and 0 if constant.
    origin = 0.0 if n_zeros else row[0]
    for i in range(width):
        z[i] = abs(row[i] - origin)
    size = _sum(z)
    if not size:
        return False, 0.0
    if not 1e-250 < size < 1e250:  # An exact rescaling keeps the sums and their inverses finite.
        for i in range(width):
            row[i] *= 2.0**-400 if size > 1 else 2.0**400
        origin = 0.0 if n_zeros else row[0]
        for i in range(width):
            z[i] = abs(row[i] - origin)
        size = _sum(z)
    size /= n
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
def _scan_bins(rows: np.ndarray, expected: np.ndarray, scores: np.ndarray) -> None:
    """`expected[b]` is the normal's count below bin b, rounded down."""
    n, n_bins = rows.shape[1], len(expected) - 1
    z, least, greatest = np.empty(n), np.empty(n_bins), np.empty(n_bins)
    bins, opened = np.empty(n, np.uint32), np.empty(n_bins + 1, np.uint32)
    below, bounds = np.empty(n_bins + 1, np.int32), np.empty(n_bins, np.int32)
    counts = below[1:]
    least[:], greatest[:] = np.inf, -np.inf
    for feature in range(len(rows)):
        scores[feature] = 0.0
        if not _standardise(rows[feature], 0, z)[0]:
            continue
        for i in range(n):
            position = (z[i] / math.sqrt(_SPREAD + z[i] ** 2) + 1.0) * (n_bins / 2)
            bins[i] = min(np.int32(position), np.int32(n_bins - 1))
        below[:] = 0
        for i in range(n):
            counts[bins[i]] += 1
        running = 0
        for b in range(n_bins):
            running += counts[b]
            counts[b] = running

        # In whole samples: some gap is at least `reached`, and none in bin b over `bounds[b]`.
        reached = np.int32(0)
        for b in range(n_bins):
            above, short = np.int32(counts[b] - expected[b]), np.int32(expected[b + 1] - below[b])
            bounds[b] = max(above, np.int32(short + 1))
            gap = np.int32(below[b] - expected[b])
            reached = max(reached, max(np.int32(gap - 1), np.int32(-gap)))

        n_opened = 0
        for i in range(n):
            home = bins[i]
            if bounds[home] >= reached:
                opened[n_opened] = home
                n_opened += least[home] == np.inf
                least[home], greatest[home] = min(least[home], z[i]), max(greatest[home], z[i])
        best = 0.0
        for home in opened[:n_opened]:
            if counts[home] - expected[home] >= reached:
                best = max(best, counts[home] - n * _normal_cdf(greatest[home]))
            if expected[home + 1] + 1 - below[home] >= reached:
                best = max(best, n * _normal_cdf(least[home]) - below[home])
            least[home], greatest[home] = np.inf, -np.inf
        scores[feature] = best / math.sqrt(n)


@functools.lru_cache(maxsize=8)
def _expected_counts(n_samples: int) -> np.ndarray:
    from scipy.special import ndtr

    edges = np.linspace(-1, 1, int(_BINS_PER_SAMPLE * n_samples) + 3)[1:-1]
    inner = n_samples * ndtr(edges * np.sqrt(_SPREAD / (1 - edges**2)))
    return np.concatenate([[0], inner, [n_samples]]).astype(np.int32)


@jit
def _scan_sorted(rows: np.ndarray, n_zeros: int, scores: np.ndarray) -> None:
    """Walk sorted rows. Bins would cost O(n), where this costs only the stored values."""
    width = rows.shape[1]
    n = width + n_zeros
    z = np.empty(width)
    for feature in range(len(rows)):
        row = rows[feature]
        varies, zero = _standardise(row, n_zeros, z)
        negative = positive = 0
        for i in range(width):
            negative += row[i] < 0
            positive += row[i] > 0
        at_zero = n * _normal_cdf(zero)
        best = max(at_zero - negative, n - positive - at_zero)
        floor = 0.0
        for i in range(width):
            rank, ceiling = (i, at_zero) if i < negative else (i + n_zeros, float(n))
            # The normal's count here lies between its last known value and `ceiling`.
            if row[i] != 0 and max(rank + 1 - floor, ceiling - rank) > best:
                floor = n * _normal_cdf(z[i])
                best = max(best, floor - rank, rank + 1 - floor)
        scores[feature] = best / math.sqrt(n) if varies else 0.0


@kernel_pair
def ks_scan(rows: Array, n_zeros: int = 0) -> Array:
    """Return sqrt(n) times the largest gap between each row's distribution and its normal fit.

    `rows` is (n_features, n - n_zeros): finite float64, C-contiguous, in any order, and may be
    overwritten. Each feature also has `n_zeros` zeros that are not stored. The standard
    deviation has divisor n. A constant feature scores 0.
    """
    scores = np.empty(len(rows))
    if n_zeros:
        rows.sort(axis=1)
        _scan_sorted(rows, n_zeros, scores)
    else:
        _scan_bins(rows, _expected_counts(rows.shape[1]), scores)
    return scores
