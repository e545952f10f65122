"""Cluster indices of replicates from one Gaussian, and the p-values that they give."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from hdclust_gpu.backend import Array, Backend, Engine
from hdclust_gpu.backend.kernels.gaussian import draw_replicates
from hdclust_gpu.significance.splitters import Splitter

_INDEX_ROUNDING = 1e-6  # Replicates are float32; one this close to the data counts against it.


@dataclass(frozen=True, eq=False)
class GaussianNull:
    """`n_samples` draws whose coordinates have deviations `scales`, and `n_floor` more `floor`."""

    n_samples: int
    scales: np.ndarray
    floor: float
    n_floor: int
    splitter: Splitter
    seed: int

    @classmethod
    def of(
        cls, eigenvalues: np.ndarray, n_samples: int, splitter: Splitter, seed: int
    ) -> "GaussianNull":
        """Set aside the least eigenvalue if it is repeated enough for the Wishart shortcut."""
        # The index ignores scale, and a total variance of 1 suits float32.
        deviations = np.sqrt(eigenvalues[eigenvalues > 0] / eigenvalues.sum())
        at_floor = deviations == deviations.min()
        if at_floor.sum() < n_samples:
            return cls(n_samples, deviations, 0.0, 0, splitter, seed)
        floor, n_floor = float(deviations.min()), int(at_floor.sum())
        return cls(n_samples, deviations[~at_floor], floor, n_floor, splitter, seed)

    def simulate(self, replicates: range, engine: Engine) -> np.ndarray:
        """Return the least cluster index that the splitter finds in each replicate."""
        n_rows = len(self.scales) + (self.n_samples if self.n_floor else 0)
        # Draws are float32, and half a value's room goes to what the splitter makes of them.
        return engine.map_ranges(
            _indices,
            replicates,
            self,
            values_each=n_rows * self.n_samples // 2 + 1,
            label="SigClust",
        )


def _indices(backend: Backend, replicates: range, null: GaussianNull) -> Array:
    scales = backend.asarray(null.scales)
    batch = draw_replicates(scales, null.floor, null.n_floor, null.n_samples, null.seed, replicates)
    return null.splitter(backend, batch)[0]


def count_as_extreme(statistic: float, indices: np.ndarray) -> int:
    return int(np.count_nonzero(indices <= statistic + _INDEX_ROUNDING))


def empirical_pvalue(statistic: float, indices: np.ndarray) -> float:
    return (1 + count_as_extreme(statistic, indices)) / (1 + len(indices))


def normal_pvalue(statistic: float, indices: np.ndarray) -> float:
    """Return the lower tail of a normal fitted to the replicates; never 0."""
    if len(indices) < 2 or indices.std() <= _INDEX_ROUNDING:
        return empirical_pvalue(statistic, indices)
    z = (statistic - indices.mean()) / indices.std(ddof=1)
    return max(float(ndtr(z)), np.finfo(float).tiny)
