"""The cluster index, and the ways to find the split of a data set that makes it least.

A splitter takes a batch of data sets, (n_sets, n_coordinates, n_samples) on the backend, and
returns each one's index and the side, 0 or 1, of each sample. The same splitter serves the
data and the replicates: a stronger one on the data alone would give false rejections.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from hdclust_gpu.backend import Array, Backend
from hdclust_gpu.backend.base import array_module, to_host
from hdclust_gpu.backend.kernels import jit
from hdclust_gpu.backend.kernels.two_means import prefers_gram, two_means
from hdclust_gpu.backend.parallel.threads import run_in_threads

_SWEPT_COMPONENTS = 3  # One alone misses outliers that lie across the long axis.
_CHAINED = ("ward", "single", "complete", "average", "weighted")
_KMEANS_STARTS = 10  # The customary number.


class Splitter(Protocol):
    def __call__(self, backend: Backend, batch: Array) -> tuple[Array, Array]: ...


def cluster_index(centred: Array, sides: np.ndarray, weight: float = 0.0) -> float:
    """Return equation 1 of SigClust, with each side's sums of squares times size^-weight."""
    members = np.stack([sides == 0, sides != 0]).astype(centred.dtype)
    sizes = members.sum(axis=1)
    members = array_module(centred).asarray(members)
    totals = to_host(members @ (centred * centred).sum(axis=1))
    between = to_host(((members @ centred) ** 2).sum(axis=1)) / np.maximum(sizes, 1)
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
            scores = backend.eigh(points @ turned)[1][:, :, -min(_SWEPT_COMPONENTS, n - 1) :]
        else:
            scores = points @ backend.eigh(turned @ points)[1][:, :, -_SWEPT_COMPONENTS:]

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


@jit
def _root_of_tree(gram: np.ndarray, method: int) -> np.ndarray:
    """Return the sides of the last merge of the linkage `_CHAINED[method]`.

    It follows a chain of nearest neighbours as SciPy does, whose version holds Python's lock.
    """
    n = len(gram)
    gaps, sizes = np.empty((n, n)), np.ones(n)
    homes, chain, depth = np.arange(n), np.empty(n, np.int64), 0
    for i in range(n):
        for j in range(n):
            square = max(gram[i, i] + gram[j, j] - 2 * gram[min(i, j), max(i, j)], 0.0)
            gaps[i, j] = np.inf if i == j else np.sqrt(square) if method else square
    for _ in range(n - 2):
        if depth == 0:
            chain[0], depth = homes[0], 1
        while True:
            a = chain[depth - 1]
            b = chain[depth - 2] if depth > 1 else a
            least = gaps[a, b]
            for k in range(n):
                if gaps[a, k] < least:
                    b, least = k, gaps[a, k]
            if depth > 1 and b == chain[depth - 2]:
                break
            chain[depth], depth = b, depth + 1
        p, q, depth = sizes[a], sizes[b], depth - 2
        sizes[a], sizes[b], gaps[a, b] = p + q, 0, np.inf
        for k in range(n):
            homes[k] = a if homes[k] == b else homes[k]
            if sizes[k] and k != a:  # The updates of Lance and Williams.
                x, y, r = gaps[a, k], gaps[b, k], sizes[k]
                if method == 0:
                    gap = ((p + r) * x + (q + r) * y - r * least) / (p + q + r)
                elif method < 3:
                    gap = min(x, y) if method == 1 else max(x, y)
                else:
                    gap = (p * x + q * y) / (p + q) if method == 3 else (x + y) / 2
                gaps[a, k], gaps[k, a], gaps[k, b] = gap, gap, np.inf
    return homes == homes[0]


@dataclass(frozen=True)
class ByLinkage:
    """Split at the root of a tree. The backend gives inner products, and the host builds trees."""

    method: str
    metric: Any = "euclidean"
    #: For the trees of one batch. More than one helps only where batches come one at a time.
    n_threads: int = 1

    def __call__(self, backend: Backend, batch: Array) -> tuple[Array, Array]:
        points = _centred_points(batch)
        grams = backend.to_host(points @ points.transpose(0, 2, 1))
        sets = grams if self.metric == "euclidean" else backend.to_host(batch)
        calls = (partial(self._split, *pair) for pair in zip(grams, sets, strict=True))
        indices, sides = zip(*run_in_threads(calls, self.n_threads), strict=True)
        return np.array(indices), np.array(sides)

    def _split(self, gram: np.ndarray, coordinates: np.ndarray) -> tuple[float, np.ndarray]:
        n, lengths = len(gram), gram.diagonal()
        if self.metric == "euclidean" and self.method in _CHAINED:
            side = _root_of_tree(gram, _CHAINED.index(self.method))
        else:
            from scipy.cluster.hierarchy import linkage, to_tree
            from scipy.spatial.distance import pdist

            if self.metric == "euclidean":
                squares = (lengths + lengths[:, None] - 2 * gram)[np.triu_indices(n, 1)]
                distances = np.sqrt(np.maximum(squares, 0))
            else:
                distances = pdist(coordinates.T, self.metric)
            side = np.isin(np.arange(n), to_tree(linkage(distances, self.method)).left.pre_order())
        size = side.sum()
        return 1 - side @ gram @ side.astype(float) * n / (size * (n - size)) / lengths.sum(), side
