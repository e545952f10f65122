"""Speed of SigClust and IF-PCA, and what a second thread gives: python -m bench.speed_core"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from sklearn.cluster import KMeans

import hdclust_gpu as hd
from bench.common import Ratio, best_times, draw_normals, microarray, print_ratios


def middle_pair(work: Callable) -> list[float]:
    """Time two threads and one, back to back, and return the pair with the median ratio.

    The least times would set the quickest moment of either core against that of both at once.
    """
    calls = partial(work, n_jobs=2), partial(work, n_jobs=1)
    pairs = [best_times(*calls, repeats=1) for _ in range(61)]
    return sorted(pairs, key=lambda pair: pair[0] / pair[1])[len(pairs) // 2]


def ratios() -> Iterator[Ratio]:
    rng = np.random.default_rng(0)
    spiked = rng.normal(size=(100, 1000)) * np.sqrt([30] + [1] * 999)
    sigclust = partial(hd.sigclust, spiked, n_sim=1000, backend="cpu", random_state=0)
    times = best_times(partial(sigclust, n_jobs=1), draw_normals)
    yield Ratio("`sigclust`, 100 x 1000, 1000 replicates", "drawing 10^8 normals", *times, 0.08)

    leukemia = microarray("leukemia")[0]
    ifpca = hd.IFPCA(backend="cpu", n_jobs=1, random_state=0)
    kmeans = KMeans(2, n_init=30, random_state=0)
    times = best_times(partial(ifpca.fit, leukemia), partial(kmeans.fit, leukemia))
    yield Ratio("`IFPCA.fit`, Leukemia", "`KMeans(2, n_init=30)`", *times, 1)

    X = rng.normal(size=(2730, 2000))
    for name, work in {
        "cosci_scores": partial(hd.cosci_scores, X, backend="cpu"),
        "ks_scores": partial(hd.ks_scores, X, backend="cpu"),
        "sigclust": lambda n_jobs: sigclust(n_jobs=n_jobs).null_distribution,
    }.items():
        np.testing.assert_array_equal(work(n_jobs=2), work(n_jobs=1))
        yield Ratio(f"`{name}` on two threads", "one thread", *middle_pair(work), 1 / 1.7)

    halves = np.split(np.ascontiguousarray(X.T), 2)
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(2) as two:
        times = middle_pair(lambda n_jobs: list((one, two)[n_jobs - 1].map(np.sort, halves)))
    yield Ratio("For comparison, `np.sort` on two threads", "one thread", *times)


if __name__ == "__main__":
    print_ratios(ratios())
