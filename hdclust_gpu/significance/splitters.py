"""The cluster index, and the ways to find the split of a data set that makes it least.

A splitter takes a batch of data sets, (n_sets, n_coordinates, n_samples) on the backend, and
returns each one's index and the side, 0 or 1, of each sample. The same splitter serves the
data and the replicates: a stronger one on the data alone would give false rejections.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from hdclust_gpu.backend import Array, Backend
from hdclust_gpu.backend.kernels.two_means import prefers_gram, two_means

_SWEPT_COMPONENTS = 3  # One alone misses outliers that lie across the long axis.
_KMEANS_STARTS = 10  # The customary number.


class Splitter(Protocol):
    def __call__(self, backend: Backend, batch: Array) -> tuple[Array, Array]: ...


def cluster_index(centred: np.ndarray, sides: np.ndarray, weight: float = 0.0) -> float:
    """Return equation 1 of SigClust, with each side's sums of squares times size^-weight."""
    members = np.stack([sides == 0, sides != 0]).astype(centred.dtype)
    sizes = members.sum(axis=1)
    totals = members @ np.einsum("ij,ij->i", centred, centred)
    between = ((members @ centred) ** 2).sum(axis=1) / np.maximum(sizes, 1)
    factors = np.maximum(sizes, 1) ** -weight
    return max(0.0, float(1 - (factors @ between) / (factors @ totals)))


def by_two_means(backend: Backend, batch: Array) -> tuple[Array, Array]:
    """Split with the batched kernel, on Gram matrices where they are the quicker form."""
    points = batch.transpose(0, 2, 1)
    if not prefers_gram(points):
        return two_means(backend.asarray(points, np.float32), False)
    batch = backend.asarray(batch, np.float32)
    return two_means(backend.asarray(batch.transpose(0, 2, 1) @ batch, np.float32), True)


def _centred_points(batch: Array) -> Array:
    points = batch.transpose(0, 2, 1).astype(np.float64, order="C")
    points -= points.mean(axis=1, keepdims=True)
    return points


def by_kmeans(backend: Backend, batch: Array) -> tuple[Array, Array]:
    """Split one data set at a time with the backend's k-means: scikit-learn's or cuML's."""
    points = _centred_points(batch)
    sides = np.array([backend.kmeans(points[i], 2, _KMEANS_STARTS, 0) for i in range(len(points))])
    return np.array(list(map(cluster_index, backend.to_host(points), sides))), sides


@dataclass(frozen=True)
class BySweep:
    """Minimise the weighted index over all cuts of the leading components (Keefe and Marron)."""

    weight: float

    def __call__(self, backend: Backend, batch: Array) -> tuple[Array, Array]:
        xp = backend.xp
        points = _centred_points(batch)
        n_sets, n, n_coordinates = points.shape
        turned = points.transpose(0, 2, 1)
        if n <= n_coordinates:
            scores = xp.linalg.eigh(points @ turned)[1][:, :, -min(_SWEPT_COMPONENTS, n - 1) :]
        else:
            scores = points @ xp.linalg.eigh(turned @ points)[1][:, :, -_SWEPT_COMPONENTS:]

        sizes = backend.asarray(np.arange(1, n))
        left, right = sizes**-self.weight, (n - sizes) ** -self.weight
        sets = xp.arange(n_sets)[:, None]
        best, sides = xp.full(n_sets, np.inf), xp.zeros((n_sets, n), dtype=bool)
        for component in range(scores.shape[2]):
            order = xp.argsort(scores[:, :, component], axis=1)
            rows = points[sets, order]
            # The rows sum to zero, so one running sum gives the means of both sides.
            shift = (xp.cumsum(rows, axis=1)[:, :-1] ** 2).sum(axis=2)
            squares = xp.cumsum((rows * rows).sum(axis=2), axis=1)
            total = left * squares[:, :-1] + right * (squares[:, -1:] - squares[:, :-1])
            indices = 1 - shift * (left / sizes + right / (n - sizes)) / total
            least, beyond = (
                indices.min(axis=1),
                xp.argsort(order, axis=1) > indices.argmin(axis=1)[:, None],
            )
            sides = xp.where((least < best)[:, None], beyond, sides)
            best = xp.minimum(best, least)
        return best, sides


@dataclass(frozen=True)
class ByLinkage:
    """Split at the root of a tree, which SciPy builds on the host."""

    method: str
    metric: Any = "euclidean"

    def __call__(self, backend: Backend, batch: Array) -> tuple[Array, Array]:
        from scipy.cluster.hierarchy import leaves_list, linkage
        from scipy.spatial.distance import pdist

        points = _centred_points(batch)
        n = points.shape[1]
        upper = np.triu_indices(n, 1)
        indices, sides = np.empty(len(points)), np.zeros(points.shape[:2], dtype=bool)
        for place, gram in enumerate(backend.to_host(points @ points.transpose(0, 2, 1))):
            lengths = gram.diagonal()
            if self.metric == "euclidean":
                squares = lengths[upper[0]] + lengths[upper[1]] - 2 * gram[upper]
                distances = np.sqrt(np.maximum(squares, 0))
            else:
                distances = pdist(backend.to_host(batch[place]).T, self.metric)
            tree = linkage(distances, self.method)
            first = int(tree[-1, 0])
            size = 1 if first < n else int(tree[first - n, 3])
            side = sides[place]
            side[leaves_list(tree)[:size]] = True
            indices[place] = (
                1 - side @ gram @ side.astype(float) * n / (size * (n - size)) / lengths.sum()
            )
        return indices, sides
