"""Speed of SCAMP: python -m bench.speed_scamp."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import hdclust_gpu as hd
from bench.common import Ratio, best_times, draw_normals, print_ratios, shared_data
from hdclust_gpu.datasets import make_scamp_mixture

#: The cost of an iteration depends on its seed, so each time is a mean over so many.
N_SEEDS = 3


def fit_seeds(X: np.ndarray) -> None:
    for seed in range(N_SEEDS):
        hd.SCAMP(n_iter=1, backend="cpu", n_jobs=1, random_state=seed, progress=False).fit(X)


def ratios() -> Iterator[Ratio]:
    # The authors' R package takes 10.3 and 76 times the yardstick on these two sets.
    for n, target in ((3000, 0.5), (30_000, 3.8)):
        X = np.load(shared_data() / "mixtures" / f"mix_{n}x20_gauss.npz")["X"]
        ours, normals = best_times(partial(fit_seeds, X), draw_normals, repeats=3)
        yield Ratio(
            f"`SCAMP`, one iteration on {n:,} x 20", "10^8 normals", ours / N_SEEDS, normals, target
        )

    sets = [make_scamp_mixture(n, random_state=0)[0] for n in (300_000, 30_000)]
    times = best_times(*(partial(fit_seeds, X) for X in sets), repeats=1)
    yield Ratio(
        "`SCAMP`, one iteration on 300,000 x 20",
        "the same on 30,000",
        *(t / N_SEEDS for t in times),
    )


if __name__ == "__main__":
    print_ratios(ratios())
