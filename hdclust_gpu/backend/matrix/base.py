"""Matrices of samples x features that are read one block of features at a time."""

from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np

from hdclust_gpu.backend.base import Array, Backend, on_device, to_host
from hdclust_gpu.backend.kernels.transpose import transposed
from hdclust_gpu.errors import InputError

#: Positions along one axis: a slice with a start and a stop, or an array of integers.
Index: TypeAlias = slice | np.ndarray


def as_index(positions: np.ndarray) -> Index:
    """Return consecutive positions as a slice, which reads without gathering."""
    if len(positions) and (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


class Matrix(ABC):
    """Read-only access to data, wherever it is stored.

    A subclass gives `shape` and `read`. It must pickle, because `part` sends it to workers.
    """

    shape: tuple[int, int]
    sample_names: np.ndarray | None = None
    feature_names: np.ndarray | None = None
    #: Whether the values live on a GPU.
    on_device = False
    #: Whether every feature can be read at about the speed of memory.
    in_memory = True

    @property
    def stored_height(self) -> int:
        """The values that must be fetched to read one feature."""
        return self.shape[0]

    @abstractmethod
    def read(self, features: np.ndarray, backend: Backend) -> Array:
        """Return a new C-contiguous float64 array of `features` x samples on `backend`."""

    def read_packed(self, features: np.ndarray, backend: Backend) -> Array:
        """Like `read`, but rows may be in any order and all short of the same number of zeros."""
        return self.read(features, backend)

    def read_samples(self, features: np.ndarray, samples: np.ndarray, backend: Backend) -> Array:
        """Like `read`, for some samples. Whole features are read in pieces of bounded size."""
        block = backend.xp.empty((len(features), len(samples)))
        wanted = backend.asarray(samples, np.int64)
        budget = max(block.size, backend.batch_values())
        step = max(1, budget // self.shape[0]) if self.in_memory else len(features)
        for start in range(0, len(features), step):
            block[start : start + step] = self.read(features[start : start + step], backend)[
                :, wanted
            ]
        return block

    def stored_counts(self) -> np.ndarray | None:
        """Return how many values `read_packed` needs per feature; None if it needs them all."""
        return None

    def part(self, features: np.ndarray) -> "Matrix":
        """Return a matrix of `features` alone that is cheap to send to another process."""
        return self.subset(features=features)

    def subset(
        self, samples: np.ndarray | None = None, features: np.ndarray | None = None
    ) -> "Matrix":
        """Return a view of the samples and features at the given positions, without names."""
        return Subset(self, samples, features)


class DenseMatrix(Matrix):
    """A NumPy or CuPy array of any real type and layout."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self.shape = values.shape
        self.on_device = on_device(values)

    def read(self, features: np.ndarray, backend: Backend) -> Array:
        index = as_index(features)
        if self.on_device:
            return backend.asarray(self.values[:, index].T.astype(np.float64, order="C"))
        return backend.asarray(transposed(self.values, features))

    def read_samples(self, features: np.ndarray, samples: np.ndarray, backend: Backend) -> Array:
        if self.on_device or not self.values.flags.c_contiguous:
            return super().read_samples(features, samples, backend)
        return backend.asarray(transposed(self.values, features, samples))

    def part(self, features: np.ndarray) -> Matrix:
        return DenseMatrix(to_host(self.values[:, as_index(features)]))


class SparseMatrix(Matrix):
    """A SciPy CSC array without repeated entries."""

    def __init__(self, values: Any) -> None:
        self.values = values
        self.shape = values.shape

    def read(self, features: np.ndarray, backend: Backend) -> Array:
        block = self.values[:, as_index(features)].T
        return backend.asarray(block.astype(np.float64, copy=False).toarray())

    def read_packed(self, features: np.ndarray, backend: Backend) -> Array:
        block = self.values[:, as_index(features)]
        counts = np.diff(block.indptr)
        packed = np.zeros((len(features), max(1, counts.max())))
        packed[np.arange(packed.shape[1]) < counts[:, None]] = block.data
        return backend.asarray(packed)

    def stored_counts(self) -> np.ndarray:
        return np.diff(self.values.indptr)

    def subset(
        self, samples: np.ndarray | None = None, features: np.ndarray | None = None
    ) -> Matrix:
        # Slicing costs only the non-zeros, and keeps the zeros countable.
        values = self.values if features is None else self.values[:, as_index(features)]
        return SparseMatrix(values if samples is None else values[samples])


class Derived(Matrix):
    """A matrix computed from another, block by block."""

    def __init__(self, base: Matrix) -> None:
        self.base = base
        self.shape = base.shape
        self.on_device = base.on_device
        self.in_memory = base.in_memory

    @property
    def stored_height(self) -> int:
        return self.base.stored_height


class Subset(Derived):
    """Some samples and features of another matrix."""

    def __init__(
        self, base: Matrix, samples: np.ndarray | None, features: np.ndarray | None
    ) -> None:
        super().__init__(base)
        self.samples = samples
        self.features = np.arange(base.shape[1]) if features is None else np.asarray(features)
        self.shape = (base.shape[0] if samples is None else len(samples), len(self.features))

    def read(self, features: np.ndarray, backend: Backend) -> Array:
        if self.samples is None:
            return self.base.read(self.features[features], backend)
        return self.base.read_samples(self.features[features], self.samples, backend)

    def subset(
        self, samples: np.ndarray | None = None, features: np.ndarray | None = None
    ) -> Matrix:
        if self.samples is not None:
            samples = self.samples if samples is None else self.samples[samples]
        kept = self.features if features is None else self.features[features]
        return Subset(self.base, samples, kept)

    def part(self, features: np.ndarray) -> Matrix:
        return Subset(self.base.part(self.features[features]), self.samples, None)


class MissingValuesError(InputError):
    """A block holds NaN or infinity. The engine replaces the message by one that says where."""
