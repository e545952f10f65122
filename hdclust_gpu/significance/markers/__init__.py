"""Ours: a test of each feature between groups that were drawn on the same data.

`moments` describes the groups, and `contrast` takes out the difference that drawing them makes.
`spread` judges what is left by each side's own noise, and `drift` allows for the transform of
counts. `compare` joins these steps.
"""

from hdclust_gpu.significance.markers.compare import Differences, compare_groups

__all__ = ["Differences", "compare_groups"]
