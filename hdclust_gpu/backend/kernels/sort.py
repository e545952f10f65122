"""Sort each feature of a block."""

from hdclust_gpu.backend.base import Array
from hdclust_gpu.backend.kernels import kernel_pair


@kernel_pair
def sort_rows(rows: Array) -> Array:
    """Sort each row of a finite, C-contiguous float64 array in place, and return the array."""
    rows.sort(axis=1)  # Vectorised, and about ten times as fast as Numba's sort.
    return rows
