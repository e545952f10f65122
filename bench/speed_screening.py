"""Speed of the COSCI, KS and dip scores: python -m bench.speed_screening."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import diptest
import numpy as np

import hdclust_gpu as hd
from bench.common import Ratio, best_times, middle_pair, print_ratios
from bench.sparse_screening import sparse_counts

ONE_CORE = {"backend": "cpu", "n_jobs": 1, "progress": False}
SORT = "`np.sort` of contiguous rows"


def ratios() -> Iterator[Ratio]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2730, 2000))
    rows = np.ascontiguousarray(X.T)
    cosci, ks, sort, dip, peer = best_times(
        lambda: hd.cosci_scores(X, **ONE_CORE),
        lambda: hd.ks_scores(X, **ONE_CORE),
        lambda: np.sort(rows),
        lambda: hd.dip_test(X, **ONE_CORE),
        lambda: [diptest.diptest(x) for x in rows],
    )
    yield Ratio("`cosci_scores`, 2730 x 2000", SORT, cosci, sort, 1.5)
    yield Ratio("`ks_scores`, 2730 x 2000", SORT, ks, sort, 0.8)
    yield Ratio("`dip_test`, 2730 x 2000", "a loop of `diptest.diptest`", dip, peer, 1)

    x = rng.standard_normal(10**6)
    times = best_times(lambda: hd.cosci_scores(x[:, None], **ONE_CORE), lambda: np.sort(x))
    yield Ratio("`cosci_scores`, one feature of 10^6 samples", "`np.sort(x)`", *times, 15)

    counts = sparse_counts().tocsc()
    *times, ks = best_times(
        lambda: hd.cosci_scores(counts, "spread", **ONE_CORE),
        lambda: hd.dip_test(counts, "spread", **ONE_CORE),
        lambda: hd.ks_scores(counts, **ONE_CORE),
        repeats=2,
    )
    for name, seconds in zip(("cosci_scores", "dip_test"), times, strict=True):
        yield Ratio(f"`{name}`, ties spread, sparse 100,000 x 20,000", "`ks_scores`", seconds, ks)

    for score in hd.cosci_scores, hd.ks_scores:
        work = partial(score, X, backend="cpu")
        np.testing.assert_array_equal(work(n_jobs=2), work(n_jobs=1))
        yield Ratio(f"`{score.__name__}` on two threads", "one thread", *middle_pair(work), 1 / 1.7)
    halves = np.split(rows, 2)
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(2) as two:
        times = middle_pair(lambda n_jobs: list((one, two)[n_jobs - 1].map(np.sort, halves)))
    yield Ratio("For comparison, `np.sort` on two threads", "one thread", *times)


if __name__ == "__main__":
    print_ratios(ratios())
