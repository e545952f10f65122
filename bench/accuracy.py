"""The default method on the labelled data sets, beside its peers.

Run `python -m bench.accuracy [ours|peers|batches|audit]`; with no part, all of them.
`--seeds N` and `--sets NAME,...` narrow it. The peers need scanpy, igraph and harmonypy.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.impute import SimpleImputer
from sklearn.metrics import silhouette_score
from threadpoolctl import threadpool_limits

import hdclust_gpu as hd
from bench.common import in_processes, print_table
from bench.labelled import KINDS, Labelled, catalogue, labelled_sets, load
from hdclust_gpu.backend import open_engine
from hdclust_gpu.pipeline.data import as_data
from hdclust_gpu.pipeline.preprocess import prepare
from hdclust_gpu.pipeline.settings import Settings

CELL_LINES = ("sc_celseq2", "sc_celseq2_5cl_p1")


def discover(X: object, seed: int, n_clusters: int | None = None, **more: object) -> "hd.Result":
    return hd.discover(X, n_clusters, random_state=seed, n_jobs=1, progress=False, **more)


def components(X: np.ndarray | sparse.csr_matrix, transform: str) -> object:
    """Scanpy's tutorial up to 50 components, after the transform that `discover` chose."""
    import scanpy as sc

    gaps = np.isnan(X.data if sparse.issparse(X) else X).any()
    cells = sc.AnnData(SimpleImputer(strategy="median").fit_transform(X) if gaps else X.copy())
    if transform == "log-counts":
        sc.pp.filter_genes(cells, min_cells=3)
        sc.pp.normalize_total(cells)
    if transform not in ("none", "ranks"):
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
    return {
        "Clusters": data.score(found.labels),
        "Subclusters": data.score(found.subclusters),
        "True K": data.score(found.cut(data.n_classes)),
        "K found": found.n_clusters,
        "subclusters found": found.n_subclusters,
        "seconds": seconds,
    }


def _transform(data: Labelled) -> str:
    return prepare(as_data(data.X), Settings(0), open_engine("cpu", 1, False)).transform["kind"]


def _peers(data: Labelled, seed: int) -> dict[str, float]:
    transform = _transform(data)
    cells, first = _timed(lambda: components(data.X, transform))
    coarse, second = _timed(lambda: leiden(cells, 1.0, seed))
    points = cells.obsm["X_pca"]
    tries = [KMeans(k, n_init=3, random_state=seed).fit_predict(points) for k in range(2, 11)]
    widths = [silhouette_score(points, each, sample_size=2000, random_state=0) for each in tries]
    told = KMeans(data.n_classes, n_init=10, random_state=seed).fit_predict(points)
    return {
        "Leiden 1.0": data.score(coarse),
        "Leiden 0.5": data.score(leiden(cells, 0.5, seed)),
        "K-means, silhouette": data.score(tries[np.argmax(widths)]),
        "K-means, true K": data.score(told),
        "seconds": first + second,
    }


def _rows(measure: Callable, n_seeds: int, name: str) -> list[dict]:
    warnings.simplefilter("ignore")
    data = load(name)
    where = {"set": name, "kind": data.kind, "aside": data.aside}
    return [where | measure(data, seed) for seed in range(n_seeds)]


def _means(sets: pd.DataFrame) -> Iterator[list[str]]:
    """Yield each score's mean by kind: of all sets, and in brackets of those designed on / not."""
    for column in (name for name in sets if name[0].isupper() and name != "K found"):
        cells = []
        for kind in KINDS:
            own = sets[sets["kind"] == kind]
            design, aside = (own.loc[own["aside"] == each, column].mean() for each in (False, True))
            cells.append(f"{own[column].mean():.3f} ({design:.2f} / {aside:.2f})")
        yield [column, *cells]


def table(measure: Callable, names: list[str], n_seeds: int) -> None:
    found = in_processes(partial(_rows, measure, n_seeds), names or catalogue().index)
    rows = pd.DataFrame([row for own in found for row in own])
    sets = rows.groupby(["kind", "aside", "set"]).mean().reset_index()
    print(sets.round(2).to_string(index=False), end="\n\n")
    print_table(["Mean ARI: all (design / set aside)", *KINDS], _means(sets))


def batches(names: list[str], n_seeds: int) -> None:
    from harmonypy import run_harmony

    rows = {}
    for data in (each for each in labelled_sets(names, KINDS[:-1]) if each.batch is not None):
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
    for data in labelled_sets(names, KINDS[:1]):
        cells = components(data.X, _transform(data))
        given = leiden(cells, 1.0, 0)
        labels = hd.audit_clusters(data.X, given, transform="auto", random_state=0, n_jobs=1).labels
        rows[data.name] = [given.max() + 1, labels.max() + 1, data.score(given), data.score(labels)]
        if data.name in CELL_LINES:
            homes = pd.crosstab(data.classes, labels).idxmax(axis=1)
            print(
                f"{data.name}: {homes.nunique()} of {len(homes)} cell lines have their own cluster"
            )
    rows["Mean"] = np.mean(list(rows.values()), axis=0)
    header = ["Set", "Leiden's K", "After the audit", "Leiden's ARI", "After the audit"]
    print_table(header, ([name, *(f"{value:.3g}" for value in row)] for name, row in rows.items()))


PARTS = {
    "ours": partial(table, _ours),
    "peers": partial(table, _peers),
    "batches": batches,
    "audit": audit,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--sets", type=lambda text: text.split(","), default=[])
    asked = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for part in asked.parts:
            PARTS[part](asked.sets, asked.seeds)
