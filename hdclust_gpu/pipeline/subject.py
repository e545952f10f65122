"""The data of a job, with its names and what else is known of its samples."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hdclust_gpu.backend import Matrix, as_matrix
from hdclust_gpu.errors import warn
from hdclust_gpu.io.dataset import Dataset
from hdclust_gpu.io.names import make_unique


@dataclass(frozen=True, eq=False)
class Subject:
    """`dataset` is there if the data came from a reader. `known`, `batch` and `given` hold a
    label or None for each sample; `source` is what result.json says of the input file.
    """

    matrix: Matrix
    sample_names: np.ndarray
    feature_names: np.ndarray
    dataset: Dataset | None = None
    known: np.ndarray | None = None
    batch: np.ndarray | None = None
    given: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    source: dict[str, Any] | None = field(default=None)

    @property
    def symbols(self) -> np.ndarray | None:
        if self.dataset is None or "symbol" not in self.dataset.feature_annotations:
            return None
        return self.dataset.feature_annotations["symbol"].fillna("").astype(str).to_numpy(object)

    @property
    def left_out(self) -> dict[str, str]:
        return {} if self.dataset is None else self.dataset.left_out


def _names(names: np.ndarray | None, count: int, kind: str) -> np.ndarray:
    if names is None:
        return np.arange(count).astype(str).astype(object)
    if len(set(names)) == count:
        return names
    warn(f"Some {kind} names are repeated; in the result, the repeats have a suffix.")
    return make_unique(names)[0]


def as_subject(X: Any) -> Subject:
    """Wrap a matrix or a `Dataset`. Where there are no names, positions from 0 serve."""
    if isinstance(X, Dataset):
        return Subject(as_matrix(X.X), X.sample_names, X.feature_names, X, notes=X.notes)
    matrix = as_matrix(X)
    return Subject(
        matrix,
        _names(matrix.sample_names, matrix.shape[0], "sample"),
        _names(matrix.feature_names, matrix.shape[1], "feature"),
    )
