"""Generators of data with known clusters, most of them from the papers."""

from hdclust_gpu.datasets.demo import make_counts
from hdclust_gpu.datasets.mixtures import ari_c, ari_n, make_noisy_clusters, make_scamp_mixture
from hdclust_gpu.datasets.noise import make_noise
from hdclust_gpu.datasets.planted import make_planted
from hdclust_gpu.datasets.screening import make_cosci_experiment, make_rare_weak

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
