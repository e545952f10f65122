"""Matrices of samples x features, read one block of features or of samples at a time."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from hdclust_gpu.backend.base import Array, Backend, CpuBackend, array_module, on_device, to_host
from hdclust_gpu.backend.kernels.sparse import (
    Block,
    SparseRows,
    expanded,
    pick_entries,
    placed,
    transpose_entries,
    values_of,
)
from hdclust_gpu.backend.kernels.transpose import transposed
from hdclust_gpu.backend.resources import memory_limit, require_memory
from hdclust_gpu.errors import InputError

#: Positions along one axis: a slice with a start and a stop, or an array of integers.
Index: TypeAlias = slice | np.ndarray
#: Positions along one axis, or None for all.
Positions: TypeAlias = np.ndarray | None
#: What the blocks that are read from a matrix consist of.
By: TypeAlias = Literal["samples", "features"]

#: A matrix is kept on the device if this many times its size is free: tasks may fill one half.
_DEVICE_ROOM = 2
_BYTES_TO_TURN = 24  # For each stored value: itself and its index, before and after.


def as_index(positions: Positions) -> Index:
    """Return consecutive positions as a slice, which reads without gathering."""
    if positions is None:
        return slice(None)
    if len(positions) and (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


def within(outer: Positions, inner: Positions) -> Positions:
    """Return the elements of `outer` at the positions `inner`."""
    return inner if outer is None else outer if inner is None else outer[inner]


def picked(block: Block, rows: Positions, columns: Positions) -> Block:
    """Return some rows and columns of `block`, in any order, where it lies and in its type."""
    xp = array_module(block)
    if not isinstance(block, SparseRows):
        down, across = as_index(rows), as_index(columns)
        # NumPy's `take` is the quickest, but it first copies any rows that are not contiguous.
        whole = isinstance(down, slice) or (
            columns is not None and 8 * len(columns) > block.shape[1]
        )
        if isinstance(across, np.ndarray) and xp is np and block.flags.c_contiguous and whole:
            return block[down].take(across, axis=1)
        if isinstance(down, np.ndarray) and isinstance(across, np.ndarray):
            return block[np.ix_(down, across)]
        return block[down, across]
    if columns is None:
        return block if rows is None else pick_entries(block, xp.asarray(rows), None, block.width)
    if (np.diff(columns) <= 0).any():
        rising, order = np.unique(columns, return_inverse=True)
        return transpose_entries(
            picked(transpose_entries(picked(block, rows, rising)), order, None)
        )
    places = np.full(block.width, -1, np.int32)
    places[columns] = np.arange(len(columns))
    wanted = None if rows is None else xp.asarray(rows)
    return pick_entries(block, wanted, xp.asarray(places), len(columns))


class Matrix(ABC):
    """Read-only access to data, wherever it is stored. It pickles, to be sent to workers."""

    shape: tuple[int, int]
    sample_names: np.ndarray | None = None
    feature_names: np.ndarray | None = None
    #: Whether the values live on a GPU.
    on_device = False
    #: Whether the values can be read at about the speed of memory.
    in_memory = True
    #: Whether `read_rows` gives `SparseRows`.
    sparse = False
    #: The blocks that are the cheaper to read.
    by: By = "samples"

    @property
    def stored_height(self) -> int:
        """The values that must be fetched to read one feature."""
        return self.shape[0]

    @property
    def stored_width(self) -> float:
        """The values that must be handled to read one sample, on average."""
        return self.shape[1]

    @property
    def n_stored(self) -> float:
        """The values that a pass over the matrix handles."""
        return self.shape[0] * self.stored_width

    @property
    def can_be_copied(self) -> bool:
        """Whether it is in memory, with room to turn round a float64 copy of what it stores."""
        return self.in_memory and _BYTES_TO_TURN * self.n_stored <= memory_limit() // 2

    def arranged(self, by: By, backend: Backend) -> "Matrix":
        """Return the same values in a form that `backend` reads quickly in blocks of `by`.

        Any copy that this takes, on the device or turned round, is made once and kept.
        """
        return self

    @abstractmethod
    def read_rows(self, samples: Positions, features: Positions, backend: Backend) -> Block:
        """Return samples x features in any real type and layout, on the host or on `backend`.

        The block may be the matrix's own memory, and must not be changed.
        """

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
            whole = self.read(features[start : start + step], backend)
            block[start : start + step] = whole[:, wanted]
        return block

    def stored_counts(self) -> np.ndarray | None:
        """Return how many values `read_packed` needs per feature; None if it needs them all."""
        return None

    def part(self, samples: Positions, features: Positions) -> "Matrix":
        """Like `subset`, but it holds nothing on a device and is cheap to send to a worker."""
        return self.subset(samples, features)

    def subset(self, samples: Positions = None, features: Positions = None) -> "Matrix":
        """Return a view of the samples and features at the given positions, without names."""
        return Subset(self, samples, features)

    def _kept(self, key: Any, make: Callable[[], Any]) -> Any:
        """Return what `make` gives, calling it once for each `key`."""
        copies = self.__dict__.setdefault("_copies", {})
        if key not in copies:
            copies[key] = make()
        return copies[key]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_copies"}


class _InMemory(Matrix):
    """Values that the host or the device holds. A host's matrix is uploaded at most once."""

    values: Block

    def _beside(self, backend: Backend) -> Self:
        """Return the matrix on the device, if `backend` has one with room, and else as it is."""
        if self.on_device or backend.name == "cpu":
            return self
        dtype = values_of(self.values).dtype

        def upload() -> Self | None:
            if _DEVICE_ROOM * self.values.nbytes > backend.capacity():
                return None
            twin = copy.copy(self)
            usable = dtype.newbyteorder("=") if dtype.itemsize <= 8 else np.float64
            try:
                twin.values, twin.on_device = placed(self.values, backend, usable), True
            except MemoryError:
                return None
            return twin

        return self._kept("device", upload) or self


