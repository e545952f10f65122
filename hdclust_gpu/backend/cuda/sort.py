"""Sort each feature of a block on the GPU."""

from hdclust_gpu.backend.base import Array
from hdclust_gpu.backend.cuda.launcher import launch, power_of_two_above, threads_for

#: The largest power of two whose doubles fit in a block's shared memory.
MAX_SHARED_WIDTH = 4096


def sort_rows(rows: Array) -> Array:
    n_rows, width = rows.shape
    if width > MAX_SHARED_WIDTH:
        rows.sort(axis=1)
    elif width > 1:
        padded = power_of_two_above(width)
        n_threads = threads_for(padded, each=4)
        launch("sort_rows", n_rows, n_threads, rows, n_rows, width, padded, shared_bytes=8 * padded)
    return rows
