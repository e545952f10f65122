"""Spread the repeated values of sorted rows, on the GPU."""

import numpy as np

from hdclust_gpu.backend.base import Array
from hdclust_gpu.backend.cuda.launcher import launch, threads_for, upload, workspace


def spread_ties(sorted_rows: Array, features: np.ndarray, seed: int) -> None:
    n_features, n = sorted_rows.shape
    n_blocks, spill, shared_bytes = workspace(n_features, 2 * n, np.float64)
    args = sorted_rows, upload(features, np.int64), n_features, n, seed, spill
    launch("spread_ties", n_blocks, threads_for(n, each=8), *args, shared_bytes=shared_bytes)
