"""Generators of data with known clusters, most of them from the papers."""

from hdclust_gpu.datasets.spc import ari_c, ari_n, make_noisy_clusters

__all__ = [
    "ari_c",
    "ari_n",
    "make_noisy_clusters",
]
