"""Tables 1 to 4, 6 and A.10 of the COSCI paper.

Where its text is silent or differs from its authors' scripts (github.com/trambakbanerjee/COSCI),
we follow the scripts:

- The second parameter of a normal or log-normal law is a standard deviation.
- The sizes of a mixture's components are fixed, not drawn.
- The first component of signal X7 has the deviation 1.5; the text says 1.
- The noise of Experiment IV is 24% Cauchy and 28% exponential; the text swaps them.
- Pairs are of standardised features, and the empirical rule is fitted to features and pairs.

The directions of a pair are the text's: evenly spaced, with a loading of 0.95. The script draws
them at random, and uses 0.9.
"""

from itertools import zip_longest

import numpy as np
from scipy.stats import fisher_exact

import hdclust_gpu as hd
from bench.common import print_table
from bench.papers import cosci_published as published
from bench.papers.compare import beside, repetitions
from hdclust_gpu.backend import as_matrix, open_engine, stream
from hdclust_gpu.screening.cosci import CosciOptions, apply_threshold, gather_evidence

SIZES = 200, 1000, 2500
#: By table: the experiment, our repetitions, and the paper's at each size.
EXPERIMENTS = {
    1: ("I", 200, (50, 50, 50)),
    2: ("II", 200, (50, 50, 50)),
    3: ("III", 20, (50, 50, 50)),
    4: ("IV", 10, (50, 10, 15)),
}
NOISE_LAWS = {
    "Normal": lambda rng, size: rng.standard_normal(size),
    "t(1)": lambda rng, size: rng.standard_t(1, size),
    "Exponential": lambda rng, size: rng.standard_exponential(size),
    "Cauchy": lambda rng, size: rng.standard_cauchy(size),
    "Laplace": lambda rng, size: rng.laplace(size=size),
    "GEV(0.8)": lambda rng, size: rng.standard_exponential(size) ** -0.8,  # Up to shift and scale.
    "Beta(1, 3)": lambda rng, size: 1 - np.cbrt(rng.random(size)),
    "Triangle": lambda rng, size: rng.triangular(0, 0.8, 1, size),
}
#: Fisher's test at this level is the counterpart of three standard errors.
LEVEL = 0.0027


def above(threshold: float) -> float:
    """The paper's tables count the scores that exceed a threshold, not those that reach it."""
    return threshold + 1e-9


def mistakes(experiment: str, n_samples: int, rules: list, seed: tuple) -> list[tuple[int, int]]:
    """Return the false negatives and false positives of each rule on one data set."""
    X, informative = hd.datasets.make_cosci_experiment(
        experiment, n_samples, random_state=stream(*seed)
    )
    paired = np.arange(X.shape[1] if experiment == "V" else 0)
    evidence = gather_evidence(as_matrix(X), open_engine(), None, paired)

    def support(rule: str | float) -> np.ndarray:
        if rule in ("dip", "KS"):
            return (hd.DipScreen(ties="keep") if rule == "dip" else hd.KSScreen()).fit(X).support_
        return apply_threshold(
            evidence, CosciOptions(rule if rule == "empirical" else above(rule))
        ).support

    return [
        ((informative & ~kept).sum(), (kept & ~informative).sum()) for kept in map(support, rules)
    ]


def screening_table(number: int, scale: float) -> None:
    experiment, default, their_counts = EXPERIMENTS[number]
    theirs, count = published.SCREENING[number], repetitions(default, scale)
    print(f"### COSCI Table {number}: Experiment {experiment}, {count} repetitions\n")
    ours = np.concatenate(
        [
            [mistakes(experiment, n, list(theirs), (number, n, run)) for run in range(count)]
            for n in SIZES
        ],
        axis=2,
    )

    def cell(row: int, column: int, figure: float | None) -> str:
        digits = 0 if number > 2 and column % 2 else 2
        return beside(ours[:, row, column], figure, their_counts[column // 2], digits)

    print_table(
        ["Rule", *(f"{kind}, n = {n}" for n in SIZES for kind in ("FN", "FP"))],
        (
            [rule, *(cell(row, column, figure) for column, figure in enumerate(theirs[rule]))]
            for row, rule in enumerate(theirs)
        ),
    )


def pairs_table(scale: float) -> None:
    count, rules = repetitions(50, scale), list(published.PAIRS)
    print(f"### COSCI Table 6: Experiment V, {count} repetitions\n")
    ours = np.array([mistakes("V", 2000, rules, (6, run)) for run in range(count)])
    print_table(
        ["Rule", "FN", "FP"],
        (
            [rule, beside(ours[:, row, 0], 0, 10), beside(ours[:, row, 1], figure, 10)]
            for row, (rule, figure) in enumerate(published.PAIRS.items())
        ),
    )


def noise_table(scale: float) -> None:
    count = repetitions(1000, scale)
    print(f"### COSCI Table A.10: percent of noise features detected, {count} repetitions\n")

    def cell(detected: int, figure: int | None) -> str:
        ours = f"{100 * detected / count:.0f}"
        if figure is None:
            return ours
        pvalue = fisher_exact([[detected, count - detected], [figure, 100 - figure]]).pvalue
        return f"**{ours} / {figure}**" if pvalue < LEVEL else f"{ours} / {figure}"

    def row(place: int, name: str, n: int, figures: tuple) -> list:
        scores = hd.cosci_scores(NOISE_LAWS[name](stream(10, place, n), (count, n)).T)
        pairs = zip_longest(published.NOISE_THRESHOLDS, figures, fillvalue=0)
        return [name, n, *(cell((scores >= above(cut)).sum(), figure) for cut, figure in pairs)]

    print_table(
        ["Noise", "n", *map(str, published.NOISE_THRESHOLDS)],
        (
            row(place, name, n, figures)
            for place, (name, rows) in enumerate(published.NOISE.items())
            for n, figures in zip(published.NOISE_SIZES, rows, strict=True)
        ),
    )
