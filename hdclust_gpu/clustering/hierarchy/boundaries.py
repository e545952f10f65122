"""Measures of the boundary between two sides: its axis, its separation and its histogram."""

from dataclasses import replace
from typing import Any

import numpy as np

from hdclust_gpu.clustering.hierarchy.search import MAX_LEVERAGE
from hdclust_gpu.clustering.hierarchy.views import SAMPLES_PER_COMPONENT, view_of
from hdclust_gpu.findings import Split, Verdict

#: As a share of the leading variance. Without it, weak components that bend along a continuum
#: would add up to a step.
_RIDGE = 0.1
_BINS = 12, 60
_REFITS = 3


def left_out_scores(basis: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Regress each row of `sides` on `basis`, and predict each sample from the others."""
    targets = sides - sides.mean(axis=1, keepdims=True)
    pull = np.minimum(np.einsum("ij,ij->j", basis, basis), MAX_LEVERAGE)
    return (targets @ basis.T @ basis - pull * targets) / (1 - pull)


def discriminant(points: np.ndarray, side: np.ndarray) -> np.ndarray:
    """Return scores along the ridge discriminant of `side`, each fitted without its sample."""
    rank = max(1, len(points) // SAMPLES_PER_COMPONENT)
    view = view_of(points, rank)
    shrunk = view.sizes / np.sqrt(view.sizes**2 + _RIDGE * view.sizes[0] ** 2)
    return left_out_scores(view.basis * shrunk[:, None], side[None])[0]


def _quantiles(values: np.ndarray, shares: list[float]) -> np.ndarray:
    """As `numpy.quantile`, which takes ten times as long on a short vector."""
    return np.interp(shares, np.linspace(0, 1, len(values)), np.sort(values))


def separation(scores: np.ndarray, side: np.ndarray) -> float:
    """Return how far the median of `side` lies above the rest's, in robust standard deviations.

    The halves of one Gaussian lie 2.3 apart, and those of a flat stretch 2.9.
    """
    high, low = (_quantiles(scores[each], [0.16, 0.5, 0.84]) for each in (side, ~side))
    gap, spread = max(high[1] - low[1], 0.0), (high[2] - high[0] + low[2] - low[0]) / 4
    return float(gap / max(spread, 1e-3 * gap, 1e-300))


def refit_stability(basis: np.ndarray, side: np.ndarray, rng: np.random.Generator) -> float:
    """Fit the axis and the cut on half of each side, and place the other half by them.

    Returns the share of each side that stays on it, from 0 for chance to 1 for all.
    """
    points, shares = np.column_stack([basis.T, np.ones(len(side))]), []
    for _ in range(_REFITS):
        fitted = np.zeros(len(side), dtype=bool)
        for each in (side, ~side):
            fitted[rng.permutation(np.flatnonzero(each))[::2]] = True
        for half in (fitted, ~fitted):
            gram = points[half].T @ points[half] + 1e-9 * np.eye(points.shape[1])
            scores = points @ np.linalg.solve(gram, side[half] @ points[half])
            above = scores > (scores[half & side].mean() + scores[half & ~side].mean()) / 2
            shares.append(above[~half & side].mean() - above[~half & ~side].mean())
    return max(0.0, float(np.mean(shares)))


def describe(
    scores: np.ndarray, side: np.ndarray, verdict: Verdict, test: str, **fields: Any
) -> Split:
    """Return the record of a boundary, with `side`, which scores high, on its right."""
    counts = int((~side).sum()), int(side.sum())
    split = Split(-1, (), (), counts, verdict, test, n_tested=len(side), **fields)
    if not all(counts):
        return split
    scores = (scores - np.median(scores)) / max(scores.std(), 1e-300)
    # A few far samples would squeeze all others into one bin; they count in the outermost.
    ends = [np.quantile(scores[each], [0.005, 0.995], method="nearest") for each in (side, ~side)]
    scores = np.clip(scores, np.min(ends), np.max(ends))
    edges = np.histogram_bin_edges(scores, int(np.clip(2 * np.sqrt(len(scores)), *_BINS)))
    rows = [np.histogram(scores[each], edges)[0] for each in (~side, side)]
    histogram = np.array([(edges[1:] + edges[:-1]) / 2, *rows])
    return replace(split, separation=separation(scores, side), histogram=histogram)


def mirrored(split: Split) -> Split:
    """Return the record of a boundary with its sides exchanged."""
    histogram = split.histogram[[0, 2, 1], ::-1] * [[-1], [1], [1]]
    return replace(split, sizes=split.sizes[::-1], histogram=histogram)
