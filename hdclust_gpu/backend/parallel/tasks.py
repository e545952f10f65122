"""What runs inside a task, on a thread or on a worker: reading its block, and halving it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from hdclust_gpu.backend.base import Array, Backend, CpuBackend, to_host
from hdclust_gpu.backend.matrix.base import Matrix, MissingValuesError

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
class Unread:
    """Features still to be read: their places in `source`, and in the matrix being mapped."""

    source: Matrix
    places: np.ndarray
    features: np.ndarray

    def __len__(self) -> int:
        return len(self.features)

    def __getitem__(self, index: slice) -> "Unread":
        return Unread(self.source, self.places[index], self.features[index])

    def detached(self) -> "Unread":
        """Return the same features without the rest of the matrix, to send to a worker."""
        return Unread(self.source.part(self.places), np.arange(len(self)), self.features)


def concatenate(results: Iterable[Any]) -> Any:
    """Join arrays, or tuples of arrays field by field."""
    parts = list(results)
    if isinstance(parts[0], tuple):
        return tuple(np.concatenate(field) for field in zip(*parts, strict=True))
    return np.concatenate(parts)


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


def on_block(
    backend: Backend, columns: Unread, task: Task, packed: bool, finite: bool, *args: Any
) -> Any:
    read = columns.source.read_packed if packed else columns.source.read
    values = read(columns.places, backend)
    if finite and not backend.xp.isfinite(values).all():
        raise MissingValuesError
    n_zeros = columns.source.shape[0] - values.shape[1]
    return task(backend, FeatureBlock(values, columns.features, n_zeros), *args)


def block_values(backend: Backend, block: FeatureBlock) -> Array:
    return block.values


def positions(backend: Backend, block: FeatureBlock) -> np.ndarray:
    return block.features


def find_missing(backend: Backend, block: FeatureBlock) -> tuple[Array, Array]:
    """Return each feature's number of missing values, and the position of its first."""
    missing = ~backend.xp.isfinite(block.values)
    return missing.sum(axis=1), missing.argmax(axis=1)
