"""Labels carried to new samples, and boundaries tested in them.

Run `python -m bench.prediction [transfer|withheld|subsets|forced|cost|atlas] [SET ...]`; with no
part, all of them. "SET:1" carries labels from a set's second batch to its others, "ding" from
ding_dropseq to ding_indrops, and any other name from one random half to the other.
"""

import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.neighbors import KNeighborsClassifier

import hdclust_gpu as hd
from bench.common import print_table, shared_data
from bench.labelled import load

TRANSFERS = ("ding", *(f"pbmc_3_chemistries:{batch}" for batch in range(3)), "snare_rna", "lohoff")
#: These, and the last three sets of withheld types, took no part in the design.
ASIDE = "villani:0", "starmap:0", "hashed_lines", "osmfish"
WITHHELD = {
    "baron_human": ("beta", "acinar", "endothelial"),
    "pbmc3k": ("B",),
    "sc_celseq2_5cl_p1": ("A549", "H2228"),
    "hmp": ("Stool",),
    "flowsom": ("B cells",),
    "hashed_lines": ("K562", "HEK"),
    "puram": ("Fibroblast",),
    "fetal_liver": ("Mesenchymal Cell",),
}
ONE = {"n_jobs": 1, "progress": False}


def run(X: Any, n_clusters: int | None = None, **options: Any) -> hd.Result:
    return hd.discover(X, n_clusters, random_state=0, **options, **ONE)


def _ding(name: str) -> tuple[Any, np.ndarray]:
    stored = np.load(shared_data() / "assays" / f"ding_{name}.npz")
    if "X" in stored:
        return stored["X"], stored["labels"]
    arrays = stored["data"], stored["indices"], stored["indptr"]
    return sparse.csr_matrix(arrays, tuple(stored["shape"])), stored["labels"]


@cache
def cohorts(key: str) -> tuple[Any, np.ndarray, Any, np.ndarray]:
    """Return the old samples and their classes, and the new ones and theirs."""
    if key == "ding":
        return *_ding("dropseq"), *_ding("indrops")
    name, _, batch = key.partition(":")
    data = load(name)
    old = np.random.default_rng(0).permutation(len(data.classes)).argsort() < len(data.classes) // 2
    old = data.batch == np.unique(data.batch)[int(batch)] if batch else old
    return data.X[old], data.classes[old], data.X[~old], data.classes[~old]


def neighbours(old: Any, labels: np.ndarray, new: Any, counts: bool) -> np.ndarray:
    """Take a vote of 15 neighbours, in 50 components of the 2,000 most variable features."""
    both = [X.toarray() if sparse.issparse(X) else X for X in (old, new)]
    if counts:
        total = np.median(both[0].sum(axis=1))
        both = [np.log1p(total * X / np.maximum(X.sum(axis=1, keepdims=True), 1)) for X in both]
    both = [X[:, np.argsort(-both[0].var(axis=0))[:2000]] for X in both]
    pca = PCA(min(50, *both[0].shape), random_state=0).fit(both[0])
    voters = KNeighborsClassifier(15).fit(pca.transform(both[0]), labels)
    return voters.predict(pca.transform(both[1]))


def accuracy(result: hd.Result, old: np.ndarray, found: np.ndarray, new: np.ndarray) -> float:
    """Name each subcluster by its commonest old class. The label -1 counts as wrong."""
    names = pd.crosstab(result.subclusters, old).idxmax(axis=1).drop(-1, errors="ignore")
    return float(np.mean(names.reindex(found).to_numpy() == new))


def seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    found = work()
    return time.process_time() - start, found


def transfer(keys: Sequence[str]) -> None:
    rows = []
    for key in keys or (*TRANSFERS, "baron_human", *ASIDE):
        old, old_classes, new, classes = cohorts(key)
        result = run(old)
        found = result.predict(new, **ONE)
        voted = neighbours(
            old, result.subclusters, new, "target_total" in result.record["transform"]
        )
        kept = found.labels >= 0
        shares = [
            accuracy(result, old_classes, found.subclusters, classes),
            accuracy(result, old_classes, voted, classes),
            1 - kept.mean(),
            accuracy(result, old_classes, found.subclusters[kept], classes[kept]),
            accuracy(result, old_classes, voted[kept], classes[kept]),
            np.mean(result.predict(old, **ONE).labels == result.labels),
        ]
        verdicts = found.cluster_table["replication"].tolist()
        told = (
            verdicts.count(each) for each in ("replicates", "does not replicate", "too few to tell")
        )
        rows.append([key, *(f"{share:.3f}" for share in shares), " / ".join(map(str, told))])
    header = ["Set", "Accuracy", "Neighbours", "Given -1", "Of the others", "Neighbours on those"]
    print_table([*header, "Own clusters", "Replicate / do not / too few"], rows)


