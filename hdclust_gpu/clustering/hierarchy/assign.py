"""Giving each sample to the part that it fits best."""

from dataclasses import dataclass

import numpy as np

from hdclust_gpu.backend.base import Backend, CpuBackend
from hdclust_gpu.backend.kernels.neighbours import nearest
from hdclust_gpu.clustering.hierarchy.graph import indicators
from hdclust_gpu.clustering.hierarchy.valley import MIN_SIZE

_PASSES = 2
_CONSENT = 0.4  # Two of five neighbours: strays lie together, and should not hold each other back.
#: A stray is this much farther from its own cluster than from its neighbours, and at most this
#: share of a cluster are strays.
_FAR, _MOST_STRAYS = 1.5, 0.1
_DEGREES = 8.0  # Of Student's t: a stray sample must not go to a part for being wide.
_PRIOR_SAMPLES = 30.0  # A part's spread leans on the pooled one by this many samples.
_BLOCK = 2**14  # Samples whose fits stay in the cache.


def means_of(points: np.ndarray, labels: np.ndarray, count: int | None = None) -> np.ndarray:
    """Return the mean row of each label; 0 for one that is absent."""
    members = indicators(labels, count).T.astype(points.dtype)
    return members @ points / np.maximum(members.sum(axis=1), 1)[:, None]


@dataclass(frozen=True, eq=False)
class Parts:
    """Parts that share a shape, but not a spread or a size, in the space of their discriminants.

    `table` has a row for each: its size, its spread and its mean.
    """

    table: np.ndarray

    def assign(self, scores: np.ndarray) -> np.ndarray:
        """Return the likeliest part for each row of `scores`."""
        sizes, spreads, means = self.table[:, 0], self.table[:, 1], self.table[:, 2:]
        width, found = means.shape[1], []
        for block in np.split(scores, range(_BLOCK, len(scores), _BLOCK)):
            squares = (block**2).sum(axis=1)[:, None] - 2 * block @ means.T + (means**2).sum(axis=1)
            tails = (_DEGREES + width) * np.log1p(np.maximum(squares, 0) / (spreads * _DEGREES))
            found.append((2 * np.log(sizes) - width * np.log(spreads) - tails).argmax(axis=1))
        return np.concatenate(found)


def fit_parts(points: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, Parts]:
    """Return the discriminants of `labels`, as columns of weights on `points`, and the parts."""
    (n, width), sizes, means = points.shape, np.bincount(labels), means_of(points, labels)
    residuals = points - means[labels]
    variances, axes = np.linalg.eigh(residuals.T @ residuals / n)
    # The fewer samples for each component, the less their covariance can be trusted.
    ridge = variances.mean() * min(1.0, width / n) + 1e-9 * points.var(axis=0).max() + 1e-200
    axes /= np.sqrt(np.maximum(variances, 0) + ridge)
    between = np.linalg.svd((means - means.mean(axis=0)) @ axes, full_matrices=False)[2]
    axes = axes @ between[: len(sizes) - 1].T
    squares = ((residuals @ axes) ** 2).mean(axis=1)
    spreads = np.array([np.median(squares[labels == part]) for part in range(len(sizes))])
    spreads = (sizes * spreads + _PRIOR_SAMPLES) / (sizes + _PRIOR_SAMPLES)
    return axes, Parts(np.column_stack([sizes, spreads, means @ axes]))


def reassign(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Mend `labels`: a cut sees one axis, and a sample on its wrong side could never get back.

    A sample moves only with its neighbours' consent, since a part may hold several groups and
    fit them badly. A part that would lose half of its members keeps them all: a test has
    vouched for it.
    """
    tested, sizes = labels, np.bincount(labels)
    for _ in range(_PASSES):
        axes, parts = fit_parts(points, labels)
        scores = points @ axes
        moved = parts.assign(scores)
        if len(movers := np.flatnonzero(moved != labels)):
            around = labels[nearest(CpuBackend(), scores, MIN_SIZE + 1, scores[movers])[:, 1:]]
            refused = movers[(around == moved[movers, None]).mean(axis=1) < _CONSENT]
            moved[refused] = labels[refused]
        drained = 2 * np.bincount(tested[moved == tested], minlength=len(sizes)) <= sizes
        labels = np.where(drained[tested], tested, moved)
    return labels


def return_strays(backend: Backend, points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Give to its neighbours' cluster a sample that an early cut left on the wrong branch.

    Such a sample lies among one other cluster and far from its own. Where many do, the `points`
    just do not show that cluster.
    """
    neighbours = backend.to_host(nearest(backend, points, MIN_SIZE + 1))[:, 1:]
    around, mended = labels[neighbours], labels.copy()
    among = (around == around[:, :1]).all(axis=1) & (around[:, 0] != labels)
    sizes = np.bincount(labels)
    shown = np.bincount(labels[among], minlength=len(sizes)) <= _MOST_STRAYS * sizes
    for sample in np.flatnonzero(among & shown[labels]):
        distances = np.linalg.norm(points - points[sample], axis=1)
        own = np.partition(distances[labels == labels[sample]], 1)[1]
        if own > _FAR * distances[neighbours[sample, -1]]:
            mended[sample] = around[sample, 0]
    return mended
