"""The one way to start a kernel, which reads each signature from the CUDA source.

CuPy passes a kernel whatever it is given, as bare bytes. A wrong type or layout would be a
wrong answer or a spoilt CUDA context, so every launch is checked against the declaration.
"""

import functools
import operator
import re
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hdclust_gpu.backend.base import Array, on_device

WARP = 32
#: What every GPU grants a block without being asked.
MAX_SHARED_BYTES = 48 * 1024
#: Far more than any GPU runs at once. Every kernel strides over the work beyond its grid.
MAX_BLOCKS = 2**16
#: A larger workspace would leave room for too few blocks on a multiprocessor.
MAX_SHARED_WORKSPACE = 16 * 1024
#: Enough to fill any GPU with the large blocks that spill, while bounding their memory.
MAX_SPILLING_BLOCKS = 2048
#: Without fused multiply-adds the kernels round as their Numba twins do, so ties fall alike.
COMPILE_OPTIONS = ("--std=c++17", "--fmad=false")

_DTYPES = {
    "double": np.float64,
    "float": np.float32,
    "long long": np.int64,
    "unsigned long long": np.uint64,
    "int": np.int32,
    "unsigned char": np.uint8,
    "bool": np.bool_,
}
_KERNEL = re.compile(r'extern "C" __global__ void __launch_bounds__\((\d+)\)\s+(\w+)\(([^)]*)\)')
_PARAMETER = re.compile(r"(?:const )?([a-z ]+?)(\*)? (?:__restrict__ )?(\w+)")


@dataclass(frozen=True)
class Parameter:
    name: str
    dtype: np.dtype
    is_array: bool


@dataclass(frozen=True)
class Kernel:
    """An entry point, with the complete text that defines it."""

    name: str
    code: str
    parameters: tuple[Parameter, ...]
    max_threads: int


def source_folder() -> Path:
    """Return the folder of .cu files: inside an installed package, or beside a checked-out one."""
    package = Path(str(files("hdclust_gpu")))
    inside = package / "cuda_kernels"
    return inside if inside.is_dir() else package.parent / "cuda_kernels"


def _parameter(declaration: str) -> Parameter:
    match = _PARAMETER.fullmatch(" ".join(declaration.split()))
    if not match or match[1] not in _DTYPES:
        raise TypeError(
            f"A kernel parameter must be one of {', '.join(_DTYPES)}, or a pointer to one, "
            f"but one is {declaration.strip()!r}."
        )
    return Parameter(match[3], np.dtype(_DTYPES[match[1]]), is_array=bool(match[2]))


def parse_kernels(code: str) -> dict[str, Kernel]:
    """Return the kernels that `code` defines, by name.

    Each states its `__launch_bounds__`, which makes the compiler fit a block of that size
    into the registers of every GPU.
    """
    return {
        name: Kernel(name, code, tuple(map(_parameter, parameters.split(","))), int(bound))
        for bound, name, parameters in _KERNEL.findall(code)
    }


@functools.cache
def all_kernels() -> dict[str, Kernel]:
    """Return every shipped kernel, by name."""
    folder = source_folder()
    common = (folder / "common.cuh").read_text(encoding="utf-8")
    kernels: dict[str, Kernel] = {}
    for path in sorted(folder.glob("*.cu")):
        text = path.read_text(encoding="utf-8")
        kernels |= parse_kernels(f'{common}\n#line 1 "{path.name}"\n{text}')
    return kernels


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
    if value is None and (parameter.name == "spill" or parameter.name.endswith("_or_null")):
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
