"""SCAMP: selective clustering annotated using modes of projections (Greene, Finak and Gottardo).

In the paper's order: cuts.py (section 2) and taut_string.py, noise.py (3.1.1), forest.py (3.1.2),
node.py (3.1.3), iteration.py (3.1.4 to 3.2), estimator.py. wide.py is ours.
"""

from hdclust_gpu.clustering.scamp.cuts import cut_points
from hdclust_gpu.clustering.scamp.estimator import SCAMP, ScampOptions, fit_scamp

__all__ = ["SCAMP", "ScampOptions", "cut_points", "fit_scamp"]
