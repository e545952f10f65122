"""Parquet and Feather files, as pandas saves a DataFrame. The rules for tables hold."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.io import table
from hdclust_gpu.io.dataset import Contents
from hdclust_gpu.io.options import Options


def _as_text(frame: Any, has_names: bool) -> Iterator[bytes]:
    # Single precision would be written with too few digits to come back as the same double.
    frame = frame.astype({name: float for name, t in frame.dtypes.items() if t == np.float32})
    step = 1 + 2**16 // (1 + frame.shape[1])
    for start in range(0, max(1, len(frame)), step):
        part = frame.iloc[start : start + step]
        yield part.to_csv(sep="\t", header=not start, index=has_names, na_rep="").encode()


def read(path: Path, options: Options) -> Contents:
    import pandas as pd

    with path.open("rb") as file:
        kind = "parquet" if file.read(4) == b"PAR1" else "feather"
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError(
            f"Reading {kind} files needs the package pyarrow. Install it with: pip install pyarrow"
        ) from None
    if kind == "parquet":
        size = parquet.read_metadata(path)
        what = f"A table of {size.num_rows:,} x {size.num_columns:,}"
        require_memory(24 * size.num_rows * size.num_columns, what)
    frame = pd.read_parquet(path) if kind == "parquet" else pd.read_feather(path)
    has_names = not isinstance(frame.index, pd.RangeIndex)
    as_text = replace(options, separator="\t", decimal=".", header=True, skip_lines=0)
    contents = table.from_text(
        _as_text(frame, has_names),
        replace(as_text, row_names=has_names or None),
        lambda n_bytes: require_memory(n_bytes, "Reading it"),
    )
    contents.format = kind
    return contents
