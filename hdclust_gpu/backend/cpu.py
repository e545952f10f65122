"""The NumPy backend."""

import warnings
from typing import Any

import numpy as np

from hdclust_gpu.backend.base import Array, Backend, to_host
from hdclust_gpu.backend.resources import memory_limit
from hdclust_gpu.backend.threads import single_threaded_libraries


class CpuBackend(Backend):
    name = "cpu"
    device = "CPU"
    xp = np

    def asarray(self, array: Array, dtype: Any = np.float64) -> Array:
        return np.asarray(to_host(array), dtype=dtype, order="C")

    def batch_values(self) -> int:
        # Small enough to stay in cache, large enough to hide the cost of a Python call.
        return 2**18

    def capacity(self) -> int:
        return memory_limit()

    def release_memory(self) -> None:
        """NumPy keeps no pool."""

    def kmeans(self, points: Array, n_clusters: int, n_init: int, seed: int) -> np.ndarray:
        from sklearn.cluster import KMeans
        from sklearn.exceptions import ConvergenceWarning

        with single_threaded_libraries(), warnings.catch_warnings():
            # Callers report too few distinct points in the project's own words.
            warnings.simplefilter("ignore", ConvergenceWarning)
            return KMeans(n_clusters, n_init=n_init, random_state=seed % 2**32).fit(points).labels_

    def leading_eigenvectors(self, symmetric: Array, count: int) -> tuple[Array, Array]:
        from scipy.linalg import eigh

        order = len(symmetric)
        with single_threaded_libraries():
            values, vectors = eigh(
                symmetric, subset_by_index=(order - count, order - 1), check_finite=False
            )
        return values[::-1], vectors[:, ::-1]
