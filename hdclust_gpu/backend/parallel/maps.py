"""Runs maps over features, samples and replicates: on threads, a GPU or a cluster."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from hdclust_gpu.backend.base import (
    Backend,
    CpuBackend,
    note_fallback,
    on_device,
    select_backend,
    to_host,
)
from hdclust_gpu.backend.matrix.base import (
    By,
    DenseMatrix,
    Matrix,
    MissingValuesError,
)
from hdclust_gpu.backend.parallel import tasks
from hdclust_gpu.backend.parallel.blocks import feature_blocks, packed_blocks, sample_spans
from hdclust_gpu.backend.parallel.checkpoint import current_checkpoint, version_of
from hdclust_gpu.backend.parallel.progress import track
from hdclust_gpu.backend.parallel.tasks import Task, Unread
from hdclust_gpu.backend.parallel.threads import run_in_threads
from hdclust_gpu.backend.resources import format_size, memory_limit
from hdclust_gpu.errors import InputError

if TYPE_CHECKING:
    from hdclust_gpu.backend.parallel.dask_cluster import DaskCluster

#: Starting CUDA and compiling kernels is reckoned at a second, in which eight cores do this much.
_SECONDS_WORTH_A_GPU = 8.0
_BYTES_PER_THREAD = 2**27  # A stored block, what a task makes of it, and results in waiting.


@dataclass(frozen=True)
class Mapper:
    """A backend, and the means to spread work over it. Results always come in order.

    A map with a `label` reports its progress when it is slow.
    """

    backend: Backend
    n_threads: int = 1
    progress: bool | str = False
    cluster: "DaskCluster | None" = None
    #: Whether the backend is "auto", and so the CPU until `for_job` finds a reason for the GPU.
    undecided: bool = False

    def for_job(self, matrix: Matrix, seconds: float) -> Self:
        """Settle "auto" for a job of which a GPU could take over about `seconds` of one core.

        Data that is on a GPU stays there. The choice ignores the number of threads, which must
        not change an answer.
        """
        if not self.undecided or not (matrix.on_device or seconds >= _SECONDS_WORTH_A_GPU):
            return replace(self, undecided=False)
        cluster = self.cluster and replace(self.cluster, backend="auto")
        return replace(self, backend=select_backend("auto"), cluster=cluster, undecided=False)

    def on_host(self) -> Self:
        """Return the engine for steps that run on the CPU whatever the backend."""
        cluster = self.cluster and self.cluster.on_host(self.n_threads)
        return replace(self, backend=CpuBackend(), cluster=cluster, undecided=False)

    def beside(self, matrix: Matrix) -> Self:
        """Return the engine that reads `matrix` where it lies, for a step that ends on the host."""
        return self if matrix.on_device else self.on_host()

    def with_room(self, n_bytes: float) -> Self:
        """Return this engine, or the host's if a step of `n_bytes` would not fit the GPU."""
        if self.backend.name == "cpu" or n_bytes <= self.backend.capacity():
            return self
        note_fallback(f"a step that needs {format_size(n_bytes)}")
        return self.on_host()

    def wherever_it_fits(self, step: Callable[[Self], Any], name: str) -> Any:
        """Return `step(engine)`, all of it repeated on the host if the GPU runs out of memory."""
        try:
            return step(self)
        except MemoryError:
            if self.backend.name == "cpu":
                raise
        self.backend.release_memory()
        note_fallback(name)
        return step(self.on_host())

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
            feature_blocks(source, 1, budget) if counts is None else packed_blocks(counts, budget)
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
        matrix = DenseMatrix(np.empty(matrix.shape)) if 0 in matrix.shape else matrix
        # Sending what is in memory to workers would cost more than any such pass.
        engine = replace(self, cluster=None) if matrix.in_memory else self
        source = engine._arranged(matrix, "samples")
        budget = engine._batch_values() if engine._uses_gpus else None
        spans, step = sample_spans(source, result_values, budget)
        items = [Unread(source, "samples", span, span) for span in spans]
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
                yield from checkpoint.run((version_of(task, args), identity), compute, add=add)

    def _unread_features(self, matrix: Matrix, min_features: int) -> list[Unread]:
        source = self._arranged(matrix, "features")
        blocks = feature_blocks(source, min_features, self._batch_values())
        return [Unread(source, "features", block, block) for block in blocks]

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
