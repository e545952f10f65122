"""The default method on the labelled benchmark, beside its peers.

Run `python -m bench.accuracy [peers|batches|audit|constants]`; with no part, the first three.
`--seeds N` and `--sets NAME,...` narrow it. The peers need scanpy, igraph and harmonypy.
"""

import argparse
import importlib
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from unittest import mock

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, silhouette_score
from threadpoolctl import threadpool_limits

import hdclust_gpu as hd
from bench.common import print_table, shared_data

FAMILIES = ("single-cell", "bulk", "cytometry", "other")
ONE_POPULATION = "zheng_b_cells"
CELL_LINES = ("sc_celseq2", "sc_celseq2_5cl_p1")
#: What shapes the default answer, by module of `clustering.hierarchy`.
CONSTANTS = {
    "views": ("_MAX_RANK", "_N_MOST_VARIABLE"),
    "trial": ("_FACTOR",),
    "contact": ("_VALLEY", "_CONNECTED", "_THIN", "_PARTED", "_DEEP", "_PLAIN"),
    "graph": ("RESOLUTIONS", "_NEIGHBOURS"),
    "subclusters": ("_PIECE", "_STABLE", "_SEPARATED", "NEAR", "_LEAST_SHARE"),
}


@dataclass(frozen=True)
class Labelled:
    name: str
    family: str
    X: np.ndarray | sparse.csr_matrix
    classes: np.ndarray
    batch: np.ndarray | None

    @property
    def n_classes(self) -> int:
        return len(set(self.classes))

    def score(self, labels: np.ndarray) -> float:
        return adjusted_rand_score(self.classes, labels)


def load(name: str, family: str = "") -> Labelled:
    stored = np.load(shared_data() / "benchmark" / f"{name}.npz")
    if "X" in stored:
        X = stored["X"]
    else:
        arrays = stored["data"], stored["indices"], stored["indptr"]
        X = sparse.csr_matrix(arrays, tuple(stored["shape"]))
    return Labelled(name, family, X.astype(np.float32), stored["labels"], stored.get("batch"))


def benchmark(names: list[str]) -> Iterator[Labelled]:
    listed = pd.read_csv(shared_data() / "benchmark" / "peers.csv")
    for name, family in listed[["name", "family"]].drop_duplicates().to_numpy():
        if not names or name in names:
            yield load(name, family)


def discover(X: object, seed: int, n_clusters: int | None = None, **more: object) -> "hd.Result":
    return hd.discover(X, n_clusters, random_state=seed, n_jobs=1, progress=False, **more)


def components(X: np.ndarray | sparse.csr_matrix, transform: str) -> object:
    """Scanpy's tutorial up to 50 components, after the transform that `discover` chose."""
    import scanpy as sc

    cells = sc.AnnData(X.copy())
    if transform == "log-counts":
        sc.pp.filter_genes(cells, min_cells=3)
        sc.pp.normalize_total(cells)
    if transform != "none":
        sc.pp.log1p(cells)
    if cells.n_vars > 2000 and transform == "log-counts":
        sc.pp.highly_variable_genes(cells, n_top_genes=2000, subset=True)
    elif cells.n_vars > 2000:
        values = cells.X.toarray() if sparse.issparse(cells.X) else cells.X
        cells = cells[:, np.argsort(-values.var(axis=0))[:2000]].copy()
    if cells.n_vars > 50:
        sc.pp.pca(cells, n_comps=min(50, cells.n_obs - 1))
    else:
        cells.obsm["X_pca"] = cells.X
    return cells


def leiden(cells: object, resolution: float, seed: int) -> np.ndarray:
    """Leiden on 15 exact neighbours, which are found quicker than approximate ones here."""
    import scanpy as sc

    if "neighbors" not in cells.uns:
        sc.pp.neighbors(cells, 15, use_rep="X_pca", transformer="sklearn")
    sc.tl.leiden(cells, resolution, flavor="igraph", n_iterations=2, random_state=seed)
    return cells.obs["leiden"].astype(int).to_numpy()


def _timed(call: Callable[[], object]) -> tuple[object, float]:
    start = time.process_time()
    return call(), time.process_time() - start


def _ours(data: Labelled, seed: int) -> dict[str, float]:
    found, seconds = _timed(lambda: discover(data.X, seed))
    told, told_seconds = _timed(lambda: discover(data.X, seed, data.n_classes))
    return {
        "clusters": data.score(found.labels),
        "subclusters": data.score(found.subclusters),
        "true K": data.score(told.labels),
        "K found": found.n_clusters,
        "subclusters found": found.n_subclusters,
        "seconds": max(seconds, told_seconds),
        "transform": found.record["transform"]["kind"],
    }


def _peers(data: Labelled, transform: str, seed: int) -> dict[str, float]:
    cells, first = _timed(lambda: components(data.X, transform))
    coarse, second = _timed(lambda: leiden(cells, 1.0, seed))
    points = cells.obsm["X_pca"]
    tries = [KMeans(k, n_init=3, random_state=seed).fit_predict(points) for k in range(2, 11)]
    widths = [silhouette_score(points, each, sample_size=2000, random_state=0) for each in tries]
    told = KMeans(data.n_classes, n_init=10, random_state=seed).fit_predict(points)
    return {
        "Leiden 1.0": data.score(coarse),
        "Leiden 0.5": data.score(leiden(cells, 0.5, seed)),
        "k-means, silhouette": data.score(tries[np.argmax(widths)]),
        "k-means, true K": data.score(told),
        "scanpy's seconds": first + second,
    }


