"""Turn whatever the user passes as X into a `Matrix`, without copying it."""

import os
import sys
from typing import Any

import numpy as np

from hdclust_gpu.backend.base import on_device
from hdclust_gpu.backend.matrix.base import DenseMatrix, Matrix, SparseMatrix
from hdclust_gpu.backend.matrix.dask_array import DaskMatrix
from hdclust_gpu.errors import InputError


def is_instance(value: object, module: str, name: str) -> bool:
    """Test for a class of an optional library. No instance exists before it is imported."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def _is_sparse(X: object) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(X)


def _check_layout(shape: tuple[int, ...], dtype: np.dtype) -> None:
    # scikit-learn's estimator checks look for some of these phrases.
    if dtype.kind == "c":
        raise InputError("Complex data not supported. Pass the real part or the modulus of X.")
    if len(shape) != 2:
        raise InputError(
            f"X must be a matrix of samples x features, but its shape is {shape}. "
            "Reshape your data, with X.reshape(-1, 1) if it is a single feature."
        )
    if dtype.kind not in "biuf":
        raise InputError(f"X must hold numbers, but its type is {dtype}. Convert it first.")
    if 0 in shape:
        axis = "sample" if shape[0] == 0 else "feature"
        raise InputError(f"X has 0 {axis}(s) (shape={shape}) while a minimum of 1 is required.")


def _frame_values(frame: Any) -> np.ndarray:
    if frame.dtypes.nunique() == 1 and isinstance(frame.dtypes.iloc[0], np.dtype):
        values = frame.to_numpy()
        if values.dtype.kind in "biufc":
            return values
    frame = frame.infer_objects()
    text = [str(name) for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
    if text:
        raise InputError(
            f"X has {len(text)} column(s) that are not real numbers: {', '.join(text[:5])}. "
            "Leave them out, for example with X.select_dtypes('number')."
        )
    return frame.to_numpy(dtype=np.float64, na_value=np.nan)


def _host_values(X: Any) -> np.ndarray:
    try:
        if np.ma.is_masked(X):
            return X.astype(np.float64).filled(np.nan)
        values = np.asarray(X)
        if values.dtype.kind != "O" or values.ndim != 2:
            return values
        import pandas as pd

        return np.where(pd.isna(values), np.nan, values).astype(np.float64)
    except ValueError as error:
        raise InputError(f"X must be a rectangular matrix of numbers: {error}") from None


def _wrap(X: Any) -> Matrix:
    if type(X).__module__.startswith("cupyx.scipy.sparse"):
        X = X.get()
    if is_instance(X, "dask.array", "Array"):
        X = X.copy().compute_chunk_sizes() if np.isnan(X.shape).any() else X
        _check_layout(X.shape, X.dtype)
        return DaskMatrix.by_features(X)
    if type(X).__module__.startswith("anndata") and hasattr(X, "to_memory"):
        X = X.to_memory()
    if _is_sparse(X):
        from scipy.sparse import csc_array

        _check_layout(X.shape, X.dtype)
        columns = csc_array(X)
        if not columns.has_canonical_format:
            columns = columns.copy()
            columns.sum_duplicates()
        return SparseMatrix(columns)
    values = X if on_device(X) else _host_values(X)
    _check_layout(values.shape, values.dtype)
    return DenseMatrix(values)


def as_matrix(X: Any) -> Matrix:
    """Wrap an array, sparse matrix, DataFrame, AnnData or Dask array, keeping any names.

    Missing values are found later, as blocks are read.
    """
    if isinstance(X, Matrix):
        return X
    if isinstance(X, str | os.PathLike):
        raise InputError("X must be a matrix, but it is a path. Read the file with read_matrix.")
    if is_instance(X, "hdclust_gpu.io.dataset", "Dataset"):
        raise InputError(
            "Only discover takes what read_matrix returns. Pass its attribute X, after any "
            "transform; its mask `clustered` leaves out channels such as a cytometer's clock."
        )
    if is_instance(X, "pandas", "DataFrame"):
        matrix, samples, features = _wrap(_frame_values(X)), X.index, X.columns
    elif is_instance(X, "anndata", "AnnData"):
        if X.X is None:
            raise InputError("This AnnData has no X. Pass one of its layers instead.")
        matrix, samples, features = _wrap(X.X), X.obs_names, X.var_names
    else:
        return _wrap(X)
    matrix.sample_names = np.array([str(name) for name in samples], dtype=object)
    matrix.feature_names = np.array([str(name) for name in features], dtype=object)
    return matrix
