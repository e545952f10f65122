"""SPC's solution path (section 2.1): equation 1 with the concave penalty of equation 2.

Sweeps of majorisation-minimisation are sequential, so they stay on the host. `centres` is features
x clusters throughout, so that distances vectorise across clusters. The schedule of lambda and
delta follows Marchetti and Zhou (2014), and has not been checked against their programs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from hdclust_gpu.backend.kernels import jit

_GRID_SIZE = 20  # Values of lambda at one delta.
_SHRINK = 0.9  # What delta is multiplied by once a centre is biased.
_MAX_GRIDS = 200  # Only ensures an end: delta is then 1e-9 of what it was.
_MAX_SWEEPS = 50  # At one lambda; about seven are usual.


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


@dataclass(frozen=True, eq=False)
class Solution:
    """One point of the path: each row's fused cluster, from 0, at lambda and delta."""

    labels: np.ndarray = field(repr=False)
    penalty: float
    concavity: float


class Fusion:
    """The fused clusters of `rows`, which start as the distinct rows in lexicographic order."""

    def __init__(self, rows: np.ndarray) -> None:
        self.means, labels, sizes = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
        self.labels = labels.ravel()
        self.sizes = sizes.astype(np.float64)
        self.centres = self.means.T.copy()
        self.scatter = np.zeros(len(sizes))
        self.tolerance = 1e-4 * rows.std(axis=0, ddof=1).sum() / math.sqrt(rows.shape[1])

    def __len__(self) -> int:
        return len(self.sizes)

    def settle(self, penalty: float, concavity: float) -> None:
        """Sweep until no centre moves."""
        awake = np.ones(len(self), dtype=np.bool_)
        parents = np.arange(len(self))
        for _ in range(_MAX_SWEEPS):
            state = self.centres, self.means, self.sizes, self.scatter, parents, awake
            if not sweep(*state, penalty, penalty * concavity, self.tolerance):
                break
        alive = self.sizes > 0
        if alive.all():
            return
        while not alive[parents].all():
            parents = parents[parents]
        self.labels = (np.cumsum(alive) - 1)[parents][self.labels]
        self.centres = np.ascontiguousarray(self.centres[:, alive])
        self.means, self.sizes = self.means[alive], self.sizes[alive]
        self.scatter = self.scatter[alive]

    def is_biased(self) -> bool:
        """Tell whether a centre has been pulled further from its mean than its cluster spreads."""
        bias = ((self.centres.T - self.means) ** 2).sum(axis=1)
        moved = bias > self.tolerance**2
        spread = self.scatter / np.maximum(self.sizes - 1, 1)
        points = np.flatnonzero(moved & (spread == 0))
        spread[points] = (distance_ranges(self.centres, self.means, points)[0] / 2) ** 2
        return bool((moved & (bias > spread)).any())


def first_penalty(nearest: np.ndarray, omega: float, tolerance: float) -> tuple[float, float]:
    """Return the lambda and delta at which a share `omega` of rows has a neighbour in reach."""
    halfway, reach = np.quantile(nearest, [0.9 * omega, omega]).tolist()
    if reach < 2 * tolerance:
        halfway, reach = 1.8 * tolerance, 2 * tolerance
    if reach - halfway < 1e-3 * reach:
        reach = 1.001 * halfway
    penalty = 2 * reach * halfway / (reach - halfway)
    return penalty, reach / penalty


def solution_path(rows: np.ndarray, omega: float) -> Iterator[Solution]:
    """Yield the first solution and each later one with fewer clusters, down to one cluster."""
    fusion = Fusion(rows)
    if len(fusion) == 1:
        yield Solution(fusion.labels, 0.0, math.inf)
        return
    nearest, diameter = distance_ranges(fusion.centres, fusion.means, np.arange(len(fusion)))
    penalty, concavity = first_penalty(nearest, omega, fusion.tolerance)
    recorded = math.inf
    for _ in range(_MAX_GRIDS):
        last = max(penalty, (1 + 1 / concavity) * diameter)
        grid = np.geomspace(penalty, last, _GRID_SIZE).tolist()
        for penalty in grid:
            fusion.settle(penalty, concavity)
            if len(fusion) < recorded:
                recorded = len(fusion)
                yield Solution(fusion.labels, penalty, concavity)
            if len(fusion) == 1:
                return
            if fusion.is_biased():
                break
        penalty, concavity = penalty / math.sqrt(_SHRINK), concavity * _SHRINK


def richest_solution(rows: np.ndarray, omega: float, noise_size: int) -> np.ndarray:
    """Return the labels of the first solution with the most clusters above `noise_size` rows."""
    most, labels = -1, np.arange(len(rows))
    for solution in solution_path(rows, omega):
        sizes = np.bincount(solution.labels)
        large = sizes > noise_size
        if large.sum() > most:
            most, labels = int(large.sum()), solution.labels
        # Clusters only fuse, so only the rows of small ones can still make new large ones.
        if large.sum() + sizes[~large].sum() // (noise_size + 1) <= most:
            break
    return labels
