"""Simulate COSCI's Gaussian null: python -m tools.make_cosci_table (4 CPU-minutes).

Row r of the table counts how often the largest merge of `sizes[r]` normals is 0, 1, 2, ...
"""

from pathlib import Path

import numpy as np

from hdclust_gpu.backend import Backend, open_engine
from hdclust_gpu.backend.kernels.cosci import cosci_merge
from hdclust_gpu.backend.kernels.gaussian import draw_replicates

SEED = 20170818
#: Every size while its parity matters, and then steps of about sqrt(2).
SIZES = [*range(2, 40), *(round(40 * 2 ** (step / 2)) for step in range(24))]
VALUES_PER_SIZE = 500_000_000


def merge_sizes(backend: Backend, replicates: range, n: int) -> np.ndarray:
    draws = draw_replicates(np.ones(1), 0, 0, n, SEED + n, replicates)[:, 0]
    draws.sort(axis=1)
    return np.rint(n * cosci_merge(draws.astype(np.float64))).astype(np.int32)


def main() -> None:
    engine = open_engine("cpu")
    rows = []
    for n in SIZES:
        replicates = range(min(VALUES_PER_SIZE // n, 1_000_000 if n < 40 else 3_000_000))
        merges = engine.map_ranges(merge_sizes, replicates, n, values_each=n, label=f"n = {n}")
        rows.append(np.bincount(merges))
    width = max(map(len, rows))
    np.savez_compressed(
        Path(__file__).parents[1] / "hdclust_gpu" / "tables" / "cosci.npz",
        sizes=SIZES,
        counts=np.array([np.pad(row, (0, width - len(row))) for row in rows], dtype=np.int32),
    )


if __name__ == "__main__":
    main()
