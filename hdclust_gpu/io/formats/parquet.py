"""Parquet and Feather files, as pandas saves a DataFrame. The rules for tables hold."""

from pathlib import Path

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.io import table
from hdclust_gpu.io.dataset import Contents
from hdclust_gpu.io.files import need
from hdclust_gpu.io.options import Options


def read(path: Path, options: Options) -> Contents:
    import pandas as pd

    with path.open("rb") as file:
        kind = "parquet" if file.read(4) == b"PAR1" else "feather"
    parquet = need("pyarrow.parquet", f"{kind} files")
    if kind == "parquet":
        size = parquet.read_metadata(path)
        what = f"A table of {size.num_rows:,} x {size.num_columns:,}"
        require_memory(24 * size.num_rows * size.num_columns, what)
    frame = pd.read_parquet(path) if kind == "parquet" else pd.read_feather(path)
    return table.from_frame(frame, kind, options)
