"""The last step: each sample goes to the cluster that it fits best."""

import numpy as np

from hdclust_gpu.backend import Array, Backend, Engine, FeatureBlock, Matrix

_PASSES = 2
_MARKER_Z = 2.5  # Standard errors by which a feature must set a cluster apart, to count.
_DEGREES = 8.0  # Of Student's t: a stray sample must not go to a cluster for being wide.
_PRIOR_SAMPLES = 30.0  # A cluster's spread leans on the pooled one by this many samples.


def _likeness_block(backend: Backend, block: FeatureBlock, labels: np.ndarray) -> Array:
    """Return clusters x samples: likeness to each cluster's mean, a sample's own part left out."""
    xp, values, counts = backend.xp, block.values, np.bincount(labels)
    own, sizes = backend.asarray(labels, np.int64), backend.asarray(counts)
    members = (own == xp.arange(len(counts))[:, None]).astype(np.float64)
    values -= values.mean(axis=1, keepdims=True)
    values /= xp.maximum(xp.abs(values).max(axis=1, keepdims=True), np.finfo(float).tiny)
    means = values @ members.T / sizes
    residuals = values - means[:, own]
    variances = (residuals**2 + 0.1 * values**2).mean(axis=1, keepdims=True) + 1e-30
    weights = (means**2 > _MARKER_Z**2 * variances * (1 / sizes - 1 / len(labels))) / variances
    pull = (weights[:, own] * residuals * values).sum(axis=0) / (sizes[own] - 1 + 1e-9)
    return (weights * means).T @ values - members * pull


def _means(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return np.array([points[labels == label].mean(axis=0) for label in range(labels.max() + 1)])


def _whitened(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return samples x directions, with unit covariance within clusters and no idle direction."""
    points = (scores - scores.mean(axis=1, keepdims=True)).T
    points /= np.maximum(points.std(axis=0), np.finfo(float).tiny)
    variances, directions = np.linalg.eigh(points.T @ points / len(points))
    real = variances > 1e-10 * variances[-1]
    points = points @ (directions[:, real] / np.sqrt(variances[real]))
    residuals = points - _means(points, labels)[labels]
    variances, directions = np.linalg.eigh(residuals.T @ residuals / len(points))
    return points @ (directions / np.sqrt(np.maximum(variances, 1e-6)))


def separations(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the distances between the clusters' mean `scores`, in pooled standard deviations."""
    means = _means(_whitened(scores, labels), labels)
    return np.array([np.linalg.norm(means - mean, axis=1) for mean in means])


def _best_fits(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return each point's likeliest cluster. Clusters share a shape, but not a spread or size."""
    width = points.shape[1]
    best, found = np.full(len(labels), -np.inf), labels.copy()
    lengths = (points**2).sum(axis=1)
    for label, mean in enumerate(_means(points, labels)):
        distances = np.maximum(lengths - 2.0 * (points @ mean) + mean @ mean, 0.0)
        own = distances[labels == label]
        spread = (len(own) * np.median(own) / width + _PRIOR_SAMPLES) / (len(own) + _PRIOR_SAMPLES)
        tail = (_DEGREES + width) * np.log1p(distances / (spread * _DEGREES))
        fit = np.log(len(own)) - 0.5 * (width * np.log(spread) + tail)
        found[fit > best] = label
        best = np.maximum(best, fit)
    return found


def reassign(matrix: Matrix, scores: np.ndarray, labels: np.ndarray, engine: Engine) -> np.ndarray:
    """Mend `labels`, given the samples' `scores` along the axes of all accepted splits.

    An early cut sees one axis, and a sample on its wrong side could never get back. So each is
    judged anew on those axes and on its likeness to each cluster's markers. A cluster that would
    lose half of its members keeps them all, since a test has vouched for it.
    """
    tested, sizes = labels, np.bincount(labels)
    for _ in range(_PASSES):
        likeness = engine.sum_features(
            _likeness_block, matrix, labels, min_features=len(sizes), label="Reassigning"
        )
        moved = _best_fits(_whitened(np.concatenate([scores, likeness]), labels), labels)
        drained = 2 * np.bincount(tested[moved == tested], minlength=len(sizes)) <= sizes
        moved = np.where(drained[tested], tested, moved)
        if np.array_equal(moved, labels):
            break
        labels = moved
    return labels
