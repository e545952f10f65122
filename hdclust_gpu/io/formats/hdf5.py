"""HDF5 files: a check for damage, then the reader of their layout, or a plain array."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.dataset import Contents, Side
from hdclust_gpu.io.files import need
from hdclust_gpu.io.formats import choose_array, h5ad, plain_array, tenx
from hdclust_gpu.io.names import as_names, quote
from hdclust_gpu.io.options import Options, option
from hdclust_gpu.io.stored import Stored, arrays_in, memory_of

_SIGNATURE = b"GCOL\x01\0\0\0"
_OBJECT = struct.Struct("<H6xQ")
_BLOCK, _MOST_HEAP_BYTES = 2**22, 2**24
# Of a larger file only the two ends are searched. Names are written before or after the values.
_END_BYTES = 2**28


def _heap_offsets(file: IO[bytes], size: int) -> Iterator[int]:
    for start in range(0, size, _BLOCK):
        if start < _END_BYTES or start >= size - _END_BYTES:
            file.seek(start)
            block, at = file.read(_BLOCK + len(_SIGNATURE) - 1), -1
            while (at := block.find(_SIGNATURE, at + 1)) >= 0:
                yield start + at


def _is_endless(heap: bytes) -> bool:
    at = 0
    while at + _OBJECT.size <= len(heap):
        index, size = _OBJECT.unpack_from(heap, at)
        # Object 0 is the free space, whose size includes its header.
        step = (_OBJECT.size + (size + 7) // 8 * 8 if index else size) % 2**64
        if step == 0:
            return True
        at += step
    return False


def check_heaps(path: Path) -> None:
    """Find the one kind of damage on which the HDF5 library hangs instead of failing.

    Strings of varying length lie in "global heaps". The library steps from one object to the next
    by the size in each one's header, and never ends if zeros have overwritten a header.
    """
    with path.open("rb") as file:
        superblock = file.read(16).ljust(16, b"\0")
        if superblock[14 if superblock[8] < 2 else 10] != 8:  # Lengths are not of the usual size.
            return
        for offset in _heap_offsets(file, path.stat().st_size):
            file.seek(offset + len(_SIGNATURE))
            n_bytes = int.from_bytes(file.read(8), "little") - 16
            if _is_endless(file.read(max(0, min(n_bytes, _MOST_HEAP_BYTES)))):
                raise InputError(
                    f"It is damaged among the names stored at byte {offset:,}. Copy, download or "
                    "save it again."
                )


def _loom_axis(group: Any, *name_keys: str) -> Side:
    require_memory(memory_of(group), "Its table of names and annotations")
    vectors = {name: array[...] for name, array in arrays_in(group).items() if array.ndim == 1}
    vectors = {name: v if v.dtype.kind in "biuf" else as_names(v) for name, v in vectors.items()}
    key = next((key for key in name_keys if key in vectors), None)
    return Side(None if key is None else as_names(vectors.pop(key)), vectors)


def _read_loom(file: Any, options: Options) -> Contents:
    layers = {"matrix": file["matrix"], **(arrays_in(file["layers"]) if "layers" in file else {})}
    layer = choose_array({name: a.shape for name, a in layers.items()}, options.layer or "matrix")
    genes = _loom_axis(file["row_attrs"], "Accession", "Gene", "var_names")
    if "Gene" in genes.annotations:
        genes.annotations["symbol"] = genes.annotations.pop("Gene")
    cells = _loom_axis(file["col_attrs"], "CellID", "obs_names")
    notes = [f"Read the matrix {quote(layer)}."]
    return Contents(Stored(layers[layer]), "loom", "columns", genes, cells, notes)


def _read_open(file: Any, options: Options) -> Contents:
    if not h5ad.is_anndata(file) and tenx.matrix_groups(file):
        if options.layer is not None:
            raise InputError(f"A 10x file has no layers. Leave out {option('layer')}.")
        return tenx.read_hdf5(file, options)
    if options.genome or options.feature_type:
        raise InputError(f"{option('genome')} and {option('feature_type')} are for 10x files only.")
    if h5ad.is_anndata(file):
        return h5ad.read(file, "h5ad", options)
    if {"matrix", "row_attrs", "col_attrs"} <= set(file):
        return _read_loom(file, options)
    if any("pandas_type" in file[name].attrs for name in file):
        raise InputError(
            "It was written by DataFrame.to_hdf, which pickles some of its parts. Save the table "
            "with to_csv or to_parquet."
        )
    arrays = arrays_in(file)
    name = choose_array({name: array.shape or () for name, array in arrays.items()}, options.layer)
    return plain_array(Stored(arrays[name]), "hdf5", options, name)


def read(path: Path, options: Options) -> Contents:
    h5py = need("h5py", "HDF5 and h5ad files")
    check_heaps(path)
    # The file closes when nothing refers to it or its arrays, so a `Stored` keeps it open.
    file = h5py.File(path, "r")
    try:
        return _read_open(file, options)
    except BaseException:
        file.close()
        raise
