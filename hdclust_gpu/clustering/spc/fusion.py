"""The sweeps of SPC's majorisation-minimisation. They are sequential, so they stay on the host.

`centres` is features x clusters throughout, so that distances vectorise across clusters.
"""

import math

import numpy as np

from hdclust_gpu.backend.kernels import jit


@jit
def _squared_distances(centres: np.ndarray, point: np.ndarray, out: np.ndarray) -> None:
    n_features, count = centres.shape
    for other in range(count):
        out[other] = 0.0
    paired = n_features - n_features % 2
    for feature in range(0, paired, 2):
        first, second = centres[feature], centres[feature + 1]
        x, y = point[feature], point[feature + 1]
        for other in range(count):
            out[other] += (first[other] - x) ** 2 + (second[other] - y) ** 2
    for feature in range(paired, n_features):
        x = point[feature]
        for other in range(count):
            out[other] += (centres[feature, other] - x) ** 2


@jit
def distance_ranges(
    centres: np.ndarray, means: np.ndarray, clusters: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return how far the mean of each of `clusters` is from the nearest other centre.

    The second result is the largest distance met.
    """
    nearest, squares = np.empty(len(clusters)), np.empty(len(means))
    largest = 0.0
    for place in range(len(clusters)):
        _squared_distances(centres, means[clusters[place]], squares)
        least = np.inf
        for other in range(len(means)):
            if other != clusters[place]:
                least, largest = min(least, squares[other]), max(largest, squares[other])
        nearest[place] = math.sqrt(least)
    return nearest, math.sqrt(largest)


@jit
def _absorb(
    centres: np.ndarray,
    means: np.ndarray,
    sizes: np.ndarray,
    scatter: np.ndarray,
    cluster: int,
    other: int,
) -> None:
    share = sizes[other] / (sizes[cluster] + sizes[other])
    gap = 0.0
    for feature in range(len(centres)):
        difference = means[other, feature] - means[cluster, feature]
        gap += difference * difference
        means[cluster, feature] += share * difference
        centres[feature, cluster] += share * (centres[feature, other] - centres[feature, cluster])
        centres[feature, other] = np.inf  # Out of everyone's reach.
    scatter[cluster] += scatter[other] + gap * share * sizes[cluster]
    sizes[cluster] += sizes[other]
    sizes[other] = 0.0


@jit
def sweep(
    centres: np.ndarray,
    means: np.ndarray,
    sizes: np.ndarray,
    scatter: np.ndarray,
    parents: np.ndarray,
    awake: np.ndarray,
    penalty: float,
    reach: float,
    tolerance: float,
) -> bool:
    """Move each awake centre in turn, fuse those that meet, and tell whether anything changed.

    `penalty` is lambda and `reach` is lambda * delta. An absorbed cluster gets size 0 and
    its absorber in `parents`. A centre that sits at its mean with no other in reach cannot
    move, so it sleeps until one comes near. A sweep costs O(awake * clusters * features).
    """
    n_features, count = centres.shape
    squares, old, new = np.empty(count), np.empty(n_features), np.empty(n_features)
    changed = False
    for cluster in range(count):
        if not awake[cluster]:
            continue
        for feature in range(n_features):
            old[feature], new[feature] = centres[feature, cluster], means[cluster, feature]
        _squared_distances(centres, old, squares)
        squares[cluster] = np.inf
        total = 1.0
        for other in range(count):
            if squares[other] < reach * reach:
                distance = math.sqrt(squares[other])
                pull = penalty * sizes[other] * (1 - distance / reach)
                pull /= 2 * max(distance, 1e-3 * tolerance)
                total += pull
                for feature in range(n_features):
                    new[feature] += pull * centres[feature, other]
        step = 0.0
        for feature in range(n_features):
            new[feature] /= total
            centres[feature, cluster] = new[feature]
            step += (new[feature] - old[feature]) ** 2
        step = math.sqrt(step)
        changed |= step >= tolerance

        # By the triangle inequality, the old distances bound the new ones.
        near, touching = (reach + step + tolerance) ** 2, (step + 2 * tolerance) ** 2
        awake[cluster] = False
        for other in range(count):
            if squares[other] >= near:
                continue
            awake[cluster] = awake[other] = True
            if squares[other] < touching:
                gap = 0.0
                for feature in range(n_features):
                    gap += (centres[feature, other] - new[feature]) ** 2
                if gap < tolerance * tolerance:
                    _absorb(centres, means, sizes, scatter, cluster, other)
                    parents[other], awake[other], changed = cluster, False, True
    return changed
