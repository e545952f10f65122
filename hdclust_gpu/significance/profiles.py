"""Each cluster's mean in every feature, and the features that set clusters apart."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdclust_gpu.backend import Array, Backend, Engine, FeatureBlock, Matrix
from hdclust_gpu.backend.matrix import standardize_rows

_FEW_CLUSTERS = 16


@dataclass(frozen=True, eq=False)
class Profiles:
    """Cluster means.

    Attributes
    ----------
    sizes : ndarray of shape (n_clusters,)
    offsets : ndarray of shape (n_features, n_clusters)
        A cluster's mean less that of all samples, noise included, in standard deviations.
    deviations : ndarray of shape (n_features,)
        Those standard deviations; 1 for a constant feature.
    n_samples : int
    """

    sizes: np.ndarray
    offsets: np.ndarray
    deviations: np.ndarray
    n_samples: int

    def _mean(self, clusters: Sequence[int]) -> np.ndarray:
        return np.average(self.offsets[:, clusters], axis=1, weights=self.sizes[list(clusters)])

    def contrast(self, left: Sequence[int], right: Sequence[int]) -> np.ndarray:
        """Return the mean of some clusters less that of others."""
        return self._mean(left) - self._mean(right)

    def effect(self, cluster: int) -> np.ndarray:
        """Return the mean of one cluster less that of all other samples."""
        others = self.n_samples - self.sizes[cluster]
        return self.offsets[:, cluster] * (self.n_samples / others if others else 0.0)


def _sums_by_product(backend: Backend, block: FeatureBlock, members: Array) -> tuple[Array, Array]:
    deviations = standardize_rows(backend, block.values)[1]
    return block.values @ backend.asarray(members), deviations


def _sums_by_order(
    backend: Backend, block: FeatureBlock, order: Array, ends: Array
) -> tuple[Array, Array]:
    deviations = standardize_rows(backend, block.values)[1]
    running = backend.xp.cumsum(block.values[:, backend.asarray(order, np.int64)], axis=1)
    totals = running[:, backend.asarray(ends - 1, np.int64)]
    sums = totals.copy()
    sums[:, 1:] -= totals[:, :-1]
    return sums, deviations


def cluster_profiles(matrix: Matrix, labels: np.ndarray, engine: Engine) -> Profiles:
    """Describe the clusters 0..K-1, none of them empty, in one pass. Label -1 is in none."""
    clustered = np.flatnonzero(labels >= 0)
    sizes = np.bincount(labels[clustered])
    if len(sizes) <= _FEW_CLUSTERS:
        members = engine.backend.asarray(labels[:, None] == np.arange(len(sizes)))
        found = engine.map_features(_sums_by_product, matrix, members, label="Cluster means")
    else:
        order = clustered[np.argsort(labels[clustered], kind="stable")]
        found = engine.map_features(
            _sums_by_order, matrix, order, sizes.cumsum(), label="Cluster means"
        )
    return Profiles(sizes, found[0] / sizes, found[1], len(labels))
