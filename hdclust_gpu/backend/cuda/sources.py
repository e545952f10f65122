"""Find the CUDA sources, and read each kernel's signature from its own declaration."""

import functools
import re
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import numpy as np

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
