"""Copy columns of a host matrix into rows."""

import numpy as np

from hdclust_gpu.backend.kernels import jit

_TILE = 64  # Rows read side by side, so that their waits for memory overlap.


@jit
def _gather(values: np.ndarray, columns: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    for first in range(0, len(rows), _TILE):
        last = np.uint64(min(first + _TILE, len(rows)))
        for place in range(len(columns)):
            column = np.uint64(columns[place])
            for row in range(np.uint64(first), last):
                out[place, row] = values[np.uint64(rows[row]), column]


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
