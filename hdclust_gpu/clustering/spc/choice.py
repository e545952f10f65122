"""Ours: which solution of a path to keep, and whether its clusters are more than chance.

The paper's test of variances sees only clusters that were chosen for being tight. Here a cluster
must hold more rows than it would if the features were independent. The margins were chosen on the
designs of bench/spc.py.
"""

import math

import numpy as np

from hdclust_gpu.backend import Backend, Engine, stream
from hdclust_gpu.backend.kernels.assignment import weighted_distances
from hdclust_gpu.clustering.spc.gaussians import (
    Background,
    Moments,
    chunks,
    cut,
    host_moments,
)
from hdclust_gpu.clustering.spc.isspc import SPCOptions, tight_clusters
from hdclust_gpu.clustering.spc.path import Solution, solution_path
from hdclust_gpu.clustering.spc.valleys import thinned

_MAX_ROWS, _MAX_VALUES = 100_000, 20_000_000  # Bound the shuffled copy at 160 MB.
_ROWS_PER_TASK = 16_384  # Changes the time only.
_MIN_RATIO = 1.5  # On many rows, a slight dependence of the features would be significant too.
_MIN_EXCESS = 4.0  # Standard errors; so many because the cluster was chosen for being dense.
_PERMUTATIONS = 49
_SCORE_MARGIN, _SCORE_RATIO = 10.0, 1.5  # Without them, noise would pass once in fifty times.


def _count_within(
    backend: Backend,
    rows: np.ndarray,
    data: np.ndarray,
    means: np.ndarray,
    precisions: np.ndarray,
    radii: np.ndarray,
) -> np.ndarray:
    counts = np.zeros(len(means), dtype=np.int64)
    for chunk in chunks(len(rows)):
        within = weighted_distances(data, rows[chunk], means, precisions) <= radii[:, None]
        counts += [np.count_nonzero(cluster) for cluster in within]
    return counts


class ContrastTest:
    """Some real rows, and as many null rows made by shuffling each of their features."""

    def __init__(
        self, data: np.ndarray, rows: np.ndarray, background: Background, engine: Engine, seed: int
    ) -> None:
        self.data, self.background, self.engine = data, background, engine.on_host()
        self.rng = stream(seed)
        count = min(_MAX_ROWS, max(10_000, _MAX_VALUES // data.shape[1]))
        self.rows = thinned(rows, self.rng, count)
        self.null = data.take(self.rows, axis=0)
        for feature in self.null.T:
            feature[:] = feature[self.rng.permutation(len(feature))]
        self.null.flags.writeable = False  # So a cluster's workers may keep it between maps.

    def _count(self, data: np.ndarray, rows: np.ndarray, *ellipsoids: np.ndarray) -> np.ndarray:
        pieces = cut(rows, _ROWS_PER_TASK)
        return np.sum(list(self.engine.map(_count_within, pieces, data, *ellipsoids)), axis=0)

    def passes(self, members: list[np.ndarray], min_excess: float = _MIN_EXCESS) -> np.ndarray:
        """Tell for each cluster whether its inner half holds more real rows than null ones.

        It must hold half as many again, and more by `min_excess` standard errors.
        """
        if not members:
            return np.zeros(0, dtype=np.bool_)
        samples = [thinned(rows, self.rng) for rows in members]
        moments = host_moments(self.data, samples)
        means, precisions = moments.means, self.background.precisions(moments.variances)
        radii = np.array(
            [
                np.median(weighted_distances(self.data, rows, mean[None], precision[None]))
                for rows, mean, precision in zip(samples, means, precisions, strict=True)
            ]
        )
        observed = self._count(self.data, self.rows, means, precisions, radii)
        expected = self._count(self.null, np.arange(len(self.null)), means, precisions, radii)
        clear = observed - expected >= min_excess * np.sqrt(observed + expected)
        return (observed > 0) & (observed >= _MIN_RATIO * expected) & clear


def score_gain(moments: Moments, n_rows: int, background: Background) -> float:
    """Return the penalised classification likelihood of the clusters, less that of all noise.

    A cluster's likelihood under itself and under the background follows from its moments.
    """
    sizes, precisions = moments.sizes, background.precisions(moments.variances)
    about_background = moments.squares + sizes[:, None] * (moments.means - background.mean) ** 2
    gain = sizes @ (np.log(sizes / n_rows) + background.log_peaks(precisions))
    gain += 0.5 * (about_background * background.precisions(background.variance)).sum()
    gain -= 0.5 * (moments.squares * precisions).sum()
    if n_noise := n_rows - sizes.sum():
        gain += n_noise * math.log(n_noise / n_rows)
    return float(gain - len(sizes) * (background.varying.sum() + 0.5) * math.log(n_rows))


def choose_solution(
    data: np.ndarray,
    rows: np.ndarray,
    solutions: list[Solution],
    background: Background,
    options: SPCOptions,
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the clusters of the best solution, if it beats all noise, and every score."""
    best: list[np.ndarray] = []
    scores = np.zeros(len(solutions))
    for place, solution in enumerate(solutions):
        clusters, moments = tight_clusters(data, rows, solution.labels, background, options)
        if (score := score_gain(moments, len(rows), background)) > scores.max():
            best = clusters
        scores[place] = score
    return best, scores


def _best_of_path(
    data: np.ndarray, rows: np.ndarray, background: Background, options: SPCOptions
) -> tuple[list[np.ndarray], float]:
    solutions = list(solution_path(background.scaled(data[rows]), options.omega))
    clusters, scores = choose_solution(data, rows, solutions, background, options)
    return clusters, scores.max()


def _shuffled_score(
    backend: Backend,
    replicate: int,
    values: np.ndarray,
    background: Background,
    options: SPCOptions,
    seed: int,
) -> np.ndarray:
    shuffled = stream(seed, replicate).permuted(values, axis=0)
    return np.array([_best_of_path(shuffled, np.arange(len(values)), background, options)[1]])


def clusters_beyond_chance(
    data: np.ndarray,
    rows: np.ndarray,
    background: Background,
    options: SPCOptions,
    engine: Engine,
    seed: int,
) -> list[np.ndarray]:
    """Return SPC's clusters if they clearly outscore those of copies with each feature shuffled."""
    clusters, score = _best_of_path(data, rows, background, options)
    arguments = data[rows], background, options, seed
    rivals = engine.on_host().map(
        _shuffled_score, range(_PERMUTATIONS), *arguments, label="Shuffling features"
    )
    bar = (score - _SCORE_MARGIN) / _SCORE_RATIO
    beaten = bar <= 0 or any(rival[0] >= bar for rival in rivals)
    rivals.close()
    return [] if beaten else clusters
