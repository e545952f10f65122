"""Simulate the null tables of the dip: `python tools/make_dip_table.py [dip] [dip2] [dip3]`."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from hdclust_gpu.backend import stream
from hdclust_gpu.backend.kernels.dip import dip_scan, dip_scratch
from hdclust_gpu.clustering.scamp.cuts import BLOCK, three_dip, two_dip

SEED = 1985
FOLDER = Path(__file__).parents[1] / "hdclust_gpu" / "tables"
#: P-values from 1 down to 0.00055, evenly spaced in log odds.
LEVELS = np.append(1.0, 1 / (1 + np.exp(np.linspace(-7.5, 7.5, 76))))


def quantiles(statistic: Callable[[np.ndarray], np.ndarray], n: int, draws: int) -> np.ndarray:
    """Return the quantiles of sqrt(n) times `statistic` of sorted uniform rows."""
    rng, step = stream(SEED, n), max(1, 2**17 // n)
    # Sums of exponentials are sorted uniform values, up to a scale that the dip ignores.
    values = [
        statistic(rng.standard_exponential((min(step, draws - done), n)).cumsum(axis=1))
        for done in range(0, draws, step)
    ]
    found = np.quantile(np.concatenate(values), 1 - LEVELS)
    found[0] = 0.5 / n
    return np.sqrt(n) * found


def save(name: str, sizes: Sequence[float], rows: Sequence[np.ndarray]) -> None:
    np.savez_compressed(
        FOLDER / f"{name}.npz",
        sizes=np.array(sizes, dtype=float),
        log_levels=np.log(LEVELS),
        quantiles=np.array(rows),
    )


def make_dip() -> None:
    sizes = [*range(4, 16), 17, 20, 25, 30, 40, 50, 70, 100, 200, 500, 1000, 3000, 10_000]
    rows = [quantiles(dip_scan, n, 400_000 if n <= 500 else 100_000) for n in sizes]
    # Quantiles approach their limit like 1 / sqrt(n). The last row is that limit.
    large = np.array(sizes) >= 100
    limit = np.polyfit(np.array(sizes)[large] ** -0.5, np.array(rows)[large], 1)[1]
    save("dip", [*sizes, np.inf], [*rows, np.maximum.accumulate(np.maximum(limit, 0))])


def make_block_dip(k: int, dip: Callable[..., float]) -> None:
    sizes = [*range(BLOCK * k, 17), 18, 20, 22, 25, 30, 40, 50, 70, 100, 150, 250, 500]
    scratch = dip_scratch(sizes[-1])

    def statistic(rows: np.ndarray) -> np.ndarray:
        return np.array([dip(x, *scratch) / len(x) for x in rows])

    save(f"dip{k}", sizes, [quantiles(statistic, n, 50_000) for n in sizes])


if __name__ == "__main__":
    makers = {
        "dip": make_dip,
        "dip2": lambda: make_block_dip(2, two_dip),
        "dip3": lambda: make_block_dip(3, three_dip),
    }
    for name in sys.argv[1:] or makers:
        makers[name]()
