"""What all estimators share: reading input by scikit-learn's rules, and numbering clusters."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from hdclust_gpu.backend import Engine, Matrix, as_matrix, open_engine
from hdclust_gpu.backend.base import on_device, to_host
from hdclust_gpu.errors import InputError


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


def encode_labels(labels: Any, n_samples: int, *, noise: bool = False) -> tuple[np.ndarray, list]:
    """Return each sample's code from 0, and the label of each code, in order of appearance.

    With `noise`, the number -1 keeps its value and gets no code.
    """
    import pandas as pd

    values = np.asarray(to_host(labels) if on_device(labels) else labels, dtype=object)
    if values.shape != (n_samples,):
        raise InputError(
            f"labels must hold one value for each of the {n_samples:,} samples, "
            f"but its shape is {values.shape}."
        )
    if (missing := pd.isna(values)).any():
        raise InputError(
            f"{missing.sum():,} label(s) are missing, the first at position {missing.argmax()}. "
            "Leave those samples out."
        )
    codes, names = pd.factorize(np.where(values == -1, np.nan, values) if noise else values)
    return codes, list(names)
