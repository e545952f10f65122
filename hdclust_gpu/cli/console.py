"""What the command prints, and how it ends: exit codes, signals and errors without tracebacks."""

import io
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from hdclust_gpu.errors import BackendError, HdclustWarning, InputError

if TYPE_CHECKING:
    from hdclust_gpu.findings import Findings

BAD_INPUT = 2


def say(text: str = "", *, error: bool = False) -> None:
    """Print text as it is, with control characters spelled out."""
    from hdclust_gpu.wording import plain

    stream = sys.stderr if error else sys.stdout
    try:
        print(plain(text), file=stream, flush=True)
    except BrokenPipeError:
        # A reader such as `head` has left. The result is still wanted.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def show(findings: "Findings") -> None:
    from hdclust_gpu.report.words import answer

    say()
    for line in answer(findings):
        say(line)
    for caution in findings.cautions:
        say(f"Warning: {caution}", error=True)


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage(), error=record.name.endswith("progress"))


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which ends a run as Ctrl-C does."""


def _terminate(*_: Any) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # A repeat must not cut the saving short.
    raise _Terminated


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "The memory ran out. Give the run more, or tell it of less with --max-memory."
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        cure = "Check that the disk has room and can be written, then run again with --resume."
        return f"{place}{error.strerror or error}. {cure}"
    return str(error)


@contextmanager
def guarded() -> Iterator[None]:
    """Print steps and progress, and turn expected failures into a message and an exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    logger, handler = logging.getLogger("hdclust_gpu"), _Lines()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HdclustWarning)  # They are shown with the answer.
            yield
    except (InputError, BackendError, OSError, MemoryError) as error:
        say(f"Error: {_explain(error)}", error=True)
        raise SystemExit(BAD_INPUT) from None
    except KeyboardInterrupt as interrupt:
        say("Interrupted. Add --resume to the same command to go on from here.", error=True)
        # A normal exit would wait for any task that is still running in a thread.
        os._exit(128 + (signal.SIGTERM if isinstance(interrupt, _Terminated) else signal.SIGINT))
    finally:
        signal.signal(signal.SIGTERM, previous)
        logger.removeHandler(handler)
