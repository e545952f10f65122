"""SCAMP's steps from their definitions, with the dip of the diptest package."""

from itertools import combinations, pairwise
from math import comb

import diptest
import numpy as np

from hdclust_gpu.clustering.scamp.taut_string import kuiper_bound


def dip_count(x):
    return len(x) * diptest.dipstat(np.asarray(x), allow_zero=False)


def block_dip(x, k):
    """The least largest dip over every split into k blocks of at least 4 points."""
    edges = ((0, *inner, len(x)) for inner in combinations(range(4, len(x) - 3), k - 1))
    return min(
        max(dip_count(x[a:b]) for a, b in pairwise(edge))
        for edge in edges
        if np.diff(edge).min() >= 4
    )


def deviation(x, ends):
    """The total distance from the medians of the groups that end at those ranks."""
    return sum(np.abs(part - np.median(part)).sum() for part in np.split(x, np.add(ends, 1)))


def least_deviation(x, k):
    return min(deviation(x, ends) for ends in combinations(range(len(x) - 1), k - 1))


def shape(x):
    """|L2|, |L3 / L2| and |L4 / L2| of a sorted sample, trimmed (2, 2)."""
    n = len(x)
    second, third, fourth = (
        sum(
            (-1) ** k * comb(r - 1, k) * comb(i, r + 1 - k) * comb(n - 1 - i, 2 + k) * x[i]
            for i in range(n)
            for k in range(r)
        )
        / (r * comb(n, r + 4))
        for r in (2, 3, 4)
    )
    return abs(second), abs(third / second), abs(fourth / second)


def traits(X):
    """Size, largest dip, and the maximum and sum over columns of each part of the shape."""
    columns = np.sort(X.T)
    shapes = np.array([shape(x) for x in columns])
    extremes = np.column_stack([shapes.max(axis=0), shapes.sum(axis=0)])
    return [len(X), max(map(dip_count, columns)), *extremes.ravel()]


def _string(x, radius):
    """From each knot, look ahead until the two walls leave no straight way through."""
    last = len(x) - 1
    knots, heights = [0], [0.0]
    while (start := knots[-1]) < last:
        ahead = np.arange(start + 1, last + 1)
        room = radius * (ahead < last)
        upper, lower = (
            (ahead + side * room - heights[-1]) / (x[ahead] - x[start]) for side in (1, -1)
        )
        shut = np.flatnonzero(np.minimum.accumulate(upper) < np.maximum.accumulate(lower))
        if not len(shut):
            knot, side = last, 0
        elif upper[shut[0]] < lower[: shut[0]].max():
            knot, side = ahead[lower[: shut[0]].argmax()], -1
        else:
            knot, side = ahead[upper[: shut[0]].argmin()], 1
        knots.append(knot)
        heights.append(knot + side * radius)
    return np.array(knots), heights


def kuiper_gains(residuals, orders=19):
    """What each further interval adds to the largest sum of absolute changes."""
    best, totals = np.zeros(len(residuals)), [0.0]
    for _ in range(orders):
        rise = np.maximum.accumulate(best - residuals) + residuals
        fall = np.maximum.accumulate(best + residuals) - residuals
        best = np.maximum.accumulate(np.maximum(rise, fall))
        totals.append(best[-1])
    return np.diff(totals)


def string_cuts(x, published=False):
    """The middle ranks of the antimodes of the globally squeezed string, for n below 5000.

    If `published`, the last rank up to the mean of each antimode, for any n.
    """
    n = len(x)
    bounds = np.array([kuiper_bound(order, n) for order in range(19)])
    radius = (n - 1) / 2
    while True:
        knots, heights = _string(x, radius)
        excess = kuiper_gains(np.arange(n) - np.interp(x, x[knots], heights)) > bounds + 1e-8 * n
        if not excess.any():
            break
        radius = bounds[excess.argmax()] / 2
    density = np.diff(knots) / np.diff(x[knots])
    return [
        np.searchsorted(x, x[knots[i] : knots[i + 1] + 1].mean(), "right") - 1
        if published
        else (knots[i] + knots[i + 1] - 1) // 2
        for i in range(1, len(density) - 1)
        if density[i] < min(density[i - 1], density[i + 1])
    ]


def all_leaves(X, cut, min_size, rows=None, used=()):
    """The rows of every leaf of every tree. `cut` gives a vector's cuts, or none if unimodal."""
    rows = np.arange(len(X)) if rows is None else rows
    if len(rows) < min_size:
        return set()
    splits = {j: cuts for j in range(X.shape[1]) if j not in used and len(cuts := cut(X[rows, j]))}
    leaves = set() if splits else {tuple(rows)}
    for j, cuts in splits.items():
        groups = np.searchsorted(cuts, X[rows, j])
        for group in range(len(cuts) + 1):
            leaves |= all_leaves(X, cut, min_size, rows[groups == group], (*used, j))
    return leaves
