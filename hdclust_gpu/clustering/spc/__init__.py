"""Solution path clustering, and its iterative subsampling (Marchetti and Zhou 2016).

In the paper's order: path.py (section 2.1), gaussians.py (2.2) and isspc.py (2.3 and 2.4).
Ours are choice.py, refine.py and valleys.py. fit.py puts them together for estimators.py.
"""

from hdclust_gpu.clustering.spc.estimators import ISSPC, SPC
from hdclust_gpu.clustering.spc.fit import SolutionPath, TightClusters, fit_isspc, fit_spc
from hdclust_gpu.clustering.spc.isspc import ISSPCOptions, SPCOptions

__all__ = [
    "ISSPC",
    "SPC",
    "ISSPCOptions",
    "SPCOptions",
    "SolutionPath",
    "TightClusters",
    "fit_isspc",
    "fit_spc",
]
