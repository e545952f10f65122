"""Zarr folders: a plain array, a group with a matrix in it, or AnnData."""

import json
import os
import re
from pathlib import Path
from typing import Any

from hdclust_gpu.errors import InputError
from hdclust_gpu.io.dataset import Contents
from hdclust_gpu.io.files import need
from hdclust_gpu.io.formats import h5ad, one_array, plain_array
from hdclust_gpu.io.names import quote
from hdclust_gpu.io.options import Options, option, refuse_options
from hdclust_gpu.io.stored import Stored, arrays_in

_METADATA = {".zarray", ".zmetadata", "zarr.json"}


def _refuse_pickle(item: dict[str, Any]) -> dict[str, Any]:
    if item.get("id") == "pickle" or item.get("name") == "numcodecs.pickle":
        raise InputError(
            "It holds pickled Python objects, which are never loaded because they can run code. "
            "Save it again with numbers and plain strings only."
        )
    return item


def _check_blosc_chunks(array: Path) -> None:
    """Blosc trusts the length in a chunk's header, and reads past the end of a truncated one."""
    for folder, _, files in os.walk(array):
        for chunk in (Path(folder, name) for name in files if re.fullmatch(r"(c\.)?[\d.]+", name)):
            with chunk.open("rb") as file:
                header = file.read(16)
            if len(header) < 16 or int.from_bytes(header[12:], "little") != chunk.stat().st_size:
                name = quote(chunk.relative_to(array.parent))
                raise InputError(f"The chunk {name} is damaged or cut short. Copy the store again.")


def _check_store(store: Path) -> None:
    """Zarr would unpickle the chunks of an array whose metadata asks for it."""
    for folder, subfolders, files in os.walk(store, followlinks=True):
        for name in _METADATA.intersection(files):
            metadata = json.loads(Path(folder, name).read_bytes(), object_hook=_refuse_pickle)
            if name == ".zarray" or metadata.get("node_type") == "array":
                subfolders.clear()
                last = metadata.get("compressor") or metadata.get("codecs", [{}])[-1]
                if "blosc" in (last.get("id"), last.get("name")):
                    _check_blosc_chunks(Path(folder))


def is_store(folder: Path) -> bool:
    return any((folder / mark).exists() for mark in ("zarr.json", ".zarray", ".zgroup"))


def read(path: Path, options: Options) -> Contents:
    zarr = need("zarr", "Zarr stores")
    _check_store(path)
    root = zarr.open(str(path), mode="r")
    if not hasattr(root, "dtype") and h5ad.is_anndata(root):
        return h5ad.read(root, "anndata-zarr", options)
    refuse_options(options, "genome", "feature_type")
    if hasattr(root, "dtype"):
        if options.layer is not None:
            raise InputError(f"It is a single array. Leave out {option('layer')}.")
        return plain_array(Stored(root), "zarr", options)
    arrays = arrays_in(root)
    return one_array(arrays, "zarr", options, lambda name: Stored(arrays[name]))
