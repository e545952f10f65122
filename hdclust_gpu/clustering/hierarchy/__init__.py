"""The default method: one hierarchy of the samples, cut into clusters and into subclusters.

In the order of the work:

- `group`, `batches`, `views`: a sample of a group is loaded, adjusted and reduced to components.
- `search`, `valley`, `trial`: its best direction is found, and tested for a valley.
- `rotations`: a close call is confirmed, and a group without a valley compared with a Gaussian.
- `divide`, `assign`: groups are split for as long as that test allows.
- `contact`, `rare`: parts of one continuum or type are joined again, which leaves the clusters.
- `graph`, `space`, `subclusters`: neighbour graphs vote on finer parts, or on a given number.
- `boundaries`, `record`: each boundary is described. `tree` takes these steps in turn.
"""

from hdclust_gpu.clustering.hierarchy.record import Hierarchy
from hdclust_gpu.clustering.hierarchy.tree import audit_hierarchy, find_hierarchy

__all__ = ["Hierarchy", "audit_hierarchy", "find_hierarchy"]
