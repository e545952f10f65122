"""NumPy's npy files, opened as memory maps."""

import math
from pathlib import Path
from typing import IO

import numpy as np

from hdclust_gpu.backend.resources import format_size, require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.arrays import plain_array
from hdclust_gpu.io.dataset import Contents
from hdclust_gpu.io.options import Options
from hdclust_gpu.io.stored import Stored


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """Return the shape and type that an npy stream claims."""
    version = np.lib.format.read_magic(file)
    old = version == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def check_claim(shape: tuple[int, ...], dtype: np.dtype, n_stored: int) -> None:
    """Refuse an array that is pickled, or larger than the bytes that hold it."""
    if dtype.hasobject:
        raise InputError(
            "It holds pickled Python objects, which are never loaded because they can run code. "
            "Save the array again after .astype(float)."
        )
    if (n_bytes := math.prod(shape) * dtype.itemsize) > n_stored:
        what = f"Its header claims an array of shape {shape}"
        require_memory(n_bytes, f"{what}, though it holds only {format_size(n_stored)}. That")
        raise InputError(
            f"{what}, which takes {n_bytes:,} bytes, but it holds {n_stored:,}. It is cut short: "
            "copy or save it again."
        )


def open_array(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        shape, dtype = read_header(file)
        check_claim(shape, dtype, path.stat().st_size - file.tell())
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except OSError:
        # A limit on address space counts mapped files too.
        require_memory(path.stat().st_size, f"An array of shape {shape}")
        raise


def read(path: Path, options: Options) -> Contents:
    return plain_array(Stored(open_array(path)), "npy", options)
