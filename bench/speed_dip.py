"""Speed of the dip test: python -m bench.speed_dip."""

from collections.abc import Iterator

import diptest
import numpy as np

import hdclust_gpu as hd
from bench.common import Ratio, best_times, print_ratios


def ratios() -> Iterator[Ratio]:
    X = np.random.default_rng(0).standard_normal((2730, 2000))
    times = best_times(
        lambda: hd.dip_test(X, backend="cpu", n_jobs=1, progress=False),
        lambda: [diptest.diptest(x) for x in X.T],
    )
    yield Ratio("`dip_test`, 2730 x 2000", "a loop of `diptest.diptest`", *times, 1)


if __name__ == "__main__":
    print_ratios(ratios())
