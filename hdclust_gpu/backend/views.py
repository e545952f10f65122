"""Standardised features, computed as blocks are read."""

import numpy as np

from hdclust_gpu.backend.base import Array, Backend
from hdclust_gpu.backend.matrix import Matrix, View


def standardize_rows(backend: Backend, rows: Array) -> tuple[Array, Array]:
    """Give each row mean 0 and deviation 1 (divisor n) in place; return the two that it had.

    A constant row becomes exactly 0, and its deviation is reported as 1.
    """
    xp = backend.xp
    origin = rows[:, :1].copy()
    rows -= origin
    offset = rows.mean(axis=1, keepdims=True)
    rows -= offset
    deviation = xp.sqrt((rows * rows).mean(axis=1, keepdims=True))
    deviation = xp.where(deviation > 0, deviation, 1.0)
    rows *= 1.0 / deviation
    return (origin + offset)[:, 0], deviation[:, 0]


class Standardized(View):
    """Another matrix with every feature at mean 0 and deviation 1."""

    def read(self, features: np.ndarray, backend: Backend) -> Array:
        rows = self.base.read(features, backend)
        standardize_rows(backend, rows)
        return rows

    def part(self, features: np.ndarray) -> Matrix:
        return Standardized(self.base.part(features))
