"""The difference between groups that the transform of counts makes in genes that do not differ.

Scaling by the total lowers all other genes where markers are high. And the mean of a logarithm
falls as the noise grows, so a group that is shallower or more dispersed seems lower too. To second
order, each of these moves a gene by an amount that follows from its level and variance. We fit
those patterns to the majority of the genes, and test what they leave.
"""

import numpy as np
from scipy.special import ndtri

from hdclust_gpu.significance.markers.moments import Design, Moments
from hdclust_gpu.significance.markers.spread import Uncertainty

_LEAST_REFERENCE = 100  # Features, for their majority to stand for "no change".
_OUTLYING = 2.5  # Deviations from the fit. One in 80 of the genes that follow it lies beyond.
_ROUNDS = 3  # Of leaving outliers out. From 2 to 8, the error rates are the same.


def drift_patterns(moments: Moments, design: Design) -> np.ndarray | None:
    """Return patterns x features, in deviations, or None if there are too few features.

    With s = x / (1 + x), log(1 + x) moves by s with the scale, by s - s^2 with the noise of
    counting, and by s^2 times the gene's own dispersion with that of biology.
    """
    if len(moments.means) < _LEAST_REFERENCE:
        return None
    n_samples = len(design.groups)
    detected = np.maximum(moments.detected.sum(axis=0), 1) / n_samples
    slopes = -detected * np.expm1(-moments.means / detected)  # The mean of s.
    variances = moments.within / n_samples * moments.deviations**2
    return np.array([slopes, slopes**2, slopes**2 * variances]) / moments.deviations


def without_drift(
    sums: np.ndarray, chance: Uncertainty, patterns: np.ndarray
) -> tuple[np.ndarray, Uncertainty]:
    """Return a contrast's sums less their drift, and their uncertainty with that of the drift."""
    scores, patterns, drift = sums / chance.errors, patterns / chance.errors, np.zeros(len(sums))
    for _ in range(_ROUNDS):
        misses = np.abs(scores - drift)
        agreeing = patterns * (misses <= _OUTLYING * max(1, np.median(misses) / ndtri(0.75)))
        drift = np.linalg.lstsq(agreeing @ patterns.T, agreeing @ scores, rcond=None)[0] @ patterns
    # The drift grows with the gene's variance, so it is known no better than that is.
    errors = chance.errors * np.sqrt(1 + drift**2 * 2 / chance.degrees)
    return sums - drift * chance.errors, chance._replace(errors=errors)
