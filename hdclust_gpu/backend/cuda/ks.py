"""The Kolmogorov-Smirnov scan on the GPU."""

from hdclust_gpu.backend.base import Array
from hdclust_gpu.backend.cuda.launcher import empty, launch, threads_for
from hdclust_gpu.backend.cuda.sort import sort_rows


def ks_scan(rows: Array, n_zeros: int = 0) -> Array:
    n_features, width = rows.shape
    scores = empty(n_features)
    n_threads = threads_for(width, each=8)
    launch("ks_scan", n_features, n_threads, sort_rows(rows), n_features, width, n_zeros, scores)
    return scores
