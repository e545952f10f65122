"""Accuracy of SCAMP: python -m bench.scamp [steps] [clusters] [cytometry] [wide]."""

import json
import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.datasets import load_iris
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

import hdclust_gpu as hd
from bench.common import microarray, print_table, shared_data, single_cell
from hdclust_gpu.backend import as_matrix, open_engine
from hdclust_gpu.backend.kernels.dip import dip_scratch
from hdclust_gpu.clustering.scamp.cuts import three_dip, two_dip
from hdclust_gpu.clustering.scamp.estimator import fit_scamp
from hdclust_gpu.clustering.scamp.node import moment_weights, shape_of
from hdclust_gpu.clustering.scamp.taut_string import string_cuts
from hdclust_gpu.clustering.scamp.wide import narrow
from hdclust_gpu.datasets.noise import make_noise
from hdclust_gpu.datasets.planted import make_planted
from hdclust_gpu.screening.dip import null_table

SEEDS = range(3)
LINEAGE = ["CD8", "TCRyd", "TCRb", "NK1/1", "CD4", "CD19", "CD3"]


def differences(reference: dict) -> Iterator[tuple[str, float, float]]:
    """Yield (quantity, tolerance, difference) for every comparison with the R package."""
    for case in reference["small"] + reference["taut_string"]:
        test, weights = hd.dip_test(case["x"]), np.empty((3, case["n"]))
        moment_weights(case["n"], weights)
        shape = np.array(shape_of(np.array(case["x"]), weights))
        yield "Dip", 1e-12, test.statistic - case["dip"]
        yield "Dip p-value", 0.02, test.pvalue - case["p_diptest"]
        yield "Trimmed L-moments, relative", 1e-9, np.abs(shape / case["tl_abs"] - 1).max()
    for case in reference["small"]:
        x, n = np.array(case["x"]), case["n"]
        for k, dip in ((2, two_dip), (3, three_dip)):
            if case.get(f"dip{k}_min4"):
                found = dip(x, *dip_scratch(n)) / np.sqrt(n)
                yield "2-dip and 3-dip", 1e-12, found - case[f"dip{k}_min4"]
                if n >= 25:
                    yield "2-dip and 3-dip", 1e-12, min(found, 1) - case[f"dip{k}_peer"]
                    pvalue = null_table(f"dip{k}").pvalue(found, n)
                    yield f"{k}-dip p-value, n from 25", 0.05, pvalue - case[f"p{k}_peer"]
        for k, cuts in case["kmedians_cuts"].items():
            yield "k-medians cuts", 0, np.abs(hd.cut_points(x, n_groups=int(k)) - cuts).max()
    nulls = reference["null_quantiles"]
    for name in ("dip2", "dip3"):
        for n, quantiles in nulls[name].items():
            for level, quantile in zip(nulls["probabilities"], quantiles, strict=True):
                row = ("at 0.99", 0.01) if level == 0.99 else ("up to 0.95", 0.006)
                found = null_table(name).critical(1 - level, float(n))
                yield f"Null quantiles of the 2-dip and 3-dip, {row[0]}", row[1], found - quantile
    for case in reference["taut_string"]:
        x = np.array(case["x"])
        ranks = np.searchsorted(x, hd.cut_points(x, method="string"))
        for field, kind, tolerance in (("cuts_global_only", "off", 0.005), ("cuts", "on", 0.01)):
            theirs = np.searchsorted(x, case[field])
            gap = np.abs(ranks - theirs).max() / len(x) if len(ranks) == len(theirs) else np.inf
            yield f"String cuts, share of ranks; its local squeezing {kind}", tolerance, gap
        fallback = string_cuts(x, np.empty(100, np.int64), False) == 0
        yield "Whether the string has an antimode", 0, fallback != case["fallback"]


def steps() -> None:
    reference = json.loads((shared_data().parent / "reference" / "scamp.json").read_text())
    gaps: dict[tuple[str, float], list[float]] = {}
    for quantity, tolerance, difference in differences(reference):
        gaps.setdefault((quantity, tolerance), []).append(abs(float(difference)))
    print_table(
        ["Quantity", "Comparisons", "Largest difference", "Tolerance"],
        (
            [name, len(found), f"{max(found):.2g}", f"{most:g}"]
            for (name, most), found in gaps.items()
        ),
    )


def span(values: list, digits: int = 3) -> str:
    return " to ".join(dict.fromkeys(f"{value:.{digits}f}" for value in (min(values), max(values))))


def summary(classes: np.ndarray, runs: list[np.ndarray], known: object = slice(None)) -> list[str]:
    """The range over runs of the adjusted Rand index and of the number of clusters."""
    scores = [adjusted_rand_score(classes[known], labels[known]) for labels in runs]
    return [span(scores), span([labels.max() + 1 for labels in runs], 0)]


def scamp(X: object, **options: object) -> list[np.ndarray]:
    return [hd.SCAMP(random_state=seed, **options).fit_predict(X) for seed in SEEDS]


