"""How often `discover` raises a false alarm, and how well it finds planted and real groups.

Run `python -m bench.discover [level|narrow|flat|valley|planted|real]`; with no part, all of them.
"""

import sys
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score, silhouette_score

import hdclust_gpu as hd
from bench.common import microarray, print_table, single_cell
from hdclust_gpu.clustering.hierarchy.search import N_CRITERIA, cut_prices, judge
from hdclust_gpu.clustering.hierarchy.valley import valley_pvalue
from hdclust_gpu.datasets.noise import NOISE_KINDS, make_noise
from hdclust_gpu.datasets.planted import make_planted

N_NULL_SETS = 200
WIDE_SHAPES = ((30, 1000), (100, 500), (100, 2000), (3000, 300))
NARROW_SHAPES = ((30, 2), (100, 1), (100, 20), (300, 5), (3000, 1), (3000, 20))
MICROARRAYS = ("lymphoma", "srbct", "brain", "leukemia", "colon")
SINGLE_CELLS = ("sc_celseq2", "sc_celseq2_5cl_p1")
#: Sizes, features, markers per group, shift, noise.
DESIGNS = (
    ((50, 50), 2000, 5, 5.0, "gaussian"),
    ((50, 50), 2000, 20, 3.0, "gaussian"),
    ((50, 50), 2000, 100, 1.5, "gaussian"),
    ((50, 50), 20000, 5, 5.0, "gaussian"),
    ((50, 50), 20000, 20, 3.0, "gaussian"),
    ((50, 50), 20000, 100, 1.5, "gaussian"),
    ((85, 15), 2000, 20, 3.0, "gaussian"),
    ((85, 15), 2000, 20, 2.0, "gaussian"),
    ((85, 15), 2000, 20, 1.5, "gaussian"),
    ((96, 4), 2000, 30, 4.0, "gaussian"),
    ((288, 12), 2000, 20, 3.0, "gaussian"),
    ((2970, 30), 1000, 20, 2.5, "gaussian"),
    ((10, 10), 2000, 50, 2.0, "gaussian"),
    ((15, 15), 2000, 20, 3.0, "gaussian"),
    ((50, 50), 2000, 2000, 0.2, "gaussian"),
    ((50, 50), 2000, 2000, 0.15, "gaussian"),
    ((30, 20, 12), 2000, 100, 2.0, "factors"),
    ((60, 40), 2000, 30, 2.5, "t3"),
    ((15,) * 12, 500, 30, 3.0, "gaussian"),
)


def discover(X: np.ndarray, seed: int = 0) -> "hd.Result":
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hd.HdclustWarning)
        return hd.discover(X, method="rotation", random_state=seed, n_jobs=1, progress=False)


def baseline(X: np.ndarray, counts: bool) -> np.ndarray:
    """The usual recipe: 2000 variable features, 20 components, k-means, K by silhouette."""
    if counts:
        X = X[:, (X > 0).sum(axis=0) >= min(20, 0.05 * len(X))]
        totals = X.sum(axis=1, keepdims=True)
        X = np.log1p(X * (np.median(totals) / totals))
    X = X[:, np.argsort(-X.var(axis=0))[:2000]]
    points = PCA(20, random_state=0).fit_transform((X - X.mean(axis=0)) / X.std(axis=0))
    tries = [KMeans(k, n_init=10, random_state=0).fit_predict(points) for k in range(2, 11)]
    return max(tries, key=lambda labels: silhouette_score(points, labels))


def _alarms(kind: str, shape: tuple[int, int]) -> str:
    verdicts = []
    for number in range(N_NULL_SETS):
        rng = np.random.default_rng([NOISE_KINDS.index(kind), *shape, number])
        found = discover(make_noise(kind, *shape, random_state=rng), number)
        verdicts.append(found.splits["verdict"][0])
    return f"{verdicts.count('significant')} ({verdicts.count('gradient')})"


