"""The law of the KS score of a normal feature, from a shipped table."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from hdclust_gpu.tables import read_table

_TAIL = 1.0  # The last stretch of normal scores, whose slope continues beyond the table.


@dataclass(frozen=True, eq=False)
class KSTable:
    """Quantiles of the score, interpolated in 1 / sqrt(n) and in normal scores.

    Attributes
    ----------
    sizes : ndarray
        Rising numbers of samples. The first and last serve beyond them; the last may be inf.
    normal_scores : ndarray
        The levels, as rising quantiles of the standard normal.
    quantiles : ndarray of shape (len(sizes), len(normal_scores))
    """

    sizes: np.ndarray
    normal_scores: np.ndarray
    quantiles: np.ndarray

    def _row(self, n_samples: int) -> np.ndarray:
        rows = np.arange(len(self.sizes))
        place = np.interp(-(n_samples**-0.5), -(self.sizes**-0.5), rows)
        return np.maximum(1 - np.abs(rows - place), 0) @ self.quantiles

    def quantile(self, levels: np.ndarray, n_samples: int) -> np.ndarray:
        """Return the statistic's quantiles at `levels` between 0 and 1."""
        return np.interp(ndtri(levels), self.normal_scores, self._row(n_samples))

    def pvalue(self, statistic: np.ndarray, n_samples: int) -> np.ndarray:
        """Return the upper tail, never 0. Beyond the table it falls off like a normal's."""
        row, scores = self._row(n_samples), self.normal_scores
        slope = _TAIL / (row[-1] - np.interp(scores[-1] - _TAIL, scores, row))
        z = np.interp(statistic, row, scores) + slope * np.maximum(statistic - row[-1], 0)
        return np.maximum(ndtr(-z), np.finfo(float).tiny)


@functools.cache
def ks_table() -> KSTable:
    return KSTable(**read_table("ks"))
