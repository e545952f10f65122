"""What goes down to a method, and what comes back."""

import logging
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hdclust_gpu.backend import Matrix, as_matrix
from hdclust_gpu.backend.matrix.inputs import is_instance
from hdclust_gpu.errors import warn
from hdclust_gpu.findings import Evidence, Split
from hdclust_gpu.io.dataset import Dataset
from hdclust_gpu.io.headings import is_symbol_heading
from hdclust_gpu.io.names import make_unique
from hdclust_gpu.labels import Tree
from hdclust_gpu.pipeline.guards import warn_of_feature_types
from hdclust_gpu.pipeline.recipe import Recipe
from hdclust_gpu.screening.selection import Selection

#: Up to so many features, as in cytometry, there is no noise to screen out.
NARROW = 50
#: The nuisances, as sentences name them.
DEPTH, GAPS = "sequencing depth", "the share of missing values"
DETECTED = "the number of features detected"
TOTALS = "the samples' totals, such as sequencing depth or loading"
_log = logging.getLogger("hdclust_gpu.steps")


@dataclass(frozen=True, eq=False)
class Data:
    """The values of a job, with their names and what else is known of the samples.

    Attributes
    ----------
    matrix : Matrix
        The input. After `prepare` it is finite and transformed, and has the features `kept`.
    sample_names, feature_names : ndarray of str
        Of the input.
    dataset : Dataset or None
        There if the data came from a reader.
    labels : dict of str to ndarray
        The columns that labels.csv gains: `given`, `known`, `batch`, `adjusted_for` and `file`,
        each with a label or None per sample.
    batches : ndarray of int or None
        The batches to adjust for, from 0.
    embedding : ndarray or None
        The user's coordinates.
    source : dict or None
        What result.json says of the input file.
    steps : list of str
        What has been done so far.
    counts : Matrix or None
        After `prepare`, the same features before the transform, if they are counts.
    kept, reasons : ndarray
        After `prepare`, positions among the input's features, and why each other was left out.
    transform : dict
        What `prepare` did, for result.json.
    recipe : Recipe or None
        The same, as it can be applied to the features `kept` of any samples.
    nuisances : dict of str to ndarray
        Per sample, quantities that clusters should not follow, by their name in a sentence.
    annotations : DataFrame or None
        What else the input says of each of its samples, for the report's map.
    feature_annotations : DataFrame or None
        The same of its features.
    checks : tuple of str
        Those of the assay that `prepare` recognised.
    rows, whole : ndarray and Data, or None
        If `prepare` left samples out, the positions of the others, and the data that had them all.
        Only `annotations` still has a row for every sample.
    """

    matrix: Matrix
    sample_names: np.ndarray
    feature_names: np.ndarray
    dataset: Dataset | None = None
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    batches: np.ndarray | None = None
    embedding: np.ndarray | None = None
    source: dict[str, Any] | None = None
    steps: list[str] = field(default_factory=list)
    counts: Matrix | None = None
    kept: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    reasons: np.ndarray = field(default_factory=lambda: np.empty(0, object))
    transform: dict[str, Any] = field(default_factory=dict)
    recipe: Recipe | None = None
    nuisances: dict[str, np.ndarray] = field(default_factory=dict)
    annotations: pd.DataFrame | None = None
    feature_annotations: pd.DataFrame | None = None
    checks: tuple[str, ...] = ()
    rows: np.ndarray | None = None
    whole: "Data | None" = None

    def only(self, rows: np.ndarray) -> "Data":
        """Return the data of some samples."""
        batches = None if self.batches is None else pd.factorize(self.batches[rows])[0]
        return replace(
            self,
            matrix=self.matrix.subset(rows),
            sample_names=self.sample_names[rows],
            labels={name: values[rows] for name, values in self.labels.items()},
            batches=batches if batches is not None and batches.any() else None,
            embedding=None if self.embedding is None else self.embedding[rows],
            rows=rows,
            whole=self,
        )

    def widened(self, values: np.ndarray, absent: Any) -> np.ndarray:
        """Return a value for each input sample, which is `absent` for those left out."""
        if self.whole is None:
            return values
        found = np.full(len(self.whole.sample_names), absent, dtype=values.dtype)
        found[self.rows] = values
        return found

    @property
    def own_names(self) -> np.ndarray | None:
        """The names that the input gave its samples, if any."""
        return self.matrix.sample_names if self.dataset is None else self.sample_names

    @property
    def symbols(self) -> np.ndarray | None:
        if self.dataset is None or "symbol" not in self.dataset.feature_annotations:
            return None
        return self.dataset.feature_annotations["symbol"].fillna("").astype(str).to_numpy(object)

    @property
    def spellings(self) -> list[np.ndarray]:
        """The features' names, and each of their annotations that holds symbols."""
        table = pd.DataFrame() if self.feature_annotations is None else self.feature_annotations
        symbols = (column for name, column in table.items() if is_symbol_heading(str(name)))
        return [self.feature_names, *(column.to_numpy(object) for column in symbols)]

    @property
    def left_out(self) -> dict[str, str]:
        return {} if self.dataset is None else self.dataset.left_out

    @property
    def shown_names(self) -> np.ndarray:
        """What the kept features are called in sentences: by their symbols, where they have one."""
        symbols = self.feature_names if self.symbols is None else self.symbols
        return np.where(symbols == "", self.feature_names, symbols)[self.kept]

    @property
    def unadjusted(self) -> dict[str, np.ndarray]:
        """The batches, or else the files, if nothing keeps the clusters from following them."""
        if self.batches is not None and "adjusted_for" not in self.labels:
            return {}
        name = "batch" if "batch" in self.labels else "file"
        return {name: self.labels[name]} if name in self.labels else {}

    def say(self, step: str) -> None:
        """Tell the user of a step, now and in the result."""
        self.steps.append(step)
        _log.info("%s", step)


