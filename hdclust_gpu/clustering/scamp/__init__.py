"""SCAMP: selective clustering annotated using modes of projections."""

from hdclust_gpu.clustering.scamp.cuts import cut_points
from hdclust_gpu.clustering.scamp.estimator import SCAMP

__all__ = ["SCAMP", "cut_points"]
