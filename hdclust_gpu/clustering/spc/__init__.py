"""Solution path clustering, and its iterative subsampling for many samples."""

from hdclust_gpu.clustering.spc.estimators import ISSPC, SPC
from hdclust_gpu.clustering.spc.model import Clustering
from hdclust_gpu.clustering.spc.settings import Settings
from hdclust_gpu.clustering.spc.subsampling import isspc
from hdclust_gpu.clustering.spc.whole import SolutionPath, spc

__all__ = ["ISSPC", "SPC", "Clustering", "Settings", "SolutionPath", "isspc", "spc"]
