"""COSCI's empirical rule: a Beta null fitted to the scores, and two stages of local fdr.

Section 3.2 and Appendix A.3.3 of Banerjee et al. (2017), in which psi is twice the score.
"""

import numpy as np
from scipy.special import betainc, betaln

#: With fewer scores, the histogram has hardly more bins than its curve has coefficients.
MIN_SCORES = 20
_DEGREE = 5
_MAX_BINS = 150
#: Unbounded, the likelihood can run off to a null that explains nothing and so selects everything.
_LOG_SHAPE_BOUNDS = (-3.0, 4.0)
_BELOW_ONE = 1 - 1e-9  # The Beta density is 0 or infinite at 1, which an even split attains.
_NEWTON_STEPS = 25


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
    """Screen so that few signals are missed, then keep those of a low mean local fdr."""
    n_scores = len(local_fdr)
    level = 1 / np.log(n_scores)
    rising = np.sort(local_fdr)
    missed = np.cumsum(1 - rising[::-1])[::-1]
    last = min(int(np.sum(missed > n_scores * (1 - pi0) * level)), n_scores - 1)
    screened = rising[rising <= rising[last]]
    means = np.cumsum(screened) / np.arange(1, len(screened) + 1)
    return local_fdr <= screened[means <= min(0.1, level)].max(initial=-1.0)


def select_empirically(scores: np.ndarray, null_share: float) -> np.ndarray:
    """Return the mask of the positive `scores` that stand out from the lowest `null_share`."""
    psi = 2 * scores
    null, pi0 = _null_density(psi, null_share)
    local_fdr = np.minimum(1.0, pi0 * null / _mixture_density(psi))
    # The null can also fit badly at the low end, which is no sign of clusters.
    return _two_stages(local_fdr, pi0) & (scores >= np.median(scores))
