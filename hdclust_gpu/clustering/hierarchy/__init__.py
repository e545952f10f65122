"""The default method: one hierarchy of the samples, cut into clusters and into subclusters.

In the order of the work:

- `group`, `batches`, `views`, `space`: a draw from a group is loaded, adjusted and reduced to
  components, in which any sample can then be placed.
- `graph`, `survey`: neighbour graphs of all samples vote on communities.
- `search`, `valley`, `trial`: a group's best direction is found, and tested for a valley.
- `rotations`: a close call is confirmed, and a group without a valley compared with a Gaussian.
- `divide`, `assign`, `parts`: groups are split while that test allows, which leaves the parts.
- `boundaries`, `tree`, `contact`: parts are joined into clusters, and into subclusters.
- `record`, `support`, `audit`: the final groups are described. `method` takes all steps in turn.
"""

from hdclust_gpu.clustering.hierarchy.method import audit_hierarchy, find_hierarchy
from hdclust_gpu.clustering.hierarchy.record import Hierarchy

__all__ = ["Hierarchy", "audit_hierarchy", "find_hierarchy"]
