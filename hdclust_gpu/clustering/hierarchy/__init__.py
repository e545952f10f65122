"""The default method: one hierarchy of the samples, cut into clusters and into subclusters.

In the order of the work:

- `group`, `batches`, `views`: a sample of a group is loaded, adjusted and reduced to components.
- `search`, `valley`, `trial`: its best direction is found, and tested for a valley.
- `divide`, `assign`: groups are split for as long as that test allows.
- `contact`: parts of one continuum are joined again. What remains are the clusters.
- `graph`, `subclusters`: neighbour graphs vote on finer parts, or on a given number of them.
- `boundaries`, `tree`: each boundary is described, and all is put together.
"""

from hdclust_gpu.clustering.hierarchy.tree import Hierarchy, audit_hierarchy, find_hierarchy

__all__ = ["Hierarchy", "audit_hierarchy", "find_hierarchy"]
