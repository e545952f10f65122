"""Loading a bounded, standardised part of one group of samples."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdclust_gpu.backend import Array, Backend, Engine, Matrix, stream
from hdclust_gpu.backend.kernels.spread import find_ties
from hdclust_gpu.backend.linalg import feature_moments
from hdclust_gpu.backend.matrix import rescaled
from hdclust_gpu.backend.resources import memory_limit
from hdclust_gpu.clustering.hierarchy.valley import MIN_SIZE
from hdclust_gpu.errors import warn

#: The share of samples, features or edges below which they are a sliver of the whole.
SUBSTANTIAL = 0.25
#: Samples that are loaded of a larger group. A type of 0.3% then has enough of them for a test,
#: and a rarer one is found further down, where its group is smaller.
N_LOADED = 4000
_LOADED_SHARE = 0.02  # Keeps ten samples of a type of 0.05%, in a group of a million.
#: The field's usual number of variable features. Counts carry little in the others.
N_VARIABLE = 2000
_MAX_VALUES = 33_000_000  # Of dense data, whose markers need not stand out by their variance.
_BYTES_PER_VALUE = 32  # Four float32 copies at the worst moment, in half of the memory.
_LEAST_SHAPE = 300, 64  # What is loaded whatever the memory limit.
_QUEUED = 4  # Excerpts for each thread, so that none waits for the largest.
_STRIP = 64  # The fewest samples that are transposed at once.


@dataclass(frozen=True, eq=False)
class Samples:
    """All samples of a run. `variable` says that variance marks the telling features, as in counts.

    `batches` are codes from 0. `embedded` says that the matrix holds coordinates that the user
    made from the features, and `counts` that it holds the logarithms of scaled counts.
    """

    matrix: Matrix
    variable: bool
    batches: np.ndarray
    embedded: bool = False
    counts: bool = False


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Some `samples` and `features` of the matrix, as float32 (x - `centres`) / `units`.

    `spreads` are the features' deviations and `trend` the variance that is usual at their means,
    in a unit of their own. `steps` are what one count adds to a low value, or 0. `batches` are
    those of the samples.
    """

    values: Array
    samples: np.ndarray
    features: np.ndarray
    centres: np.ndarray | None
    units: np.ndarray
    spreads: np.ndarray
    trend: np.ndarray
    steps: np.ndarray
    batches: np.ndarray
    n_batches: int

    @property
    def identity(self) -> list:
        """What a checkpoint knows it by, so that the values are neither fetched nor hashed."""
        return [each for name, each in vars(self).items() if name != "values"]


