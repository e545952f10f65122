"""Standardised features, computed as blocks are read."""

import numpy as np

from hdclust_gpu.backend.base import Array, Backend
from hdclust_gpu.backend.matrix.base import Derived, Matrix


def standardize_rows(backend: Backend, rows: Array) -> tuple[Array, Array]:
    """Give each row mean 0 and deviation 1 (divisor n) in place; return the two that it had.

    A constant row becomes exactly 0, and its deviation is reported as 1.
    """
    xp = backend.xp
    origin = rows[:, :1].copy()
    rows -= origin
    offset = rows.mean(axis=1, keepdims=True)
    rows -= offset
    with np.errstate(over="ignore"):
        deviation = xp.sqrt((rows * rows).mean(axis=1, keepdims=True))
    if not ((deviation > 1e-140) & (deviation < 1e140)).all():
        # The squares may have left the range of floating point.
        size = xp.maximum(xp.abs(rows).max(axis=1, keepdims=True), 1e-300)
        deviation = size * xp.sqrt(((rows / size) ** 2).mean(axis=1, keepdims=True))
    deviation = xp.where(deviation > 0, deviation, 1.0)
    rows *= 1.0 / deviation
    return (origin + offset)[:, 0], deviation[:, 0]


class Standardized(Derived):
    """Another matrix with every feature at mean 0 and deviation 1."""

    def read(self, features: np.ndarray, backend: Backend) -> Array:
        rows = self.base.read(features, backend)
        standardize_rows(backend, rows)
        return rows

    def part(self, features: np.ndarray) -> Matrix:
        return Standardized(self.base.part(features))