@dataclass(frozen=True, eq=False)
class MethodResult:
    """What a method found. The fields mean what those of `Findings` do.

    Features are those of `Data.matrix`. A method that has no `selection` of its own leaves the
    features to be scored by how they separate its groups.
    """

    labels: np.ndarray
    subclusters: np.ndarray | None = None
    splits: tuple[Split, ...] = ()
    selection: Selection | None = None
    cluster_names: tuple[str, ...] = ()
    per_sample: dict[str, np.ndarray] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    #: The options that were used, where the data changed a default.
    options: list[Any] | None = None
    #: The samples in the space in which the method worked, for the figures.
    coordinates: np.ndarray | None = None
    evidence: dict[str, Evidence] = field(default_factory=dict)
    tree: Tree | None = None
    artefacts: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def groups(self) -> np.ndarray:
        """The finest groups: the subclusters, or else the clusters."""
        return self.labels if self.subclusters is None else self.subclusters


def _names(names: np.ndarray | None, count: int, kind: str) -> np.ndarray:
    if names is None:
        return np.arange(count).astype(str).astype(object)
    if len(set(names)) == count:
        return names
    warn(f"Some {kind} names are repeated; in the result, the repeats have a suffix.")
    return make_unique(names)[0]


def as_data(X: Any) -> Data:
    """Wrap a matrix or a `Dataset`. Where there are no names, positions from 0 serve."""
    if isinstance(X, Dataset):
        names = X.sample_names, X.feature_names
        data = Data(as_matrix(X.X), *names, X, steps=list(X.notes))
        return replace(data, annotations=X.annotations, feature_annotations=X.feature_annotations)
    matrix = as_matrix(X)
    warn_of_feature_types(X)
    return Data(
        matrix,
        _names(matrix.sample_names, matrix.shape[0], "sample"),
        _names(matrix.feature_names, matrix.shape[1], "feature"),
        annotations=X.obs if is_instance(X, "anndata", "AnnData") else None,
        feature_annotations=X.var if is_instance(X, "anndata", "AnnData") else None,
    )
