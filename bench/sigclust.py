"""Level and power of SigClust, and the level of SHC: python -m bench.sigclust (10 CPU-minutes).

The designs are those of sections 3.1 to 3.3 of Huang, Liu, Yuan and Marron (2015).
"""

from collections.abc import Iterator

import numpy as np

import hdclust_gpu as hd
from bench.common import print_table

N_SAMPLES, N_FEATURES, N_SETS, N_SIM = 100, 1000, 100, 199
ESTIMATES = ("known", "sample", "hard", "soft")
# (v, w): the paper's mean p-value and rejections at 0.05, in the order of ESTIMATES.
TABLE_1 = {
    (1000, 1): ((0.47, 5), (0.52, 0), (0.00, 100), (0.46, 0)),
    (100, 1): ((0.47, 2), (0.78, 0), (0.00, 100), (0.41, 0)),
    (30, 1): ((0.54, 4), (0.99, 0), (0.07, 54), (0.35, 0)),
    (10, 1): ((0.47, 4), (1.00, 0), (1.00, 0), (0.97, 0)),
    (100, 10): ((0.34, 7), (0.94, 0), (0.08, 39), (0.82, 0)),
    (40, 5): ((0.39, 4), (0.98, 0), (0.01, 94), (0.58, 0)),
    (10, 100): ((0.21, 21), (1.00, 0), (1.00, 0), (1.00, 0)),
    (1, 1): ((0.16, 19), (1.00, 0), (1.00, 0), (1.00, 0)),
}


def pvalues(v: float, w: int, shift: np.ndarray, seed: int) -> np.ndarray:
    """Return estimates x data sets, for an even mixture of N(0, L) and N(shift, L)."""
    rng = np.random.default_rng(seed)
    variances = np.where(np.arange(N_FEATURES) < w, v, 1.0)
    known = np.linalg.eigvalsh(np.diag(variances) + np.outer(shift, shift) / 4).round(9)
    found = np.empty((len(ESTIMATES), N_SETS))
    for place in range(N_SETS):
        X = rng.normal(size=(N_SAMPLES, N_FEATURES)) * np.sqrt(variances)
        X += (rng.random((N_SAMPLES, 1)) < 0.5) * shift
        for row, covariance in enumerate((known, *ESTIMATES[1:])):
            test = hd.sigclust(X, covariance=covariance, n_sim=N_SIM, random_state=rng)
            found[row, place] = test.pvalue
    return found


def level_rows() -> Iterator[list[object]]:
    for seed, ((v, w), paper) in enumerate(TABLE_1.items()):
        ours = pvalues(v, w, np.zeros(N_FEATURES), seed)
        cells = (
            f"{p.mean():.2f}, {(p <= 0.05).sum()} ({mean:.2f}, {count})"
            for p, (mean, count) in zip(ours, paper, strict=True)
        )
        yield [v, w, *cells]


def power_rows() -> Iterator[list[object]]:
    first = np.eye(N_FEATURES)[0]
    designs = [("first feature", a, a * first) for a in (20, 30, 40)]
    designs += [("every feature", a, np.full(N_FEATURES, a)) for a in (0.3, 0.4, 0.5)]
    for seed, (where, size, shift) in enumerate(designs, 100):
        yield [where, size, *(pvalues(30, 1, shift, seed) <= 0.05).sum(axis=1)]


def factor_rows() -> Iterator[list[object]]:
    rng = np.random.default_rng(300)
    for n, d, k, size in [
        (60, 500, 1, 1.0),
        (60, 500, 1, 0.3),
        (60, 500, 3, 0.5),
        (300, 20, 1, 1.0),
    ]:
        rejections = np.zeros(3, dtype=int)
        for _ in range(200):
            X = rng.normal(size=(n, d)) + rng.normal(size=(n, k)) @ rng.normal(0, size, (k, d))
            tests = [hd.sigclust(X, center=c, n_sim=N_SIM, random_state=rng) for c in (False, True)]
            split = hd.SHC(n_sim=N_SIM, random_state=rng).fit_predict(X).any()
            rejections += [*(test.pvalue <= 0.05 for test in tests), split]
        yield [n, d, k, size, *rejections]


def shc_rows() -> Iterator[list[object]]:
    rng = np.random.default_rng(200)
    for n, d, v in [(30, 1000, 1), (30, 1000, 100), (100, 500, 30), (100, 5, 1), (100, 5, 100)]:
        scales = np.sqrt(np.where(np.arange(d) == 0, v, 1.0))
        sets = (rng.normal(size=(n, d)) * scales + rng.normal(0, 5, d) for _ in range(200))
        yield [
            n,
            d,
            v,
            sum(hd.SHC(n_sim=N_SIM, random_state=rng).fit_predict(X).any() for X in sets),
        ]


if __name__ == "__main__":
    print(f"Mean p-value, rejections of {N_SETS} at 0.05 (the paper's):")
    print_table(["v", "w", *ESTIMATES], level_rows())
    print(f"Rejections of {N_SETS} at 0.05:")
    print_table(["Shift in", "a", *ESTIMATES], power_rows())
    print("False alarms of 200 on one Gaussian with factors:")
    header = ["Samples", "Features", "Factors", "Loadings' sd", "Published floor", "Default", "SHC"]
    print_table(header, factor_rows())
    print_table(["Samples", "Features", "v", "SHC's false alarms of 200"], shc_rows())
