"""Loading a bounded, standardised part of one group of samples."""

from dataclasses import dataclass

import numpy as np

from hdclust_gpu.backend import Array, Backend, Engine, FeatureBlock, Matrix
from hdclust_gpu.backend.kernels import jit
from hdclust_gpu.backend.resources import memory_limit
from hdclust_gpu.clustering.divisive.valley import MIN_SIZE
from hdclust_gpu.errors import warn

#: Memory for each loaded value: four copies are alive at the worst moment.
BYTES_PER_VALUE = 32

_MIN_FEATURES = 64


@dataclass(frozen=True, eq=False)
class Group:
    """The features that can tell some samples apart. All but `values` is on the host.

    Attributes
    ----------
    values : array of shape (len(features), n_samples)
        Each row has mean 0 and standard deviation 1.
    features : ndarray of int
        Positions in the matrix.
    means, scales : ndarray
        What was subtracted from each feature, and what it was then divided by.
    steps : ndarray
        The spacing of values next to the commonest one, in standard deviations; 0 without ties.
    tied : ndarray of bool
        Whether the commonest value holds over a quarter of the samples.
    """

    values: Array
    features: np.ndarray
    means: np.ndarray
    scales: np.ndarray
    steps: np.ndarray
    tied: np.ndarray


@jit
def _ties(ordered: np.ndarray, found: np.ndarray) -> None:
    """Find the copies of each sorted row's commonest value, and the step to its neighbours.

    The step reaches as far as it takes to gather a quarter as many other values, so that one
    stray value beside a heap of zeros does not hide the gap.
    """
    n = ordered.shape[1]
    for feature in range(len(ordered)):
        row = ordered[feature]
        start, copies, run = 0, 1, 1
        for i in range(1, n):
            run = run + 1 if row[i] == row[i - 1] else 1
            if run > copies:
                start, copies = i - run + 1, run
        below, above, step = start - 1, start + copies, 0.0
        for _ in range((min(copies, n - copies) + 3) // 4 if copies > 1 else 0):
            down = row[start] - row[below] if below >= 0 else np.inf
            up = row[above] - row[start] if above < n else np.inf
            step = min(down, up)
            below, above = (below - 1, above) if down < up else (below, above + 1)
        found[feature, 0], found[feature, 1] = copies, step


def _describe(backend: Backend, block: FeatureBlock) -> np.ndarray:
    """Return a row per feature: the copies of its commonest value, its step, mean and scale."""
    ordered, found = block.values, np.empty((len(block.values), 4))
    ordered.sort(axis=1)
    _ties(ordered, found)
    # In units of the range, squares neither overflow nor underflow.
    width = np.maximum(ordered[:, -1] - ordered[:, 0], np.finfo(float).tiny)
    values = (ordered - ordered[:, :1]) / width[:, None]
    found[:, 2] = ordered[:, 0] + width * values.mean(axis=1)
    found[:, 3] = width * values.std(axis=1)
    return found


def loadable_values() -> int:
    """Return how many values of a group may be in memory at once."""
    return memory_limit() // BYTES_PER_VALUE


def _within_memory(features: np.ndarray, scales: np.ndarray, n_samples: int) -> np.ndarray:
    """Keep the most variable features that fit. A rotation does not change that choice."""
    room = max(_MIN_FEATURES, loadable_values() // n_samples)
    if len(features) <= room:
        return features
    warn(
        "Not all features fit in memory at once, so the search for clusters used the most "
        "variable ones of each group. Raise the limit (--max-memory) to search them all."
    )
    return np.sort(features[np.argsort(-scales[features], kind="stable")[:room]])


def _load(matrix: Matrix, engine: Engine) -> Group | None:
    """Load the features in which enough samples differ to make a cluster; None if none does."""
    n_samples = matrix.shape[0]
    copies, steps, means, scales = engine.on_host().map_features(_describe, matrix).T
    features = np.flatnonzero((copies <= n_samples - MIN_SIZE) & (scales > 0))
    if not len(features):
        return None
    features = _within_memory(features, scales, n_samples)
    means, scales = means[features], scales[features]
    values = engine.load(matrix.subset(features=features), "The search for clusters")
    values -= engine.backend.asarray(means[:, None])
    values /= engine.backend.asarray(scales[:, None])
    values -= values.mean(axis=1, keepdims=True)  # A large shift leaves a rounding error.
    tied = copies[features] > n_samples / 4
    return Group(values, features, means, scales, steps[features] / scales, tied)


def squared_lengths(group: Group, backend: Backend) -> np.ndarray:
    """Return each sample's squared distance from the mean."""
    return backend.to_host((group.values**2).sum(axis=0))


def _outliers(group: Group, backend: Backend) -> np.ndarray:
    """Return the samples, too few for a cluster, that are far enough out to hide all else."""
    squares = squared_lengths(group, backend)
    falling = np.argsort(-squares, kind="stable")
    # Beside the first sample that could belong to a cluster, so that a rare group stays.
    far = (squares > 4.0 * squares[falling[MIN_SIZE - 1]]) & (squares > 25.0)
    return np.flatnonzero(far)


def load_searched(
    matrix: Matrix, samples: np.ndarray, engine: Engine
) -> tuple[np.ndarray, Group | None]:
    """Load `samples` but for gross outliers. Returns those that were kept, and their group."""
    group = _load(matrix if len(samples) == matrix.shape[0] else matrix.subset(samples), engine)
    if group is None:
        return samples, None
    far = _outliers(group, engine.backend)
    if not len(far) or len(samples) - len(far) < 2 * MIN_SIZE:
        return samples, group
    del group
    samples = np.delete(samples, far)
    return samples, _load(matrix.subset(samples), engine)