class DenseMatrix(_InMemory):
    """A NumPy or CuPy array of any real type and layout."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self.shape = values.shape
        self.on_device = on_device(values)

    def arranged(self, by: By, backend: Backend) -> Matrix:
        return self._beside(backend)

    def read_rows(self, samples: Positions, features: Positions, backend: Backend) -> Block:
        return picked(self.values, samples, features)

    def read(self, features: np.ndarray, backend: Backend) -> Array:
        if self.on_device:
            columns = self.values[:, as_index(features)]
            return backend.asarray(columns.T.astype(np.float64, order="C"))
        return backend.asarray(transposed(self.values, features))

    def read_samples(self, features: np.ndarray, samples: np.ndarray, backend: Backend) -> Array:
        if self.on_device or not self.values.flags.c_contiguous:
            return super().read_samples(features, samples, backend)
        return backend.asarray(transposed(self.values, features, samples))

    def part(self, samples: Positions, features: Positions) -> Matrix:
        return DenseMatrix(to_host(picked(self.values, samples, features)))


class SparseMatrix(_InMemory):
    """Compressed samples (CSR) or features (CSC), on the host or the device."""

    sparse = True

    def __init__(self, values: SparseRows, by: By = "samples") -> None:
        self.values, self.by = values, by
        self.shape = values.shape if by == "samples" else values.shape[::-1]
        self.on_device = on_device(values)
        self.indptr = to_host(values.indptr)  # Cutting a block must not wait for the device.

    @property
    def stored_width(self) -> float:
        return len(self.values.data) / max(1, self.shape[0])

    def arranged(self, by: By, backend: Backend) -> "SparseMatrix":
        near = self._beside(backend)
        try:
            return near if by == self.by else near._kept(by, lambda: near._turned(by))
        except MemoryError:
            if not near.on_device:
                raise
        return self._kept(by, lambda: self._turned(by, self.values.get()))

    def _turned(self, by: By, values: SparseRows | None = None) -> "SparseMatrix":
        values = values or self.values
        if not on_device(values):
            require_memory(values.nbytes, f"A copy of the sparse matrix by {by}")
        return SparseMatrix(transpose_entries(values), by)

    def _lines(self, lines: Positions, across: Positions) -> SparseRows:
        """Return some compressed lines. Consecutive ones share their memory."""
        block, index = self.values, as_index(lines)
        if isinstance(index, np.ndarray):
            return picked(block, index, across)
        first, last = index.indices(block.shape[0])[:2]
        if last - first < block.shape[0]:
            start, stop = int(self.indptr[first]), int(self.indptr[last])
            indptr = block.indptr[first : last + 1] - start
            block = SparseRows(
                indptr, block.indices[start:stop], block.data[start:stop], block.width
            )
        return picked(block, None, across)

    def read_rows(self, samples: Positions, features: Positions, backend: Backend) -> Block:
        return self.arranged("samples", backend)._lines(samples, features)

    def _columns(self, features: np.ndarray, backend: Backend) -> SparseRows:
        columns = self if self.by == "features" else self.arranged("features", backend)
        return placed(columns._lines(features, None), backend, np.float64)

    def read(self, features: np.ndarray, backend: Backend) -> Array:
        return expanded(self._columns(features, backend), backend.xp)

    def read_packed(self, features: np.ndarray, backend: Backend) -> Array:
        if self.by == "samples":
            return self.read(features, backend)
        xp, block = backend.xp, self._columns(features, backend)
        packed = xp.zeros((len(features), max(1, int(np.diff(self.indptr)[features].max()))))
        packed[xp.arange(packed.shape[1]) < xp.diff(block.indptr)[:, None]] = block.data
        return packed

    def stored_counts(self) -> np.ndarray | None:
        return np.diff(self.indptr) if self.by == "features" else None

    def _select(self, samples: Positions, features: Positions) -> SparseRows:
        lines, across = (samples, features) if self.by == "samples" else (features, samples)
        return self._lines(lines, across)

    def part(self, samples: Positions, features: Positions) -> Matrix:
        return SparseMatrix(self._select(samples, features).get(), self.by)


class Derived(Matrix):
    """A matrix computed from another, block by block."""

    def __init__(self, base: Matrix) -> None:
        self.base = base
        self.shape = base.shape
        self.on_device = base.on_device
        self.in_memory = base.in_memory
        self.sparse, self.by = base.sparse, base.by

    @property
    def stored_height(self) -> int:
        return self.base.stored_height

    @property
    def stored_width(self) -> float:
        return self.base.stored_width if self.sparse else self.shape[1]

    def arranged(self, by: By, backend: Backend) -> Matrix:
        if by == "features" and self.sparse and self.can_be_copied:
            # Computed at once, so that blocks of features can be packed.
            return self._kept(backend.name, lambda: self._by_features(backend))
        if (base := self.base.arranged(by, backend)) is self.base:
            return self
        twin = copy.copy(self)
        twin.base, twin.on_device = base, base.on_device
        return twin

    def _by_features(self, backend: Backend) -> Matrix:
        rows = self.arranged("samples", backend)
        if rows.on_device:
            try:
                return SparseMatrix(rows.read_rows(None, None, backend))._turned("features")
            except MemoryError:
                pass
        rows = self.part(None, None) if self.on_device else self
        return SparseMatrix(rows.read_rows(None, None, CpuBackend()))._turned("features")


class Subset(Derived):
    """Some samples and features of another matrix."""

    def __init__(self, base: Matrix, samples: Positions, features: Positions) -> None:
        super().__init__(base)
        self.samples, self.features = (
            None if positions is None else np.asarray(positions, np.int64)
            for positions in (samples, features)
        )
        self.shape = (
            base.shape[0] if samples is None else len(samples),
            base.shape[1] if features is None else len(features),
        )

    def _by_features(self, backend: Backend) -> Matrix:
        if isinstance(self.base, SparseMatrix) and self.base.by == "features":
            columns = self.base.arranged("features", backend)
            with suppress(MemoryError):
                return SparseMatrix(columns._select(self.samples, self.features), "features")
        return super()._by_features(backend)

    def read_rows(self, samples: Positions, features: Positions, backend: Backend) -> Block:
        return self.base.read_rows(*self._in_base(samples, features), backend)

    def read(self, features: np.ndarray, backend: Backend) -> Array:
        wanted = features if self.features is None else self.features[features]
        if self.samples is None:
            return self.base.read(wanted, backend)
        return self.base.read_samples(wanted, self.samples, backend)

    def _in_base(self, samples: Positions, features: Positions) -> tuple[Positions, Positions]:
        return within(self.samples, samples), within(self.features, features)

    def subset(self, samples: Positions = None, features: Positions = None) -> Matrix:
        return Subset(self.base, *self._in_base(samples, features))

    def part(self, samples: Positions, features: Positions) -> Matrix:
        return self.base.part(*self._in_base(samples, features))


class MissingValuesError(InputError):
    """A block holds NaN or infinity. The engine replaces the message by one that says where."""
