"""False discovery rate and power of the markers at q <= 0.05: python -m bench.markers [RUNS].

Each cell is "false discovery rate / power". Ours and the naive Wilcoxon test get the same labels,
made from the data; the two oracles get the true ones. The first table takes its labels from
k-means, with no test before it, and the second from `discover`. The third gives their cost.
"""

import sys
import warnings
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.cluster.vq import kmeans2
from scipy.sparse.linalg import svds

import hdclust_gpu as hd
from bench.accuracy import load
from bench.common import best_times, print_table
from hdclust_gpu.backend import open_engine
from hdclust_gpu.pipeline.data import MethodResult, as_data
from hdclust_gpu.pipeline.markers import find_markers
from hdclust_gpu.pipeline.preprocess import prepare
from hdclust_gpu.pipeline.settings import Settings

BATCHED = "starmap", "worm_embryo", "pbmc_3_chemistries", "villani", "kolodziejczyk", "stem_cells"
N_STRONG, N_WEAK = 15, 25


class Case(NamedTuple):
    """Each group has strong markers, which set it apart, and weak ones, which measure power.

    `shift` is that of a strong marker, and `factors` the size of the loadings on three factors
    that all features share. For counts, both are on the log scale.
    """

    name: str
    counts: bool
    sizes: tuple[int, ...]
    shift: float
    factors: float = 0.0
    n_features: int = 600


CASES = [
    Case("Gaussian, clear", False, (100, 100, 100), 2.0),
    Case("Gaussian, clear, 60 samples", False, (30, 30), 2.0),
    Case("Gaussian, clear, one rare", False, (400, 170, 30), 2.0),
    Case("Gaussian, clear, factors", False, (100, 100, 100), 2.5, 0.3),
    Case("Gaussian, touching, factors", False, (500, 500), 1.0, 0.2),
    Case("Gaussian, overlapping, factors", False, (500, 500), 0.6, 0.2),
    Case("Gaussian, one population", False, (300,), 0.0),
    Case("Gaussian, one population, factors", False, (300,), 0.0, 0.3),
    Case("Counts, clear", True, (150, 150, 150), 2.0),
    Case("Counts, clear, one rare", True, (400, 170, 30), 2.0),
    Case("Counts, clear, factors", True, (150, 150, 150), 2.0, 0.2),
    Case("Counts, overlapping, factors", True, (500, 500), 0.6, 0.1),
    Case("Counts, one population", True, (300,), 0.0),
    Case("Counts, one population, factors", True, (300,), 0.0, 0.2),
]