def _print_alarms(shapes: Sequence[tuple[int, int]], kinds: Sequence[str] = NOISE_KINDS) -> None:
    print(f"Of {N_NULL_SETS} data sets without clusters: split at alpha 0.05 (called a gradient)\n")
    print_table(
        ["Noise", *(f"{n} x {d}" for n, d in shapes)],
        ([kind, *(_alarms(kind, shape) for shape in shapes)] for kind in kinds),
    )


def _valley_rows() -> Iterator[list[object]]:
    rng = np.random.default_rng(0)
    for n_samples in (10, 20, 40, 100, 300, 1000):
        shape = (20_000, n_samples)
        flat = rng.random(shape)
        on_shelf = rng.random(shape) < min(0.5, 20 / n_samples)
        row: list[object] = [n_samples]
        for scores in (flat, np.where(on_shelf, 20 * flat, rng.standard_normal(shape))):
            evidence = judge(scores.repeat(N_CRITERIA, axis=0), cut_prices(n_samples))[0]
            pvalues = valley_pvalue(evidence.reshape(-1, N_CRITERIA).max(axis=1))
            row += [f"{(pvalues <= level).mean():.4f}" for level in (0.05, 0.005)]
        yield row


def valley() -> None:
    print("Share of 20,000 vectors with one mode whose valley p-value is at most the level\n")
    header = [f"{name}, {level}" for name in ("Flat", "Peak and shelf") for level in (0.05, 0.005)]
    print_table(["Samples", *header], _valley_rows())


def _planted_rows() -> Iterator[list[object]]:
    for sizes, n_features, n_markers, shift, noise in DESIGNS:
        n_sets, scores, right = (4 if n_features > 2000 else 10), [], 0
        for number in range(n_sets):
            X, classes = make_planted(
                sizes, n_features, n_markers, shift, noise=noise, random_state=1000 + number
            )
            found = discover(X / X.std(axis=0) if number % 2 else X, number)
            scores.append(adjusted_rand_score(classes, found.labels))
            right += found.n_clusters == len(sizes)
        groups = " + ".join(map(str, sizes)) if len(sizes) < 5 else f"{len(sizes)} x {sizes[0]}"
        means = [f"{np.mean(scores[start::2]):.2f}" for start in (0, 1)]
        yield [groups, n_features, f"{n_markers} by {shift:g}", noise, *means, f"{right}/{n_sets}"]


def planted() -> None:
    header = ["Groups", "Features", "Markers", "Noise", "ARI", "ARI, unit variances", "Right K"]
    print_table(header, _planted_rows())


def _real_rows() -> Iterator[list[object]]:
    means = []
    for name in SINGLE_CELLS + MICROARRAYS:
        X, classes = single_cell(name) if name in SINGLE_CELLS else microarray(name)
        runs = [discover(X, seed) for seed in range(5)]
        ours = [adjusted_rand_score(classes, found.labels) for found in runs]
        labels = baseline(X, name in SINGLE_CELLS)
        means.append([np.mean(ours), adjusted_rand_score(classes, labels)])
        yield [
            name,
            len(set(classes)),
            ", ".join(str(found.n_clusters) for found in runs),
            f"{np.mean(ours):.3f} ({min(ours):.2f} to {max(ours):.2f})",
            labels.max() + 1,
            f"{means[-1][1]:.3f}",
        ]
    mean, baseline_mean = np.mean(means, axis=0)
    yield ["Mean", "", "", f"{mean:.3f}", "", f"{baseline_mean:.3f}"]


def real() -> None:
    header = ["Data", "Classes", "K, seeds 0 to 4", "ARI", "Baseline K", "Baseline ARI"]
    print_table(header, _real_rows())


PARTS = {
    "level": lambda: _print_alarms(WIDE_SHAPES),
    "narrow": lambda: _print_alarms(NARROW_SHAPES),
    "flat": lambda: _print_alarms([(300, 300)], ["uniform", "gradient"]),
    "valley": valley,
    "planted": planted,
    "real": real,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
