"""What the package raises and warns of, and the checks of plain arguments."""

import inspect
import numbers
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the cure."""


class BackendError(RuntimeError):
    """The GPU or cluster that was asked for cannot be used."""


class HdclustWarning(UserWarning):
    """The result stands, but the user should know something about it."""


_INNER = ("hdclust_gpu.", "sklearn.")
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Yield a list that receives each message of `warn` inside the block, whatever the filters."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Issue an `HdclustWarning` that points at the first caller outside the package."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_INNER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, HdclustWarning, stacklevel=level)


def warn_once(opening: str, rest: str) -> None:
    """Warn of `opening` and `rest`, unless a warning being collected has that opening already."""
    if not any(message.startswith(opening) for message in _collected.get() or ()):
        warn(opening + rest)


def check_choice(name: str, value: Any, allowed: Collection[str | None]) -> None:
    """Raise unless `value` is one of `allowed`."""
    if not (value is None or isinstance(value, str)) or value not in allowed:
        options = ", ".join(map(repr, allowed))
        raise InputError(f"{name} must be one of {options}, but it is {value!r}.")


def check_flag(name: str, value: Any, advice: str = "") -> None:
    """Raise unless `value` is true or false. 1 and 0 serve, as a command line may give them."""
    if getattr(value, "ndim", 0) or value not in (True, False):
        raise InputError(f"{name} must be True or False, but it is {value!r}. {advice}".strip())


def check_integer(name: str, value: Any, minimum: int) -> None:
    """Raise unless `value` is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(
            f"{name} must be a whole number of at least {minimum}, but it is {value!r}."
        )


def check_number(name: str, value: Any, low: float, high: float, *, closed: bool = False) -> None:
    """Raise unless `value` lies between `low` and `high`; the ends count only if `closed`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if low <= number <= high if closed else low < number < high:
            return
    bounds = f"from {low:g} to {high:g}" if closed else f"above {low:g} and below {high:g}"
    raise InputError(f"{name} must be a number {bounds}, but it is {value!r}.")


def check_cluster_count(n_clusters: int, n_samples: int) -> None:
    """Raise unless `n_samples` can be divided into `n_clusters`."""
    check_integer("n_clusters", n_clusters, 1)
    if n_clusters > n_samples:
        raise InputError(
            f"{n_clusters:,} clusters were asked for, but there are only {n_samples:,} sample(s). "
            "Ask for fewer, or check that the samples are not in the columns."
        )


def check_magnitude(spread: float) -> None:
    """Raise if values that differ by about `spread` cannot be squared and summed."""
    if spread and not 1e-140 < spread < 1e140:
        raise InputError(
            f"The values differ by about {spread:.0e}, and their squares leave the range of "
            "floating point. Multiply them by a constant that brings them nearer to 1."
        )
