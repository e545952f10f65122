"""COSCI's score on the GPU."""

import numpy as np

from hdclust_gpu.backend.base import Array
from hdclust_gpu.backend.cuda.launcher import empty, launch, threads_for, workspace
from hdclust_gpu.backend.kernels.cosci import BELOW_CROSSING, TIE_TOLERANCE


def cosci_merge(rows: Array, n_zeros: int = 0) -> Array:
    n_features, width = rows.shape
    scores = empty(n_features)
    n_blocks, spill, shared_bytes = workspace(n_features, 2 * (width + 2), np.float64)
    # Most steps of the search cover a small part of the row, so blocks are kept small.
    n_threads = min(256, threads_for(width, each=16))
    args = rows, n_features, width, n_zeros, TIE_TOLERANCE, BELOW_CROSSING, spill, scores
    launch("cosci_merge", n_blocks, n_threads, *args, shared_bytes=shared_bytes)
    return scores
