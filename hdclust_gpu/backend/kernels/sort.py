"""Sort each feature of a block."""

import numpy as np

from hdclust_gpu.backend.base import Array, array_module
from hdclust_gpu.backend.kernels import kernel_pair


@kernel_pair
def sort_rows(rows: Array) -> Array:
    """Sort each row of a finite, C-contiguous float64 array in place, and return the array."""
    rows.sort(axis=1)  # Vectorised, and about ten times as fast as Numba's sort.
    return rows


def sort_and_rescale(rows: Array) -> Array:
    """Sort the rows, and scale huge or tiny ones exactly, so that sums and slopes stay finite."""
    xp = array_module(sort_rows(rows))
    sizes = xp.maximum(rows[:, -1:], -rows[:, :1])
    factors = xp.where(
        sizes > 1e200, 2.0**-600, xp.where((sizes < 1e-200) & (sizes > 0), 2.0**600, 1.0)
    )
    if xp is not np or (factors != 1).any():  # A GPU would wait longer for the answer.
        rows *= factors
    return rows
