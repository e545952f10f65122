"""Simulate the null quantiles of the KS score: python -m tools.make_ks_table (3 CPU-minutes)."""

from pathlib import Path

import numpy as np
from scipy.special import ndtr

from hdclust_gpu.backend import Backend, open_engine
from hdclust_gpu.backend.kernels.gaussian import draw_replicates
from hdclust_gpu.backend.kernels.ks import ks_scan

SEED = 20160101
SIZES = [*range(3, 11), 12, 15, 20, 25, 32, 42, 56, 75, 100, 150, 250, 500, 1000, 3000]
NORMAL_SCORES = np.linspace(-4, 4, 161)
DRAWS_PER_REPLICATE = 100


def scores(backend: Backend, replicates: range, n: int) -> np.ndarray:
    draws = draw_replicates(np.ones(DRAWS_PER_REPLICATE), 0, 0, n, SEED + n, replicates)
    return ks_scan(draws.reshape(-1, n).astype(np.float64))


def main() -> None:
    engine = open_engine("cpu")
    rows = []
    for n in SIZES:
        replicates = range((8_000_000 if n <= 150 else 2_000_000) // DRAWS_PER_REPLICATE)
        values = engine.map_ranges(
            scores, replicates, n, values_each=DRAWS_PER_REPLICATE * n, label=f"n = {n}"
        )
        rows.append(np.quantile(values, ndtr(NORMAL_SCORES)))
    sizes, quantiles = np.array(SIZES, dtype=float), np.array(rows)
    # From 75 samples on the quantiles are linear in 1 / sqrt(n); the line gives their limit.
    large = sizes >= 75
    limit = np.polynomial.polynomial.polyfit(sizes[large] ** -0.5, quantiles[large], 1)[0]
    np.savez_compressed(
        Path(__file__).parents[1] / "hdclust_gpu" / "tables" / "ks.npz",
        sizes=np.append(sizes, np.inf),
        normal_scores=NORMAL_SCORES,
        quantiles=np.vstack([quantiles, np.maximum.accumulate(limit)]),
    )


if __name__ == "__main__":
    main()