def withheld(keys: Sequence[str]) -> None:
    """Take "SET=TYPE" for each case."""
    rows, cases = [], [(key, name) for key, names in WITHHELD.items() for name in names]
    for key, name in [key.split("=") for key in keys] or cases:
        old, old_classes, new, classes = cohorts(key)
        unlike = run(old[old_classes != name]).predict(new, **ONE).labels < 0
        shares = unlike[classes == name].mean(), unlike[classes != name].mean()
        rows.append([key, name, *(f"{share:.1%}" for share in shares)])
    print_table(["Set", "Withheld type", "Given -1", "Others given -1"], rows)


def subsets(keys: Sequence[str]) -> None:
    """Compare with the clusters that all features give: a random share of them, or one sample."""
    rows = []
    for key in keys or ("baron_human", "ding", "pbmc3k"):
        old, _, new, _ = cohorts(key)
        result, new = run(old), pd.DataFrame(new.toarray() if sparse.issparse(new) else new)
        labels, row = result.predict(new, **ONE).labels, []
        for share in 0.5, 0.1:
            some = new.sample(frac=share, axis=1, random_state=0)
            row.append(np.mean(result.predict(some, **ONE).labels == labels))
        alone = [result.predict(new[i : i + 1], **ONE).labels[0] for i in range(0, 400, 10)]
        rows.append([key, *(f"{x:.3f}" for x in [*row, np.mean(alone == labels[:400:10])])])
    print_table(["Set", "Half of the features", "A tenth", "Each sample alone"], rows)


def population(kind: str, n: int, rng: np.random.Generator) -> np.ndarray:
    """Draw from one population that has a single mode."""
    if kind == "counts":
        levels = np.random.default_rng(0).lognormal(0, 1, 300)
        return rng.poisson(levels * rng.lognormal(0, 0.4, (n, 1))).astype(float)
    if kind == "lattice":
        return rng.poisson(0.7, (n, 3)).astype(float)
    X = rng.standard_normal((n, 200))
    along = {"gaussian": 0 * X[:, 0], "flat": rng.uniform(-3, 3, n), "skewed": rng.gamma(2, 1, n)}
    X[:, :20] += along[kind][:, None]
    return X


def forced(kinds: Sequence[str], n_runs: int = 4, n_cohorts: int = 30) -> None:
    rows = []
    for kind in kinds or ("gaussian", "flat", "skewed", "counts", "lattice"):
        rng, passed = np.random.default_rng(1), []
        for _ in range(n_runs):
            result = run(population(kind, 300, rng), 2)
            for n in np.resize([60, 300, 1000], n_cohorts):
                found = result.predict(population(kind, n, rng), **ONE)
                passed.append(found.tests[0].verdict == "significant")
        rows.append([kind, len(passed), f"{np.mean(passed):.1%}"])
    print_table(["One population", "Cohorts", "Replicated"], rows)


def cost(keys: Sequence[str]) -> None:
    rows = []
    for key in ("ding", *(keys or ("ding", "baron_human"))):
        old, _, new, _ = cohorts(key)
        ran, result = seconds(lambda old=old: run(old))
        predicted = seconds(lambda result=result, new=new: result.predict(new, **ONE))[0]
        rows.append([key, f"{ran:.2f}", f"{predicted:.2f}", f"{predicted / ran:.2f}"])
    print_table(["Set", "CPU seconds of a run", "Of a prediction", "Ratio"], rows[1:])  # Warm.


def atlas(sizes: Sequence[str]) -> None:
    """Measure the stored rule, and a prediction from memory and from disk, on 80 types."""
    import anndata

    from bench.atlas import draw_tissue
    from hdclust_gpu.io.options import Options
    from hdclust_gpu.io.read import open_matrix
    from hdclust_gpu.io.result_json import encode
    from hdclust_gpu.io.stored import open_lazily

    n = int(sizes[0]) if sizes else 8000
    X = draw_tissue(n)[0]
    run(X[:300]).predict(X[:300])
    ran, result = seconds(lambda: run(X))
    rule = next(line for line in encode(result).splitlines() if line.startswith(b'"rule"'))
    print(
        f"{result.n_subclusters} subclusters in {ran:.1f} s; the rule has {len(rule) / 1e6:.1f} MB"
    )
    with tempfile.TemporaryDirectory() as folder:
        anndata.AnnData(X).write_h5ad(path := Path(folder, "cells.h5ad"))
        on_disk = open_lazily(open_matrix(path, Options()).X, path, Path(folder, "scratch"))
        for name, values in ("memory", X), ("disk", on_disk):
            took, found = seconds(lambda values=values: result.predict(values, **ONE))
            same = np.mean(found.labels == result.labels)
            print(
                f"From {name}: {took:.1f} s, {took / ran:.2f} of the run; own clusters {same:.3f}"
            )
    for values in (sparse.vstack([X] * copies, format="csr") for copies in (2, 4)):
        tracemalloc.start()
        result.predict(values, **ONE)
        print(
            f"{values.shape[0]:,} cells: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB at most"
        )
        tracemalloc.stop()


if __name__ == "__main__":
    warnings.simplefilter("ignore", hd.HdclustWarning)
    parts = {part.__name__: part for part in (transfer, withheld, subsets, forced, cost, atlas)}
    for chosen in sys.argv[1:2] or parts:
        parts[chosen](sys.argv[2:])
