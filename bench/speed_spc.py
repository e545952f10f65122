"""ISSPC against HDBSCAN, and its growth with the number of samples."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from sklearn.cluster import HDBSCAN

from bench.common import Ratio, best_times, print_ratios
from hdclust_gpu.clustering.spc import ISSPC
from hdclust_gpu.datasets import ari_c, ari_n, make_noisy_clusters

SEEDS = range(3)


def fit_each_seed(X: np.ndarray) -> list[np.ndarray]:
    """Fit several times, because the number of rounds depends on the subsamples."""
    return [ISSPC(backend="cpu", n_jobs=1, random_state=seed).fit_predict(X) for seed in SEEDS]


def accuracy(truth: np.ndarray, runs: list[np.ndarray]) -> str:
    scores = np.mean([[ari_c(truth, labels), ari_n(truth, labels)] for labels in runs], axis=0)
    return "ARI_c {:.2f}, ARI_n {:.2f}".format(*scores)


def ratios() -> Iterator[Ratio]:
    for design in "spherical", "correlated", "close":
        X, truth = make_noisy_clusters(10_000, design=design, random_state=0)
        peer = HDBSCAN(min_cluster_size=25, copy=True)
        ours = accuracy(truth, fit_each_seed(X))
        seconds, peer_seconds = best_times(
            partial(fit_each_seed, X), partial(peer.fit, X), repeats=2
        )
        yield Ratio(
            f"ISSPC, 10,000 x 20, {design}, half noise ({ours})",
            f"scikit-learn HDBSCAN ({accuracy(truth, [peer.labels_])})",
            seconds / len(SEEDS),
            peer_seconds,
            1 / 20,
        )
    large, small = (make_noisy_clusters(size, random_state=0)[0] for size in (10**6, 10**5))
    times = best_times(partial(fit_each_seed, large), partial(fit_each_seed, small), repeats=2)
    seconds, small_seconds = (time / len(SEEDS) for time in times)
    yield Ratio("ISSPC, 1,000,000 x 20", "ISSPC, 100,000 x 20", seconds, small_seconds, 12)


if __name__ == "__main__":
    print_ratios(ratios())
