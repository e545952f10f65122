"""The last step: each sample goes to the cluster that it fits best."""

import numpy as np

_ROUNDS = 3
_DEGREES = 8.0  # Of Student's t: a stray sample must not go to a cluster for being wide.
_PRIOR_SAMPLES = 10.0


def _whitened(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return samples x directions, with unit covariance within clusters and no idle direction."""
    points = (scores - scores.mean(axis=1, keepdims=True)).T
    variances, directions = np.linalg.eigh(points.T @ points / len(points))
    real = variances > 1e-12 * variances[-1]
    points = points @ (directions[:, real] / np.sqrt(variances[real]))
    means = np.array([points[labels == label].mean(axis=0) for label in range(labels.max() + 1)])
    residuals = points - means[labels]
    variances, directions = np.linalg.eigh(residuals.T @ residuals / len(points))
    return points @ (directions / np.sqrt(np.maximum(variances, 1e-6)))


def _log_density(points: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Return how well each point fits the cluster of `members`, its size included."""
    (size, width), mean = members.shape, members.mean(axis=0)
    prior, residuals = _PRIOR_SAMPLES + 2.0 * width, members - mean
    covariance = (residuals.T @ residuals + prior * np.eye(width)) / (size + prior)
    variances, directions = np.linalg.eigh(covariance)
    distances = (((points - mean) @ (directions / np.sqrt(variances))) ** 2).sum(axis=1)
    tail = (_DEGREES + width) * np.log1p(distances / _DEGREES)
    return np.log(size) - 0.5 * (np.log(variances).sum() + tail)


def reassign(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Mend `labels`, given the samples' `scores` along the axes of all accepted splits.

    An early cut sees one axis, and a sample on its wrong side could never get back. A cluster
    that would lose half of its members keeps them all, since a test has vouched for it.
    """
    points = _whitened(scores, labels)
    tested, sizes = labels, np.bincount(labels)
    for _ in range(_ROUNDS):
        best, moved = np.full(len(labels), -np.inf), labels.copy()
        for label in range(len(sizes)):
            fit = _log_density(points, points[labels == label])
            moved[fit > best] = label
            best = np.maximum(best, fit)
        drained = 2 * np.bincount(tested[moved == tested], minlength=len(sizes)) <= sizes
        moved = np.where(drained[tested], tested, moved)
        if np.array_equal(moved, labels):
            break
        labels = moved
    return labels
