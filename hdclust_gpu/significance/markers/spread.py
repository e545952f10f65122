"""How far a contrast strays by chance, when its two sides differ in spread.

This is Welch's test, with two changes for small groups. A skewed feature's spread rises and falls
with its mean, so each side's variance is first moved to the mean that both share if nothing
differs. And the ratio of the two variances leans on its typical value among the features, as far
as they agree on it. If they agree fully, this is Student's test of the sides in their own units.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, polygamma

from hdclust_gpu.significance.markers.contrast import Contrast
from hdclust_gpu.significance.markers.moments import NEGLIGIBLE, Design, Moments


class Uncertainty(NamedTuple):
    """Per feature, a contrast's standard error, its degrees of freedom, and its skewness."""

    errors: np.ndarray
    degrees: np.ndarray
    skews: np.ndarray

    def deviates(self, sums: np.ndarray) -> np.ndarray:
        """Return normal deviates: Wallace's for Student's t, and in the long tail of a skewed
        sum, as of a rare feature in a small group, Wilson and Hilferty's."""
        z = np.sqrt((self.degrees - 0.5) * np.log1p((sums / self.errors) ** 2 / self.degrees))
        skews = np.maximum(self.skews * np.sign(sums), NEGLIGIBLE)
        corrected = 6 / skews * (np.cbrt(1 + skews * z / 2) - 1) + skews / 6
        return np.sign(sums) * np.minimum(z, corrected)


class _Sides(NamedTuple):
    """What each side adds to a contrast. The first row is the inside, the second the outside."""

    #: Per feature: the variance and the third moment, were the noise that of the side's batches,
    #: and the side's own variance over that.
    usual: np.ndarray
    thirds: np.ndarray
    ratios: np.ndarray
    #: The degrees of freedom of the side's variance.
    degrees: np.ndarray


def _sides(weights: np.ndarray, inside: np.ndarray, moments: Moments, design: Design) -> _Sides:
    sides, cells = np.array([inside, ~inside], float), (design.cell_batches, design.cell_groups)
    squares, cubes = np.zeros((2, *design.table.shape))
    squares[cells] = np.bincount(design.cells, weights * weights) + NEGLIGIBLE**2
    cubes[cells] = np.bincount(design.cells, weights * weights * weights)
    by_group = sides * squares.sum(axis=0)
    totals = by_group.sum(axis=1)
    # Kish's effective number of samples: those of little weight say little of the variance.
    n_effective = totals**2 / (sides @ (squares**2 / np.maximum(design.table, 1)).sum(axis=0))
    free = sides @ design.degrees.sum(axis=0) / (sides @ design.sizes)
    return _Sides(
        sides @ squares.T @ moments.variances,
        sides @ cubes.T @ moments.thirds,
        by_group / totals[:, None] @ moments.ratios,
        np.maximum(n_effective * free, 1.0),
    )


def _typical_ratio(ratios: np.ndarray, degrees: np.ndarray) -> tuple[float, float]:
    """Return the typical ratio of the sides' true variances, and the variance of its logarithm.

    Both follow from the mean and variance of the logarithm of an F statistic.
    """
    logs = np.log(ratios[0] / ratios[1])
    biases = digamma(degrees / 2) - np.log(degrees / 2)
    typical = np.exp(logs.mean() - biases[0] + biases[1])
    divisor = len(logs) - 3  # James and Stein's, which allows for the estimate of the mean.
    scatter = logs.var() * len(logs) / divisor if divisor > 0 else np.inf
    return typical, max(scatter - polygamma(1, degrees / 2).sum(), 0.0)


def uncertainty(
    contrast: Contrast, inside: np.ndarray, moments: Moments, design: Design
) -> Uncertainty:
    """Describe the chance in a contrast of the groups of the mask `inside` with the others."""
    usual, thirds, ratios, degrees = _sides(contrast.weights, inside, moments, design)
    # The regression of each side's variance on the sum. A rise is divided out and a fall is added
    # back, which agree to first order, and leave the variance positive.
    rises = thirds / usual * (contrast.sums / usual.sum(axis=0))
    ratios = (ratios - np.minimum(rises, 0)) / (1 + np.maximum(rises, 0))

    typical, variation = _typical_ratio(ratios, degrees)
    sampling = 2 / degrees[:, None]  # The variance of the logarithm of a sample variance.
    leaning = sampling / (sampling.sum() + variation)
    ratios += leaning * (ratios[::-1] * [[typical], [1 / typical]] - ratios)
    variances = (usual * ratios).sum(axis=0) + contrast.added_variance

    # Satterthwaite's approximation, less the doubt that the other features remove.
    shares = usual * ratios / variances
    doubts = sampling * shares
    removed = (doubts[0] - doubts[1]) ** 2 / (sampling.sum() + variation)
    doubt = np.maximum((doubts * shares).sum(axis=0) - removed, NEGLIGIBLE)
    whole = usual.sum(axis=0) + contrast.added_variance
    return Uncertainty(np.sqrt(variances), 2 / doubt, thirds.sum(axis=0) / whole / np.sqrt(whole))
