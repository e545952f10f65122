"""The thread pool, and the rule that libraries under it use one thread each."""

import contextvars
import functools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")

_lock = threading.Lock()
_holders = 0
_limits = ExitStack()
_limited: set[ThreadpoolController] = set()


@functools.cache
def _controller(has_scipy: bool, has_sklearn: bool) -> ThreadpoolController:
    """Scan for thread pools, which takes milliseconds, once per set of libraries that has one."""
    return ThreadpoolController()


@contextmanager
def single_threaded_libraries() -> Iterator[None]:
    """Hold BLAS and OpenMP to one thread.

    Their sums depend on their thread count, and ours must not. The BLAS setting is global,
    so it is restored only when the last holder leaves; OpenMP's belongs to the thread.
    """
    global _holders
    controller = _controller("scipy.linalg" in sys.modules, "sklearn" in sys.modules)
    with _lock:
        _holders += 1
        if controller not in _limited:
            _limited.add(controller)
            _limits.enter_context(controller.select(user_api="blas").limit(limits=1))
    try:
        with controller.select(user_api="openmp").limit(limits=1):
            yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limits.close()
                _limited.clear()


@functools.lru_cache(maxsize=4)
def _pool(n_threads: int, process: int) -> ThreadPoolExecutor:
    """Threads are kept, since a map may last milliseconds. A forked process gets its own."""
    return ThreadPoolExecutor(n_threads, thread_name_prefix="hdclust")


def run_in_threads(
    calls: Iterable[Callable[[], Result]], n_threads: int
) -> Generator[Result, None, None]:
    """Yield the result of each call in order, with a bounded number under way."""
    with single_threaded_libraries():
        if n_threads == 1:
            for call in calls:
                yield call()
            return
        pool = _pool(n_threads, os.getpid())
        pending: deque[Future[Result]] = deque()
        try:
            for call in calls:
                pending.append(pool.submit(contextvars.copy_context().run, call))
                if len(pending) >= 3 * n_threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            running = [future for future in pending if not future.cancel()]
            # An interrupt must not wait for a long task; whatever else ends the map does.
            if not isinstance(sys.exception(), KeyboardInterrupt):
                wait(running)
