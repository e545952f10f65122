"""Slow versions of the steps of the divisive search, from their definitions."""

import numpy as np
from scipy.optimize import isotonic_regression


def best_cut(scores, free_shares, min_size=5):
    """Try every cut; return the size of the lower side and the gain in log likelihood."""
    ordered, n = np.sort(scores), len(scores)
    gains = {}
    for size in range(min_size, n - min_size + 1):
        within = size * ordered[:size].var() + (n - size) * ordered[size:].var()
        gains[size] = 0.5 * n * np.log(n * ordered.var() / within)
        if free_shares:
            gains[size] += size * np.log(size / n) + (n - size) * np.log(1 - size / n)
    size = max(gains, key=gains.get)
    return size, gains[size]


def _core(side):
    low, middle, high = np.quantile(side, [0.16, 0.5, 0.84])
    return side[np.abs(side - middle) <= 2 * (high - low)]


def window_evidence(ordered, size):
    """The likelihood ratio of two Gaussians against their isotonic fit, on 64 bins."""
    sides = _core(ordered[:size]), _core(ordered[size:])
    means = np.array([side.mean() for side in sides])
    counts = np.array([len(side) for side in sides])
    squares = counts * np.array([side.var() for side in sides])
    pooled = squares.sum() / (counts.sum() - 2)
    sds = np.maximum(np.sqrt((squares + 3 * pooled) / (counts + 2)), np.ptp(means) / 64)
    edges = np.linspace(means[0] - 2.5 * sds[0], means[1] + 2.5 * sds[1], 65)
    middles = (edges[1:] + edges[:-1])[:, None] / 2
    fitted = (counts / sds * np.exp(-0.5 * ((middles - means) / sds) ** 2)).sum(axis=1)
    seen = np.histogram(ordered, edges)[0]
    first, last = np.searchsorted(edges, means) - 1
    ratios = []
    for outwards in (slice(first, None), slice(last, None, -1)):
        shelf = isotonic_regression(fitted[outwards], increasing=False).x
        ratio = fitted[outwards] / shelf
        tries = [seen[outwards] @ np.log(1 - share + share * ratio) for share in (0.5, 0.97)]
        ratios.append(max(0, *tries))
    return min(ratios)


def left_out_scores(basis, side):
    """Predict each sample's centred side from a regression on the other samples."""
    target, rows = side - side.mean(), np.arange(len(side))
    fits = [np.linalg.lstsq(basis.T[rows != i], target[rows != i])[0] for i in rows]
    return np.einsum("ij,ji->i", np.array(fits), basis)
