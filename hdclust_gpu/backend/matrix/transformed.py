"""Filling and transforming values: for a sparse matrix at once, for others as blocks are read."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdclust_gpu.backend.base import Array, Backend
from hdclust_gpu.backend.matrix.base import Derived, Matrix, SparseMatrix


@dataclass(frozen=True, eq=False)
class Transform:
    """Every `kind` maps 0 to 0.

    Attributes
    ----------
    kind : {"none", "log-counts", "log", "arcsinh"}
    fills : ndarray or None
        Per feature, what replaces a missing value.
    cofactors : ndarray or None
        Per feature, for "arcsinh".
    scales : ndarray or None
        Per sample, for "log-counts".
    """

    kind: str = "none"
    fills: np.ndarray | None = None
    cofactors: np.ndarray | None = None
    scales: np.ndarray | None = None

    def take(self, features: np.ndarray) -> "Transform":
        return replace(
            self,
            fills=None if self.fills is None else self.fills[features],
            cofactors=None if self.cofactors is None else self.cofactors[features],
        )

    def apply(self, backend: Backend, values: Array, features: Any, samples: Any) -> Array:
        """Return the new `values`, which may be overwritten. The two indices broadcast to them."""
        xp = backend.xp
        if self.fills is not None:
            values = xp.where(xp.isfinite(values), values, backend.asarray(self.fills[features]))
        if self.cofactors is not None:
            return xp.arcsinh(values / backend.asarray(self.cofactors[features]))
        if self.scales is not None:
            values *= backend.asarray(self.scales[samples])
            return xp.log1p(values)
        return xp.log1p(xp.maximum(values, 0.0)) / np.log(2) if self.kind == "log" else values


class Transformed(Derived):
    def __init__(self, base: Matrix, transform: Transform) -> None:
        super().__init__(base)
        self.transform = transform

    def read(self, features: np.ndarray, backend: Backend) -> Array:
        values = self.base.read(features, backend)
        return self.transform.apply(backend, values, features[:, None], slice(None))

    def read_samples(self, features: np.ndarray, samples: np.ndarray, backend: Backend) -> Array:
        values = self.base.read_samples(features, samples, backend)
        return self.transform.apply(backend, values, features[:, None], samples)

    def part(self, features: np.ndarray) -> Matrix:
        return Transformed(self.base.part(features), self.transform.take(features))


def transformed(matrix: Matrix, transform: Transform, host: Backend) -> Matrix:
    """Return `matrix` under `transform`. A sparse one stays sparse, so that zeros cost nothing."""
    if transform.kind == "none" and transform.fills is None:
        return matrix
    if not isinstance(matrix, SparseMatrix):
        return Transformed(matrix, transform)
    old = matrix.values
    features = np.repeat(np.arange(old.shape[1], dtype=np.int32), np.diff(old.indptr))
    values = transform.apply(host, old.data.astype(np.float64), features, old.indices)
    return SparseMatrix(type(old)((values, old.indices, old.indptr), shape=old.shape))
