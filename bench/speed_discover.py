"""The time of `discover` beside the usual recipe, and its growth with the samples."""

import tracemalloc
from collections.abc import Iterator
from functools import partial

import numpy as np
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import silhouette_score

from bench.accuracy import discover as run
from bench.common import Ratio, best_times, print_ratios, single_cell
from hdclust_gpu.datasets import make_planted

discover = partial(run, seed=0)


def baseline(X: np.ndarray) -> np.ndarray:
    """The usual recipe: 2000 variable genes, 20 components, k-means, K by silhouette."""
    X = X[:, (X > 0).sum(axis=0) >= min(20, 0.05 * len(X))]
    totals = X.sum(axis=1, keepdims=True)
    X = np.log1p(X * (np.median(totals) / totals))
    X = X[:, np.argsort(-X.var(axis=0))[:2000]]
    points = PCA(20, random_state=0).fit_transform((X - X.mean(axis=0)) / X.std(axis=0))
    tries = [KMeans(k, n_init=10, random_state=0).fit_predict(points) for k in range(2, 11)]
    return max(tries, key=lambda labels: silhouette_score(points, labels))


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
    times = best_times(partial(discover, X), partial(baseline, X), repeats=3)
    yield Ratio("`discover`, sc_celseq2", "PCA, k-means and silhouette", *times, 20)
    calls = [partial(discover, _planted(n_samples)) for n_samples in (20_000, 2000)]
    times = best_times(*calls, repeats=2)
    yield Ratio("`discover`, 20,000 x 2,000", "itself on 2,000 x 2,000", *times, 15)


if __name__ == "__main__":
    print_ratios(ratios())
    small, large = (_peak_bytes(_planted(n_samples)) / 2**20 for n_samples in (2000, 20_000))
    print(f"Peak memory beside the input: {small:.0f} MB and {large:.0f} MB, {large / small:.1f}x")
