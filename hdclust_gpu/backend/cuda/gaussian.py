"""Gaussian replicates for SigClust, on the GPU."""

import numpy as np

from hdclust_gpu.backend.base import Array
from hdclust_gpu.backend.cuda.launcher import blocks_for, empty, launch

_THREADS = 256


def draw_replicates(
    scales: Array, floor: float, n_floor: int, n_samples: int, seed: int, replicates: range
) -> Array:
    n_scales, count = len(scales), len(replicates)
    n_rows = n_scales + (n_samples if n_floor else 0)
    out = empty((count, n_rows, n_samples), np.float32)
    stream = seed, replicates.start, count

    n_blocks = blocks_for(out.size, 8 * _THREADS)
    args = scales, n_scales, floor, *stream, n_rows, n_samples, out
    launch("draw_normals", n_blocks, _THREADS, *args)
    if n_floor:
        n_blocks = blocks_for(count * n_samples, _THREADS)
        triangle = n_scales, floor, n_floor
        launch("draw_diagonals", n_blocks, _THREADS, *triangle, *stream, n_samples, out)
    return out
