"""NumPy's files: npy as a memory map, npz archives, and the sparse matrices that SciPy saves."""

import math
import zipfile
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from hdclust_gpu.backend.resources import format_size, require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.dataset import Contents
from hdclust_gpu.io.files import damaged, zip_members
from hdclust_gpu.io.formats import one_array, plain_array
from hdclust_gpu.io.names import BYTES_PER_NAME, listing
from hdclust_gpu.io.options import Options
from hdclust_gpu.io.stored import Stored, checked_sparse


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
        raise damaged(f"an array of shape {shape} takes {n_bytes:,} bytes, and it has {n_stored:,}")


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
    with path.open("rb") as file:
        if file.read(2) == b"PK":
            return _read_archive(path, options)
    return plain_array(Stored(open_array(path)), "npy", options)


class _Member(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    n_stored: int


def _read_archive(path: Path, options: Options) -> Contents:
    def load(name: str) -> np.ndarray:
        check_claim(*members[name])
        require_memory(members[name].n_stored, f"Unpacking {listing([name])}")
        with archive.open(f"{name}.npy") as file:
            values = np.lib.format.read_array(file, allow_pickle=False)
            file.read(1)  # The checksum is compared only at the member's end.
        return values

    with zipfile.ZipFile(path) as archive:
        members = {}
        for entry in map(archive.getinfo, zip_members(archive)):
            with archive.open(entry) as file:
                members[entry.filename[:-4]] = _Member(*read_header(file), entry.file_size)
        if {"format", "shape", "data"} <= members.keys():
            from scipy.sparse import load_npz

            for member in members.values():
                check_claim(*member)
            require_memory(sum(member.n_stored for member in members.values()), "Unpacking it")
            shape = load("shape").tolist()
            require_memory(sum(shape) * BYTES_PER_NAME, f"A sparse matrix of shape {tuple(shape)}")
            return plain_array(checked_sparse(load_npz(path)), "npz", options)
        pickled = [key for key, m in members.items() if m.dtype.hasobject and len(m.shape) == 1]
        arrays = {key: member for key, member in members.items() if key not in pickled}
        contents = one_array(arrays, "npz", options, load)
        contents.notes += [f"Skipped {listing([key])}, which is pickled." for key in pickled]
        return contents
