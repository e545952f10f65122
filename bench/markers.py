"""False discovery rate and power of the markers at q <= 0.05.

    python -m bench.markers [RUNS [TABLE ...]]

A cell is "false discovery rate / power" of `features["qvalue"]`. A figure in brackets is the rate
in the smallest group's rows of the marker table. Without a name, all tables are printed:

alike     groups of one spread, beside Wilcoxon's test on the same labels and oracles on the true
unequal   groups that differ in spread, size or depth, with true labels and those of k-means
aside     the same for designs drawn at random, which had no part in shaping the test
cut       one population, cut by k-means or by `discover` with K = 3
discover  the designs of "alike" and "unequal", with the subclusters that `discover` finds
real      markers of published classes; needs HDCLUST_SHARED
cost      the markers' share of a run; needs HDCLUST_SHARED
"""

import sys
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats
from scipy.cluster.vq import kmeans2
from scipy.sparse.linalg import svds

import hdclust_gpu as hd
from bench.common import best_times, print_table
from bench.labelled import load
from bench.marker_designs import ALIKE, ONE_POPULATION, UNEQUAL, Case, drawn, simulate
from hdclust_gpu.backend import open_engine
from hdclust_gpu.findings import Comparisons, Split
from hdclust_gpu.pipeline.data import MethodResult, as_data
from hdclust_gpu.pipeline.markers import FDR, find_markers
from hdclust_gpu.pipeline.preprocess import prepare
from hdclust_gpu.pipeline.settings import Settings

BATCHED = "starmap", "worm_embryo", "pbmc_3_chemistries", "villani", "kolodziejczyk", "stem_cells"
CLASSIFIED = "leukemia", "colon", "srbct", "brain", "laiho_2007", "pbmc3k", "baron_human"
N_ASIDE = 24
ENGINE = open_engine("cpu", 1, False)
TRUE, PROVEN, K_MEANS, FOUND, FORCED = "True", "True, proven", "k-means", "discover", "discover, K"
PASSED = Split(-1, (0,), (1,), (1, 1), "significant", "Known to be real")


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


def k_means(
    values: np.ndarray, groups: np.ndarray, strong: np.ndarray, batches: np.ndarray | None
) -> np.ndarray:
    """Cluster on the strong markers from the true means; cut one population in three."""
    if not groups.any():
        left, singular, _ = svds(values - values.mean(axis=0), 5, rng=0)
        return kmeans2(left * singular, 3, minit="++", rng=0)[1]
    values = values[:, strong]
    if batches is not None:
        values = values - means_by(values, batches)[batches]
    labels = kmeans2(values, means_by(values, groups), 3, minit="matrix")[1]
    return np.unique(labels, return_inverse=True)[1]


