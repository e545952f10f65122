"""The noise model: what all the data looks like, and which rows and features can be used."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtr

from hdclust_gpu.backend import stream
from hdclust_gpu.backend.kernels.assignment import CHUNK_ROWS, cluster_sums
from hdclust_gpu.errors import InputError

_SURVEYED_ROWS = 2000
_SURVEYED_VALUES = 400_000
_MIN_ROWS_FOR_LIMITS = 20
_EXTREME_WIDTHS = 10
_VARIANCE_FLOOR = 1e-6


@dataclass(frozen=True, eq=False)
class Background:
    """A diagonal Gaussian fitted to all usable rows. Arrays have an entry per feature.

    Attributes
    ----------
    mean, variance : ndarray
        The variance is 0 for a constant feature, which every step then ignores.
    low, high : ndarray
        A row with a value beyond these is extreme: always noise, and in no estimate.
    step : ndarray
        The least gap between surveyed values, which is the unit of rounded data.
    scale : ndarray
        The unit in which distances are measured.
    """

    mean: np.ndarray
    variance: np.ndarray
    low: np.ndarray
    high: np.ndarray
    step: np.ndarray
    scale: np.ndarray

    @property
    def varying(self) -> np.ndarray:
        return self.variance > 0

    @property
    def floor(self) -> np.ndarray:
        """The least variance of a cluster: that of rounding, within 1e-6 to 1 times ours.

        Below it, members that tie in a feature would shut out every neighbouring value.
        """
        rounding = np.minimum(self.step / np.sqrt(12), np.sqrt(self.variance)) ** 2
        return np.maximum(rounding, _VARIANCE_FLOOR * self.variance)

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """Return the varying features of `values`, centred and in the unit of distances."""
        return np.compress(self.varying, (values - self.mean) / self.scale, axis=1)

    def precisions(self, variances: np.ndarray) -> np.ndarray:
        """Return 1 / `variances` after the floor, and 0 for constant features."""
        floored = np.maximum(variances, self.floor)
        return np.divide(1.0, floored, out=np.zeros_like(floored), where=self.varying)

    def log_peaks(self, precisions: np.ndarray) -> np.ndarray:
        """Return the log density of Gaussians at their means, less the background's at its own."""
        return 0.5 * np.log((precisions * self.variance)[..., self.varying]).sum(axis=-1)

    def tight_features(self, sizes: np.ndarray, variances: np.ndarray, fdr: float) -> np.ndarray:
        """Count each cluster's features of less variance than ours, by Benjamini and Hochberg."""
        freedom = sizes[:, None] - 1.0
        ratios = variances[:, self.varying] / self.variance[self.varying]
        pvalues = np.sort(chdtr(freedom, freedom * ratios), axis=1)
        ranks = np.arange(1, ratios.shape[1] + 1)
        return ((pvalues <= fdr * ranks / len(ranks)) * ranks).max(axis=1)


def chunks(length: int) -> Iterator[slice]:
    """Cut rows into pieces whose temporary arrays stay small."""
    return (slice(start, start + CHUNK_ROWS) for start in range(0, length, CHUNK_ROWS))


def rows_within(data: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the positions of the rows that have no extreme value."""
    within = np.ones(len(data), dtype=np.bool_)
    for chunk in chunks(len(data)):
        extreme = (data[chunk] < low) | (data[chunk] > high)
        if extreme.any():
            within[chunk] = ~extreme.any(axis=1)
    return np.flatnonzero(within)


def _survey(data: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return each feature's median, limits and step."""
    ordered = data.T.copy()
    ordered.sort(axis=1)
    gaps = np.diff(ordered, axis=1)
    step = gaps.min(axis=1, where=gaps > 0, initial=np.inf)
    # Rounding the 1% and 99% points inwards keeps a lone extreme row from setting its own limit.
    tail = -(-len(data) // 100) if len(data) >= _MIN_ROWS_FOR_LIMITS else 0
    low, high = ordered[:, tail], ordered[:, -1 - tail]
    margin = np.where((high > low) & (tail > 0), _EXTREME_WIDTHS * (high - low), np.inf)
    median = ordered[:, len(data) // 2].copy()
    return median, low - margin, high + margin, np.where(np.isfinite(step), step, 0.0)


def fit_background(data: np.ndarray, standardize: bool) -> tuple[Background, np.ndarray]:
    """Return the background of `data` and the positions of the rows that are not extreme."""
    n_samples, n_features = data.shape
    count = min(n_samples, max(_SURVEYED_ROWS, _SURVEYED_VALUES // n_features))
    sample, width = stream(0).choice(n_samples, count, replace=False), _SURVEYED_VALUES // count
    with np.errstate(over="ignore", invalid="ignore"):
        surveys = [_survey(data[sample, j : j + width]) for j in range(0, n_features, width)]
        median, low, high, step = map(np.concatenate, zip(*surveys, strict=True))
        rows = rows_within(data, low, high)
        # About a value of the data, a constant feature sums to exactly 0.
        sums = cluster_sums(data, rows, np.zeros(len(rows), np.int32), median[None]).sum(axis=0)
        shift = sums[0, 0] / max(len(rows), 1)
        variance = (sums[1, 0] - shift * sums[0, 0]) / max(len(rows) - 1, 1)
    beyond = ~(variance < 1e280) | ((variance < 1e-280) & (shift != 0))
    if beyond.any():
        raise InputError(
            f"The spread of feature {beyond.argmax()}, counting from 0, is beyond 1e-140 to "
            "1e140, so its variance cannot be computed. Rescale it first."
        )
    spread = np.sqrt(variance)
    scale = spread if standardize else np.full_like(spread, spread.max())
    return Background(median + shift, variance, low, high, step, np.where(scale, scale, 1.0)), rows