def simulate(case: Case, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the values, the true groups, and each feature's true shift."""
    rng, shape = np.random.default_rng(seed), (sum(case.sizes), case.n_features)
    groups = np.repeat(np.arange(len(case.sizes)), case.sizes)
    shifts = np.zeros((len(case.sizes), case.n_features))
    for group, size in enumerate(case.sizes if case.shift else ()):
        start, weak = group * (N_STRONG + N_WEAK), 3.3 / np.sqrt(size * (1 - size / shape[0]))
        shifts[group, start : start + N_STRONG + N_WEAK] = min(weak, case.shift)
        shifts[group, start : start + N_STRONG] = case.shift
    loadings = case.factors * rng.normal(size=(3, case.n_features))
    signal = shifts[groups] + rng.normal(size=(shape[0], 3)) @ loadings
    if not case.counts:
        return signal + rng.normal(size=shape), groups, shifts.max(axis=0)
    levels = rng.lognormal(np.where(shifts.any(axis=0), 0.5, -0.5), 1.0)
    means = rng.lognormal(0, 0.3, (shape[0], 1)) * levels * np.exp(signal)
    return rng.negative_binomial(3, 3 / (3 + means)), groups, shifts.max(axis=0)


def wilcoxon(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each group against the rest, joined by Simes' rule, as q-values."""
    ranks, members = stats.zscore(stats.rankdata(values, axis=0)), np.eye(labels.max() + 1)[labels]
    if not labels.any():
        return np.ones(values.shape[1])
    z = ranks.T @ stats.zscore(members) / np.sqrt(len(labels))
    pvalues = np.sort(2 * stats.norm.sf(np.abs(z)), axis=1)
    return stats.false_discovery_control((pvalues / np.linspace(0, 1, z.shape[1] + 1)[1:]).min(1))


def anova(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    if not labels.any():
        return np.ones(values.shape[1])
    parts = [values[labels == label] for label in range(labels.max() + 1)]
    return stats.false_discovery_control(stats.f_oneway(*parts).pvalue)


def k_means(values: np.ndarray, groups: np.ndarray, strong: np.ndarray) -> np.ndarray:
    """Cluster on the strong markers from the true means; cut one population in three."""
    if not groups.any():
        left, singular, _ = svds(values - values.mean(axis=0), 5, rng=0)
        return kmeans2(left * singular, 3, minit="++", rng=0)[1]
    start = np.array([values[groups == group].mean(axis=0) for group in range(groups.max() + 1)])
    return kmeans2(values[:, strong], start[:, strong], 3, minit="matrix")[1]


def rates(case: Case, n_runs: int, *, whole: bool = False) -> dict[str, np.ndarray]:
    """Return, for each test, the share of false discoveries and the power in each run."""
    engine, found = open_engine("cpu", 1, False), {}
    for seed in range(n_runs):
        X, groups, shifts = simulate(case, seed)
        data = prepare(as_data(X), Settings(seed), engine)
        values, shifts = engine.dense(data.matrix, "Ranking"), shifts[data.kept]
        if whole:
            result = hd.discover(X, random_state=seed, n_jobs=1)
            labels, ours = result.subclusters, result.features["qvalue"].to_numpy()[data.kept]
        else:
            labels = k_means(values, groups, shifts == case.shift)
            ours = find_markers(data, MethodResult(labels), engine).qvalues
        tests = {"Ours": ours, "Naive Wilcoxon": wilcoxon(values, labels)}
        tests |= {"Oracle Wilcoxon": wilcoxon(values, groups), "Oracle F": anova(values, groups)}
        for name, qvalues in tests.items():
            chosen, real = qvalues <= 0.05, shifts > 0
            false, true = (chosen & ~real).sum(), (chosen & real).sum()
            found.setdefault(name, []).append(
                (false / max(1, false + true), true / max(1, real.sum()))
            )
    return {name: np.array(runs) for name, runs in found.items()}


def rows(n_runs: int, whole: bool) -> Iterator[list[str]]:
    for case in CASES:
        found = rates(case, n_runs, whole=whole)
        means = [runs.mean(axis=0) for runs in found.values()]
        best = max(power for _, power in means[2:])
        error = found["Ours"][:, 0].std() / np.sqrt(n_runs)
        cells = [f"{rate:.3f} / {power:.2f}" for rate, power in means]
        yield [case.name, *cells, f"{error:.3f}", f"{means[0][1] / best:.2f}" if best else ""]


def cost(name: str) -> list[str]:
    """Time a whole run that adjusts, against a plain one less its markers."""
    X, batches = (found := load(name)).X, found.batch
    run, engine = partial(hd.discover, X, random_state=0, n_jobs=1), open_engine("cpu", 1, False)
    result, data = run(), prepare(as_data(X), Settings(0), engine)
    markers = partial(find_markers, data, MethodResult(result.labels, result.subclusters), engine)
    times = best_times(run, markers, partial(run, adjust_for=batches), repeats=2)
    return [name, *(f"{each:.2f}" for each in (*times, times[2] / (times[0] - times[1])))]


if __name__ == "__main__":
    warnings.simplefilter("ignore", hd.HdclustWarning)
    header = ["Data", "Ours", "Naive Wilcoxon", "Oracle Wilcoxon", "Oracle F"]
    header += ["Standard error of our rate", "Our power / best oracle's"]
    for whole in (False, True):
        print_table(header, rows(int(sys.argv[1]) if sys.argv[1:] else 50, whole))
    header = ["Data", "Run (s)", "Its markers (s)", "Adjusted run (s)", "Adjusted / bare run"]
    print_table(header, map(cost, BATCHED))
