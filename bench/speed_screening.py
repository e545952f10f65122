"""Speed of the COSCI and KS scores: python -m bench.speed_screening."""

from collections.abc import Iterator

import numpy as np

import hdclust_gpu as hd
from bench.common import Ratio, best_times, print_ratios

ONE_CORE = {"backend": "cpu", "n_jobs": 1, "progress": False}


def ratios() -> Iterator[Ratio]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2730, 2000))
    cosci, ks, sort = best_times(
        lambda: hd.cosci_scores(X, **ONE_CORE),
        lambda: hd.ks_scores(X, **ONE_CORE),
        lambda: np.sort(X, axis=0),
    )
    yield Ratio("`cosci_scores`, 2730 x 2000", "`np.sort(X, axis=0)`", cosci, sort, 2)
    yield Ratio("`ks_scores`, 2730 x 2000", "`np.sort(X, axis=0)`", ks, sort, 1)

    x = rng.standard_normal(10**6)
    times = best_times(lambda: hd.cosci_scores(x[:, None], **ONE_CORE), lambda: np.sort(x))
    yield Ratio("`cosci_scores`, one feature of 10^6 samples", "`np.sort(x)`", *times, 15)


if __name__ == "__main__":
    print_ratios(ratios())
