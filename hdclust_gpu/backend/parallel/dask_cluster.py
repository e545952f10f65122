"""Runs the tasks of a map on a Dask cluster. Imported only when there is one."""

import importlib.util
import io
import logging
import pickle
import warnings
import weakref
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hdclust_gpu import __version__
from hdclust_gpu.backend.base import (
    FALLBACK,
    CpuBackend,
    note_fallback,
    on_device,
    select_backend,
    to_host,
)
from hdclust_gpu.backend.matrix.dask_array import DaskMatrix
from hdclust_gpu.backend.matrix.inputs import as_matrix
from hdclust_gpu.backend.parallel.tasks import Task, Unread, call
from hdclust_gpu.backend.parallel.threads import single_threaded_libraries
from hdclust_gpu.errors import BackendError, collect_warnings, warn

_SHARED_BYTES = 2**16  # A larger argument is sent once, and not with every task.
_MAX_GROUP = 16  # Items are sized for a cache; a round trip to a worker needs several.
_SECONDS_FOR_WORKERS = 120

#: Futures of read-only arrays, which outlive a map for as long as the array lives.
_sent: dict[tuple[str, int], Any] = {}


def _run_group(version: str, backend: str, work: bytes, items: bytes, *parts: Any) -> tuple:
    """On a worker: put `parts` back into the pickled call, and run it on each item.

    Returns the results, and whether any fell back from the GPU.
    """
    if version != __version__:
        raise BackendError(
            f"A worker has hdclust_gpu {__version__}, but the client has {version}. "
            "Install the same version on all machines."
        )

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, key: tuple[int, bool]) -> Any:
            place, is_matrix = key
            return as_matrix(parts[place]) if is_matrix else parts[place]

    (task, args), group = (Unpacker(io.BytesIO(data)).load() for data in (work, items))
    with single_threaded_libraries(), collect_warnings() as messages:
        results = [call(task, select_backend(backend), item, *args) for item in group]
    return results, any(message.startswith(FALLBACK) for message in messages)


def _results(future: Any) -> list[Any]:
    results, fell_back = future.result()
    if fell_back:
        note_fallback("a block on a worker")
    return results


def _describe_worker(backend: str) -> tuple[str, int]:
    chosen = select_backend(backend)
    return chosen.name, chosen.batch_values()


