"""Runs maps over feature blocks and replicate ranges: on threads, a GPU or a cluster."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from hdclust_gpu.backend.base import Array, Backend, CpuBackend, select_backend, to_host
from hdclust_gpu.backend.matrix.base import DenseMatrix, Matrix, MissingValuesError
from hdclust_gpu.backend.matrix.dask_array import current_client
from hdclust_gpu.backend.parallel import tasks
from hdclust_gpu.backend.parallel.checkpoint import current_checkpoint
from hdclust_gpu.backend.parallel.progress import check_progress, track
from hdclust_gpu.backend.parallel.tasks import Task, Unread
from hdclust_gpu.backend.parallel.threads import run_in_threads
from hdclust_gpu.backend.resources import memory_limit, require_memory, thread_count
from hdclust_gpu.errors import InputError

if TYPE_CHECKING:
    from hdclust_gpu.backend.parallel.dask_cluster import DaskCluster

_STORED_BLOCK = 2**21  # Values; a read from a disk or a cluster has a high fixed cost.
_CLIENT_BYTES = 2**25  # The most of a cluster's data that is gathered for convenience.
_BYTES_PER_THREAD = 2**27  # A stored block, what a task makes of it, and results in waiting.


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
    cluster: "DaskCluster | None" = None

    def on_host(self) -> "Engine":
        """Return the engine for steps that run on the CPU whatever the backend."""
        cluster = self.cluster and replace(self.cluster, backend="cpu")
        return replace(self, backend=CpuBackend(), cluster=cluster)

    def with_room(self, n_bytes: float) -> "Engine":
        """Return this engine, or the host's if a step of `n_bytes` would not fit the GPU."""
        fits = self.backend.name == "cpu" or n_bytes <= self.backend.capacity()
        return self if fits else self.on_host()

    def map(
        self, task: Task, items: Sequence[Any], *args: Any, label: str = ""
    ) -> Generator[Any, None, None]:
        """Yield `task(backend, item, *args)` for each item. Closing it drops the rest."""
        return self._recorded(task, items, args, label, add=False)

    def map_ranges(
        self, task: Task, span: range, *args: Any, values_each: int, label: str = ""
    ) -> Any:
        """Run `task` on pieces of `span` and join the results, which have a row per element.

        `values_each` is the number of float64 values that one element, such as a replicate,
        needs. The result for an element must not depend on the piece that it is in.
        """
        step = max(1, self.backend.batch_values() // values_each)
        pieces = [span[start : start + step] for start in range(0, len(span), step)]
        results = self.map(tasks.halving, pieces, task, tasks.concatenate, *args, label=label)
        return tasks.concatenate(results)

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
            items = self._blocks(matrix, 1)
        else:
            blocks = _packed_blocks(counts, self.backend.batch_values())
            items = [Unread(matrix, block, block) for block in blocks]
        args = tasks.on_block, tasks.concatenate, task, packed, finite, *args
        with self._naming_missing(matrix):
            joined = tasks.concatenate(self.map(tasks.halving, items, *args, label=label))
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
        items = self._blocks(matrix, min_features)
        args = tasks.on_block, _add, task, False, finite, *args
        with self._naming_missing(matrix):
            return _add(self._recorded(tasks.halving, items, args, label, add=True))

    def check_finite(self, matrix: Matrix) -> None:
        """Refuse missing values anywhere in `matrix`, for a step that reads only some of it."""
        (self if matrix.on_device else self.on_host()).map_features(
            tasks.positions, matrix, packed=True
        )

    def holds(self, matrix: Matrix) -> bool:
        """Tell whether `load` leaves room to work on the matrix, here and on the backend."""
        room = min(memory_limit(), self.backend.capacity()) // 5
        if self.cluster is not None and not matrix.in_memory:
            room = min(room, _CLIENT_BYTES)
        return 8 * matrix.shape[0] * matrix.shape[1] <= room

    def dense(self, matrix: Matrix, purpose: str) -> np.ndarray:
        """Return finite float64 samples x features on the host, C-contiguous and read-only.

        It is the user's own array where that already qualifies. `purpose` names the method
        in the refusal of a matrix that does not fit.
        """
        own = matrix.values if isinstance(matrix, DenseMatrix) and not matrix.on_device else None
        if own is not None and own.dtype == np.float64 and own.flags.c_contiguous:
            values = own.view()
            if not (np.isfinite(values.min()) and np.isfinite(values.max())):
                raise InputError(self._describe_missing(matrix))
        else:
            self._require_room(matrix, purpose)
            values = np.empty(matrix.shape)
            for place, block in (self if matrix.on_device else self.on_host())._read_all(matrix):
                values[:, place] = to_host(block).T
        values.flags.writeable = False
        return values

    def load(self, matrix: Matrix, purpose: str) -> Array:
        """Return a new finite float64 array of features x samples on the backend."""
        self._require_room(matrix, purpose)
        values = self.backend.xp.empty(matrix.shape[::-1])
        for place, block in self._read_all(matrix):
            values[place] = self.backend.asarray(block)
        return values

    def _execute(self, task: Task, items: Sequence[Any], args: tuple) -> Generator[Any, None, None]:
        stored = any(isinstance(item, Unread) and not item.source.in_memory for item in items[:1])
        if self.cluster is not None and (len(items) > 1 or stored):
            return self.cluster.run(task, items, args)
        # One queue feeds a GPU; more threads would only compete for its memory.
        n_threads = min(self.n_threads, len(items)) if self.backend.name == "cpu" else 1
        if stored:
            n_threads = min(n_threads, memory_limit() // (2 * _BYTES_PER_THREAD))
        calls = (partial(tasks.call, task, self.backend, item, *args) for item in items)
        return run_in_threads(calls, max(1, n_threads))

    def _recorded(
        self, task: Task, items: Sequence[Any], args: tuple, label: str, *, add: bool
    ) -> Generator[Any, None, None]:
        """Yield the results, from the checkpoint as far as there is one, and show progress."""
        with track(label, len(items), self.progress) as advance:

            def compute(start: int) -> Generator[Any, None, None]:
                advance(start)
                with closing(self._execute(task, items[start:], args)) as results:
                    for result in results:
                        advance(1)
                        yield result

            if (checkpoint := current_checkpoint()) is None:
                yield from compute(0)
            else:
                identity = self.backend.name, task, items, args
                yield from checkpoint.run(identity, compute, add=add)

    def _read_all(self, matrix: Matrix) -> Iterator[tuple[slice, Array]]:
        items = self._blocks(matrix, 8)
        args = tasks.block_values, False, True
        if self.backend.name == "gpu" and matrix.in_memory:
            # Not a map, which would bring each block back to the host.
            blocks = (tasks.on_block(self.backend, item, *args) for item in items)
        else:
            reader = replace(self, cluster=None) if matrix.in_memory else self.on_host()
            blocks = reader._execute(tasks.on_block, items, args)
        with self._naming_missing(matrix), closing(blocks):
            for item, block in zip(items, blocks, strict=True):
                yield slice(int(item.features[0]), int(item.features[-1]) + 1), block

    def _blocks(self, matrix: Matrix, min_features: int) -> list[Unread]:
        budget = self.backend.batch_values()
        if matrix.in_memory:
            step = max(min_features, budget // matrix.shape[0])
        else:
            height = matrix.stored_height
            step = max(1, max(budget, _STORED_BLOCK) // height, min(min_features, 2**23 // height))
        features = np.arange(matrix.shape[1])
        n_blocks = -(-len(features) // step)
        # Of even size, and if there are several, a number that two or four threads share evenly.
        n_blocks += -n_blocks % 4 if 8 < n_blocks < len(features) - 4 else 0
        blocks = np.array_split(features, n_blocks)
        return [Unread(matrix, block, block) for block in blocks]

    @contextmanager
    def _naming_missing(self, matrix: Matrix) -> Iterator[None]:
        try:
            yield
        except MissingValuesError:
            raise InputError(self._describe_missing(matrix)) from None

    def _describe_missing(self, matrix: Matrix) -> str:
        counts, rows = self.map_features(tasks.find_missing, matrix, finite=False)
        column = np.where(counts > 0, rows, matrix.shape[0]).argmin()
        return (
            f"X has {counts.sum():,} missing value{'s' * int(counts.sum() != 1)} (NaN or "
            f"infinity); the first is at row {rows[column]}, column {column}, counting from 0. "
            "Remove or fill them first, for example with sklearn.impute.SimpleImputer; the "
            "hdclust command fills them itself."
        )

    @staticmethod
    def _require_room(matrix: Matrix, purpose: str) -> None:
        n_samples, n_features = matrix.shape
        require_memory(
            8 * n_samples * n_features,
            f"{purpose} works on a dense copy of {n_samples:,} samples x {n_features:,} features, "
            "which",
            "Select features first.",
        )


def open_engine(
    backend: str = "auto",
    n_jobs: int | None = -1,
    progress: bool | str = "auto",
) -> Engine:
    """Return the engine for the keywords that every public function takes.

    If a Dask client is current, the engine uses its cluster, and each worker chooses a backend.
    """
    check_progress(progress)
    n_threads = thread_count(n_jobs)
    if (client := current_client()) is None:
        return Engine(select_backend(backend), n_threads, progress)
    from hdclust_gpu.backend.parallel.dask_cluster import DaskCluster

    # The workers may have GPUs where the client has none.
    local = select_backend("auto" if backend == "gpu" else backend)
    return Engine(local, n_threads, progress, DaskCluster(client, backend))
