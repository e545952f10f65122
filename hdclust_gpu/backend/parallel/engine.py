"""Runs maps over features, samples and replicates: on threads, a GPU or a cluster."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from hdclust_gpu.backend.base import (
    BACKENDS,
    Array,
    Backend,
    CpuBackend,
    note_fallback,
    on_device,
    select_backend,
    to_host,
)
from hdclust_gpu.backend.kernels.sparse import SparseRows
from hdclust_gpu.backend.matrix.base import (
    By,
    DenseMatrix,
    Matrix,
    MissingValuesError,
    SparseMatrix,
)
from hdclust_gpu.backend.matrix.dask_array import current_client
from hdclust_gpu.backend.parallel import tasks
from hdclust_gpu.backend.parallel.checkpoint import current_checkpoint
from hdclust_gpu.backend.parallel.progress import check_progress, track
from hdclust_gpu.backend.parallel.tasks import Task, Unread
from hdclust_gpu.backend.parallel.threads import run_in_threads
from hdclust_gpu.backend.resources import format_size, memory_limit, require_memory, thread_count
from hdclust_gpu.errors import InputError, check_choice

if TYPE_CHECKING:
    from hdclust_gpu.backend.parallel.dask_cluster import DaskCluster

_STORED_BLOCK = 2**21  # Values; a read from a disk or a cluster has a high fixed cost.
#: Starting CUDA and compiling kernels is reckoned at a second, in which eight cores do this much.
_SECONDS_WORTH_A_GPU = 8.0
_LEAST_PACKED = 2**18  # Values.
_CLIENT_BYTES = 2**25  # The most of a cluster's data that is gathered for convenience.
_BYTES_PER_THREAD = 2**27  # A stored block, what a task makes of it, and results in waiting.
#: Values in a block of samples on the host: few enough to stay in the last cache.
_SAMPLE_BLOCK = 2**19
#: A task takes a span of such blocks. There are at most this many spans, where each stays under
#: `_MAX_SPAN` values: enough to share evenly and to resume from, and few results to add up.
_MAX_SPANS, _MAX_SPAN = 256, 2**24


def _rows_within(n_values: float, matrix: Matrix) -> int:
    """Return a number of samples that store about `n_values`. It is a power of two, so that each
    span is whole blocks, and a few stored zeros more or less seldom change the order of a sum.
    """
    return 2 ** max(0, round(math.log2(n_values / max(1.0, matrix.stored_width))))


def _packed_blocks(counts: np.ndarray, budget: int) -> list[np.ndarray]:
    """Group features of like counts, so that little of a packed block is padding."""
    order = np.argsort(counts, kind="stable")
    widths = np.maximum(counts[order], 1).astype(np.int64)
    edges = [0]
    while (start := edges[-1]) < len(order):
        ahead = widths[start : start + budget // widths[start] + 1]
        fitting = np.count_nonzero(ahead * np.arange(1, len(ahead) + 1) <= budget)
        # End where the counts have doubled, unless the block is too small to be worth a task.
        alike = max(np.count_nonzero(ahead <= 2 * ahead[0]), _LEAST_PACKED // ahead[0])
        edges.append(start + max(1, int(min(fitting, alike))))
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
    #: Whether the backend is "auto", and so the CPU until `for_job` finds a reason for the GPU.
    undecided: bool = False

    def for_job(self, matrix: Matrix, seconds: float) -> "Engine":
        """Settle "auto" for a job of which a GPU could take over about `seconds` of one core.

        Data that is on a GPU stays there. The choice ignores the number of threads, which must
        not change an answer.
        """
        if not self.undecided or not (matrix.on_device or seconds >= _SECONDS_WORTH_A_GPU):
            return replace(self, undecided=False)
        cluster = self.cluster and replace(self.cluster, backend="auto")
        return replace(self, backend=select_backend("auto"), cluster=cluster, undecided=False)

    def on_host(self) -> "Engine":
        """Return the engine for steps that run on the CPU whatever the backend."""
        cluster = self.cluster and self.cluster.on_host(self.n_threads)
        return replace(self, backend=CpuBackend(), cluster=cluster, undecided=False)

    def beside(self, matrix: Matrix) -> "Engine":
        """Return the engine that reads `matrix` where it lies, for a step that ends on the host."""
        return self if matrix.on_device else self.on_host()

    def with_room(self, n_bytes: float) -> "Engine":
        """Return this engine, or the host's if a step of `n_bytes` would not fit the GPU."""
        if self.backend.name == "cpu" or n_bytes <= self.backend.capacity():
            return self
        note_fallback(f"a step that needs {format_size(n_bytes)}")
        return self.on_host()

    def map(
        self, task: Task, items: Sequence[Any], *args: Any, label: str = ""
    ) -> Generator[Any, None, None]:
        """Yield `task(backend, item, *args)` for each item. Closing it drops the rest."""
        return self._recorded(task, items, args, label)

    def map_ranges(
        self, task: Task, span: range, *args: Any, values_each: int, label: str = ""
    ) -> Any:
        """Run `task` on pieces of `span` and join the results, which have a row per element.

        `values_each` is the number of float64 values that one element, such as a replicate,
        needs. The result for an element must not depend on the piece that it is in. If one does
        not fit the GPU, the host computes them all, so that they come from one random generator.
        """
        step = max(1, self._batch_values(len(span) * values_each) // values_each)
        pieces = [span[start : start + step] for start in range(0, len(span), step)]
        whole = tasks.halving, task, tasks.concatenate, *args
        with suppress(tasks.NoRoomError):
            return tasks.concatenate(self.map(tasks.staying, pieces, *whole, label=label))
        note_fallback("a simulation")
        return self.on_host().map_ranges(task, span, *args, values_each=values_each, label=label)

    def map_samples(
        self,
        task: Task,
        matrix: Matrix,
        *args: Any,
        join: Callable[[Iterable[Any]], Any] = tasks.concatenate,
        dtype: Any = np.float64,
        result_values: int = 0,
        near: bool = False,
        label: str = "",
    ) -> Any:
        """Run `task` on each span of samples, an iterator of `SampleBlock`, and `join` the results.

        This costs what the matrix stores, and does not look for missing values. Spans depend on
        the matrix and the backend alone, so a sum has the same bits on any threads or workers.
        Give `result_values` if a result has a size of its own, to get spans that are worth it.
        The outcome is on the host, or if `near`, on the backend.
        """
        with closing(
            self._span_results(task, matrix, args, join, dtype, result_values, near, label)
        ) as results:
            return join(results)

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
        source, budget = (
            self._arranged(matrix, "features"),
            self._batch_values(math.prod(matrix.shape)),
        )
        counts = source.stored_counts() if packed else None
        blocks = (
            self._blocks(source, 1, budget) if counts is None else _packed_blocks(counts, budget)
        )
        items = [Unread(source, "features", block, block) for block in blocks]
        args = tasks.on_block, tasks.concatenate, task, packed, finite, *args
        with self._naming_missing(matrix):
            joined = tasks.concatenate(self._recorded(tasks.halving, items, args, label, matrix))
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
        items = self._unread_features(matrix, min_features)
        args = tasks.on_block, tasks.add, task, False, finite, *args
        with self._naming_missing(matrix):
            return tasks.add(self._recorded(tasks.halving, items, args, label, matrix, add=True))

    def check_finite(self, matrix: Matrix) -> None:
        """Refuse missing values anywhere in `matrix`, for a step that reads only some of it."""
        self.beside(matrix).map_features(tasks.positions, matrix, packed=True)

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
            reader = self.beside(matrix)
            if matrix.by == "samples":
                reader._fill(values, matrix, near=False, finite=True)
            else:
                for place, block in reader._read_all(matrix):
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

    def rows(self, matrix: Matrix, dtype: Any = np.float32, *, finite: bool = True) -> Array:
        """Return a new C-contiguous array of samples x features on the backend.

        Missing values are refused if `finite`.
        """
        if self.backend.name == "cpu":
            self._require_room(matrix, "This step", np.dtype(dtype).itemsize)
        values = self.backend.xp.empty(matrix.shape, dtype)
        self._fill(values, matrix, near=True, finite=finite)
        return values

    def resident(self, matrix: Matrix, dtype: Any = np.float32) -> Matrix:
        """Return the finite values of `matrix` in the backend's memory, for repeated products.

        Sparse data stays sparse. What the GPU cannot hold is kept on the host, and streamed.
        """
        try:
            if not matrix.sparse:
                return DenseMatrix(self.rows(matrix, dtype))
            return SparseMatrix(self._sparse_rows(matrix, dtype))
        except MemoryError:
            if self.backend.name == "cpu":
                raise
        self.backend.release_memory()
        note_fallback("a copy of the matrix")
        return self.on_host().resident(matrix, dtype)

    def _fill(self, out: Array, matrix: Matrix, near: bool, finite: bool) -> None:
        top = 0
        for rows in self._stored_rows(matrix, out.dtype, False, near, finite):
            out[top : top + len(rows)] = rows
            top += len(rows)

    def _sparse_rows(self, matrix: Matrix, dtype: Any) -> SparseRows:
        xp, (height, width) = self.backend.xp, matrix.shape
        parts, n_rows, n_bytes = [], 0, 0
        for part in self._stored_rows(matrix, dtype, True, True, True):
            parts.append(part)
            n_rows, n_bytes = n_rows + len(part[0]), n_bytes + part[1].nbytes + part[2].nbytes
            if self.backend.name == "cpu" and len(parts) & (len(parts) - 1) == 0:
                require_memory(  # From the first rows on, and twice, for the parts and the whole.
                    2 * n_bytes * height / n_rows,
                    f"A sparse copy of {height:,} samples x {width:,} features",
                    "Select features first.",
                )
        lengths, indices, data = tasks.concatenate(parts)
        indptr = xp.concatenate([xp.zeros(1, np.int64), xp.cumsum(lengths)])
        return SparseRows(indptr, indices, data, width)

    def _stored_rows(
        self, matrix: Matrix, dtype: Any, sparse: bool, near: bool, finite: bool
    ) -> Iterator[Any]:
        options = (sparse, finite), tasks.concatenate, dtype, 0, near, "Reading the samples"
        with self._naming_missing(matrix):
            yield from self._span_results(tasks.stored_rows, matrix, *options, record=False)

    def _span_results(
        self,
        task: Task,
        matrix: Matrix,
        args: tuple,
        join: Callable,
        dtype: Any,
        result_values: int,
        near: bool,
        label: str,
        record: bool = True,
    ) -> Generator[Any, None, None]:
        # Sending what is in memory to workers would cost more than any such pass.
        engine = replace(self, cluster=None) if matrix.in_memory else self
        source, height = engine._arranged(matrix, "samples"), matrix.shape[0]
        block = engine._batch_values() if engine._uses_gpus else _SAMPLE_BLOCK
        share = min(_MAX_SPAN, matrix.n_stored / _MAX_SPANS)
        step = _rows_within(block, matrix)
        span = _rows_within(max(block, share, 8 * result_values), matrix)
        items = [
            Unread(source, "samples", places, places)
            for places in np.split(np.arange(height), range(span, height, span))
        ]
        args = task, step, dtype, *args
        halved = tasks.on_samples, join, *args
        if near and self.backend.name == "gpu" and matrix.in_memory:
            # Not a map, which would bring each result back to the host.
            for item in items:
                try:
                    result = tasks.on_samples(self.backend, item, *args)
                except MemoryError:
                    result = None
                if result is None:
                    result = self._near(tasks.call(tasks.halving, self.backend, item, *halved))
                yield result
            return
        results = engine._recorded(
            tasks.halving, items, halved, label, matrix, add=join is tasks.add, record=record
        )
        with closing(results):
            yield from map(self._near, results) if near else results

    def _near(self, result: Any) -> Any:
        asarray = self.backend.xp.asarray
        return tuple(map(asarray, result)) if isinstance(result, tuple) else asarray(result)

    @property
    def _uses_gpus(self) -> bool:
        return self.cluster.has_gpus if self.cluster else self.backend.name == "gpu"

    def _batch_values(self, total: int | None = None) -> int:
        """Return the size of a task, so that each GPU of a cluster gets part of a `total`."""
        return self.cluster.batch_values(total) if self.cluster else self.backend.batch_values()

    def _arranged(self, matrix: Matrix, by: By) -> Matrix:
        return matrix.arranged(by, CpuBackend() if self.cluster else self.backend)

    def _execute(self, task: Task, items: Sequence[Any], args: tuple) -> Generator[Any, None, None]:
        sources = [item.source for item in items[:1] if isinstance(item, Unread)]
        stored = any(not source.in_memory for source in sources)
        if self.cluster is not None and (len(items) > 1 or stored or self.cluster.has_gpus):
            return self.cluster.run(task, items, args)
        # One queue feeds a GPU; more threads would only compete for its memory.
        n_threads = min(self.n_threads, len(items)) if self.backend.name == "cpu" else 1
        ready: Iterable[Any] = items
        if self.backend.name == "cpu":
            # The current device and stream belong to this thread, so only it reads from them.
            args = tuple(to_host(arg) if on_device(arg) else arg for arg in args)
            if any(source.on_device for source in sources):
                ready = (item.detached() for item in items)
        if stored:
            n_threads = min(n_threads, memory_limit() // (2 * _BYTES_PER_THREAD))
        calls = (partial(tasks.call, task, self.backend, item, *args) for item in ready)
        return run_in_threads(calls, max(1, n_threads))

    def _recorded(
        self,
        task: Task,
        items: Sequence[Any],
        args: tuple,
        label: str,
        matrix: Matrix | None = None,
        *,
        add: bool = False,
        record: bool = True,
    ) -> Generator[Any, None, None]:
        """Yield the results, from the checkpoint as far as there is one, and show progress.

        Where the items are parts of a `matrix`, that names the map, and not its arranged copy.
        """
        with track(label, len(items), self.progress) as advance:

            def compute(start: int) -> Generator[Any, None, None]:
                advance(start)
                with closing(self._execute(task, items[start:], args)) as results:
                    for result in results:
                        advance(1)
                        yield result

            if (checkpoint := current_checkpoint()) is None or not record:
                yield from compute(0)
            else:
                parts = items if matrix is None else [item.positions for item in items]
                identity = self.backend.name, task, matrix, parts, args
                yield from checkpoint.run(identity, compute, add=add)

    def _read_all(self, matrix: Matrix) -> Iterator[tuple[slice, Array]]:
        reader = replace(self, cluster=None) if matrix.in_memory else self.on_host()
        items = reader._unread_features(matrix, 8)
        args = tasks.block_values, False, True
        if self.backend.name == "gpu" and matrix.in_memory:
            # Not a map, which would bring each block back to the host.
            blocks = (tasks.on_block(self.backend, item, *args) for item in items)
        else:
            blocks = reader._execute(tasks.on_block, items, args)
        with self._naming_missing(matrix), closing(blocks):
            for item, block in zip(items, blocks, strict=True):
                yield slice(int(item.positions[0]), int(item.positions[-1]) + 1), block

    def _unread_features(self, matrix: Matrix, min_features: int) -> list[Unread]:
        source = self._arranged(matrix, "features")
        blocks = self._blocks(source, min_features, self._batch_values())
        return [Unread(source, "features", block, block) for block in blocks]

    @staticmethod
    def _blocks(matrix: Matrix, min_features: int, budget: int) -> list[np.ndarray]:
        if matrix.in_memory:
            step = max(min_features, budget // matrix.shape[0])
        else:
            height = matrix.stored_height
            step = max(1, max(budget, _STORED_BLOCK) // height, min(min_features, 2**23 // height))
        features = np.arange(matrix.shape[1])
        n_blocks = -(-len(features) // step)
        # Of even size, and if there are several, a number that two or four threads share evenly.
        n_blocks += -n_blocks % 4 if 8 < n_blocks < len(features) - 4 else 0
        return np.array_split(features, n_blocks)

    @contextmanager
    def _naming_missing(self, matrix: Matrix) -> Iterator[None]:
        try:
            yield
        except MissingValuesError:
            raise InputError(self._describe_missing(matrix)) from None

    def _describe_missing(self, matrix: Matrix) -> str:
        counts, rows = self.map_features(tasks.find_missing, matrix, finite=False)
        if not counts.any():
            return "X has values beyond 3e38, the range of float32. Divide them by a constant."
        column = np.where(counts > 0, rows, matrix.shape[0]).argmin()
        return (
            f"X has {counts.sum():,} missing value{'s' * int(counts.sum() != 1)} (NaN or "
            f"infinity); the first is at row {rows[column]}, column {column}, counting from 0. "
            "Remove or fill them first, for example with sklearn.impute.SimpleImputer; the "
            "hdclust command fills them itself."
        )

    @staticmethod
    def _require_room(matrix: Matrix, purpose: str, itemsize: int = 8) -> None:
        n_samples, n_features = matrix.shape
        require_memory(
            itemsize * n_samples * n_features,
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

    "auto" is the CPU, and CUDA is left alone, until `Engine.for_job` has weighed the work.
    If a Dask client is current, the engine uses its cluster, and each worker chooses a backend.
    """
    check_progress(progress)
    check_choice("backend", backend, BACKENDS)
    n_threads, undecided = thread_count(n_jobs), backend == "auto"
    backend = "cpu" if undecided else backend
    if (client := current_client()) is None:
        return Engine(select_backend(backend), n_threads, progress, None, undecided)
    from hdclust_gpu.backend.parallel.dask_cluster import DaskCluster

    # The workers may have GPUs where the client has none.
    local = select_backend("auto" if backend == "gpu" else backend)
    return Engine(local, n_threads, progress, DaskCluster(client, backend), undecided)
