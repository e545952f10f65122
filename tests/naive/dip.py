"""The dip from its definition, and the spreading of ties one value at a time."""

import math

import numpy as np
from scipy.optimize import linprog


def dip(x):
    """The least sup-distance to a distribution function that is convex, then concave.

    One linear programme per mode. The unknowns are the function at each distinct value, with
    two at the mode, where it may jump, and the distance.
    """
    values, counts = np.unique(x, return_counts=True)
    if len(values) == 1:
        return 0.0
    above = np.cumsum(counts) / len(x)
    below = above - counts / len(x)
    unit = np.eye(len(values) + 2)
    best = np.inf
    for mode in range(len(values)):
        rows, bounds = [unit[mode] - unit[mode + 1]], [0.0]
        for i in range(len(values)):
            for unknown, target in ((i + (i > mode), below[i]), (i + (i >= mode), above[i])):
                rows += [unit[unknown] - unit[-1], -unit[unknown] - unit[-1]]
                bounds += [target, -target]
        gaps = np.diff(values)
        slopes = [
            (unit[i + 1 + (i >= mode)] - unit[i + (i >= mode)]) / gap for i, gap in enumerate(gaps)
        ]
        rows += [-slope for slope in slopes]
        rows += [slopes[i] - slopes[i + 1] for i in range(mode - 1)]
        rows += [slopes[i + 1] - slopes[i] for i in range(mode, len(slopes) - 1)]
        bounds += [0.0] * (len(rows) - len(bounds))
        best = min(best, linprog(unit[-1], rows, bounds, bounds=(0, 1)).fun)
    return max(best, 0.5 / len(x))


def _splitmix(state):
    state %= 2**64
    state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    state = (state ^ state >> 27) * 0x94D049BB133111EB % 2**64
    return state ^ state >> 31


def spread(x, feature, seed):
    """Sorted `x` with each run of equal values replaced by sorted uniform draws."""
    golden = 0x9E3779B97F4A7C15
    key = _splitmix(_splitmix(seed) + (int(feature) + 1) * golden)
    values, starts, counts = np.unique(np.sort(x), return_index=True, return_counts=True)
    edges = np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])
    parts = []
    for i, (start, count) in enumerate(zip(starts.tolist(), counts.tolist(), strict=True)):
        bits = [_splitmix(key + (2 * start + j) * golden) >> 12 for j in range(count + 1)]
        sums = np.cumsum([-math.log((b + 0.5) / 2**52) for b in bits])
        draws = edges[i] + (edges[i + 1] - edges[i]) * sums[:-1] / sums[-1]
        parts.append(draws if count > 1 else values[i : i + 1])
    return np.concatenate(parts)
