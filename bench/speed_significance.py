"""Speed of SigClust: python -m bench.speed_significance. It takes about two minutes."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import hdclust_gpu as hd
from bench.common import Ratio, best_times, draw_normals, middle_pair, print_ratios
from bench.scaling import sparse_signal

NORMALS = "drawing 10^8 normals"


def sigclust(X: np.ndarray, n_sim: int = 1000, n_jobs: int = 1) -> np.ndarray:
    options = {"backend": "cpu", "n_jobs": n_jobs, "random_state": 0, "progress": False}
    return hd.sigclust(X, n_sim=n_sim, **options).null_distribution


def ratios() -> Iterator[Ratio]:
    rng, spike = np.random.default_rng(0), np.sqrt([30] + [1] * 999)
    small = partial(sigclust, rng.normal(size=(100, 1000)) * spike)
    times = best_times(small, draw_normals)
    yield Ratio("`sigclust`, 100 x 1000, 1000 replicates", NORMALS, *times, 0.08)
    np.testing.assert_array_equal(small(n_jobs=2), small(n_jobs=1))
    yield Ratio("`sigclust` on two threads", "one thread", *middle_pair(small), 1 / 1.7)

    # The flatter the null's spectrum, the longer 2-means takes to settle.
    noise = rng.normal(size=(1000, 1000))
    sets = {
        "one long axis": noise * spike,
        "three groups": sparse_signal(1000, 1000),
        "pure noise": noise,
    }
    for name, X in sets.items():
        times = best_times(partial(sigclust, X), draw_normals, repeats=2)
        yield Ratio(f"`sigclust`, 1000 x 1000, 1000 replicates, {name}", NORMALS, *times, 4)

    calls = [partial(sigclust, sparse_signal(n, 1000), 200) for n in (4000, 1000)]
    yield Ratio(
        "`sigclust`, 4000 x 1000", "the same on 1000 x 1000", *best_times(*calls, repeats=2)
    )


if __name__ == "__main__":
    print_ratios(ratios())
