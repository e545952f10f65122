"""SPC's solution path: the adaptive schedule of lambda and delta around the sweeps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from hdclust_gpu.clustering.spc.fusion import distance_ranges, sweep

_GRID_SIZE = 20
_MAX_GRIDS = 200
_MAX_SWEEPS = 50
_SHRINK = 0.9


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
