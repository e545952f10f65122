"""BIOM tables, with their metadata: version 1 is JSON, and version 2 is HDF5."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.dataset import Contents, Side, annotation
from hdclust_gpu.io.files import Unpacked, damaged, text_blocks
from hdclust_gpu.io.names import as_names, decode
from hdclust_gpu.io.options import Options
from hdclust_gpu.io.stored import checked_sparse, memory_of, sparse_in


def _text(value: Any) -> str:
    """Write an entry of the metadata, such as a lineage, as one text."""
    if isinstance(value, list):
        return "; ".join(filter(None, map(_text, value)))
    return "" if value is None else as_names([value])[0]


def _columns(records: list[Any]) -> dict[str, list[Any]]:
    # R's biomformat writes the entries without their keys.
    records = [
        one if isinstance(one, dict) else {"metadata": one} if one else {} for one in records
    ]
    keys = dict.fromkeys(key for record in records for key in record)
    require_memory(len(keys) * len(records) * 16, "Its metadata")
    return {key: [record.get(key) for record in records] for key in keys}


def _side(ids: Any, metadata: dict[str, list[Any]]) -> Side:
    return Side(as_names(ids), {k: annotation(list(map(_text, v))) for k, v in metadata.items()})


def read_hdf5(file: Any) -> Contents:
    sides = []
    for group in (file["observation"], file["sample"]):
        stored = group.get("metadata", {})
        require_memory(memory_of(group["ids"]) + memory_of(stored), "Its names and metadata")
        if hasattr(stored, "dtype"):  # Version 2.0 has one JSON text.
            metadata = _columns(json.loads(stored[0]) or [])
        else:
            metadata = {k.replace("@@SLASH@@", "/"): a[...].tolist() for k, a in stored.items()}
        sides.append(_side(group["ids"][...], metadata))
    values = sparse_in(file["sample/matrix"], file.attrs["shape"])
    return Contents(values, "biom", "columns", sides[0], sides[1])


def read(path: Path, options: Options) -> Contents:
    with Unpacked(path) as source:
        text = source.whole(text_blocks(source), 25)  # "[0,0,1]," becomes a list and three numbers.
    try:
        table = json.loads(decode(bytes(text)))
    except (ValueError, RecursionError) as error:
        raise damaged(f"its JSON breaks off ({error})") from None
    if not {"rows", "columns", "data", "matrix_type"} <= table.keys():
        raise InputError("It is JSON, but no BIOM table. Save the table as CSV (DataFrame.to_csv).")
    features, samples = (
        _side([one["id"] for one in side], _columns([one.get("metadata") for one in side]))
        for side in (table["rows"], table["columns"])
    )
    values: Any = np.array(table["data"], dtype=np.float64)
    shape = len(table["rows"]), len(table["columns"])
    if tuple(table.get("shape", shape)) != shape:
        raise damaged(f"it claims the shape {table['shape']}, but its names number {shape}")
    if "sparse" in table["matrix_type"].lower():
        entries = values.reshape(len(values), 3)
        places = entries[:, :2]
        if not ((places >= 0) & (places < shape) & (places == np.round(places))).all():
            raise damaged("a value lies outside its table")
        values = checked_sparse(sparse.coo_array((entries[:, 2], places.T.astype(int)), shape))
    return Contents(values, "biom", "columns", features, samples)
