"""P-values of COSCI's score under Gaussian noise, from a shipped table of simulated counts.

The score is a whole number of samples over n, and a p-value is the chance of at least that
number. Every step beyond the counts errs upward, so that small p-values can be trusted.
"""

import functools
from bisect import bisect_left
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from hdclust_gpu.tables import read_table

_CONFIDENCE = 0.99
_FEW_DRAWS = 20  # A tail with fewer draws in it is not resolved.
#: At a fixed score, -log p grows at least as this power of n wherever p is too small to
#: simulate. Along the table's edge the power is 0.42 or more, and it rises to 1 with n.
_GROWTH = 0.4
#: Up to this size the table has every n.
_EVERY_SIZE = 40
#: Between sizes a merge is taken as this much smaller, which covers the effect of n's parity.
_MARGIN = 0.25


@dataclass(frozen=True, eq=False)
class _Row:
    """-log p of `size` normals, at scores half a sample below those that can occur."""

    size: int
    scores: np.ndarray
    depths: np.ndarray
    resolved_to: float


@functools.cache
def _rows() -> list[_Row]:
    stored = read_table("cosci")
    rows = []
    for size, row in zip(stored["sizes"].tolist(), stored["counts"], strict=True):
        tail = np.append(np.cumsum(np.trim_zeros(row, "b")[::-1])[::-1], 0)
        missed = tail[0] - tail
        upper = betaincinv(tail + 1, np.maximum(missed, 1), _CONFIDENCE)  # Clopper and Pearson.
        scores = (np.arange(len(tail)) - 0.5) / size
        depths = np.where(missed > 0, -np.log(upper), 0.0)
        rows.append(_Row(size, scores, depths, scores[tail >= _FEW_DRAWS][-1]))
    return rows


def _depth(scores: np.ndarray, n_samples: int) -> np.ndarray:
    """Return -log p between the table's sizes, carrying unresolved tails up from smaller n."""
    depth, size = np.zeros(len(scores)), 0
    for row in _rows():
        if row.size < min(n_samples, _EVERY_SIZE):
            continue
        below, depth = depth, np.interp(scores, row.scores, row.depths)
        if size:
            carried = below * (row.size / size) ** _GROWTH
            depth = np.where(scores > row.resolved_to, np.maximum(depth, carried), depth)
        if row.size >= n_samples:
            weight = np.log(row.size / n_samples) / np.log(row.size / size) if size else 0.0
            return below**weight * depth ** (1 - weight)
        size = row.size
    raise AssertionError("n_samples is beyond the table")


def cosci_pvalues(scores: ArrayLike, n_samples: int) -> np.ndarray:
    """Return, for a vector of scores, the chance that `n_samples` normals score as much."""
    merges, places = np.unique(np.rint(np.multiply(scores, n_samples)), return_inverse=True)
    if n_samples < 2:
        return np.ones(len(places))
    size = min(n_samples, _rows()[-1].size)
    merges -= 0.5 + _MARGIN * (n_samples > _EVERY_SIZE)
    pvalues = np.exp(-_depth(merges / size, size))
    if n_samples > size:
        # Merges are now local events. The largest is at most that of n / size separate samples.
        with np.errstate(divide="ignore"):
            pvalues = -np.expm1(np.log1p(-pvalues) * (n_samples / size))
    pvalues[pvalues > 0.99] = 1.0  # So near 1, interpolation is too coarse to err only upward.
    return np.maximum(pvalues, np.finfo(float).tiny)[places]


def critical_score(level: float, n_samples: int) -> float:
    """Return the least score whose p-value is at most `level`; infinity if there is none."""
    merges = range(n_samples // 2 + 1)
    least = bisect_left(
        merges, True, key=lambda merge: cosci_pvalues([merge / n_samples], n_samples)[0] <= level
    )
    return least / n_samples if least in merges else np.inf
