"""The host half of each kernel pair, and the two decorators that define one."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from hdclust_gpu.backend.base import on_device

Function = TypeVar("Function", bound=Callable[..., Any])
TWINS = "hdclust_gpu.backend.cuda.twins"


def jit(function: Function | None = None, *, allocates: bool = True, **options: Any) -> Any:
    """Compile with Numba: no GIL, no checks for division by zero, and a cache on disk.

    Where neither the installation nor the home folder can be written, each process
    compiles afresh; NUMBA_CACHE_DIR names another place for the cache.

    A function that never `allocates` is compiled without reference counts, so that passing a
    slice is free. Numba has only a private option for that, which is named here alone.
    """
    if not allocates:
        options["_nrt"] = False
    if function is None:
        return functools.partial(jit, **options)
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def kernel_pair(host: Function) -> Function:
    """Run `host`, or its twin if the first argument is on the GPU.

    The twin has the same name and signature, in `backend/cuda/twins.py`.
    """

    @functools.wraps(host)
    def dispatch(first: Any, *args: Any, **options: Any) -> Any:
        if on_device(first):
            twin = getattr(importlib.import_module(TWINS), host.__name__)
            return twin(first, *args, **options)
        return host(first, *args, **options)

    return cast(Function, dispatch)
