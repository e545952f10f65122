"""SPC on all samples: the whole path, and the choice of one solution."""

from dataclasses import dataclass, field

import numpy as np

from hdclust_gpu.backend import Backend, Engine, Matrix, stream
from hdclust_gpu.backend.parallel.progress import track
from hdclust_gpu.clustering.spc.background import Background, fit_background
from hdclust_gpu.clustering.spc.contrast import Contrast
from hdclust_gpu.clustering.spc.guards import check_data, check_outcome, path_limit
from hdclust_gpu.clustering.spc.mixture import Assigner, relabel
from hdclust_gpu.clustering.spc.model import Clustering, finish
from hdclust_gpu.clustering.spc.path import Solution, solution_path
from hdclust_gpu.clustering.spc.selection import score_gain, tight_clusters
from hdclust_gpu.clustering.spc.settings import Settings
from hdclust_gpu.errors import InputError, warn
from hdclust_gpu.labels import number_by_size

_PERMUTATIONS = 49
_SCORE_MARGIN = 10.0
_SCORE_RATIO = 1.5


@dataclass(frozen=True, eq=False)
class SolutionPath:
    """Every solution of SPC, from many small clusters to one. Arrays have a row per solution.

    Attributes
    ----------
    labels : ndarray of shape (n_solutions, n_samples)
        Before the variance test. Clusters of at most `noise_size` samples are -1.
    n_fused : ndarray of int
        The number of distinct centres, those of noise included.
    penalties, concavities : ndarray
        The paper's lambda, in the units of the data (standardised if that was asked), and delta.
    scores : ndarray
        The penalised log-likelihood after the variance test, relative to all noise.
    chosen : int or None
        The first solution of highest score; None if no score is above 0.
    """

    labels: np.ndarray = field(repr=False)
    n_fused: np.ndarray
    penalties: np.ndarray
    concavities: np.ndarray
    scores: np.ndarray
    chosen: int | None


def _choose(
    data: np.ndarray,
    rows: np.ndarray,
    solutions: list[Solution],
    background: Background,
    settings: Settings,
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the clusters of the best solution, if it beats all noise, and every score."""
    best: list[np.ndarray] = []
    scores = np.zeros(len(solutions))
    for place, solution in enumerate(solutions):
        clusters, moments = tight_clusters(data, rows, solution.labels, background, settings)
        if (score := score_gain(moments, len(rows), background)) > scores.max():
            best = clusters
        scores[place] = score
    return best, scores


def _best_of_path(
    data: np.ndarray, rows: np.ndarray, background: Background, settings: Settings
) -> tuple[list[np.ndarray], float]:
    solutions = list(solution_path(background.scaled(data[rows]), settings.omega))
    clusters, scores = _choose(data, rows, solutions, background, settings)
    return clusters, scores.max()


def _shuffled_score(
    backend: Backend,
    replicate: int,
    values: np.ndarray,
    background: Background,
    settings: Settings,
    seed: int,
) -> np.ndarray:
    shuffled = stream(seed, replicate).permuted(values, axis=0)
    return np.array([_best_of_path(shuffled, np.arange(len(values)), background, settings)[1]])


def clusters_beyond_chance(
    data: np.ndarray,
    rows: np.ndarray,
    background: Background,
    settings: Settings,
    engine: Engine,
    seed: int,
) -> list[np.ndarray]:
    """Return SPC's clusters if they clearly outscore those of copies with each feature shuffled."""
    clusters, score = _best_of_path(data, rows, background, settings)
    arguments = data[rows], background, settings, seed
    rivals = engine.on_host().map(
        _shuffled_score, range(_PERMUTATIONS), *arguments, label="Shuffling features"
    )
    # Without a margin, noise would pass once in fifty times.
    bar = (score - _SCORE_MARGIN) / _SCORE_RATIO
    beaten = bar <= 0 or any(rival[0] >= bar for rival in rivals)
    rivals.close()
    return [] if beaten else clusters


def _trace(points: np.ndarray, omega: float, engine: Engine) -> list[Solution]:
    """Return the whole path, and show the share of fusions made as progress."""
    solutions, before = [], len(points)
    with track("Fusing samples", len(points) - 1, engine.progress) as advance:
        for solution in solution_path(points, omega):
            solutions.append(solution)
            n_fused = int(solution.labels.max()) + 1
            advance(before - n_fused)
            before = n_fused
    return solutions


def _check_contrast(clusters: list[np.ndarray], contrast: Contrast) -> None:
    # Only the ratio: SPC's clusters may be too small for any excess to be significant.
    if n_weak := np.count_nonzero(~contrast.passes(clusters, min_excess=0)):
        warn(
            f"{n_weak} of the {len(clusters)} cluster(s) hold hardly more samples than independent "
            "features would put there, so skewed features or one dominant group may explain "
            "them. ISSPC tests for that."
        )


def spc(matrix: Matrix, engine: Engine, settings: Settings) -> tuple[Clustering, SolutionPath]:
    """Return the best solution of SPC's path, and the path. Row order does not matter."""
    n_samples, n_features = matrix.shape
    if n_samples > (limit := path_limit(n_features)):
        raise InputError(
            f"SPC's time grows with the square of the samples: with {n_features:,} features it "
            f"takes at most {limit:,}, but there are {n_samples:,}. Use ISSPC (--method isspc), "
            "which runs it on subsamples."
        )
    assigner = Assigner(engine.dense(matrix, "SPC"), engine)
    # Sweeps and sums both depend on the order of the rows, so they get a canonical one.
    order = np.lexsort(assigner.data.T[::-1])
    data = assigner.data[order]
    background, rows = fit_background(data, settings.standardize)
    solutions: list[Solution] = []
    if check_data(data, len(rows), background, settings, min_features=1):
        solutions = _trace(background.scaled(data[rows]), settings.omega, engine)
    clusters, scores = _choose(data, rows, solutions, background, settings)
    if solutions:
        check_outcome(len(clusters), background, settings, "")
    if clusters:
        _check_contrast(clusters, Contrast(data, rows, background, engine, seed=0))

    labels = np.full((len(solutions), n_samples), -1, dtype=np.int64)
    for place, solution in enumerate(solutions):
        large = np.bincount(solution.labels) > settings.noise_size
        labels[place, order[rows]] = relabel(solution.labels, large)
        labels[place] = number_by_size(labels[place])
    unit = 1.0 if settings.standardize else background.scale.max()
    path = SolutionPath(
        labels,
        np.array([solution.labels.max() + 1 for solution in solutions], dtype=np.int64),
        np.array([solution.penalty * unit for solution in solutions]),
        np.array([solution.concavity for solution in solutions]),
        scores,
        int(scores.argmax()) if clusters else None,
    )
    clusters = [order[members] for members in clusters]
    return finish(assigner, len(rows), clusters, background, settings), path
