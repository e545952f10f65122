"""Null laws of the dip and its relatives, read from tables of simulated quantiles."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hdclust_gpu.tables import read_table

#: Beyond a table, log p falls by this much per unit of the squared statistic. For the dip the
#: rate tends to 16, the least energy of a Brownian bridge with two modes; less is cautious.
_TAIL_RATE = 15.0
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class NullTable:
    """Quantiles of sqrt(n) times a statistic of n uniform values.

    Rows are interpolated in 1 / sqrt(n), and log p is linear between quantiles.

    Attributes
    ----------
    sizes : ndarray
        The n of each row, rising. The last may be infinite.
    log_levels : ndarray
        The log p-value of each column, falling from 0.
    quantiles : ndarray of shape (len(sizes), len(log_levels))
    """

    sizes: np.ndarray
    log_levels: np.ndarray
    quantiles: np.ndarray

    def pvalue(self, scaled: ArrayLike, n: ArrayLike) -> np.ndarray:
        """Return the chance of a value of at least `scaled`. It is never 0."""
        place = np.interp(-(np.asarray(n, float) ** -0.5), self._axis, np.arange(len(self.sizes)))
        row = np.minimum(place.astype(int), len(self.sizes) - 2)
        weight = (place - row)[..., None]
        quantiles = (1 - weight) * self.quantiles[row] + weight * self.quantiles[row + 1]
        # At small n the least value is an atom, which rounding must not step over.
        scaled = np.asarray(scaled, float)[..., None] - _ROUNDING
        passed = np.count_nonzero(quantiles < scaled, axis=-1, keepdims=True)
        quantiles = np.broadcast_to(quantiles, (*passed.shape[:-1], len(self.log_levels)))
        right = np.clip(passed, 1, len(self.log_levels) - 1)
        low, high = (np.take_along_axis(quantiles, side, -1) for side in (right - 1, right))
        share = np.clip((scaled - low) / np.maximum(high - low, _ROUNDING), 0, 1)
        log_p = (1 - share) * self.log_levels[right - 1] + share * self.log_levels[right]
        log_p -= _TAIL_RATE * (np.maximum(scaled, high) ** 2 - high**2)
        return np.maximum(np.exp(log_p[..., 0]), np.finfo(float).tiny)

    def critical(self, level: float, n: np.ndarray) -> np.ndarray:
        """Return, for each n, the value above which `pvalue` is below `level`."""
        depth = -np.log(level)
        by_row = [np.interp(depth, -self.log_levels, row) for row in self.quantiles]
        inside = np.interp(-(n**-0.5), self._axis, by_row)
        return np.sqrt(inside**2 + max(0.0, depth + self.log_levels[-1]) / _TAIL_RATE) + _ROUNDING

    @property
    def _axis(self) -> np.ndarray:
        return -(self.sizes**-0.5)


@functools.cache
def null_table(name: str) -> NullTable:
    """Load "dip", "dip2" or "dip3", which tools/make_dip_table.py simulates."""
    return NullTable(**read_table(name))