def cluster_rows() -> Iterator[list]:
    X, species = load_iris(return_X_y=True)
    yield ["Iris", 100, *summary(species, scamp(X, n_iter=100)), 0.886, 0.85]
    olive = pd.read_csv(shared_data() / "mixtures" / "olive.csv")
    runs = scamp(olive.iloc[:, 2:], alpha=0.3, n_iter=200)
    yield ["Olive oil, `alpha=0.3`", 200, *summary(olive["area"].to_numpy(), runs), 0.746, 0.72]
    dlbcl = pd.read_csv(shared_data() / "cytometry" / "dlbcl.csv")
    gates = dlbcl.pop("label").to_numpy()
    yield ["DLBCL, gated cells", 5, *summary(gates, scamp(dlbcl, n_iter=5), gates > 0), 0.985, 0.97]
    for title, name, n_iter, package, target in (
        ("Gaussian mixture, 3,000 x 20", "3000x20_gauss", 1, 0.927, 0.87),
        ("The same", "3000x20_gauss", 10, "", 0.97),
        ("Gaussian mixture, 30,000 x 20", "30000x20_gauss", 1, 0.874, 0.85),
        ("Transformed t mixture, 3,000 x 40", "3000x40_t_transformed", 1, 0.673, 0.5),
    ):
        data = np.load(shared_data() / "mixtures" / f"mix_{name}.npz")
        yield [title, n_iter, *summary(data["y"], scamp(data["X"], n_iter=n_iter)), package, target]


def clusters() -> None:
    print_table(
        ["Data", "Iterations", "ARI", "Clusters", "R package's ARI", "Target"], cluster_rows()
    )


def cytometry_rows() -> Iterator[list]:
    folder = shared_data() / "cytometry"
    data = hd.read_matrix(folder / "flowsom.fcs")
    frame = pd.DataFrame(data.X, columns=data.feature_annotations["symbol"].tolist())
    gates = pd.read_csv(folder / "flowsom_gates.csv", header=None)[0].to_numpy()
    gated = gates != "Unlabeled"
    k = len(set(gates[gated]))
    for title, X in (("7 lineage markers", frame[LINEAGE]), ("All 11", frame.iloc[:, 7:])):
        Z = scale(X)
        for method, runs in (
            ("SCAMP", scamp(X)),
            (
                f"k-means, K = {k}",
                [KMeans(k, n_init=10, random_state=s).fit_predict(Z) for s in SEEDS],
            ),
            ("HDBSCAN", [HDBSCAN(min_cluster_size=25, copy=True).fit_predict(Z)]),
        ):
            score, count = summary(gates, runs, gated)
            yield [title, method, score, summary(gates, runs)[0], count]


def cytometry() -> None:
    print_table(
        ["Channels", "Method", "ARI, gated cells", "ARI, all cells", "Clusters"], cytometry_rows()
    )


def logged(counts: np.ndarray) -> np.ndarray:
    counts = counts[:, np.count_nonzero(counts, axis=0) >= min(20, 0.05 * len(counts))]
    totals = counts.sum(axis=1, keepdims=True)
    return np.log1p(counts / totals * np.median(totals))


def wide_sets() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for title, n_markers, shift in (("6 markers, 6", 3, 6.0), ("80 markers, 2", 40, 2.0)):
        planted = make_planted((100, 100, 100), 2000, n_markers, shift, random_state=0)
        yield f"300 x 2,000, {title} deviations apart", *planted
    for name in ("sc_celseq2", "sc_celseq2_5cl_p1"):
        counts, lines = single_cell(name)
        yield name, logged(counts), lines
    for name in ("lymphoma", "leukemia", "srbct", "brain", "colon"):
        yield name, *microarray(name)
    yield "Gaussian noise", make_noise("gaussian", 300, 2000, random_state=0), np.zeros(300)
    yield "Count noise", logged(make_noise("counts", 300, 2000, random_state=0)), np.zeros(300)


def wide_rows() -> Iterator[list]:
    engine = open_engine()
    for title, X, classes in wide_sets():
        kept = narrow(as_matrix(X), engine, [f"x{j}" for j in range(X.shape[1])], 0)
        runs = [fit_scamp(kept.matrix, engine, kept.options, seed).labels for seed in SEEDS]
        kind = "component" if "component" in kept.step else "feature"
        kind += "s" * (len(kept.names) > 1)
        yield [title, len(set(classes)), f"{len(kept.names)} {kind}", *summary(classes, runs)]


def wide() -> None:
    print_table(["Data", "Classes", "Columns", "ARI", "Clusters"], wide_rows())


if __name__ == "__main__":
    warnings.simplefilter("ignore", hd.HdclustWarning)
    parts = {part.__name__: part for part in (steps, clusters, cytometry, wide)}
    for name in sys.argv[1:] or parts:
        parts[name]()
