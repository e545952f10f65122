"""Speed of IF-PCA, SCAMP and ISSPC: python -m bench.speed_clustering."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from sklearn.cluster import HDBSCAN, KMeans

import hdclust_gpu as hd
from bench.common import Ratio, best_times, draw_normals, microarray, print_ratios, shared_data
from hdclust_gpu.datasets import ari_c, ari_n, make_noisy_clusters, make_scamp_mixture

#: The cost of a fit depends on its seed, so each time is a mean over these.
SEEDS = range(3)


def fit_each_seed(X: np.ndarray) -> list[np.ndarray]:
    """Fit several times, because the number of rounds depends on the subsamples."""
    return [hd.ISSPC(backend="cpu", n_jobs=1, random_state=seed).fit_predict(X) for seed in SEEDS]


def accuracy(truth: np.ndarray, runs: list[np.ndarray]) -> str:
    scores = np.mean([[ari_c(truth, labels), ari_n(truth, labels)] for labels in runs], axis=0)
    return "ARI_c {:.2f}, ARI_n {:.2f}".format(*scores)


def isspc_ratios() -> Iterator[Ratio]:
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


def fit_seeds(X: np.ndarray) -> None:
    for seed in SEEDS:
        hd.SCAMP(n_iter=1, backend="cpu", n_jobs=1, random_state=seed, progress=False).fit(X)


def scamp_ratios() -> Iterator[Ratio]:
    # The authors' R package takes 10.3 and 76 times the yardstick on these two sets.
    for n, target in ((3000, 0.5), (30_000, 3.8)):
        X = np.load(shared_data() / "mixtures" / f"mix_{n}x20_gauss.npz")["X"]
        ours, normals = best_times(partial(fit_seeds, X), draw_normals, repeats=3)
        yield Ratio(
            f"`SCAMP`, one iteration on {n:,} x 20",
            "10^8 normals",
            ours / len(SEEDS),
            normals,
            target,
        )

    sets = [make_scamp_mixture(n, random_state=0)[0] for n in (300_000, 30_000)]
    times = best_times(*(partial(fit_seeds, X) for X in sets), repeats=1)
    yield Ratio(
        "`SCAMP`, one iteration on 300,000 x 20",
        "the same on 30,000",
        *(t / len(SEEDS) for t in times),
    )


def ratios() -> Iterator[Ratio]:
    leukemia = microarray("leukemia")[0]
    ifpca = hd.IFPCA(backend="cpu", n_jobs=1, random_state=0)
    kmeans = KMeans(2, n_init=30, random_state=0)
    times = best_times(partial(ifpca.fit, leukemia), partial(kmeans.fit, leukemia))
    yield Ratio("`IFPCA.fit`, Leukemia", "`KMeans(2, n_init=30)`", *times, 1)
    yield from scamp_ratios()
    yield from isspc_ratios()


if __name__ == "__main__":
    print_ratios(ratios())