def means_by(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return np.array([values[codes == code].mean(axis=0) for code in range(codes.max() + 1)])


def outcome(qvalues: np.ndarray, real: np.ndarray) -> tuple[float, float]:
    """Return the share of the discoveries that are false, and of the markers that are found."""
    chosen = qvalues <= FDR
    return (chosen & ~real).sum() / max(1, chosen.sum()), chosen[real].sum() / max(1, real.sum())


def of_smallest_group(comparisons: Comparisons, labels: np.ndarray, real: np.ndarray) -> float:
    """Return the false share of the smallest group's list. The finest groups' rows come last."""
    if not len(comparisons.groups):
        return 0.0
    sizes = np.bincount(labels)
    return outcome(comparisons.qvalues[sizes.argmin() - len(sizes)], real)[0]


def rates(case: Case, n_runs: int, source: str, *, peers: bool = False) -> dict[str, np.ndarray]:
    """Return each test's `outcome` in each run, on the labels from `source`.

    Ours has a third column, `of_smallest_group`.
    """
    found: dict[str, list] = {}
    for seed in range(n_runs):
        X, groups, batches, shifts = simulate(case, seed)
        settings = Settings(seed, transform="log-counts" if case.counts else "none")
        data = replace(prepare(as_data(X), settings, ENGINE), batches=batches)
        values, shifts = ENGINE.dense(data.matrix, "Ranking"), shifts[data.kept]
        if source in (FOUND, FORCED):
            more = {"transform": settings.transform, "adjust_for": batches, "random_state": seed}
            result = hd.discover(X, 3 if source == FORCED else None, n_jobs=1, **more)
            labels, comparisons = result.subclusters, result.comparisons
            ours = result.features["qvalue"].to_numpy()[data.kept]
        else:
            labels, splits = groups, ()
            if source == K_MEANS:
                labels = k_means(values, groups, shifts == case.shift, batches)
            elif source == PROVEN:
                splits = (PASSED,)
            markers = find_markers(data, MethodResult(labels, splits=splits), ENGINE)
            ours, comparisons = markers.qvalues, markers.comparisons
        real = shifts > 0
        tests = {"Ours": (*outcome(ours, real), of_smallest_group(comparisons, labels, real))}
        if peers:
            tests["Wilcoxon"] = outcome(wilcoxon(values, labels), real)
            tests["Wilcoxon, true groups"] = outcome(wilcoxon(values, groups), real)
            tests["F test, true groups"] = outcome(anova(values, groups), real)
        for name, figures in tests.items():
            found.setdefault(name, []).append(figures)
    return {name: np.array(runs) for name, runs in found.items()}


def cell(runs: np.ndarray) -> str:
    rate, power, *of_table = runs.mean(axis=0)
    return f"{rate:.3f}{''.join(f' ({each:.3f})' for each in of_table)} / {power:.2f}"


def print_rates(cases: Sequence[Case], sources: Sequence[str], n_runs: int, peers=False) -> None:
    """Print a column for each source of labels, and the other tests on the first."""

    def rows() -> Iterator[list[str]]:
        for case in cases:
            first = rates(case, n_runs, sources[0], peers=peers)
            ours = [first.pop("Ours"), *(rates(case, n_runs, s)["Ours"] for s in sources[1:])]
            error = max(runs[:, 0].std() for runs in ours) / np.sqrt(n_runs)
            yield [case.name, *map(cell, [*ours, *first.values()]), f"{error:.3f}"]

    others = ["Wilcoxon", "Wilcoxon, true groups", "F test, true groups"] if peers else []
    print_table(["Data", *sources, *others, "Standard error of our rate"], rows())


def classified(name: str) -> list[str]:
    labels = np.unique((found := load(name)).classes, return_inverse=True)[1]
    data = prepare(as_data(found.X), Settings(0), ENGINE)
    ours = find_markers(data, MethodResult(labels), ENGINE).qvalues
    theirs = wilcoxon(ENGINE.dense(data.matrix, "Ranking"), labels)
    return [name, str(len(labels)), *(str((each <= FDR).sum()) for each in (ours, theirs))]


def cost(name: str) -> list[str]:
    """Time a whole run that adjusts, against a plain one less its markers."""
    X, batches = (found := load(name)).X, found.batch
    run = partial(hd.discover, X, random_state=0, n_jobs=1)
    result, data = run(), prepare(as_data(X), Settings(0), ENGINE)
    markers = partial(find_markers, data, MethodResult(result.labels, result.subclusters), ENGINE)
    times = best_times(run, markers, partial(run, adjust_for=batches), repeats=2)
    return [name, *(f"{each:.2f}" for each in (*times, times[2] / (times[0] - times[1])))]


def print_real() -> None:
    print_table(["Data", "Samples", "Our markers", "Wilcoxon's"], map(classified, CLASSIFIED))


def print_cost() -> None:
    header = ["Data", "Run (s)", "Its markers (s)", "Adjusted run (s)", "Adjusted / bare run"]
    print_table(header, map(cost, BATCHED))


def main() -> None:
    n_runs, *names = sys.argv[1:] or ["30"]
    show, given = partial(print_rates, n_runs=int(n_runs)), (K_MEANS, TRUE, PROVEN)
    tables = {
        "alike": partial(show, ALIKE, [K_MEANS], peers=True),
        "unequal": partial(show, UNEQUAL, given),
        "aside": partial(show, [drawn(number) for number in range(N_ASIDE)], given),
        "cut": partial(show, ONE_POPULATION, [K_MEANS, FORCED], peers=True),
        "discover": partial(show, ALIKE + UNEQUAL, [FOUND]),
        "real": print_real,
        "cost": print_cost,
    }
    warnings.simplefilter("ignore", hd.HdclustWarning)
    for name in names or tables:
        tables[name]()


if __name__ == "__main__":
    main()
