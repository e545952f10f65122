"""The one way to start a kernel.

CuPy passes a kernel whatever it is given, as bare bytes. A wrong type or layout would be a
wrong answer or a spoilt CUDA context, so every launch is checked against the declaration.
"""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np

from hdclust_gpu.backend.base import Array, on_device
from hdclust_gpu.backend.cuda.sources import COMPILE_OPTIONS, Parameter, all_kernels

WARP = 32
#: What every GPU grants a block without being asked.
MAX_SHARED_BYTES = 48 * 1024
#: Far more than any GPU runs at once. Every kernel strides over the work beyond its grid.
MAX_BLOCKS = 2**16
#: A larger workspace would leave room for too few blocks on a multiprocessor.
MAX_SHARED_WORKSPACE = 16 * 1024
#: Enough to fill any GPU with the large blocks that spill, while bounding their memory.
MAX_SPILLING_BLOCKS = 2048


def empty(shape: int | tuple[int, ...], dtype: Any = np.float64) -> Array:
    """Allocate a C-contiguous output or scratch array on the current device."""
    import cupy

    return cupy.empty(shape, dtype)


def upload(values: Any, dtype: Any) -> Array:
    """Copy a small host array to the current device."""
    import cupy

    return cupy.asarray(np.asarray(values, dtype=dtype, order="C"))


def power_of_two_above(number: int) -> int:
    """Return the least power of two that is at least `number`."""
    return 1 << max(0, int(number) - 1).bit_length()


def threads_for(n_items: int, each: int) -> int:
    """Return the block size, from a warp to 512, that gives a thread about `each` items.

    A feature's block size depends on its length alone, and so therefore do its sums.
    """
    return min(512, max(WARP, power_of_two_above(-(-n_items // each))))


def blocks_for(n_items: int, n_threads: int) -> int:
    """Return the number of blocks that gives each item a thread."""
    return -(-n_items // n_threads)


class Workspace(NamedTuple):
    """Working memory for each block, which the kernel finds with `workspace(spill, size)`."""

    n_blocks: int
    spill: Array | None
    shared_bytes: int


def workspace(n_blocks: int, size: int, dtype: Any) -> Workspace:
    """Give each block `size` values: in shared memory if they are few, else in global memory."""
    n_bytes = size * np.dtype(dtype).itemsize
    if n_bytes <= MAX_SHARED_WORKSPACE:
        return Workspace(n_blocks, None, n_bytes)
    n_blocks = min(n_blocks, MAX_SPILLING_BLOCKS)
    return Workspace(n_blocks, empty((n_blocks, size), dtype), 0)


@functools.cache
def _raw_kernel(cupy: Any, name: str) -> Any:
    """Return the RawKernel, which compiles at its first call and caches per device and on disk."""
    return cupy.RawKernel(all_kernels()[name].code, name, options=COMPILE_OPTIONS)


def _argument(kernel: str, parameter: Parameter, value: Any, device: int) -> Any:
    """Return `value` as the kernel must receive it."""
    where, dtype = f"{kernel}: {parameter.name}", parameter.dtype
    if not parameter.is_array:
        if on_device(value) or np.ndim(value) > 0:
            raise TypeError(f"{where} must be a number on the host, but it is an array.")
        if dtype.kind in "iu":
            value = operator.index(value)  # NumPy checks the range of Python's integers only.
        return dtype.type(value)
    if value is None and parameter.name == "spill":
        return None
    if not on_device(value):
        raise TypeError(f"{where} must be on the GPU, but it is a {type(value).__name__}.")
    if value.dtype != dtype:
        raise TypeError(f"{where} must hold {dtype}, but it holds {value.dtype}.")
    if not value.flags.c_contiguous:
        raise TypeError(f"{where} must be C-contiguous.")
    if value.size and value.device.id != device:
        raise TypeError(f"{where} is on GPU {value.device.id}, but GPU {device} is in use.")
    return value


def launch(name: str, n_blocks: int, n_threads: int, *args: Any, shared_bytes: int = 0) -> None:
    """Queue the kernel `name` on the current stream, without waiting for it.

    Numbers are converted to the declared types. Arrays must already have them, since a
    converted copy would lose what the kernel writes.
    """
    import cupy

    kernel = all_kernels()[name]
    if len(args) != len(kernel.parameters):
        raise TypeError(f"{name} takes {len(kernel.parameters)} arguments, not {len(args)}.")
    if n_threads % WARP or not 0 < n_threads <= kernel.max_threads:
        raise ValueError(
            f"{name} needs whole warps of up to {kernel.max_threads} threads, not {n_threads}."
        )
    if not 0 <= shared_bytes <= MAX_SHARED_BYTES:
        raise ValueError(f"{name} asks for {shared_bytes} of {MAX_SHARED_BYTES} shared bytes.")
    device = cupy.cuda.runtime.getDevice()
    arguments = tuple(
        _argument(name, parameter, value, device)
        for parameter, value in zip(kernel.parameters, args, strict=True)
    )
    if n_blocks > 0:  # CuPy would turn an empty grid into one block.
        grid = (int(min(n_blocks, MAX_BLOCKS)),)
        _raw_kernel(cupy, name)(grid, (int(n_threads),), arguments, shared_mem=int(shared_bytes))
