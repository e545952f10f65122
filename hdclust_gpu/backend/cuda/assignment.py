"""ISSPC's assignment and moments on the GPU."""

import math

import numpy as np

from hdclust_gpu.backend.base import Array
from hdclust_gpu.backend.cuda.launcher import MAX_SHARED_BYTES, WARP, blocks_for, empty, launch
from hdclust_gpu.backend.kernels.assignment import CHUNK_ROWS

_THREADS = 128


def assign_rows(data: Array, rows: Array, means: Array, weights: Array, offsets: Array) -> Array:
    n_features, n_rows, n_clusters = data.shape[1], len(rows), len(means) - 1
    labels = empty(n_rows, np.int32)
    pitch = n_features | 1
    n_threads = min(_THREADS, MAX_SHARED_BYTES // (8 * pitch * WARP) * WARP)
    if n_threads == 0:
        n_threads, pitch = _THREADS, 0
    model = means, weights, offsets, n_clusters, math.log(n_clusters)
    args = data, n_features, rows, n_rows, *model, pitch, labels
    n_blocks = blocks_for(n_rows, n_threads)
    launch("assign_rows", n_blocks, n_threads, *args, shared_bytes=8 * pitch * n_threads)
    return labels


def cluster_sums(data: Array, rows: Array, labels: Array, origins: Array) -> Array:
    sums = empty((-(-len(rows) // CHUNK_ROWS), 2, *origins.shape))
    args = data, data.shape[1], rows, labels, len(rows), CHUNK_ROWS, origins, len(origins), sums
    launch("cluster_sums", blocks_for(sums.size // 2, _THREADS), _THREADS, *args)
    return sums
