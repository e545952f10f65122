"""Matrices of samples x features, wherever they are stored, and the views computed from them."""

from hdclust_gpu.backend.matrix.base import DenseMatrix, Derived, Matrix, SparseMatrix
from hdclust_gpu.backend.matrix.transformed import Standardized, rescaled, standardize_rows

__all__ = [
    "DenseMatrix",
    "Derived",
    "Matrix",
    "SparseMatrix",
    "Standardized",
    "rescaled",
    "standardize_rows",
]
