"""What all estimators share: their options, and reading input by scikit-learn's rules."""

from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from hdclust_gpu.backend import Engine, Matrix, as_matrix, open_engine

Options = TypeVar("Options")


class Estimator(BaseEstimator):
    """Base of the estimators. A subclass stores `backend`, `n_jobs` and `progress`."""

    backend: str
    n_jobs: int | None
    progress: bool | str

    def _options(self, kind: type[Options]) -> Options:
        """Return the parameters as the method's dataclass of options, which checks them."""
        return kind(**{each.name: getattr(self, each.name) for each in fields(kind)})  # type: ignore[arg-type]

    def _prepare(self, X: Any, *, reset: bool = True) -> tuple[Matrix, Engine]:
        """Wrap `X` and open its engine; record its features, or check them unless `reset`."""
        if not reset:
            check_is_fitted(self)
        matrix = as_matrix(X)
        shaped = X if hasattr(X, "columns") else np.broadcast_to(0.0, matrix.shape)
        if hasattr(X, "var_names") and X.var_names.is_unique:
            shaped = pd.DataFrame(shaped[:1], columns=matrix.feature_names)
        validate_data(self, shaped, reset=reset, skip_check_array=True)
        engine = open_engine(self.backend, self.n_jobs, self.progress)
        # For data on the host, "auto" is left to the methods that gain from a GPU.
        return matrix, engine.for_job(matrix, 0) if matrix.on_device else engine

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
