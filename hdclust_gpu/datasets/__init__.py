"""Generators of data with known clusters, most of them from the papers."""

from hdclust_gpu.datasets.cosci import make_cosci_experiment
from hdclust_gpu.datasets.demo import make_counts
from hdclust_gpu.datasets.ifpca import make_rare_weak
from hdclust_gpu.datasets.noise import make_noise
from hdclust_gpu.datasets.planted import make_planted
from hdclust_gpu.datasets.scamp import make_scamp_mixture
from hdclust_gpu.datasets.spc import ari_c, ari_n, make_noisy_clusters

__all__ = [
    "ari_c",
    "ari_n",
    "make_cosci_experiment",
    "make_counts",
    "make_noise",
    "make_noisy_clusters",
    "make_planted",
    "make_rare_weak",
    "make_scamp_mixture",
]
