"""NumPy's files: npy as a memory map, npz archives, and the sparse matrices that SciPy saves."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from hdclust_gpu.backend.resources import format_size, require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.dataset import Contents
from hdclust_gpu.io.files import zip_members
from hdclust_gpu.io.formats import attach_vectors, choose_array, plain_array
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
    with path.open("rb") as file:
        if file.read(2) == b"PK":
            return _read_archive(path, options)
    return plain_array(Stored(open_array(path)), "npy", options)


class _Archive:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.dtypes: dict[str, np.dtype] = {}
        for member in zip_members(archive):
            with archive.open(member) as file:
                name = member.removesuffix(".npy")
                self.shapes[name], self.dtypes[name] = read_header(file)

    def check(self, *names: str) -> None:
        for name in names:
            stored = self._archive.getinfo(f"{name}.npy").file_size
            check_claim(self.shapes[name], self.dtypes[name], stored)
        n_bytes = sum(math.prod(self.shapes[name]) * self.dtypes[name].itemsize for name in names)
        require_memory(n_bytes, f"Unpacking {listing(names)}")

    def load(self, name: str) -> np.ndarray:
        self.check(name)
        with self._archive.open(f"{name}.npy") as file:
            values = np.lib.format.read_array(file, allow_pickle=False)
            # The checksum is compared only at the member's end.
            file.read(1)
        return values


def _read_archive(path: Path, options: Options) -> Contents:
    with zipfile.ZipFile(path) as file:
        archive = _Archive(file)
        if {"format", "shape", "data"} <= archive.shapes.keys():
            from scipy.sparse import load_npz

            archive.check(*archive.shapes)
            shape = archive.load("shape").tolist()
            require_memory(sum(shape) * BYTES_PER_NAME, f"A sparse matrix of shape {tuple(shape)}")
            return plain_array(checked_sparse(load_npz(path)), "npz", options)
        name = choose_array(archive.shapes, options.layer)
        contents = plain_array(archive.load(name), "npz", options, name)
        if contents.values.ndim == 2:
            lengths = {key: shape[0] for key, shape in archive.shapes.items() if len(shape) == 1}
            for key in [key for key in lengths if archive.dtypes[key].hasobject]:
                contents.notes.append(f"Skipped {listing([key])}, which is pickled.")
                del lengths[key]
            attach_vectors(contents, lengths, archive.load)
        return contents
