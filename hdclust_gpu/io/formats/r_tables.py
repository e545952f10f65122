"""R's matrices and tables as arrays, and their columns of any type as annotations."""

from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.dataset import Side
from hdclust_gpu.io.formats.r_objects import INTEGER, LIST, LOGICAL, REAL, S4, TEXT, RObject
from hdclust_gpu.io.names import BYTES_PER_NAME, as_names, listing, numbered, quote
from hdclust_gpu.io.stored import checked_sparse

SAVE = "In R, save the matrix alone: saveRDS(as(counts, 'CsparseMatrix'), 'counts.rds')."
TIME_UNITS = {"Date": "D", "IDate": "D", "POSIXct": "s"}


def _joined(values: Any) -> str | None:
    return None if values is None else "; ".join(map(str, values[~pd.isna(values)])) or None


def vector(item: RObject) -> Any:
    """Return a column's values. A list in each row becomes one text. None if it is no column."""
    if item.type == TEXT:
        return np.array(item.value, dtype=object)
    if item["levels"] and item.type == INTEGER:
        levels = np.array([None, *item["levels"].texts], dtype=object)
        return levels[np.nan_to_num(item.numbers).astype(np.int64)]
    if item.type in (LOGICAL, INTEGER, REAL):
        if unit := TIME_UNITS.get(item.kind):
            times = item.numbers.astype(f"datetime64[{unit}]")
            return np.where(np.isnat(times), np.array(None), as_names(times))
        return item.numbers
    if item.kind == "Rle" and (runs := vector(item["values"])) is not None:
        require_memory(8 * int(item["lengths"].numbers.sum()), "A column of repeated values")
        return np.repeat(runs, item["lengths"].numbers.astype(np.int64))
    if item["partitioning"] and (flat := vector(item["unlistData"])) is not None:
        ends = item["partitioning"]["end"].numbers
        return np.array([_joined(row) for row in np.split(flat, ends)[:-1]], dtype=object)
    rows = item["listData"] or item
    if rows.type == LIST and item.kind != "POSIXlt" and not item.is_frame:
        texts = [_joined(None if part.type == LIST else vector(part)) for part in rows.parts]
        return np.array(texts, dtype=object) if any(texts) else None
    return None


def columns(item: RObject, name: str = "") -> list[tuple[str, Any]]:
    """Return a table's columns, also those of tables and matrices in it; None for unread ones."""
    start = f"{name}." if name else ""
    if item.is_frame:
        parts = item["listData"] or item
        pairs = zip_longest(parts["names"].texts, parts.parts)
        return [column for key, part in pairs for column in columns(part, f"{start}{key}")]
    values = None if 0 in item.shape else vector(item)
    if values is None or len(item.shape) != 2 or (name and item.shape[1] == 1):
        return [(name, values)] if name else []
    keys = numbered(item.shape[1]) if item.dimnames[1] is None else item.dimnames[1]
    return list(zip(start + keys, values.reshape(item.shape, order="F").T, strict=True))


def row_names(table: RObject) -> np.ndarray | None:
    if not table.is_frame:
        return table.dimnames[0]
    names = table["row.names"] or table["rownames"]
    # Rows that are only numbered are stored as NA and their count.
    counted = names.type != INTEGER or np.isnan(names.numbers).any()
    return names.names if counted else as_names(names.numbers)


def row_keys(table: RObject) -> pd.Index:
    """Return the distinct names of a table's rows, which a tibble has in its first column."""
    names = row_names(table)
    keys = pd.Index([*table.parts, RObject()][0].texts if names is None else names, dtype=object)
    return keys if keys.is_unique else keys[:0]


def describe(side: Side, size: int, table: RObject, notes: list[str], keys: Any = None) -> None:
    """Add a table's columns to a side: the rows that `keys` name, or else all in their order."""
    places, unread = np.arange(size), []
    if keys is not None:
        size, places = len(row_keys(table)), row_keys(table).get_indexer(keys)
    for name, values in columns(table):
        if values is None or len(values) != size:
            unread.append(name)
        else:
            side.annotate(name, pd.Series(values).reindex(places).to_numpy())
    if unread:
        notes.append(f"These annotations have no plain value in each row: {listing(unread)}.")


def matrix_values(matrix: RObject) -> Any:
    """Return a matrix of base R or of the package Matrix as an ndarray or a sparse array."""
    if matrix.is_frame:
        return np.column_stack([values for _, values in columns(matrix)])
    if not matrix.is_matrix or (matrix.type == S4 and matrix.kind[1:2] != "g"):
        raise InputError(
            f"Its values are a {quote(matrix.kind)}, which is no plain matrix or has its values "
            f"in another file. {SAVE}"
        )
    shape, x = matrix.shape, (matrix["x"] if matrix.type == S4 else matrix).numbers
    require_memory(sum(shape) * BYTES_PER_NAME, f"A matrix of {shape[0]:,} x {shape[1]:,}")
    i, j, p = (matrix[slot].numbers for slot in "ijp")
    if not (matrix["i"] or matrix["j"]):
        if len(x) != shape[0] * shape[1]:
            raise InputError(f"Its matrix claims the shape {shape}, but has {len(x):,} values.")
        return x.reshape(shape, order="F")
    x = x.astype(np.float64, copy=False) if matrix["x"] else np.ones(max(len(i), len(j)))
    if not matrix["p"]:
        return checked_sparse(sparse.coo_array((x, (i, j)), shape=shape))
    make, indices = (sparse.csc_array, i) if matrix["i"] else (sparse.csr_array, j)
    return checked_sparse(make((x, indices, p), shape=shape))


def embeddings(matrices: dict[str, RObject]) -> dict[str, Any]:
    return {name: matrix_values(m) for name, m in matrices.items() if m.is_matrix and m.type != S4}
