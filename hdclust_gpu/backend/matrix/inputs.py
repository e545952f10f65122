"""Turn whatever the user passes as X into a `Matrix`, without copying it."""

import os
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from hdclust_gpu.backend.base import array_module, comes_from, on_device, to_host
from hdclust_gpu.backend.kernels.sparse import SparseRows
from hdclust_gpu.backend.matrix.base import DenseMatrix, Matrix, SparseMatrix
from hdclust_gpu.backend.matrix.dask_array import DaskMatrix
from hdclust_gpu.errors import InputError


def is_instance(value: object, module: str, name: str) -> bool:
    """Test for a class of an optional library. No instance exists before it is imported."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def _is_sparse(X: object) -> bool:
    if comes_from(X, "cupyx.scipy.sparse"):
        return True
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
    _check_columns(frame)
    return frame.to_numpy(dtype=np.float64, na_value=np.nan)


def _device_frame_values(frame: Any) -> Any:
    _check_columns(frame)
    dtypes = set(frame.dtypes)
    # A missing value needs a floating type to become NaN.
    return frame.astype(np.float32 if dtypes == {np.dtype("f4")} else np.float64).to_cupy(
        na_value=np.nan
    )


def _check_columns(frame: Any) -> None:
    kinds = [(name, getattr(dtype, "kind", "O")) for name, dtype in frame.dtypes.items()]
    if text := [str(name) for name, kind in kinds if kind not in "biuf"]:
        raise InputError(
            f"X has {len(text)} column(s) that are not real numbers: {', '.join(text[:5])}. "
            "Leave them out, for example with X.select_dtypes('number')."
        )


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


def _is_sound(X: Any, n_lines: int, width: int) -> bool:
    """Tell whether a compressed matrix points only into its own arrays and its shape."""
    indptr = to_host(X.indptr)
    if len(indptr) != n_lines + 1 or indptr[0] != 0 or (indptr[1:] < indptr[:-1]).any():
        return False
    n_values = int(indptr[-1])
    return n_values <= min(len(X.indices), len(X.data)) and _are_below(X.indices[:n_values], width)


def _are_below(indices: Any, stop: int) -> bool:
    return not len(indices) or bool((indices.min() >= 0) & (indices.max() < stop))


def check_sparse(X: Any) -> None:
    """Refuse a damaged sparse matrix. SciPy trusts indices, and would read outside its arrays."""
    (height, width), sound = X.shape, True
    if X.format == "coo":
        sound = len(X.row) == len(X.col) == len(X.data)
        sound = sound and _are_below(X.row, height) and _are_below(X.col, width)
    elif X.format == "bsr":
        sound = _is_sound(X, height // X.blocksize[0], width // X.blocksize[1])
    elif X.format in ("csr", "csc"):
        sound = _is_sound(X, *(X.shape if X.format == "csr" else X.shape[::-1]))
    if not sound:
        raise InputError(
            "The sparse matrix is damaged: its indices point outside it. An index of 32 bits may "
            "have overflowed; build the matrix again, with int64 indices."
        )


def _is_canonical(rows: SparseRows) -> bool:
    """Tell whether the indices rise within each row, whatever flag the matrix carries."""
    if not on_device(rows):
        return rows.to_scipy().has_canonical_format
    # An index may fail to rise only where a row starts.
    stalls = rows.indices[1:] <= rows.indices[:-1]
    starts = np.unique(to_host(rows.indptr))[1:-1]
    return bool(stalls.sum() == stalls[starts - 1].sum())


def _wrap_sparse(X: Any) -> Matrix:
    _check_layout(X.shape, X.dtype)
    check_sparse(X)
    if X.format not in ("csr", "csc"):
        return _wrap_sparse(X.tocsr())
    rows, n_values = SparseRows.of(X), int(X.indptr[-1])
    data = rows.data[:n_values]
    data = data.astype(np.float64) if data.dtype.itemsize > 8 else data
    rows = replace(rows, indices=rows.indices[:n_values], data=data)
    if not _is_canonical(rows):
        mended = rows.get().to_scipy().copy()
        mended.sum_duplicates()
        rows = SparseRows.of(mended)
    return SparseMatrix(rows, "samples" if X.format == "csr" else "features")


def _wrap(X: Any) -> Matrix:
    if is_instance(X, "dask.array", "Array"):
        X = X.copy().compute_chunk_sizes() if np.isnan(X.shape).any() else X
        _check_layout(X.shape, X.dtype)
        return DaskMatrix(X)
    if type(X).__module__.startswith("anndata") and hasattr(X, "to_memory"):
        X = X.to_memory()
    if _is_sparse(X):
        return _wrap_sparse(X)
    # A subclass, such as AnnData's view, would pass its own ways on to all that is made from it.
    values = X.view(type=array_module(X).ndarray) if on_device(X) else _host_values(X)
    _check_layout(values.shape, values.dtype)
    return DenseMatrix(values)


def as_matrix(X: Any) -> Matrix:
    """Wrap an array, sparse matrix or DataFrame of host or device, an AnnData or a Dask array.

    Names are kept. Missing values are found later, as blocks are read.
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
    elif is_instance(X, "cudf", "DataFrame"):
        matrix, samples, features = _wrap(_device_frame_values(X)), X.index.to_pandas(), X.columns
    elif is_instance(X, "anndata", "AnnData"):
        if X.X is None:
            raise InputError("This AnnData has no X. Pass one of its layers instead.")
        matrix, samples, features = _wrap(X.X), X.obs_names, X.var_names
    else:
        return _wrap(X)
    matrix.sample_names = np.array([str(name) for name in samples], dtype=object)
    matrix.feature_names = np.array([str(name) for name in features], dtype=object)
    return matrix