def _means(table: pd.DataFrame, columns: list[str]) -> Iterator[list[str]]:
    """Yield each column's mean by family, with its least and greatest over the seeds."""
    by_seed = table[table["set"] != ONE_POPULATION].groupby(["family", "seed"])[columns].mean()
    for column in columns:
        spans = by_seed[column].groupby("family").agg(["mean", "min", "max"]).reindex(FAMILIES)
        yield [column, *("{:.3f} ({:.2f} to {:.2f})".format(*row) for row in spans.to_numpy())]


def peers(names: list[str], n_seeds: int) -> None:
    warm = load("pbmc68k_reduced")
    _peers(warm, _ours(warm, 0)["transform"], 0)
    rows = []
    for data in benchmark(names):
        for seed in range(n_seeds):
            row = {"set": data.name, "family": data.family, "seed": seed, **_ours(data, seed)}
            rows.append(row | _peers(data, row.pop("transform"), seed) | {"n": len(data.classes)})
    table = pd.DataFrame(rows).drop(columns="transform", errors="ignore")
    sets = table.drop(columns="seed").groupby(["family", "set"]).mean()
    sets["ratio"] = sets["seconds"] / sets["scanpy's seconds"]
    print(sets.round(2).to_string(), end="\n\n")
    scores = ["clusters", "subclusters", "true K", "Leiden 1.0", "Leiden 0.5"]
    print_table(["Mean ARI", *FAMILIES], _means(table, [*scores, *table.filter(like="k-means")]))
    ratios = sets.query("family == 'single-cell' and n >= 1000")["ratio"]
    print(f"Time over scanpy's, 1,000 cells or more: {ratios.min():.2f} to {ratios.max():.2f}\n")


def batches(names: list[str], n_seeds: int) -> None:
    from harmonypy import run_harmony

    rows = {}
    for data in (each for each in benchmark(names) if each.batch is not None):
        plain, seconds = _timed(lambda data=data: discover(data.X, 0))
        runs = [
            _timed(lambda d=data, s=s: discover(d.X, s, adjust_for=d.batch)) for s in range(n_seeds)
        ]
        cells = components(data.X, plain.record["transform"]["kind"])
        points = cells.obsm["X_pca"][:, :30].astype(float)
        mixed = run_harmony(
            points, pd.DataFrame({"batch": data.batch}), "batch", verbose=False
        ).Z_corr
        cells.obsm["X_pca"] = np.asarray(mixed if mixed.shape == points.shape else mixed.T)
        rows[data.name] = [
            data.score(plain.subclusters),
            np.mean([data.score(found.subclusters) for found, _ in runs]),
            data.score(leiden(cells, 0.5, 0)),
            np.mean([taken for _, taken in runs]) / seconds,
        ]
    rows["Mean"] = np.mean(list(rows.values()), axis=0)
    header = [
        "Subclusters' ARI",
        "Not adjusted",
        "Adjusted",
        "Harmony, Leiden 0.5",
        "Time, adjusted over not",
    ]
    print_table(header, ([name, *(f"{value:.3f}" for value in row)] for name, row in rows.items()))


def audit(names: list[str], n_seeds: int) -> None:
    rows = {}
    for data in (each for each in benchmark(names) if each.family == "single-cell"):
        cells = components(
            data.X, discover(data.X, 0, method="rotation").record["transform"]["kind"]
        )
        given = leiden(cells, 1.0, 0)
        labels = hd.audit_clusters(data.X, given, transform="auto", random_state=0, n_jobs=1).labels
        rows[data.name] = [given.max() + 1, labels.max() + 1, data.score(given), data.score(labels)]
        if data.name in CELL_LINES:
            homes = pd.crosstab(data.classes, labels).idxmax(axis=1)
            print(
                f"{data.name}: {homes.nunique()} of {len(homes)} cell lines have their own cluster"
            )
    rows["Mean"] = np.mean([row for name, row in rows.items() if name != ONE_POPULATION], axis=0)
    header = ["Set", "Leiden's K", "After the audit", "Leiden's ARI", "After the audit"]
    print_table(header, ([name, *(f"{value:.3g}" for value in row)] for name, row in rows.items()))


def constants(names: list[str], n_seeds: int) -> None:
    """Halve and double each constant, at one seed. This takes about half an hour."""
    sets = [each for each in benchmark(names) if each.name != ONE_POPULATION]

    def row(name: str) -> list[str]:
        runs = [(data, discover(data.X, 0)) for data in sets]
        scores = [[d.family, d.score(r.labels), d.score(r.subclusters)] for d, r in runs]
        means = pd.DataFrame(scores).groupby(0).mean().reindex(FAMILIES).to_numpy()
        return [name, *("{:.2f} / {:.2f}".format(*pair) for pair in means)]

    def rows() -> Iterator[list[str]]:
        yield row("As shipped")
        for home, own in CONSTANTS.items():
            module = importlib.import_module(f"hdclust_gpu.clustering.hierarchy.{home}")
            for name, factor in ((name, factor) for name in own for factor in (0.5, 2)):
                old = np.array(getattr(module, name))
                new = (old * factor).astype(old.dtype).tolist()
                with mock.patch.object(module, name, new):
                    yield row(f"{home}.{name} = {new}")

    print_table(["Clusters / subclusters", *FAMILIES], rows())


PARTS = {"peers": peers, "batches": batches, "audit": audit, "constants": constants}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS)[:3])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--sets", type=lambda text: text.split(","), default=[])
    asked = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for part in asked.parts:
            PARTS[part](asked.sets, asked.seeds)
