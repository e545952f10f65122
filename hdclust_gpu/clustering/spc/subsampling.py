"""ISSPC: rounds of SPC on a subsample, each followed by assignment of the other samples."""

import math

import numpy as np

from hdclust_gpu.backend import Backend, Engine, Matrix, stream
from hdclust_gpu.backend.parallel.threads import single_threaded_libraries
from hdclust_gpu.clustering.spc.background import Background, fit_background
from hdclust_gpu.clustering.spc.covariance import grow_fully
from hdclust_gpu.clustering.spc.guards import check_data, check_outcome, path_limit
from hdclust_gpu.clustering.spc.mixture import Assigner, group
from hdclust_gpu.clustering.spc.model import Clustering, finish
from hdclust_gpu.clustering.spc.path import richest_solution
from hdclust_gpu.clustering.spc.refinement import Refiner, unclustered
from hdclust_gpu.clustering.spc.selection import tight_clusters
from hdclust_gpu.clustering.spc.sequential import assign_sequentially
from hdclust_gpu.clustering.spc.settings import Settings
from hdclust_gpu.clustering.spc.whole import clusters_beyond_chance
from hdclust_gpu.errors import InputError

_LATER_OMEGA = 0.1
_MAX_ROUNDS = 50
_PATIENCE = 3
_MIN_POOL = 8
_MIN_SUBSAMPLE = 200
_MAX_DOUBLED_SUBSAMPLE = 1000
_MOSTLY_NOISE = 0.6
_CURE = "Rare clusters need a larger subsample_size, and those of under 40 samples need SPC. "


def _cluster_subsample(
    backend: Backend, points: np.ndarray, omega: float, noise_size: int
) -> np.ndarray:
    return richest_solution(points, omega, noise_size)


class _Search:
    """The rounds of one fit. Clusters are lists of arrays of rows."""

    def __init__(
        self,
        assigner: Assigner,
        rows: np.ndarray,
        background: Background,
        settings: Settings,
        seed: int,
    ) -> None:
        self.assigner, self.rows = assigner, rows
        self.background, self.settings = background, settings
        self.rng = stream(seed)
        self.n_rounds = 0
        size = math.ceil(2 * math.sqrt(len(rows)))
        if settings.refine:
            size = max(size, _MIN_SUBSAMPLE)
        limit = path_limit(assigner.data.shape[1])
        self.size = min(settings.subsample_size or size, len(rows), limit)
        self.largest_size = self.size
        if settings.subsample_size is None:
            self.largest_size = max(self.size, min(_MAX_DOUBLED_SUBSAMPLE, limit // 4))

    def round(self, pool: np.ndarray) -> list[np.ndarray]:
        """Return the clusters that a subsample of `pool` starts and the rest of it joins."""
        data, settings = self.assigner.data, self.settings
        omega = _LATER_OMEGA if self.n_rounds else settings.omega
        self.n_rounds += 1
        drawn = self.rng.choice(len(pool), min(self.size, len(pool)), replace=False)
        points = self.background.scaled(data[pool[drawn]])
        host = self.assigner.engine.on_host()
        (labels,) = host.map(_cluster_subsample, [points], omega, settings.noise_size)
        cores, _ = tight_clusters(data, pool[drawn], labels, self.background, settings)
        if not cores:
            return []
        rest = np.delete(pool, drawn)
        self.rng.shuffle(rest)
        labels = assign_sequentially(self.assigner, self.background, cores, rest, settings)
        joined = group(rest, labels, len(cores))
        return [np.sort(np.concatenate(pair)) for pair in zip(cores, joined, strict=True)]

    def as_published(self) -> list[np.ndarray]:
        """Run rounds until one finds nothing or the noise is less than a subsample."""
        clusters: list[np.ndarray] = []
        pool = self.rows
        while len(pool) >= self.size and self.n_rounds < _MAX_ROUNDS:
            if not (found := self.round(pool)):
                break
            clusters, pool = clusters + found, unclustered(pool, found)
        return clusters

    def _patiently(self, clusters: list[np.ndarray], refiner: Refiner) -> list[np.ndarray]:
        """Run refined rounds until several in a row bring no more clusters than before."""
        failures = 0
        while failures < _PATIENCE and self.n_rounds < _MAX_ROUNDS:
            pool, before = unclustered(self.rows, clusters), len(clusters)
            if len(pool) < _MIN_POOL:
                break
            if found := self.round(pool):
                clusters = refiner.refine(clusters + found)
            if len(clusters) > before:
                failures = 0
                continue
            failures += 1
            if len(pool) <= self.size:
                break  # Another round would see the same rows.
            if len(pool) > _MOSTLY_NOISE * len(self.rows):
                self.size = min(2 * self.size, self.largest_size)
        return clusters

    def refined(self) -> list[np.ndarray]:
        """Run refined rounds, look again if most rows are left as noise, and grow once more."""
        arguments = self.rows, self.background, self.settings
        refiner = Refiner(self.assigner, *arguments, int(self.rng.integers(2**63)))
        few, clusters = len(self.rows) < _MIN_SUBSAMPLE, []
        if not few:
            clusters = self._patiently([], refiner)
            recovered = refiner.recover_dominant(clusters)
            if len(recovered) > len(clusters):
                clusters = self._patiently(recovered, refiner)
        if few or (not clusters and len(self.rows) <= self.largest_size):
            # Clusters may be too small for the contrast test, and a permutation test is cheap.
            engine, seed = self.assigner.engine, int(self.rng.integers(2**63))
            clusters = clusters_beyond_chance(self.assigner.data, *arguments, engine, seed)
        clusters = refiner.grow(clusters)
        if self.settings.covariance == "full":
            return grow_fully(self.assigner, self.rows, clusters, self.background, self.settings)
        return clusters


def isspc(matrix: Matrix, engine: Engine, settings: Settings, seed: int) -> Clustering:
    """Return tight clusters and noise. One seed gives one result, whatever the threads."""
    n_samples, n_features = matrix.shape
    if min(settings.subsample_size or 0, n_samples) > (limit := path_limit(n_features)):
        raise InputError(
            f"With {n_features:,} features, subsample_size can be at most {limit:,}, but it is "
            f"{settings.subsample_size:,}. Ten samples of the smallest cluster are enough."
        )
    assigner = Assigner(engine.dense(matrix, "ISSPC"), engine)
    clusters: list[np.ndarray] = []
    with single_threaded_libraries():
        background, rows = fit_background(assigner.data, settings.standardize)
        # The contrast test shuffles features against each other, which takes two.
        if check_data(assigner.data, len(rows), background, settings, 2 if settings.refine else 1):
            search = _Search(assigner, rows, background, settings, seed)
            clusters = search.refined() if settings.refine else search.as_published()
            check_outcome(len(clusters), background, settings, _CURE)
        return finish(assigner, len(rows), clusters, background, settings)
