"""Steps 3 to 5 of SigClust, replicates and p-values, with what we add to its null.

The guard changes the null. The shortcuts change only what it costs to draw from it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from hdclust_gpu.backend import Array, Backend, Engine
from hdclust_gpu.backend.kernels.gaussian import draw_replicates, is_large
from hdclust_gpu.significance.splitters import Splitter

_FLOOR_STEPS = 0.95 ** np.arange(1, 90)  # Down to a hundredth, below which a floor is no floor.
_SHORTFALL = 0.75  # Standard errors; the spread of the replicates makes up for so much.
_INDEX_ROUNDING = 1e-6  # Replicates are float32; one this close to the data counts against it.


def simulation_seconds(n_samples: int, n_features: int, n_sim: int) -> float:
    """Return roughly what replicates take on one core, by which "auto" decides on a GPU."""
    return 7e-9 * n_samples * min(n_features, 1.5 * n_samples) * n_sim


def guarded_floor(
    threshold: Callable[[np.ndarray, float], np.ndarray | None],
    sample: np.ndarray,
    noise: float,
    n_samples: int,
) -> float | None:
    """Return a floor at which `threshold` leaves the first eigenvalue its share of the variance.

    The MAD also counts variance that features share. The published floor, `noise`, is then too
    high and the null too round, so that one long Gaussian is rejected. None if no floor serves.
    """
    if (soft := threshold(sample, noise)) is None:
        return None
    # The sample's share less its bias, which is the mean of the other n - 2 eigenvalues.
    share = sample[0] / sample.sum()
    share -= (1 - share) / (n_samples - 2)
    standard_error = share * (1 - share) * np.sqrt(2 / n_samples)
    if soft[0] / soft.sum() >= share - _SHORTFALL * standard_error:
        return noise
    for floor in noise * _FLOOR_STEPS:
        lowered = threshold(sample, floor)
        if lowered is not None and lowered[0] / lowered.sum() >= share:
            return float(floor)
    return None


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
        gains = at_floor.sum() >= n_samples or is_large(n_samples, len(deviations))
        # Bartlett's triangle keeps distances, but not the axes that other metrics depend on.
        if not gains or getattr(splitter, "metric", "euclidean") != "euclidean":
            return cls(n_samples, deviations, 0.0, 0, splitter, seed)
        floor, n_floor = float(deviations.min()), int(at_floor.sum())
        return cls(n_samples, deviations[~at_floor], floor, n_floor, splitter, seed)

    def simulate(self, replicates: range, engine: Engine) -> np.ndarray:
        """Return the least cluster index that the splitter finds in each replicate."""
        n_rows = len(self.scales) + min(self.n_floor, self.n_samples)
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
