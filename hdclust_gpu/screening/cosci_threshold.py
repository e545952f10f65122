"""COSCI's two thresholds (section 3 of Banerjee, Mukherjee and Radchenko 2017).

Section 3.1 needs the score's law under Gaussian noise, which comes from a shipped table of counts.
The score is a whole number of samples over n, and a p-value is the chance of at least that number.
Every step beyond the counts errs upward, so that small p-values can be trusted.

Section 3.2 fits a Beta null to psi, which is twice the score, and Appendix A.3.3 selects by the
local false discovery rate of equation 3.
"""

import functools
from bisect import bisect_left
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betainc, betaincinv, betaln

from hdclust_gpu.tables import read_table

_CONFIDENCE = 0.99  # Of the upper bound that stands for each simulated tail.
_FEW_DRAWS = 20  # A tail with fewer draws in it is not resolved.
#: At a fixed score, -log p grows at least as this power of n wherever p is too small to
#: simulate. Along the table's edge the power is 0.42 or more, and it rises to 1 with n.
_GROWTH = 0.4
#: Up to this size the table has every n.
_EVERY_SIZE = 40
#: Between sizes a merge is taken as this much smaller, which covers the effect of n's parity.
_MARGIN = 0.25
#: With fewer scores, the histogram has hardly more bins than its curve has coefficients.
MIN_SCORES = 20
_DEGREE, _MAX_BINS = 5, 150  # Of Lindsey's fit; they reproduce the authors' selections.
#: Unbounded, the likelihood can run off to a null that explains nothing and so selects everything.
_LOG_SHAPE_BOUNDS = (-3.0, 4.0)
_BELOW_ONE = 1 - 1e-9  # The Beta density is 0 or infinite at 1, which an even split attains.
_NEWTON_STEPS = 25  # The usual cap for a Poisson regression.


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


def can_fit(scores: np.ndarray) -> bool:
    """Tell whether these positive scores are many and varied enough for the rule."""
    return len(scores) >= MIN_SCORES and len(np.unique(scores)) > _DEGREE


def _null_density(psi: np.ndarray, null_share: float) -> tuple[np.ndarray, float]:
    """Fit a truncated Beta law to the lowest values; return its density and its share, pi0."""
    from scipy.optimize import minimize  # Slow to load, and most runs never get here.

    psi = np.minimum(psi, _BELOW_ONE)
    rank = int(np.ceil(null_share * len(psi) - 1e-9)) - 1
    top = np.partition(psi, rank)[rank]
    null = psi[psi <= top]
    logs = np.array([np.log(null).mean(), np.log1p(-null).mean()])

    def loss(log_shapes: np.ndarray) -> float:
        shapes = np.exp(log_shapes)
        mass = max(betainc(*shapes, top), np.finfo(float).tiny)
        return betaln(*shapes) + np.log(mass) - (shapes - 1) @ logs

    # Scores shrink as n grows, so the second shape's bound follows their scale. Held at e^4,
    # the null misses them from about 40,000 samples on, and up to half the noise is selected.
    low, high = _LOG_SHAPE_BOUNDS
    fit = minimize(
        loss,
        np.log([2.0, 5.0 / top]),
        method="L-BFGS-B",
        jac="3-point",
        bounds=[(low, high), (low, high - np.log(top))],
        options={"ftol": 1e-13, "gtol": 1e-8},
    )
    a, b = np.exp(fit.x)
    density = np.exp((a - 1) * np.log(psi) + (b - 1) * np.log1p(-psi) - betaln(a, b))
    return density, min(0.99, len(null) / len(psi) / betainc(a, b, top))


def _mixture_density(psi: np.ndarray) -> np.ndarray:
    """Lindsey's method: Poisson regression of the histogram on a polynomial."""
    counts, edges = np.histogram(psi, min(_MAX_BINS, len(psi) // 2))

    def basis(points: np.ndarray) -> np.ndarray:
        unit = 2 * (points - edges[0]) / (edges[-1] - edges[0]) - 1
        return np.polynomial.legendre.legvander(unit, _DEGREE)

    design = basis((edges[:-1] + edges[1:]) / 2)
    logs = np.log(counts + 0.1)
    for _ in range(_NEWTON_STEPS):
        means = np.exp(logs)
        root = np.sqrt(means)
        target = root * logs + (counts - means) / root
        coefficients = np.linalg.lstsq(root[:, None] * design, target)[0]
        # Across a long run of empty bins the fit heads for minus infinity.
        previous, logs = logs, np.clip(design @ coefficients, -36, np.log(len(psi)))
        if np.abs(np.exp(logs) - np.exp(previous)).max() < 1e-8:
            break
    fitted = np.exp(np.clip(basis(psi) @ coefficients, -36, np.log(len(psi))))
    return fitted / (len(psi) * (edges[1] - edges[0]))


def _two_stages(local_fdr: np.ndarray, pi0: float) -> np.ndarray:
    """Appendix A.3.3: screen so that few signals are missed, then keep a low mean local fdr."""
    n_scores = len(local_fdr)
    level = 1 / np.log(n_scores)
    rising = np.sort(local_fdr)
    missed = np.cumsum(1 - rising[::-1])[::-1]
    last = min(int(np.sum(missed > n_scores * (1 - pi0) * level)), n_scores - 1)
    screened = rising[rising <= rising[last]]
    means = np.cumsum(screened) / np.arange(1, len(screened) + 1)
    return local_fdr <= screened[means <= min(0.1, level)].max(initial=-1.0)


def select_empirically(
    scores: np.ndarray, null_share: float, published: bool = False
) -> np.ndarray:
    """Return the mask of the positive `scores` that stand out from the lowest `null_share`."""
    psi = 2 * scores
    null, pi0 = _null_density(psi, null_share)
    local_fdr = np.minimum(1.0, pi0 * null / _mixture_density(psi))
    # Ours: the null can also fit badly at the low end, which is no sign of clusters.
    return _two_stages(local_fdr, pi0) & (published or scores >= np.median(scores))
