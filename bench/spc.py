"""Accuracy of SPC and ISSPC: `python -m bench.spc [STUDY ...]`, by default every study."""

import math
import sys
import tracemalloc
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from bench.common import print_table, shared_data
from hdclust_gpu.clustering.spc import ISSPC, SPC
from hdclust_gpu.datasets import ari_c, ari_n, make_noisy_clusters
from hdclust_gpu.errors import HdclustWarning

DESIGNS = "spherical", "correlated", "close"
Data = tuple[np.ndarray, np.ndarray]
Runs = list[tuple[np.ndarray, np.ndarray]]


def fit_all(data_sets: Iterable[Data], **options: Any) -> Runs:
    """Return the truth and ISSPC's labels for each data set, with a seed for each."""
    return [
        (truth, ISSPC(random_state=seed, n_jobs=1, **options).fit_predict(X))
        for seed, (X, truth) in enumerate(data_sets)
    ]


def mean_clusters(runs: Runs) -> str:
    return f"{np.mean([labels.max() + 1 for _, labels in runs]):.1f}"


def paper_scores(runs: Runs) -> str:
    scores = np.mean([[ari_c(*run), ari_n(*run)] for run in runs], axis=0)
    return f"{scores[0]:.3f} / {scores[1]:.2f} / {mean_clusters(runs)}"


def plain_scores(runs: Runs) -> str:
    score = np.mean([adjusted_rand_score(*run) for run in runs])
    noise = np.mean([np.mean(labels < 0) for _, labels in runs])
    return f"{score:.2f} / {mean_clusters(runs)} / {noise:.0%}"


def simulated(n_samples: int, count: int, **options: Any) -> list[Data]:
    return [make_noisy_clusters(n_samples, random_state=seed, **options) for seed in range(count)]


def designs() -> None:
    """Mean ARI_c / ARI_n / clusters on 10 data sets of 10,000 samples and 5 of 100,000."""

    def row(design: str, noise: float) -> Iterator[object]:
        yield from (design, noise)
        for n_samples, count in (10**4, 10), (10**5, 5):
            data_sets = simulated(n_samples, count, noise=noise, design=design)
            size = 1000 if (n_samples, noise) == (10**4, 0.9) else None
            yield paper_scores(fit_all(data_sets, refine=False, subsample_size=size))
            yield paper_scores(fit_all(data_sets))

    versions = [f"{n:,}, {name}" for n in (10**4, 10**5) for name in ("refine=False", "default")]
    cells = product(DESIGNS, (0.1, 0.5, 0.9))
    print_table(["Design", "Noise", *versions], (list(row(*cell)) for cell in cells))


def options() -> None:
    """Mean ARI_c / ARI_n / clusters on 10 correlated data sets of 10,000 samples."""
    choices = {"covariance": "full"}, {"refine": False, "trim": 0.1}
    print_table(
        ["Noise", *map(str, choices)],
        (
            [noise] + [paper_scores(fit_all(data_sets, **choice)) for choice in choices]
            for noise in (0.1, 0.5)
            for data_sets in [simulated(10**4, 10, noise=noise, design="correlated")]
        ),
    )


def whole() -> None:
    """SPC's mean ARI / clusters / share of noise on 5 data sets of 1,000 samples."""

    def cell(design: str, noise: float) -> str:
        data_sets = simulated(1000, 5, noise=noise, design=design)
        return plain_scores([(truth, SPC().fit_predict(X)) for X, truth in data_sets])

    shares = 0, 0.5, 0.8
    rows = ([design] + [cell(design, noise) for noise in shares] for design in DESIGNS)
    print_table(["Design", *(f"Noise {noise}" for noise in shares)], rows)


def noise() -> None:
    """Runs with any cluster in independent noise, over 5, 10, 20 and 50 features."""

    def cell(estimator: Callable[..., Any], law: str, n_samples: int, count: int) -> str:
        found = []
        for n_features, seed in product((5, 10, 20, 50), range(count)):
            X = getattr(np.random.default_rng(seed), law)(size=(n_samples, n_features))
            found.append(estimator(random_state=seed, n_jobs=1).fit(X).n_clusters_ > 0)
        return f"{sum(found)} of {len(found)}"

    laws = "uniform", "normal", "exponential"
    sizes = [(150, 10), (1000, 10), (10**4, 10), (10**5, 3)]
    cases = [("ISSPC", ISSPC, *size) for size in sizes]
    cases += [("ISSPC, refine=False", partial(ISSPC, refine=False), *size) for size in sizes[2:]]
    cases += [("SPC", SPC, 1000, 3)]
    print_table(
        ["Method", "Samples", *laws],
        (
            [name, f"{n_samples:,}"] + [cell(estimator, law, n_samples, count) for law in laws]
            for name, estimator, n_samples, count in cases
        ),
    )


