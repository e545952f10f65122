"""Clusters without a given number: groups are split while they have a significant valley."""

from hdclust_gpu.clustering.divisive.tree import Division, find_clusters

__all__ = ["Division", "find_clusters"]
