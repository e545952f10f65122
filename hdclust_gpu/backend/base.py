"""The interface that the CPU and the GPU both implement, its NumPy side, and the choice."""

import sys
import warnings
from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np

from hdclust_gpu.backend.parallel.threads import single_threaded_libraries
from hdclust_gpu.backend.resources import memory_limit
from hdclust_gpu.errors import BackendError, check_choice, warn_once

#: A NumPy or a CuPy array, whichever the backend in use holds.
Array: TypeAlias = Any

BACKENDS = ("auto", "cpu", "gpu")
#: How the warning of `note_fallback` begins.
FALLBACK = "Work that the GPU could not take ran on the CPU"


def comes_from(value: object, package: str) -> bool:
    """Tell whether `value` has a class of `package`, or one derived from it, as AnnData's views."""
    return any(f"{kind.__module__}.".startswith(f"{package}.") for kind in type(value).__mro__)


def on_device(array: object) -> bool:
    """Tell whether a dense or compressed `array` is CuPy's, without importing CuPy."""
    return "cupy" in sys.modules and comes_from(getattr(array, "indptr", array), "cupy")


def array_module(array: object) -> Any:
    """Return `numpy` or `cupy`, whichever holds `array`."""
    return sys.modules["cupy"] if on_device(array) else np


def to_host(array: Array) -> np.ndarray:
    """Return `array` as a NumPy array. On a GPU this waits for the device."""
    return array.get() if on_device(array) else np.asarray(array)


class Backend(ABC):
    """An array library and the few solvers that differ between devices."""

    #: "cpu" or "gpu".
    name: str
    #: The device in words, for results and messages.
    device: str
    #: The array module: `numpy` or `cupy`.
    xp: Any

    to_host = staticmethod(to_host)

    @abstractmethod
    def asarray(self, array: Array, dtype: Any = np.float64) -> Array:
        """Return `array` here, C-contiguous and of `dtype`. Copies only when it must."""

    @abstractmethod
    def batch_values(self) -> int:
        """Return how many float64 values one task should work on, scratch not counted."""

    @abstractmethod
    def capacity(self) -> int:
        """Return the bytes that arrays of this backend may still take."""

    @abstractmethod
    def release_memory(self) -> None:
        """Give back cached memory, after an allocation has failed."""

    @abstractmethod
    def kmeans(self, points: Array, n_clusters: int, n_init: int, seed: int) -> np.ndarray:
        """Return the host labels of the best of `n_init` k-means runs on the rows of `points`."""

    @abstractmethod
    def leading_eigenvectors(self, symmetric: Array, count: int) -> tuple[Array, Array]:
        """Return the `count` largest eigenvalues, falling, and their vectors as columns."""

    def eigh(self, symmetric: Array) -> tuple[Array, Array]:
        """Return the rising eigenvalues of a matrix or a stack, and the vectors as columns."""
        return np.linalg.eigh(symmetric)

    def eigenvalues(self, symmetric: Array) -> Array:
        """Return the rising eigenvalues of a matrix, or of each in a stack."""
        return np.linalg.eigvalsh(symmetric)

    def truncated_svd(self, points: Array, count: int) -> tuple[Array, Array]:
        """Like `left_singular_vectors`, by the backend's library where it has one."""
        return self.left_singular_vectors(points, count)

    def left_singular_vectors(self, points: Array, count: int) -> tuple[Array, Array]:
        """Return the `count` largest singular values and their left vectors, with free signs.

        The decomposition is on the shorter side. A vector beyond the rank is arbitrary.
        """
        xp = self.xp
        wide = points.shape[0] <= points.shape[1]
        gram = points @ points.T if wide else points.T @ points
        squares, vectors = self.leading_eigenvectors(gram, count)
        values = xp.sqrt(xp.maximum(squares, 0.0))
        return values, vectors if wide else points @ vectors / xp.where(values > 0, values, 1.0)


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


def note_fallback(step: str) -> None:
    """Warn that `step` has left the GPU. A job warns once, and keeps that among its cautions."""
    warn_once(
        FALLBACK,
        f", first {step}. The CPU has another random generator, so a simulated p-value may differ "
        "by chance from that of a run with more room. Free some of the GPU's memory to avoid this.",
    )


def select_backend(name: str) -> Backend:
    """Return the backend of that name; "auto" is the GPU if one works, else the CPU."""
    check_choice("backend", name, BACKENDS)
    if name != "cpu":
        from hdclust_gpu.backend.cuda import open_gpu, warn_if_broken

        try:
            return open_gpu()
        except BackendError:
            if name == "gpu":
                raise
        warn_if_broken()
    return CpuBackend()
