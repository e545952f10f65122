"""HDF5 files: AnnData, 10x, Loom, or plain arrays."""

from pathlib import Path
from typing import Any

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io import h5ad, tenx_hdf5
from hdclust_gpu.io.arrays import choose_array, plain_array
from hdclust_gpu.io.dataset import Axis, Contents
from hdclust_gpu.io.hdf5_heaps import check_heaps
from hdclust_gpu.io.names import as_names, quote
from hdclust_gpu.io.options import Options, option
from hdclust_gpu.io.source import need
from hdclust_gpu.io.stored import Stored, arrays_in, memory_of


def _loom_axis(group: Any, *name_keys: str) -> Axis:
    require_memory(memory_of(group), "Its table of names and annotations")
    vectors = {name: array[...] for name, array in arrays_in(group).items() if array.ndim == 1}
    vectors = {name: v if v.dtype.kind in "biuf" else as_names(v) for name, v in vectors.items()}
    key = next((key for key in name_keys if key in vectors), None)
    return Axis(None if key is None else as_names(vectors.pop(key)), vectors)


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
    if not h5ad.is_anndata(file) and tenx_hdf5.matrix_groups(file):
        if options.layer is not None:
            raise InputError(f"A 10x file has no layers. Leave out {option('layer')}.")
        return tenx_hdf5.read(file, options)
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
