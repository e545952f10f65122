"""The time of `discover` beside the usual recipe, and its growth with the samples."""

import tracemalloc
from collections.abc import Iterator
from functools import partial

import numpy as np

from bench.common import Ratio, best_times, print_ratios, single_cell
from bench.discover import baseline, discover
from hdclust_gpu.datasets import make_planted


def _planted(n_samples: int) -> np.ndarray:
    sizes = (n_samples // 2, 3 * n_samples // 10, n_samples // 5)
    return make_planted(sizes, 2000, 20, 3.0, random_state=0)[0]


def _peak_bytes(X: np.ndarray) -> int:
    """Return the most memory that `discover` takes beside its input."""
    tracemalloc.start()
    discover(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def ratios() -> Iterator[Ratio]:
    X = single_cell("sc_celseq2")[0]
    times = best_times(partial(discover, X), partial(baseline, X, counts=True), repeats=3)
    yield Ratio("`discover`, sc_celseq2", "PCA, k-means and silhouette", *times, 20)
    calls = [partial(discover, _planted(n_samples)) for n_samples in (20_000, 2000)]
    times = best_times(*calls, repeats=2)
    yield Ratio("`discover`, 20,000 x 2,000", "itself on 2,000 x 2,000", *times, 15)


if __name__ == "__main__":
    print_ratios(ratios())
    small, large = (_peak_bytes(_planted(n_samples)) / 2**20 for n_samples in (2000, 20_000))
    print(f"Peak memory beside the input: {small:.0f} MB and {large:.0f} MB, {large / small:.1f}x")
