"""The evidence that scores along one direction have a valley between two groups.

A Gaussian is fitted to each side of a cut. The nearest shape with one mode fills the valley
and flattens one peak into a shelf; the evidence is the log likelihood ratio against that shelf,
for whichever peak is the easier to flatten. Skew and heavy tails therefore add nothing to it.
"""

import math

import numpy as np

from hdclust_gpu.backend.kernels import jit
from hdclust_gpu.findings import MIN_SIZE

ONE_DEVIATION = 0.16, 0.5, 0.84  # The quantiles of a Gaussian's mean, less and plus a deviation.
_BINS = 64
_PRIOR_SAMPLES = 3.0  # Each side's variance leans on the pooled one by this many samples.
#: Shares of the fitted shape in the alternative; the rest is the shelf, which forgives strays.
_SHARES = (0.5, 0.97)
_NARROWER = 0.65  # Each window is at most this share of the last, in width and in samples.


@jit
def _quantile(ordered: np.ndarray, share: float) -> float:
    position = share * (len(ordered) - 1)
    below = int(position)
    return ordered[below] + (position - below) * (ordered[below + 1] - ordered[below])


@jit
def _core_moments(ordered: np.ndarray) -> tuple[float, float, float]:
    """Return the count, mean and sum of squares of the values that are not outliers."""
    middle = _quantile(ordered, ONE_DEVIATION[1])
    reach = 2.0 * (_quantile(ordered, ONE_DEVIATION[2]) - _quantile(ordered, ONE_DEVIATION[0]))
    count = total = squares = 0.0
    for value in ordered:
        if abs(value - middle) <= reach:
            count += 1.0
            total += value - middle
            squares += (value - middle) ** 2
    return count, middle + total / count, max(squares - total**2 / count, 0.0)


@jit
def _against_shelf(fitted: np.ndarray, counts: np.ndarray, top: int, low: int, peak: int) -> float:
    """Return the log likelihood ratio against a density that never rises after bin `top`.

    The shelf is the isotonic fit of `fitted`: level across the valley at `low` and the `peak`.
    """
    start, stop, level = low, peak + 1, 0.0
    for _ in range(_BINS):
        level = 0.0
        for place in range(start, stop):
            level += fitted[place] / (stop - start)
        first, last = low, _BINS
        while first > top and fitted[first - 1] <= level:
            first -= 1
        while last > low + 1 and fitted[last - 1] < level:
            last -= 1
        if first == start and last == stop:
            break
        start, stop = first, last
    best = 0.0
    for share in _SHARES:
        total = 0.0
        for place in range(start, stop):
            if counts[place] > 0:
                total += counts[place] * math.log(1.0 - share + share * fitted[place] / level)
        best = max(best, total)
    return best


@jit
def _window_evidence(ordered: np.ndarray, size: int) -> tuple[float, float]:
    """Return the evidence of a valley after the first `size` values, and where its bottom is."""
    n_left, left, left_squares = _core_moments(ordered[:size])
    n_right, right, right_squares = _core_moments(ordered[size:])
    if not right > left:
        return 0.0, 0.0
    prior = _PRIOR_SAMPLES * (left_squares + right_squares) / (n_left + n_right - 2.0)
    floor = (right - left) / _BINS  # The bins could not resolve a narrower peak.
    left_sd = max(math.sqrt((left_squares + prior) / (n_left - 1.0 + _PRIOR_SAMPLES)), floor)
    right_sd = max(math.sqrt((right_squares + prior) / (n_right - 1.0 + _PRIOR_SAMPLES)), floor)
    origin = left - 2.5 * left_sd
    width = (right + 2.5 * right_sd - origin) / _BINS

    # Row 1 of each is row 0 mirrored, so that one routine flattens either peak.
    fitted, counts = np.empty((2, _BINS)), np.zeros((2, _BINS))
    for place in range(_BINS):
        value = origin + (place + 0.5) * width
        density = n_left / left_sd * math.exp(-0.5 * ((value - left) / left_sd) ** 2)
        density += n_right / right_sd * math.exp(-0.5 * ((value - right) / right_sd) ** 2)
        fitted[0, place] = fitted[1, _BINS - 1 - place] = density
    first, last = int((left - origin) / width), int((right - origin) / width)
    low = first
    for place in range(first, last + 1):
        if fitted[0, place] < fitted[0, low]:
            low = place
    if low in (first, last):
        return 0.0, 0.0
    for value in ordered:
        position = (value - origin) / width
        if 0.0 <= position < _BINS:
            counts[0, int(position)] += 1.0
            counts[1, _BINS - 1 - int(position)] += 1.0
    end = _BINS - 1
    evidence = min(
        _against_shelf(fitted[0], counts[0], first, low, last),
        _against_shelf(fitted[1], counts[1], end - last, end - low, end - first),
    )
    return evidence, origin + (low + 0.5) * width


@jit
def valley_evidence(ordered: np.ndarray, size: int) -> tuple[float, float]:
    """Return the evidence of a valley near the cut after `size` sorted values, and its bottom.

    A side may hold many groups, which one Gaussian would blur. So ever narrower windows round
    the cut are tried too, each at the price of the number of such windows in the data.
    """
    n = len(ordered)
    cut = 0.5 * (ordered[size - 1] + ordered[size])
    radius = max(cut - ordered[0], ordered[n - 1] - cut)
    best, bottom = _window_evidence(ordered, size)
    start, stop, tried = 0, n, n
    least = 1e-4 * radius
    while radius > least:
        radius *= _NARROWER
        while start < size and cut - ordered[start] > radius:
            start += 1
        while stop > size and ordered[stop - 1] - cut > radius:
            stop -= 1
        if min(size - start, stop - size) < MIN_SIZE:
            break
        if stop - start <= _NARROWER * tried:
            tried = stop - start
            evidence, place = _window_evidence(ordered[start:stop], size - start)
            evidence -= 1.0 + math.log(n / tried)
            if evidence > best:
                best, bottom = evidence, place
    if best > 0.0 and ordered[MIN_SIZE - 1] < bottom < ordered[n - MIN_SIZE]:
        return best, bottom
    return best, cut


def valley_pvalue(evidence: np.ndarray) -> np.ndarray:
    """Bound the chance of this much evidence in scores that have one mode.

    The bound holds by simulation, for one fixed direction. Flat scores reach a quarter of it,
    and a peak beside a shelf nearly all; `python -m bench.level valley` checks both.
    """
    return np.exp(-np.clip(evidence, 0.0, 700.0))
