"""What all estimators share: reading input by scikit-learn's rules, and numbering clusters."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from hdclust_gpu.backend import Engine, Matrix, as_matrix, open_engine


class Estimator(BaseEstimator):
    """Base of the estimators. A subclass stores `backend`, `n_jobs` and `progress`."""

    backend: str
    n_jobs: int | None
    progress: bool | str

    def _prepare(self, X: Any, *, reset: bool = True) -> tuple[Matrix, Engine]:
        """Wrap `X` and open its engine; record its features, or check them unless `reset`."""
        if not reset:
            check_is_fitted(self)
        matrix = as_matrix(X)
        named = hasattr(X, "columns")
        shaped = X if named else np.broadcast_to(0.0, matrix.shape)
        validate_data(self, shaped, reset=reset, skip_check_array=True)
        return matrix, open_engine(self.backend, self.n_jobs, self.progress, matrix)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def number_by_size(labels: np.ndarray) -> np.ndarray:
    """Renumber clusters from 0 by falling size, ties by first member. Negatives become -1."""
    labels = np.asarray(labels)
    clustered = labels >= 0
    _, first, inverse, sizes = np.unique(
        labels[clustered], return_index=True, return_inverse=True, return_counts=True
    )
    renumbered = np.full(len(labels), -1, dtype=np.int64)
    renumbered[clustered] = np.argsort(np.lexsort((first, -sizes)))[inverse]
    return renumbered