def _trend(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the median variance of the features whose mean is like each feature's."""
    n_bins = max(1, int(np.sqrt(len(means)) / 2))
    order = np.argsort(means, kind="stable")
    bins = order[np.linspace(0, len(order) - 1, len(order) - len(order) % n_bins).astype(int)]
    knots = [np.median(each[bins].reshape(n_bins, -1), axis=1) for each in (means, variances)]
    return np.maximum(np.interp(means, knots[0], knots[1]), 1e-100)


def loadable_values() -> int:
    """Return how many values the excerpts that are worked on at once may hold."""
    return memory_limit() // _BYTES_PER_VALUE


def _shape(data: Samples, n_samples: int) -> tuple[int, int]:
    """Return how many samples and features of a group to load."""
    height = min(n_samples, max(N_LOADED, int(_LOADED_SHARE * n_samples)))
    width = max(N_VARIABLE, 0 if data.variable else _MAX_VALUES // height)
    width, room = min(width, data.matrix.shape[1]), loadable_values()
    fitting = min(height, max(_LEAST_SHAPE[0], room // width))
    shape = fitting, min(width, max(_LEAST_SHAPE[1], room // fitting))
    if shape != (height, width):
        warn(
            "The memory limit made the search for clusters use fewer samples, or only the most "
            "variable features, so it may have missed rare or faint clusters. Raise the limit "
            "(--max-memory or max_memory=) for the full search."
        )
    return shape


def read_excerpt(
    data: Samples, samples: np.ndarray, engine: Engine, rng: np.random.Generator
) -> Excerpt | None:
    """Draw from `samples`, and choose features afresh for them. None if they are all alike."""
    height, width = _shape(data, len(samples))
    if height < len(samples):
        samples = np.sort(rng.choice(samples, height, replace=False))
    matrix = data.matrix.subset(samples)
    means, deviations = feature_moments(matrix, engine)
    features = np.flatnonzero(deviations > 0)
    if not len(features):
        return None
    spreads = deviations[features] / deviations.max()
    trend = _trend(means[features], spreads**2)
    # Between the excess and the ratio, which favour abundant and rare features.
    excess = (spreads**2 - trend) / np.sqrt(trend)
    kept = np.sort(np.argsort(-excess, kind="stable")[:width])
    features = features[kept]
    centres, units = None if matrix.sparse else means[features], deviations[features]
    steps = np.zeros(len(features))
    if data.counts:  # Scaling by nearly equal depths breaks the ties, but leaves the gaps.
        steps = np.log1p(np.exp(-np.maximum(means[features] - units, 0))) / units
    return Excerpt(
        engine.rows(rescaled(matrix.subset(features=features), centres, units)),
        samples,
        features,
        centres,
        units,
        spreads[kept],
        trend[kept],
        steps,
        data.batches[samples],
        int(data.batches.max()) + 1,
    )


def map_excerpts(
    task: Callable,
    groups: Sequence[np.ndarray],
    data: Samples,
    engine: Engine,
    seed: int,
    extras: Sequence[tuple] = (),
) -> Iterator[tuple[int, Excerpt, Any]]:
    """Run `task` on the excerpt of each group that varies, and any `extras`; a few at a time.

    Yields each group's position, its excerpt and the result.
    """
    waiting = sorted(range(len(groups)), key=lambda place: len(groups[place]))
    most = _QUEUED * engine.n_threads if engine.n_threads > 1 or engine.cluster else 1
    while waiting:
        items: dict[int, tuple] = {}
        room = loadable_values()
        while waiting and len(items) < most and (room > 0 or not items):
            place = waiting.pop()
            rng = stream(seed, int(groups[place][0]), len(groups[place]))
            if excerpt := read_excerpt(data, groups[place], engine, rng):
                items[place] = excerpt, *(extras[place] if extras else ())
                room -= excerpt.values.size
        results = engine.map(task, list(items.values()), label="Searching for clusters")
        for (place, item), result in zip(items.items(), list(results), strict=True):
            yield place, item[0], result


@dataclass(frozen=True, eq=False)
class Group:
    """The part of an excerpt that is searched. All but `values` is on the host.

    Attributes
    ----------
    values : float32 array of shape (len(rows), len(columns))
        Each column has mean 0 and standard deviation 1.
    rows, columns : ndarray of int
        Positions in the excerpt.
    shifts, scales : ndarray
        What was subtracted from each column in each batch, and what it was then divided by.
    spreads, trend : ndarray
        As in the excerpt, but of these values.
    steps : ndarray
        The spacing of values next to the commonest one, in standard deviations; 0 without ties.
    tied : ndarray of bool
        Whether the commonest value holds over a quarter of the samples.
    testable : bool
        Whether in any feature enough samples differ to make a cluster.
    """

    values: Array
    rows: np.ndarray
    columns: np.ndarray
    shifts: np.ndarray
    scales: np.ndarray
    spreads: np.ndarray
    trend: np.ndarray
    steps: np.ndarray
    tied: np.ndarray
    testable: bool

    def for_excerpt(self, weights: np.ndarray, excerpt: Excerpt) -> np.ndarray:
        """Turn rows of `weights` on `values` into a slope per feature and a shift per batch."""
        slopes = np.zeros((len(excerpt.features), len(weights)))
        slopes[self.columns] = (weights / self.scales).T
        return np.concatenate([slopes, self.shifts @ slopes[self.columns]])


def standardise(backend: Backend, values: Array) -> tuple[np.ndarray, np.ndarray]:
    """Give each column mean 0 and deviation 1 in place; return the two that it had."""
    means = backend.xp.full(len(values), 1 / len(values), np.float32) @ values
    values -= means
    squares = backend.xp.einsum("ij,ij->j", values, values)
    # The excerpt had deviation 1, so anything this small is rounding.
    scales = backend.xp.maximum(backend.xp.sqrt(squares / len(values)), 1e-3)
    values *= 1 / scales
    return backend.to_host(means).astype(float), backend.to_host(scales).astype(float)


def squared_lengths(backend: Backend, values: Array) -> np.ndarray:
    """Return each sample's squared distance from the mean."""
    return backend.to_host(backend.xp.einsum("ij,ij->i", values, values)).astype(float)


def _group(backend: Backend, excerpt: Excerpt, rows: np.ndarray) -> Group:
    values = backend.asarray(excerpt.values, np.float32)
    values = values if len(rows) == len(values) else values[backend.asarray(rows, np.int64)]
    ordered = backend.xp.empty(values.shape[::-1], np.float32)
    step = max(_STRIP, backend.batch_values() // values.shape[1])  # A strip stays in the cache.
    for top in range(0, len(rows), step):
        ordered[:, top : top + step] = values[top : top + step].T
    ordered.sort(axis=1)
    copies, steps = backend.to_host(find_ties(ordered)).T
    del ordered
    testable = copies <= len(rows) - MIN_SIZE
    columns = np.flatnonzero(testable if testable.any() else copies <= copies.min())
    values = backend.xp.take(values, backend.asarray(columns, np.int64), axis=1)
    means, scales = standardise(backend, values)
    return Group(
        values,
        rows,
        columns,
        np.tile(means, (excerpt.n_batches, 1)),
        scales,
        excerpt.spreads[columns] * scales,
        excerpt.trend[columns],
        np.maximum(steps, excerpt.steps)[columns] / scales,
        copies[columns] > SUBSTANTIAL * len(rows),
        bool(testable.any()),
    )


def outlier_bound(squares: np.ndarray) -> float:
    """Return the squared length beyond which samples, too few for a cluster, would hide all else.

    That is twice as far as the first sample that could belong to a cluster, so a rare group stays.
    """
    return 2.0**2 * float(np.partition(squares, -MIN_SIZE)[-MIN_SIZE])


def make_group(backend: Backend, excerpt: Excerpt) -> Group:
    """Standardise the features that can tell samples apart, and leave out gross outliers."""
    rows = np.arange(len(excerpt.samples))
    group = _group(backend, excerpt, rows)
    if len(rows) < 2 * MIN_SIZE:
        return group
    squares = squared_lengths(backend, group.values)
    near = squares <= max(outlier_bound(squares), 5.0**2)  # Not the tail of a single feature.
    return group if near.all() else _group(backend, excerpt, rows[near])
