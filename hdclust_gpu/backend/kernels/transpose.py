"""Copy columns of a host matrix into rows."""

import numpy as np

from hdclust_gpu.backend.kernels import jit

_TILE = 8  # Doubles in a cache line.


@jit
def _gather(values: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    n_rows = values.shape[0]
    whole = n_rows - n_rows % _TILE
    for first in range(0, whole, _TILE):
        for place in range(len(columns)):
            column = np.uint64(columns[place])
            for offset in range(_TILE):
                row = np.uint64(first + offset)
                out[place, row] = values[row, column]
    for last in range(whole, n_rows):
        for place in range(len(columns)):
            out[place, last] = values[last, columns[place]]


def transposed(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return `values[:, columns].T` as a new C-contiguous float64 array."""
    if not (values.flags.c_contiguous and values.dtype in (np.float64, np.float32)):
        return np.ascontiguousarray(values.T[columns], dtype=np.float64)
    out = np.empty((len(columns), len(values)))
    source = values.view()
    source.flags.writeable = False  # Numba compiles once per flag.
    _gather(source, columns, out)
    return out
