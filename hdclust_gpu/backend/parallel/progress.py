"""Progress of long work: a bar in a terminal or notebook, and log lines elsewhere."""

import functools
import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from hdclust_gpu.errors import InputError

_SECONDS_BEFORE_BAR = 1.0
_SECONDS_BETWEEN_LINES = 10.0
_log = logging.getLogger("hdclust_gpu.progress")


def check_progress(progress: bool | str) -> None:
    if not isinstance(progress, bool) and progress != "auto":
        raise InputError(f"progress must be 'auto', True or False, but it is {progress!r}.")


def _open_notebook_bar(stack: ExitStack, label: str, total: int) -> Callable[[int], Any]:
    """Show the browser's own bar. Rich's needs ipywidgets, and warns where that is missing."""
    from IPython.display import display

    handle = display({"text/plain": label}, raw=True, display_id=True)
    stack.callback(handle.update, {"text/plain": ""}, raw=True)

    @functools.lru_cache(maxsize=1)  # One message for each percent.
    def show(percent: int) -> None:
        bar = f'{label} <progress max="100" value="{percent}"></progress>'
        handle.update({"text/html": bar, "text/plain": f"{label}: {percent}%"}, raw=True)

    return lambda done: show(100 * done // total)


def _open_bar(stack: ExitStack, label: str, total: int) -> Callable[[int], Any]:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if console.is_jupyter:
        return _open_notebook_bar(stack, label, total)
    bar = stack.enter_context(Progress(console=console, transient=True))
    task = bar.add_task(label, total=total)
    return lambda done: bar.update(task, completed=done)


@contextmanager
def track(label: str, total: int, progress: bool | str) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the number of steps done since its last call."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = bool(label) and progress is not False
    started = logged = time.monotonic()
    done = 0
    update: Callable[[int], Any] | None = None

    def advance(steps: int) -> None:
        nonlocal done, logged, update
        done += steps
        if not shown:
            return
        now = time.monotonic()
        if progress is True or (watched and now - started > _SECONDS_BEFORE_BAR):
            update = update or _open_bar(stack, label, total)
            update(done)
        elif now - logged > _SECONDS_BETWEEN_LINES:
            logged = now
            _log.info("%s: %d%% after %.0f s", label, 100 * done // total, now - started)

    with ExitStack() as stack:
        yield advance