@dataclass(frozen=True)
class DaskCluster:
    """A Dask client, and the backend that its workers are to choose."""

    client: Any
    backend: str

    @cached_property
    def _workers(self) -> list[tuple[str, int]]:
        """Each worker's backend and size of task, which the client's own say nothing about."""
        found = {} if self.backend == "cpu" else self.client.run(_describe_worker, self.backend)
        return list(found.values()) or [_describe_worker("cpu")]

    @property
    def has_gpus(self) -> bool:
        return all(name == "gpu" for name, _ in self._workers)

    def on_host(self, n_threads: int) -> "DaskCluster | None":
        """Return the cluster for steps on the CPU, or None if the client's threads serve better.

        Workers that feed a GPU have one thread each.
        """
        few = self.has_gpus and sum(self.client.nthreads().values()) < n_threads
        return None if few else DaskCluster(self.client, "cpu")

    def batch_values(self, total: int | None) -> int:
        """Return the size of a task that suits all workers, and gives each a part of `total`."""
        size = min(size for _, size in self._workers)
        if total is None:
            return size
        return min(size, max(CpuBackend().batch_values(), total // len(self._workers)))

    def run(self, task: Task, items: Sequence[Any], args: tuple) -> Generator[Any, None, None]:
        """Yield the results in order. Dask repeats the tasks of a worker that is lost."""
        from distributed import KilledWorker

        slots = max(1, sum(self.client.nthreads().values()))
        size = min(max(1, len(items) // (4 * slots)), _MAX_GROUP)
        shared: dict[int, tuple[Any, Any]] = {}
        pending: deque[Any] = deque()
        try:
            for start in range(0, len(items), size):
                pending.append(self._submit(task, items[start : start + size], args, shared))
                if len(pending) >= 3 * slots:
                    yield from _results(pending.popleft())
            while pending:
                yield from _results(pending.popleft())
        except KilledWorker as error:
            raise BackendError(
                "The same task has ended several workers, most likely for lack of memory. "
                f"Give each worker more, and see their logs. Dask says: {error}"
            ) from None
        finally:
            pending.clear()  # Dask cancels a task when its future is dropped.

    def _share(self, array: Any, shared: dict[int, tuple[Any, Any]]) -> Any:
        """Return a future of `array`. Unlike scattered data, it survives the loss of a worker."""
        key = self.client.id, id(array)
        if key in _sent:
            return _sent[key]
        if id(array) not in shared:
            data = pickle.dumps(to_host(array), protocol=5)
            shared[id(array)] = array, self.client.submit(pickle.loads, data, pure=False)
            if not on_device(array) and not array.flags.writeable:
                _sent[key] = shared[id(array)][1]
                weakref.finalize(array, _sent.pop, key)
        return shared[id(array)][1]

    def _submit(self, task: Task, items: Sequence[Any], args: tuple, shared: dict) -> Any:
        import cloudpickle

        parts: list[Any] = []
        items = [item.detached() if isinstance(item, Unread) else item for item in items]

        def set_aside(value: Any, least_bytes: float) -> tuple[int, bool] | None:
            if isinstance(value, DaskMatrix):
                parts.append(self.client.compute(value.values))
            elif on_device(value) or (isinstance(value, np.ndarray) and value.nbytes > least_bytes):
                parts.append(self._share(value, shared))
            else:
                return None
            return len(parts) - 1, isinstance(value, DaskMatrix)

        def pack(value: Any, least_bytes: float) -> bytes:
            class Packer(cloudpickle.Pickler):
                def persistent_id(self, value: Any) -> tuple[int, bool] | None:
                    return set_aside(value, least_bytes)

            payload = io.BytesIO()
            Packer(payload, protocol=5).dump(value)
            return payload.getvalue()

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # Items are used once, so they travel with their task and are not kept.
            packed = pack((task, args), _SHARED_BYTES), pack(items, np.inf)
            return self.client.submit(
                _run_group, __version__, self.backend, *packed, *parts, pure=False
            )


def _local_cluster(n_workers: int, backend: str) -> Any:
    from distributed import LocalCluster

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        # The scheduler serves HTTP even without a dashboard, by default on every interface.
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
        "silence_logs": logging.ERROR,
    }
    if select_backend(backend).name == "gpu" and importlib.util.find_spec("dask_cuda"):
        from dask_cuda import LocalCUDACluster

        n_gpus = select_backend(backend).xp.cuda.runtime.getDeviceCount()
        if n_workers > n_gpus:
            warn(f"Each worker takes a GPU, so there are {n_gpus} of them and not {n_workers}.")
        return LocalCUDACluster(n_workers=min(n_workers, n_gpus), **options)
    return LocalCluster(n_workers=n_workers, threads_per_worker=1, **options)


@contextmanager
def connect(scheduler: str | None, n_workers: int | None, backend: str) -> Iterator[None]:
    """Make a scheduler's cluster, or a new one on loopback, the current one."""
    if not importlib.util.find_spec("distributed"):
        raise BackendError("A cluster needs Dask. Install hdclust_gpu with the extra [dask].")
    from distributed import Client

    with ExitStack() as stack:
        try:
            target = scheduler or stack.enter_context(_local_cluster(n_workers or 1, backend))
            client = stack.enter_context(Client(target))
        except (OSError, ValueError) as error:
            cure = "Check its address, and that it runs." if scheduler else "Ask for fewer workers."
            raise BackendError(f"The Dask cluster cannot be reached: {error}. {cure}") from None
        try:
            client.wait_for_workers(1, timeout=_SECONDS_FOR_WORKERS)
        except TimeoutError:
            raise BackendError(
                f"No worker joined the scheduler within {_SECONDS_FOR_WORKERS} s. "
                "Start some with: dask worker ADDRESS"
            ) from None
        yield
