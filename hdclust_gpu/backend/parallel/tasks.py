"""What runs inside a task, on a thread or on a worker: reading its block, and halving it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from hdclust_gpu.backend.base import (
    Array,
    Backend,
    CpuBackend,
    array_module,
    note_fallback,
    to_host,
)
from hdclust_gpu.backend.kernels.sparse import Block, SparseRows, expanded, placed, values_of
from hdclust_gpu.backend.matrix.base import By, Matrix, MissingValuesError

#: A top-level function `task(backend, item, *args)` that returns an array or a tuple of arrays.
#: It may run in another process, so it reads only its arguments and changes none but a block.
#: It passes array arguments through `backend.asarray`; the engine brings results to the host.
Task: TypeAlias = Callable[..., Any]


@dataclass(frozen=True, eq=False)
class FeatureBlock:
    """Some features of a matrix. The task that receives it may overwrite `values`.

    Attributes
    ----------
    values : array of shape (len(features), n_samples - n_zeros)
        Finite, float64 and C-contiguous, on the task's backend.
    features : ndarray of int
        The position of each row of `values` among the matrix's features, on the host.
    n_zeros : int
        Zeros left out of every row. Above 0 only in a packed map over sparse data.
    """

    values: Array
    features: np.ndarray
    n_zeros: int = 0


@dataclass(frozen=True, eq=False)
class SampleBlock:
    """Some samples of a matrix. The task that receives it must not change `values`.

    Attributes
    ----------
    values : array or SparseRows of shape (n_rows, n_features)
        C-contiguous, of the type that the map asked for, on the task's backend.
    samples : slice
        The rows' positions among the matrix's samples.
    """

    values: Block
    samples: slice


@dataclass(frozen=True, eq=False)
class Unread:
    """Samples or features still to be read: their `places` in `source`, and their `positions` in
    the matrix being mapped.
    """

    source: Matrix
    by: By
    places: np.ndarray
    positions: np.ndarray

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, index: slice) -> "Unread":
        return Unread(self.source, self.by, self.places[index], self.positions[index])

    def detached(self) -> "Unread":
        """Return the same without the rest of the matrix, for a worker or a thread of the host."""
        chosen = (self.places, None) if self.by == "samples" else (None, self.places)
        return Unread(self.source.part(*chosen), self.by, np.arange(len(self)), self.positions)


class NoRoomError(Exception):
    """A task that must not move to the host alone does not fit the GPU."""


def concatenate(results: Iterable[Any]) -> Any:
    """Join arrays, or tuples of arrays field by field."""
    parts = list(results)
    if isinstance(parts[0], tuple):
        return tuple(map(concatenate, zip(*parts, strict=True)))
    return array_module(parts[0]).concatenate(parts)


def add(results: Iterable[Array]) -> Array:
    """Add up arrays, in their order."""
    parts = iter(results)
    total = next(parts).copy()
    for part in parts:
        total += part
    return total


def _run(task: Task, backend: Backend, item: Any, *args: Any) -> Any:
    result = task(backend, item, *args)
    return tuple(map(to_host, result)) if isinstance(result, tuple) else to_host(result)


def call(task: Task, backend: Backend, item: Any, *args: Any) -> Any:
    """Run `task`, on the host if it does not fit the GPU, and return host arrays."""
    try:
        return _run(task, backend, item, *args)
    except MemoryError:
        if backend.name == "cpu":
            raise
    backend.release_memory()
    note_fallback("a block of work")
    return _run(task, CpuBackend(), item, *args)


def halving(backend: Backend, item: Any, task: Task, join: Callable, *args: Any) -> Any:
    """Run `task` on a sequence, or on its halves if memory runs out."""
    try:
        return _run(task, backend, item, *args)
    except MemoryError:
        if len(item) == 1:
            raise
    # Outside the handler, whose traceback would keep the failed arrays alive.
    backend.release_memory()
    halves = item[: len(item) // 2], item[len(item) // 2 :]
    return join([halving(backend, half, task, join, *args) for half in halves])


def staying(backend: Backend, item: Any, task: Task, *args: Any) -> Any:
    """Run `task`, and keep `call` from repeating it on the host."""
    try:
        return task(backend, item, *args)
    except MemoryError:
        if backend.name == "cpu":
            raise
    backend.release_memory()
    raise NoRoomError


def on_samples(
    backend: Backend, span: Unread, task: Task, step: int, dtype: Any, *args: Any
) -> Any:
    """Run `task` on the blocks of `step` samples in `span`, which are read as it asks for them."""
    if not span.source.in_memory:
        span = span.detached()  # A Dask array is computed once for the span.

    def blocks() -> Iterator[SampleBlock]:
        for start in range(0, max(1, len(span)), step):
            places, first = span.places[start : start + step], int(span.positions[:1].sum()) + start
            with np.errstate(over="ignore"):
                values = placed(span.source.read_rows(places, None, backend), backend, dtype)
            yield SampleBlock(values, slice(first, first + len(places)))

    return task(backend, blocks(), *args)


def stored_rows(backend: Backend, blocks: Iterable[SampleBlock], sparse: bool, finite: bool) -> Any:
    """Return the rows as a dense array, or if `sparse` as their lengths, indices and values."""
    xp, parts = backend.xp, []
    for block in blocks:
        rows = block.values
        if finite and not xp.isfinite(values_of(rows)).all():
            raise MissingValuesError
        keeps = sparse and isinstance(rows, SparseRows)
        parts.append(
            (xp.diff(rows.indptr), rows.indices, rows.data) if keeps else expanded(rows, xp)
        )
    return parts[0] if len(parts) == 1 else concatenate(parts)


def on_block(
    backend: Backend, columns: Unread, task: Task, packed: bool, finite: bool, *args: Any
) -> Any:
    read = columns.source.read_packed if packed else columns.source.read
    values = read(columns.places, backend)
    if finite and not backend.xp.isfinite(values).all():
        raise MissingValuesError
    n_zeros = columns.source.shape[0] - values.shape[1]
    return task(backend, FeatureBlock(values, columns.positions, n_zeros), *args)


def block_values(backend: Backend, block: FeatureBlock) -> Array:
    return block.values


def positions(backend: Backend, block: FeatureBlock) -> np.ndarray:
    return block.features


def find_missing(backend: Backend, block: FeatureBlock) -> tuple[Array, Array]:
    """Return each feature's number of missing values, and the position of its first."""
    missing = ~backend.xp.isfinite(block.values)
    return missing.sum(axis=1), missing.argmax(axis=1)
