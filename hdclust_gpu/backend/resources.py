"""How many cores and how much memory this process may use."""

import math
import numbers
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from hdclust_gpu.errors import InputError

_CGROUP = Path("/sys/fs/cgroup")
_UNITS = {"": 1, "K": 2**10, "M": 2**20, "G": 2**30, "T": 2**40}
_max_memory: ContextVar[int | None] = ContextVar("max_memory", default=None)


def _cgroup_numbers(*names: str) -> list[int]:
    """Read the numbers in control-group files; none if a file is absent or sets no limit."""
    try:
        found = [int(word) for name in names for word in (_CGROUP / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return found if all(number > 0 for number in found) else []


def usable_cores() -> int:
    """Return the cores allowed by the affinity mask and by a container's CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = _cgroup_numbers("cpu.max") or _cgroup_numbers(
        "cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"
    )
    return min(cores or 1, math.ceil(quota[0] / quota[1])) if quota else cores or 1


def thread_count(n_jobs: int | None) -> int:
    """Turn `n_jobs` into a number of threads: -1 is every core, -2 all but one, None is 1."""
    if n_jobs is None:
        return 1
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise InputError(
            f"n_jobs must be a number of threads, or -1 for all cores, but it is {n_jobs!r}."
        )
    return int(n_jobs) if n_jobs > 0 else max(1, usable_cores() + 1 + int(n_jobs))


def parse_size(size: str | int) -> int:
    """Turn a size such as "2GB" or "512M" into bytes. Units are powers of 1024."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([KMGT]?)(?:I?B)?", str(size).strip().upper())
    if not match or float(match[1]) <= 0:
        raise InputError(f"{size!r} is not an amount of memory. Write it like 512MB or 8GB.")
    return int(float(match[1]) * _UNITS[match[2]])


def format_size(n_bytes: float) -> str:
    """Write a number of bytes for a message."""
    for unit in "TGMK":
        if n_bytes >= _UNITS[unit]:
            return f"{n_bytes / _UNITS[unit]:,.1f} {unit}B"
    return f"{n_bytes:.0f} bytes"


@contextmanager
def limit_memory(size: str | int | None) -> Iterator[None]:
    """Make `memory_limit` return `size` inside the block. None changes nothing."""
    token = _max_memory.set(_max_memory.get() if size is None else parse_size(size))
    try:
        yield
    finally:
        _max_memory.reset(token)


def memory_limit() -> int:
    """Return the user's limit, or else the least that the machine, container and ulimit allow."""
    if (chosen := _max_memory.get()) is not None:
        return chosen
    import psutil

    limits = [psutil.virtual_memory().total]
    limits += _cgroup_numbers("memory.max") or _cgroup_numbers("memory/memory.limit_in_bytes")
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(n_bytes: float, what: str, cure: str = "") -> None:
    """Refuse, before it starts, work whose estimate of `n_bytes` is over the limit."""
    if n_bytes > (limit := memory_limit()):
        more = "Or use a machine with more." if cure else "Use a machine with more."
        if _max_memory.get() is not None:
            more = "If the machine has more, raise --max-memory (max_memory=)."
        raise InputError(
            f"{what} needs about {format_size(n_bytes)} of memory, but the limit is "
            f"{format_size(limit)}. {cure + ' ' if cure else ''}{more}"
        )
