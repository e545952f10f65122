"""HDF5 files: a check for damage, then their layout, which may be Loom, GCTX, BIOM or plain."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.dataset import Contents, Side
from hdclust_gpu.io.files import hdf5_offset, need
from hdclust_gpu.io.formats import biom, choose, h5ad, h5seurat, one_array, tenx
from hdclust_gpu.io.names import as_names, quote
from hdclust_gpu.io.options import Options, option, refuse_options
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


def _check_heaps(path: Path, start: int) -> None:
    """Find the one kind of damage on which the HDF5 library hangs instead of failing.

    Strings of varying length lie in "global heaps". The library steps from one object to the next
    by the size in each one's header, and never ends if zeros have overwritten a header.
    """
    with path.open("rb") as file:
        file.seek(start)
        superblock = file.read(16).ljust(16, b"\0")
        if superblock[14 if superblock[8] < 2 else 10] != 8:  # Lengths are not of the usual size.
            return
        for offset in _heap_offsets(file, path.stat().st_size):
            file.seek(offset + len(_SIGNATURE))
            n_bytes = int.from_bytes(file.read(8), "little") - 16
            if _is_endless(file.read(max(0, min(n_bytes, _MOST_HEAP_BYTES)))):
                where = f"among the names stored at byte {offset:,}"
                raise InputError(f"It is damaged {where}. Copy, download or save it again.")


def _vectors(group: Any, *name_keys: str) -> Side:
    """Read a group of vectors, one of which holds the names."""
    require_memory(memory_of(group), "Its table of names and annotations")
    vectors = {name: array[...] for name, array in arrays_in(group).items() if array.ndim == 1}
    vectors = {name: v if v.dtype.kind in "biuf" else as_names(v) for name, v in vectors.items()}
    key = next((key for key in name_keys if key in vectors), None)
    return Side(None if key is None else as_names(vectors.pop(key)), vectors)


def _read_loom(file: Any, options: Options) -> Contents:
    layers = {"matrix": file["matrix"], **(arrays_in(file["layers"]) if "layers" in file else {})}
    notes: list[str] = []
    layer = choose(layers, options.layer, "matrix", "matrix", "layer", notes)
    genes = _vectors(file["row_attrs"], "Accession", "Gene", "var_names")
    if "Gene" in genes.annotations:
        genes.annotations["symbol"] = genes.annotations.pop("Gene")
    cells = _vectors(file["col_attrs"], "CellID", "obs_names")
    contents = Contents(Stored(layers[layer]), "loom", "columns", genes, cells, notes)
    for name, array in arrays_in(file["col_attrs"]).items():
        if array.ndim == 2 and array.dtype.kind in "iuf":
            contents.embeddings[name] = array[...]
    return contents


def _read_gctx(file: Any) -> Contents:
    """GCTX calls the samples columns, as GCT does, but stores a row for each."""
    features, samples = (_vectors(file[f"0/META/{side}"], "id") for side in ("ROW", "COL"))
    return Contents(Stored(file["0/DATA/0/matrix"]).T, "gctx", "columns", features, samples)


def _read_plain(file: Any, options: Options) -> Contents:
    if any("pandas_type" in file[name].attrs for name in file):
        raise InputError(
            "It was written by DataFrame.to_hdf, which pickles some of its parts. Save the table "
            "with to_csv or to_parquet."
        )
    arrays = arrays_in(file)
    if options.layer is None and (found := [p for p in arrays if p.split("/")[-1] == "indptr"]):
        raise InputError(
            f"It holds a sparse matrix ({quote(found[0])}) in a layout that is not known, and any "
            f"dense array beside it may be derived from it. Save it as h5ad, or choose a dense "
            f"array with {option('layer')}."
        )
    return one_array(arrays, "hdf5", options, lambda name: Stored(arrays[name]))


def _read_open(file: Any, options: Options) -> Contents:
    if h5ad.is_anndata(file):
        return h5ad.read(file, "h5ad", options)
    if tenx.matrix_groups(file):
        refuse_options(options, "layer")
        return tenx.read_hdf5(file, options)
    refuse_options(options, "genome")
    if "assays" in file and "cell.names" in file:
        return h5seurat.read(file, options)
    refuse_options(options, "feature_type")
    if {"matrix", "row_attrs", "col_attrs"} <= set(file):
        return _read_loom(file, options)
    if options.layer is None and "0/DATA/0/matrix" in file and "0/META" in file:
        return _read_gctx(file)
    if options.layer is None and "observation/ids" in file and "sample/matrix" in file:
        return biom.read_hdf5(file)
    return _read_plain(file, options)


@contextmanager
def open_file(path: Path) -> Iterator[Any]:
    """Open an HDF5 file, and close it if the block fails.

    Otherwise it closes when nothing refers to it or its arrays, so a `Stored` keeps it open.
    """
    h5py = need("h5py", "HDF5 files")
    _check_heaps(path, hdf5_offset(path) or 0)
    file = h5py.File(path, "r")
    try:
        yield file
    except BaseException:
        file.close()
        raise


def read(path: Path, options: Options) -> Contents:
    with open_file(path) as file:
        return _read_open(file, options)
