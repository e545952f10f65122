"""Reading a clean CSV file, against pandas.read_csv, and at ten times the size."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bench.common import Ratio, best_times, print_ratios
from hdclust_gpu.io import read_matrix

_TABLES = {
    "200,000 x 10, 4 decimals": (200_000, 10, "rounded"),
    "100,000 x 10, 17 digits": (100_000, 10, "full"),
    "100 x 20,000, 4 decimals": (100, 20_000, "rounded"),
    "10,000 x 300, counts": (10_000, 300, "counts"),
    "500,000 x 3, integers, no row names": (500_000, 3, "bare counts"),
}


def _write(path: Path, n_rows: int, n_columns: int, kind: str) -> Path:
    rng, shape = np.random.default_rng(0), (n_rows, n_columns)
    values = (
        rng.poisson(400 if "bare" in kind else 0.5, shape)
        if "counts" in kind
        else rng.normal(size=shape)
    )
    frame = pd.DataFrame(values.round(4) if kind == "rounded" else values)
    frame = frame.add_prefix("f", axis=1).add_prefix("s", axis=0)
    packing = {"method": "gzip", "compresslevel": 1} if path.suffix == ".gz" else None
    frame.to_csv(path, compression=packing, index="bare" not in kind)
    return path


def ratios() -> Iterator[Ratio]:
    with tempfile.TemporaryDirectory() as folder:
        for name, (n_rows, n_columns, kind) in _TABLES.items():
            for suffix in ("csv", "csv.gz"):
                path = _write(Path(folder, f"table.{suffix}"), n_rows, n_columns, kind)
                ours, theirs = best_times(
                    partial(read_matrix, path, "rows"),
                    partial(pd.read_csv, path, index_col=None if "bare" in kind else 0),
                    repeats=3,
                )
                yield Ratio(f"Read {suffix}, {name}", "pandas.read_csv", ours, theirs, 1.5)
        for side, small, large in (
            ("rows", (20_000, 20), (200_000, 20)),
            ("columns", (100, 4_000), (100, 40_000)),
        ):
            paths = [
                _write(Path(folder, f"{place}.csv"), *shape, "rounded")
                for place, shape in enumerate((large, small))
            ]
            ours, tenth = best_times(*(partial(read_matrix, p, "rows") for p in paths), repeats=3)
            yield Ratio(f"Read csv, ten times the {side}", "the smaller file", ours, tenth, 12)


if __name__ == "__main__":
    print_ratios(ratios())
