"""Runs maps over feature blocks and replicate ranges on a backend."""

from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from hdclust_gpu.backend.base import Array, Backend, to_host
from hdclust_gpu.backend.cpu import CpuBackend
from hdclust_gpu.backend.matrix import DenseMatrix, Matrix, MissingValuesError, describe_missing
from hdclust_gpu.backend.progress import check_progress, track
from hdclust_gpu.backend.resources import memory_limit, require_memory, thread_count
from hdclust_gpu.backend.threads import run_in_threads
from hdclust_gpu.errors import BackendError, InputError, check_choice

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


def _join(results: Iterable[Any]) -> Any:
    """Concatenate arrays, or tuples of arrays field by field."""
    parts = list(results)
    if isinstance(parts[0], tuple):
        return tuple(np.concatenate(field) for field in zip(*parts, strict=True))
    return np.concatenate(parts)


def _call(task: Task, backend: Backend, item: Any, *args: Any) -> Any:
    result = task(backend, item, *args)
    return tuple(map(to_host, result)) if isinstance(result, tuple) else to_host(result)


def _halving(backend: Backend, item: Any, task: Task, join: Callable, *args: Any) -> Any:
    """Run `task` on a sequence, or on its halves if memory runs out."""
    try:
        return _call(task, backend, item, *args)
    except MemoryError:
        if len(item) == 1:
            raise
    # Outside the handler, whose traceback would keep the failed arrays alive.
    backend.release_memory()
    halves = item[: len(item) // 2], item[len(item) // 2 :]
    return join([_halving(backend, half, task, join, *args) for half in halves])


@dataclass(frozen=True, eq=False)
class _Columns:
    """Features still to be read: their places in `source`, and in the user's matrix."""

    source: Matrix
    places: np.ndarray
    features: np.ndarray

    def __len__(self) -> int:
        return len(self.features)

    def __getitem__(self, index: slice) -> "_Columns":
        return _Columns(self.source, self.places[index], self.features[index])


def _on_block(
    backend: Backend, columns: _Columns, task: Task, packed: bool, finite: bool, *args: Any
) -> Any:
    read = columns.source.read_packed if packed else columns.source.read
    values = read(columns.places, backend)
    if finite and not backend.xp.isfinite(values).all():
        raise MissingValuesError
    n_zeros = columns.source.shape[0] - values.shape[1]
    return task(backend, FeatureBlock(values, columns.features, n_zeros), *args)


def _add(results: Iterable[np.ndarray]) -> np.ndarray:
    parts = iter(results)
    total = np.array(next(parts))
    for part in parts:
        total += part
    return total


def _packed_blocks(counts: np.ndarray, budget: int) -> list[np.ndarray]:
    """Group features of like counts, so that little of a packed block is padding."""
    order = np.argsort(counts, kind="stable")
    widths = np.maximum(counts[order], 1).astype(np.int64)
    edges = [0]
    while (start := edges[-1]) < len(order):
        ahead = widths[start : start + budget // widths[start] + 1]
        fitting = np.count_nonzero(ahead * np.arange(1, len(ahead) + 1) <= budget)
        edges.append(start + max(1, int(fitting)))
    return [order[start:stop] for start, stop in pairwise(edges)]


@dataclass(frozen=True)
class Engine:
    """A backend, and the means to spread work over it. Results always come in order.

    A map with a `label` reports its progress when it is slow.
    """

    backend: Backend
    n_threads: int = 1
    progress: bool | str = False

    def on_host(self) -> "Engine":
        """Return the engine for steps that run on the CPU whatever the backend."""
        return replace(self, backend=CpuBackend())

    def map(
        self, task: Task, items: Sequence[Any], *args: Any, label: str = ""
    ) -> Generator[Any, None, None]:
        """Yield `task(backend, item, *args)` for each item. Closing it drops the rest."""
        calls = (partial(_call, task, self.backend, item, *args) for item in items)
        # One queue feeds a GPU; more threads would only compete for its memory.
        n_threads = self.n_threads if self.backend.name == "cpu" else 1
        results = run_in_threads(calls, max(1, min(n_threads, len(items))))
        with track(label, len(items), self.progress) as advance, closing(results):
            for result in results:
                advance(1)
                yield result

    def map_ranges(
        self, task: Task, span: range, *args: Any, values_each: int, label: str = ""
    ) -> Any:
        """Run `task` on pieces of `span` and join the results, which have a row per element.

        `values_each` is the number of float64 values that one element, such as a replicate,
        needs. The result for an element must not depend on the piece that it is in.
        """
        step = max(1, self.backend.batch_values() // values_each)
        pieces = [span[start : start + step] for start in range(0, len(span), step)]
        return _join(self.map(_halving, pieces, task, _join, *args, label=label))

    def map_features(
        self,
        task: Task,
        matrix: Matrix,
        *args: Any,
        packed: bool = False,
        finite: bool = True,
        label: str = "",
    ) -> Any:
        """Run `task` on each `FeatureBlock` and join the results, which have a row per feature.

        A task that ignores the order of samples and honours `n_zeros` may ask for `packed`
        blocks, whose cost follows the non-zeros. Missing values are refused if `finite`.
        """
        counts = matrix.stored_counts() if packed else None
        if counts is None:
            blocks = self._blocks(matrix, 1)
        else:
            blocks = _packed_blocks(counts, self.backend.batch_values())
        joined = self._over_blocks(matrix, blocks, _join, label, task, packed, finite, *args)
        if counts is None:
            return joined
        order = np.argsort(np.concatenate(blocks))
        return tuple(part[order] for part in joined) if isinstance(joined, tuple) else joined[order]

    def sum_features(
        self,
        task: Task,
        matrix: Matrix,
        *args: Any,
        min_features: int = 1,
        finite: bool = True,
        label: str = "",
    ) -> np.ndarray:
        """Run `task` on each `FeatureBlock` and add up the arrays, in the order of the blocks.

        Raise `min_features` when a result costs as much as a small block.
        """
        blocks = self._blocks(matrix, min_features)
        return self._over_blocks(matrix, blocks, _add, label, task, False, finite, *args)

    def holds(self, matrix: Matrix) -> bool:
        """Tell whether `load` leaves room to work on the matrix, here and on the backend."""
        room = min(memory_limit(), self.backend.capacity())
        return 8 * matrix.shape[0] * matrix.shape[1] <= room // 5

    def dense(self, matrix: Matrix, purpose: str) -> np.ndarray:
        """Return finite float64 samples x features on the host, C-contiguous and read-only.

        It is the user's own array where that already qualifies. `purpose` names the method
        in the refusal of a matrix that does not fit.
        """
        if isinstance(matrix, DenseMatrix) and not matrix.on_device:
            values = matrix.values.view()
            if values.dtype == np.float64 and values.flags.c_contiguous:
                if not (np.isfinite(values.min()) and np.isfinite(values.max())):
                    raise InputError(describe_missing(matrix, CpuBackend()))
                values.flags.writeable = False
                return values
        self._require_room(matrix, purpose)
        values = np.empty(matrix.shape)
        reader = self.backend if matrix.on_device else CpuBackend()
        for features in self._blocks(matrix, 8):
            block = to_host(self._read(matrix, features, reader))
            values[:, features[0] : features[-1] + 1] = block.T
        values.flags.writeable = False
        return values

    def load(self, matrix: Matrix, purpose: str) -> Array:
        """Return a new finite float64 array of features x samples on the backend."""
        self._require_room(matrix, purpose)
        values = self.backend.xp.empty(matrix.shape[::-1])
        for features in self._blocks(matrix, 8):
            values[features[0] : features[-1] + 1] = self._read(matrix, features, self.backend)
        return values

    def _read(self, matrix: Matrix, features: np.ndarray, backend: Backend) -> Array:
        values = matrix.read(features, backend)
        if not backend.xp.isfinite(values).all():
            raise InputError(describe_missing(matrix, backend))
        return values

    @staticmethod
    def _require_room(matrix: Matrix, purpose: str) -> None:
        n_samples, n_features = matrix.shape
        require_memory(
            8 * n_samples * n_features,
            f"{purpose} works on a dense copy of {n_samples:,} samples x {n_features:,} features, "
            "which",
            "Select features first.",
        )

    def _blocks(self, matrix: Matrix, min_features: int) -> list[np.ndarray]:
        n_samples, n_features = matrix.shape
        step = max(min_features, self.backend.batch_values() // n_samples)
        return np.split(np.arange(n_features), range(step, n_features, step))

    def _over_blocks(
        self, matrix: Matrix, blocks: list[np.ndarray], join: Callable, label: str, *args: Any
    ) -> Any:
        items = [_Columns(matrix, block, block) for block in blocks]
        try:
            return join(self.map(_halving, items, _on_block, join, *args, label=label))
        except MissingValuesError:
            raise InputError(describe_missing(matrix, self.backend)) from None


def select_backend(name: str) -> Backend:
    """Return the backend of that name; "auto" is the GPU if one works, else the CPU."""
    check_choice("backend", name, ("auto", "cpu", "gpu"))
    if name != "cpu":
        from hdclust_gpu.backend.cuda import open_gpu

        try:
            return open_gpu()
        except BackendError:
            if name == "gpu":
                raise
    return CpuBackend()


def open_engine(
    backend: str = "auto",
    n_jobs: int | None = -1,
    progress: bool | str = "auto",
    matrix: Matrix | None = None,
) -> Engine:
    """Return the engine for the keywords that every public function takes."""
    check_progress(progress)
    return Engine(select_backend(backend), thread_count(n_jobs), progress)
