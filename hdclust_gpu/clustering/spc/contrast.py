"""Tell real clusters from chance ones, which the variance test cannot.

That test sees only clusters that were chosen for being tight. Here a cluster must hold
more rows than it would if the features were independent.
"""

import numpy as np
from scipy.special import chdtri

from hdclust_gpu.backend import Backend, Engine, stream
from hdclust_gpu.backend.kernels.assignment import weighted_distances
from hdclust_gpu.clustering.spc.background import Background, chunks
from hdclust_gpu.clustering.spc.mixture import cut, host_moments
from hdclust_gpu.clustering.spc.valleys import IQR_OF_NORMAL, quartiles, thinned

_MAX_ROWS = 100_000
_MAX_VALUES = 20_000_000
_ROWS_PER_TASK = 16_384
_MIN_RATIO = 1.5
_MIN_EXCESS = 4.0
_OUTSIDE_SHARE = 1e-3


def _count_within(
    backend: Backend,
    rows: np.ndarray,
    data: np.ndarray,
    means: np.ndarray,
    precisions: np.ndarray,
    radii: np.ndarray,
) -> np.ndarray:
    counts = np.zeros(len(means), dtype=np.int64)
    for chunk in chunks(len(rows)):
        within = weighted_distances(data, rows[chunk], means, precisions) <= radii[:, None]
        counts += [np.count_nonzero(cluster) for cluster in within]
    return counts


class Contrast:
    """Some real rows, and as many null rows made by shuffling each of their features."""

    def __init__(
        self, data: np.ndarray, rows: np.ndarray, background: Background, engine: Engine, seed: int
    ) -> None:
        self.data, self.background, self.engine = data, background, engine.on_host()
        self.rng = stream(seed)
        count = min(_MAX_ROWS, max(10_000, _MAX_VALUES // data.shape[1]))
        self.rows = thinned(rows, self.rng, count)
        self.null = data.take(self.rows, axis=0)
        for feature in self.null.T:
            feature[:] = feature[self.rng.permutation(len(feature))]
        self.null.flags.writeable = False  # So a cluster's workers may keep it between maps.

    def _count(self, data: np.ndarray, rows: np.ndarray, *ellipsoids: np.ndarray) -> np.ndarray:
        pieces = cut(rows, _ROWS_PER_TASK)
        return np.sum(list(self.engine.map(_count_within, pieces, data, *ellipsoids)), axis=0)

    def passes(self, members: list[np.ndarray], min_excess: float = _MIN_EXCESS) -> np.ndarray:
        """Tell for each cluster whether its inner half holds more real rows than null ones.

        It must hold half as many again, and more by `min_excess` standard errors.
        """
        if not members:
            return np.zeros(0, dtype=np.bool_)
        samples = [thinned(rows, self.rng) for rows in members]
        moments = host_moments(self.data, samples)
        means, precisions = moments.means, self.background.precisions(moments.variances)
        radii = np.array(
            [
                np.median(weighted_distances(self.data, rows, mean[None], precision[None]))
                for rows, mean, precision in zip(samples, means, precisions, strict=True)
            ]
        )
        observed = self._count(self.data, self.rows, means, precisions, radii)
        expected = self._count(self.null, np.arange(len(self.null)), means, precisions, radii)
        clear = observed - expected >= min_excess * np.sqrt(observed + expected)
        return (observed > 0) & (observed >= _MIN_RATIO * expected) & clear


class Body:
    """The ellipsoid that would hold 99.9% of some rows if they were Gaussian, fitted robustly."""

    def __init__(
        self, data: np.ndarray, rows: np.ndarray, background: Background, rng: np.random.Generator
    ) -> None:
        self.data = data
        sample = thinned(rows, rng)
        values = data.take(sample, axis=0)
        low, median, high = quartiles(values.T)
        # A feature with one common value has no interquartile range to go by.
        variances = np.where(high > low, ((high - low) / IQR_OF_NORMAL) ** 2, background.variance)
        self.ellipsoid = median[None], background.precisions(variances[None])
        freedom = background.varying.sum()
        typical = np.median(weighted_distances(data, sample, *self.ellipsoid))
        self.radius = typical * chdtri(freedom, _OUTSIDE_SHARE) / chdtri(freedom, 0.5)

    def excludes(self, rows: np.ndarray) -> np.ndarray:
        return weighted_distances(self.data, rows, *self.ellipsoid)[0] > self.radius

    def stands_apart(self, clusters: list[np.ndarray], rng: np.random.Generator) -> bool:
        """Tell whether most rows of `clusters` lie outside. Noise would surround them."""
        return bool(clusters) and self.excludes(thinned(np.concatenate(clusters), rng)).mean() > 0.5
