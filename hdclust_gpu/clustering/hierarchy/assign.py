"""Giving each sample to the group that it fits best."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hdclust_gpu.labels import members_of

_DEGREES = 8.0  # Of Student's t: a stray sample must not go to a group for being wide.
_PRIOR_SAMPLES = 30.0  # A group's spread leans on the pooled one by this many samples.
_BLOCK = 2**14  # Samples whose fits stay in the cache.


def indicators(labels: np.ndarray, count: int | None = None) -> sparse.csr_array:
    """Return samples x labels, with a 1 for each sample's label."""
    n, count = len(labels), count or int(labels.max()) + 1
    return sparse.csr_array((np.ones(n), labels, np.arange(n + 1)), shape=(n, count))


def means_of(points: np.ndarray, labels: np.ndarray, count: int | None = None) -> np.ndarray:
    """Return the mean row of each label; 0 for one that is absent."""
    members = indicators(labels, count).T.astype(points.dtype)
    return members @ points / np.maximum(members.sum(axis=1), 1)[:, None]


@dataclass(frozen=True, eq=False)
class Mixture:
    """Groups that share a shape, but not a spread or a size, in the space of their discriminants.

    `table` has a row for each: its size, its spread and its mean.
    """

    table: np.ndarray

    def log_odds(self, scores: np.ndarray) -> np.ndarray:
        """Return the log chance of each group, up to a constant, for each row of `scores`."""
        sizes, spreads, means = self.table[:, 0], self.table[:, 1], self.table[:, 2:]
        squares = (scores**2).sum(axis=1)[:, None] - 2 * scores @ means.T + (means**2).sum(axis=1)
        tails = (_DEGREES + means.shape[1]) * np.log1p(squares.clip(0) / (spreads * _DEGREES))
        return np.log(sizes) - (means.shape[1] * np.log(spreads) + tails) / 2

    def assign(self, scores: np.ndarray) -> np.ndarray:
        """Return the likeliest group for each row of `scores`."""
        return np.concatenate([self.log_odds(block).argmax(axis=1) for block in blocks_of(scores)])


def blocks_of(rows: np.ndarray) -> list[np.ndarray]:
    return np.split(rows, range(_BLOCK, len(rows), _BLOCK))


def fit_mixture(
    points: np.ndarray, labels: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, Mixture]:
    """Return the discriminants of `labels`, as columns of weights on `points`, and the groups.

    `weights` are the groups' true sizes, if these points are an uneven draw.
    """
    points = points.astype(float, copy=False)
    (n, width), sizes, means = points.shape, np.bincount(labels), means_of(points, labels)
    residuals = points - means[labels]
    variances, axes = np.linalg.eigh(residuals.T @ residuals / n)
    # The fewer samples for each component, the less their covariance can be trusted.
    ridge = variances.mean() * min(1.0, width / n) + 1e-9 * points.var(axis=0).max() + 1e-200
    axes /= np.sqrt(np.maximum(variances, 0) + ridge)
    between = np.linalg.svd((means - means.mean(axis=0)) @ axes, full_matrices=False)[2]
    axes = axes @ between[: max(1, len(sizes) - 1)].T
    squares = ((residuals @ axes) ** 2).mean(axis=1)
    spreads = np.array([np.median(squares[own]) for own in members_of(labels)])
    spreads = (sizes * spreads + _PRIOR_SAMPLES) / (sizes + _PRIOR_SAMPLES)
    return axes, Mixture(
        np.column_stack([sizes if weights is None else weights, spreads, means @ axes])
    )


def reassign(labels: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """Return the `moved` labels. But a group that would lose half of its members keeps them all."""
    sizes = np.bincount(labels)
    drained = 2 * np.bincount(labels[moved == labels], minlength=len(sizes)) <= sizes
    return np.where(drained[labels], labels, moved)