def _two_groups(
    seed: int, n_features: int, informative: int, share: float, noise: float = 0, law: str = ""
) -> Data:
    rng = np.random.default_rng(seed)
    shape = 10_000, n_features
    X = rng.standard_t(4, shape) if law == "t" else rng.normal(size=shape)
    if law == "correlated":
        X = math.sqrt(0.6) * X + math.sqrt(0.4) * rng.normal(size=(len(X), 1))
    truth = (rng.random(len(X)) > share).astype(int)
    X[truth == 1, :informative] += 8 / math.sqrt(informative) * (-1) ** np.arange(informative)
    truth[rng.random(len(X)) < noise] = -1
    X[truth < 0] = rng.uniform(-8, 8, X[truth < 0].shape)
    return X, truth


def dominant() -> None:
    """Mean ARI / clusters / share of noise on 5 data sets of two groups 8 units apart."""
    cases = [(2, 2, 0.8), (3, 3, 0.98), (20, 3, 0.9), (20, 10, 0.99), (50, 10, 0.95)]
    cases = [(*case, 0, "normal") for case in cases]
    cases += [(5, 3, 0.9, 0.1, "normal"), (5, 3, 0.9, 0, "correlated"), (5, 3, 0.9, 0, "t")]
    print_table(
        ["Features", "That differ", "Larger group", "Noise", "Law", "refine=False", "Default"],
        (
            [*case] + [plain_scores(fit_all(data_sets, refine=flag)) for flag in (False, True)]
            for case in cases
            for data_sets in [[_two_groups(seed, *case) for seed in range(5)]]
        ),
    )


def _real_files() -> Iterator[tuple[str, np.ndarray, np.ndarray, bool]]:
    """Yield each file's name, values and classes, and whether to standardise it."""
    from flowio import FlowData

    folder = shared_data()
    for name, standardize in ("mix_30000x20_gauss", False), ("mix_3000x40_t_transformed", True):
        with np.load(folder / "mixtures" / f"{name}.npz") as arrays:
            yield name, arrays["X"], arrays["y"], standardize
    olive = pd.read_csv(folder / "mixtures" / "olive.csv")
    yield "olive", olive.iloc[:, 2:].to_numpy(), pd.factorize(olive["area"])[0], True
    events = np.reshape(FlowData(str(folder / "cytometry" / "flowsom.fcs")).events, (-1, 18))
    gates = pd.read_csv(folder / "cytometry" / "flowsom_gates.csv", header=None)[0]
    yield "flowsom", events[:, 7:], pd.factorize(gates)[0], False
    cells = pd.read_csv(folder / "cytometry" / "dlbcl.csv")
    yield "dlbcl", cells.iloc[:, :3].to_numpy(), cells["label"].to_numpy() - 1, False


def files() -> None:
    """Mean ARI / clusters / share of noise over 10 seeds."""

    def row(name: str, X: np.ndarray, truth: np.ndarray, standardize: bool) -> list[object]:
        run = partial(fit_all, [(X, truth)] * 10, standardize=standardize)
        size = math.ceil(5 * math.sqrt(len(X))) if len(X) < 10**4 else None
        gated = truth >= 0  # Ungated cells are clustered, but not scored.
        return [name, len(set(truth[gated]))] + [
            plain_scores([(truth[gated], labels[gated]) for _, labels in runs])
            for runs in (run(refine=False, subsample_size=size), run())
        ]

    print_table(
        ["File", "Classes", "refine=False", "Default"], (row(*case) for case in _real_files())
    )


def memory() -> None:
    """Peak of traced memory beyond the data, at 1,000,000 x 20."""

    def row(noise: float, refine: bool) -> list[object]:
        X, truth = make_noisy_clusters(10**6, noise=noise, random_state=0)
        fit_all([(X[:10_000], truth)], refine=refine)  # Compiling is not counted.
        tracemalloc.start()
        runs = fit_all([(X, truth)], refine=refine)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return [noise, refine, round(peak / len(X)), paper_scores(runs)]

    cases = (0.5, False), (0.1, True), (0.5, True), (0.9, True)
    print_table(["Noise", "refine", "Bytes per sample", "Scores"], (row(*case) for case in cases))


if __name__ == "__main__":
    warnings.simplefilter("ignore", HdclustWarning)
    for study in designs, options, whole, noise, dominant, files, memory:
        if study.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(f"{study.__doc__}\n")
            study()
