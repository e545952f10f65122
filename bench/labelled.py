"""The labelled data sets, and the third of each kind that was kept out of the method's design."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

from bench.common import shared_data

KINDS = ("single-cell", "bulk", "cytometry", "other", "assays")
ONE_POPULATION = "zheng_b_cells"


@dataclass(frozen=True)
class Labelled:
    name: str
    kind: str
    aside: bool
    X: np.ndarray | sparse.csr_matrix
    classes: np.ndarray
    batch: np.ndarray | None

    @property
    def n_classes(self) -> int:
        return len(set(self.classes))

    def score(self, labels: np.ndarray) -> float:
        return adjusted_rand_score(self.classes, labels)


def catalogue() -> pd.DataFrame:
    """Return each set's `folder` and `kind`. Every third of a kind, by name, is set `aside`."""
    tables = []
    for folder in ("benchmark", "assays"):
        listed = pd.read_csv(shared_data() / folder / "peers.csv").drop_duplicates("name")
        kinds = listed["family"] if folder == "benchmark" else folder
        tables.append(pd.DataFrame({"name": listed["name"], "folder": folder, "kind": kinds}))
    table = pd.concat(tables).set_index("name").drop(ONE_POPULATION).sort_index()
    return table.assign(aside=table.groupby("kind").cumcount() % 3 == 0)


def load(name: str) -> Labelled:
    unlisted = "benchmark", "", False
    folder, kind, aside = unlisted if name == ONE_POPULATION else catalogue().loc[name]
    stored = np.load(shared_data() / folder / f"{name}.npz")
    if "X" in stored:
        X = stored["X"]
    else:
        arrays = stored["data"], stored["indices"], stored["indptr"]
        X = sparse.csr_matrix(arrays, tuple(stored["shape"]))
    X = X.astype(np.float32)
    return Labelled(name, kind, bool(aside), X, stored["labels"], stored.get("batch"))


def labelled_sets(names: Sequence[str] = (), kinds: Sequence[str] = KINDS) -> Iterator[Labelled]:
    """Yield the sets of these `names`, or else all of these `kinds`."""
    table = catalogue()
    return map(load, names or table.index[table["kind"].isin(kinds)])
