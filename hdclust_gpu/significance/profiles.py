"""Each cluster's mean in every feature, and the features that set clusters apart."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdclust_gpu.backend import Engine, Matrix
from hdclust_gpu.backend.linalg import group_means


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


def cluster_profiles(matrix: Matrix, labels: np.ndarray, engine: Engine) -> Profiles:
    """Describe the clusters 0..K-1, none of them empty, in one pass. Label -1 is in none."""
    _, deviations, offsets = group_means(matrix, labels, engine, "Cluster means")
    deviations = np.where(deviations > 0, deviations, 1.0)
    return Profiles(
        np.bincount(labels[labels >= 0]), (offsets / deviations).T, deviations, len(labels)
    )
