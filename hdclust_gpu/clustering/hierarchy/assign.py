"""Giving each sample to the part that it fits best."""

from dataclasses import dataclass

import numpy as np

from hdclust_gpu.clustering.hierarchy.graph import indicators

_PASSES = 2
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

    A part that would lose half of its members keeps them all, since a test has vouched for it.
    """
    tested, sizes = labels, np.bincount(labels)
    for _ in range(_PASSES):
        axes, parts = fit_parts(points, labels)
        moved = parts.assign(points @ axes)
        drained = 2 * np.bincount(tested[moved == tested], minlength=len(sizes)) <= sizes
        labels = np.where(drained[tested], tested, moved)
    return labels
