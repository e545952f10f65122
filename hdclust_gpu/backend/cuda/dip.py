"""Hartigan's dip on the GPU."""

import numpy as np

from hdclust_gpu.backend.base import Array
from hdclust_gpu.backend.cuda.launcher import empty, launch, threads_for, workspace


def dip_scan(sorted_rows: Array) -> Array:
    n_features, n = sorted_rows.shape
    dips = empty(n_features)
    n_blocks, spill, shared_bytes = workspace(n_features, 3 * n, np.int32)
    args = sorted_rows, n_features, n, spill, dips
    launch("dip_scan", n_blocks, threads_for(n, each=16), *args, shared_bytes=shared_bytes)
    return dips
