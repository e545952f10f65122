"""Copy columns of a host matrix into rows."""

import numpy as np

from hdclust_gpu.backend.kernels import jit
from hdclust_gpu.backend.kernels.vectors import prefetch

_TILE = 8  # Doubles in a cache line.


@jit
def _gather(values: np.ndarray, columns: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    whole = len(rows) - len(rows) % _TILE
    for first in range(0, whole, _TILE):
        for place in range(len(columns)):
            column = np.uint64(columns[place])
            # One line of the next tile per step, row by row in turn, covers consecutive columns.
            # That spares a third of the time once the matrix is larger than the cache.
            prefetch(
                values, rows[min(first + _TILE + place % _TILE, len(rows) - 1)], columns[place]
            )
            for offset in range(_TILE):
                row = np.uint64(first + offset)
                out[place, row] = values[np.uint64(rows[row]), column]
    for last in range(whole, len(rows)):
        for place in range(len(columns)):
            out[place, last] = values[rows[last], columns[place]]


def transposed(
    values: np.ndarray, columns: np.ndarray, rows: np.ndarray | None = None
) -> np.ndarray:
    """Return `values[rows][:, columns].T` as a new C-contiguous float64 array.

    The positions must be valid and not negative.
    """
    if not (values.flags.c_contiguous and values.dtype in (np.float64, np.float32)):
        picked = values.T[columns] if rows is None else values.T[np.ix_(columns, rows)]
        return np.ascontiguousarray(picked, dtype=np.float64)
    rows = np.arange(len(values)) if rows is None else np.array(rows, dtype=np.int64)
    out = np.empty((len(columns), len(rows)))
    source = values.view(np.ndarray)
    source.flags.writeable = False  # Numba compiles once per flag.
    _gather(source, np.array(columns, dtype=np.int64), rows, out)
    return out
