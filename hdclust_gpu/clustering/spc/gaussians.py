"""The models of section 2.2: diagonal Gaussians for the background and for each cluster.

Equations 4 and 5 estimate them, and 6 and 7 label a row. Ours, unless `published`, are the limits
for extreme rows and the floor of rounded data.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtr

from hdclust_gpu.backend import Array, Backend, Engine, stream
from hdclust_gpu.backend.kernels.assignment import CHUNK_ROWS, assign_rows, cluster_sums
from hdclust_gpu.errors import InputError

_SURVEYED_ROWS = 2000  # Puts 20 beyond each of the 1% and 99% points.
_SURVEYED_VALUES = 400_000  # What sorts in a few milliseconds.
_MIN_ROWS_FOR_LIMITS = 20  # Fewer cannot tell an extreme row from a small cluster.
_EXTREME_WIDTHS = 10  # About 50 deviations of a normal: such a row inflates the background.
_VARIANCE_FLOOR = 1e-6  # Of the background's. Only keeps a tied feature's density finite.


@dataclass(frozen=True, eq=False)
class Background:
    """A diagonal Gaussian fitted to all usable rows. Arrays have an entry per feature.

    Attributes
    ----------
    mean, variance : ndarray
        The variance is 0 for a constant feature, which every step then ignores.
    low, high : ndarray
        A row with a value beyond these is extreme: always noise, and in no estimate.
    step : ndarray
        The least gap between surveyed values, which is the unit of rounded data.
    scale : ndarray
        The unit in which distances are measured.
    """

    mean: np.ndarray
    variance: np.ndarray
    low: np.ndarray
    high: np.ndarray
    step: np.ndarray
    scale: np.ndarray

    @property
    def varying(self) -> np.ndarray:
        return self.variance > 0

    @property
    def floor(self) -> np.ndarray:
        """The least variance of a cluster: that of rounding, within 1e-6 to 1 times ours.

        Below it, members that tie in a feature would shut out every neighbouring value.
        """
        rounding = np.minimum(self.step / np.sqrt(12), np.sqrt(self.variance)) ** 2
        return np.maximum(rounding, _VARIANCE_FLOOR * self.variance)

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """Return the varying features of `values`, centred and in the unit of distances."""
        return np.compress(self.varying, (values - self.mean) / self.scale, axis=1)

    def precisions(self, variances: np.ndarray) -> np.ndarray:
        """Return 1 / `variances` after the floor, and 0 for constant features."""
        floored = np.maximum(variances, self.floor)
        return np.divide(1.0, floored, out=np.zeros_like(floored), where=self.varying)

    def log_peaks(self, precisions: np.ndarray) -> np.ndarray:
        """Return the log density of Gaussians at their means, less the background's at its own."""
        return 0.5 * np.log((precisions * self.variance)[..., self.varying]).sum(axis=-1)

    def tight_features(self, sizes: np.ndarray, variances: np.ndarray, fdr: float) -> np.ndarray:
        """Count each cluster's features of less variance than ours, by equations 8 and 9."""
        freedom = sizes[:, None] - 1.0
        ratios = variances[:, self.varying] / self.variance[self.varying]
        pvalues = np.sort(chdtr(freedom, freedom * ratios), axis=1)
        ranks = np.arange(1, ratios.shape[1] + 1)
        return ((pvalues <= fdr * ranks / len(ranks)) * ranks).max(axis=1)


def chunks(length: int) -> Iterator[slice]:
    """Cut rows into pieces whose temporary arrays stay small."""
    return (slice(start, start + CHUNK_ROWS) for start in range(0, length, CHUNK_ROWS))


def rows_within(data: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the positions of the rows that have no extreme value."""
    within = np.ones(len(data), dtype=np.bool_)
    for chunk in chunks(len(data)):
        extreme = (data[chunk] < low) | (data[chunk] > high)
        if extreme.any():
            within[chunk] = ~extreme.any(axis=1)
    return np.flatnonzero(within)


def _survey(data: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return each feature's median, limits and step."""
    ordered = data.T.copy()
    ordered.sort(axis=1)
    gaps = np.diff(ordered, axis=1)
    step = gaps.min(axis=1, where=gaps > 0, initial=np.inf)
    # Rounding the 1% and 99% points inwards keeps a lone extreme row from setting its own limit.
    tail = -(-len(data) // 100) if len(data) >= _MIN_ROWS_FOR_LIMITS else 0
    low, high = ordered[:, tail], ordered[:, -1 - tail]
    margin = np.where((high > low) & (tail > 0), _EXTREME_WIDTHS * (high - low), np.inf)
    median = ordered[:, len(data) // 2].copy()
    return median, low - margin, high + margin, np.where(np.isfinite(step), step, 0.0)


def fit_background(
    data: np.ndarray, standardize: bool, published: bool = False
) -> tuple[Background, np.ndarray]:
    """Return the background of `data` and the positions of the rows that are not extreme."""
    n_samples, n_features = data.shape
    count = min(n_samples, max(_SURVEYED_ROWS, _SURVEYED_VALUES // n_features))
    sample, width = stream(0).choice(n_samples, count, replace=False), _SURVEYED_VALUES // count
    with np.errstate(over="ignore", invalid="ignore"):
        surveys = [_survey(data[sample, j : j + width]) for j in range(0, n_features, width)]
        median, low, high, step = map(np.concatenate, zip(*surveys, strict=True))
        if published:
            low[:], high[:], step[:] = -np.inf, np.inf, 0.0
        rows = rows_within(data, low, high)
        # About a value of the data, a constant feature sums to exactly 0.
        sums = cluster_sums(data, rows, np.zeros(len(rows), np.int32), median[None]).sum(axis=0)
        shift = sums[0, 0] / max(len(rows), 1)
        variance = (sums[1, 0] - shift * sums[0, 0]) / max(len(rows) - 1, 1)
    beyond = ~(variance < 1e280) | ((variance < 1e-280) & (shift != 0))
    if beyond.any():
        raise InputError(
            f"The spread of feature {beyond.argmax()}, counting from 0, is beyond 1e-140 to "
            "1e140, so its variance cannot be computed. Rescale it first."
        )
    spread = np.sqrt(variance)
    scale = spread if standardize else np.full_like(spread, spread.max())
    return Background(median + shift, variance, low, high, step, np.where(scale, scale, 1.0)), rows


@dataclass(frozen=True, eq=False)
class Moments:
    """Each cluster's size, and its mean and sum of squares about the mean per feature."""

    sizes: np.ndarray
    means: np.ndarray
    squares: np.ndarray

    @classmethod
    def empty(cls, origins: np.ndarray) -> "Moments":
        """Return clusters without rows. Sums will be taken about `origins`, to keep precision."""
        return cls(np.zeros(len(origins), dtype=np.int64), origins, np.zeros_like(origins))

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, clusters: np.ndarray) -> "Moments":
        return Moments(self.sizes[clusters], self.means[clusters], self.squares[clusters])

    @property
    def variances(self) -> np.ndarray:
        return self.squares / np.maximum(self.sizes - 1, 1)[:, None]

    def plus(self, labels: np.ndarray, sums: np.ndarray) -> "Moments":
        """Add rows, given their labels and their `cluster_sums` about the present means."""
        sizes = self.sizes + count_members(labels, len(self))
        shift = sums[0] / np.maximum(sizes, 1)[:, None]
        squares = self.squares + np.maximum(sums[1] - shift * sums[0], 0.0)
        return Moments(sizes, self.means + shift, squares)


def count_members(labels: np.ndarray, n_clusters: int) -> np.ndarray:
    return np.bincount(labels + 1, minlength=n_clusters + 1)[1:]


def relabel(labels: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Number the clusters of the mask `kept` from 0, and make the others noise."""
    numbers = np.where(kept, np.cumsum(kept) - 1, -1)
    return np.append(numbers, -1).astype(np.int32)[labels]


def group(rows: np.ndarray, labels: np.ndarray, n_clusters: int) -> list[np.ndarray]:
    """Return the `rows` of each cluster."""
    narrow = labels.astype(np.int16) if n_clusters < 2**15 else labels  # Gets a radix sort.
    edges = np.cumsum(np.bincount(labels + 1, minlength=n_clusters + 1))
    return np.split(rows[np.argsort(narrow, kind="stable")], edges[:-1])[1:]


def host_moments(data: np.ndarray, members: list[np.ndarray]) -> Moments:
    """Return the moments of the clusters whose rows are `members`, none of them empty."""
    origins = data[[rows[0] for rows in members]]
    if not members:
        return Moments.empty(origins)
    labels = np.repeat(np.arange(len(members), dtype=np.int32), [len(rows) for rows in members])
    sums = cluster_sums(data, np.concatenate(members), labels, origins).sum(axis=0)
    return Moments.empty(origins).plus(labels, sums)


@dataclass(frozen=True, eq=False)
class DiagonalRule:
    """The parameters of `assign_rows`: a row per cluster, and a last one for the background."""

    means: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray

    @classmethod
    def likelihood_ratio(
        cls,
        background: Background,
        means: np.ndarray,
        variances: np.ndarray,
        shares: np.ndarray,
        threshold: float,
    ) -> "DiagonalRule":
        """Equation 7: accept a row if the mixture is `threshold` times as likely as noise."""
        precisions = background.precisions(np.vstack([variances, background.variance]))
        offsets = np.log(shares) + background.log_peaks(precisions[:-1])
        means = np.vstack([means, background.mean])
        return cls(means, precisions / 2, np.append(offsets, math.log(threshold)))

    @classmethod
    def nearest(cls, background: Background, means: np.ndarray) -> "DiagonalRule":
        """Give every row the cluster whose mean is nearest."""
        means = np.vstack([means, background.mean])
        weights = np.tile(background.varying / background.scale**2, (len(means), 1))
        return cls(means, weights, np.append(np.zeros(len(means) - 1), -np.inf))


def cut(rows: np.ndarray, step: int) -> list[np.ndarray]:
    """Cut `rows` into pieces of `step`, or of one row if that is 0."""
    step = max(1, step)
    return [rows[start : start + step] for start in range(0, len(rows), step)]


def _assign_in_place(
    backend: Backend, rows: np.ndarray, data: Array, origins: np.ndarray, *rule: np.ndarray
) -> tuple[Array, Array]:
    """Label and sum rows of data that is on the backend."""
    places = backend.asarray(rows, np.int64)
    labels = assign_rows(data, places, *map(backend.asarray, rule))
    return labels, cluster_sums(data, places, labels, backend.asarray(origins))


def _assign_in_batches(
    backend: Backend, rows: np.ndarray, data: np.ndarray, origins: np.ndarray, *rule: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Label rows of host data on the backend, and sum them where they are."""
    model, parts = [backend.asarray(array) for array in rule], []
    for batch in cut(rows, backend.batch_values() // data.shape[1]):
        places = backend.xp.arange(len(batch), dtype=np.int64)
        parts.append(backend.to_host(assign_rows(backend.asarray(data[batch]), places, *model)))
    labels = np.concatenate(parts)
    return labels, cluster_sums(data, rows, labels, origins)


class Assigner:
    """Runs passes over rows of `data` on an engine.

    Data that fits is put on the backend once. Otherwise it stays on the host, or on that of
    each worker of a cluster, and a task takes its own rows to the backend.
    """

    def __init__(self, data: np.ndarray, engine: Engine) -> None:
        self.data = data
        self.engine = engine
        self.whole = engine.cluster is None and data.nbytes <= engine.backend.capacity() // 2

    @cached_property
    def source(self) -> Array:
        """The one array that every task is given, so that it travels once."""
        return self.engine.backend.asarray(self.data) if self.whole else self.data

    def assign(
        self, rows: np.ndarray, rule: DiagonalRule, start: Moments
    ) -> tuple[np.ndarray, Moments]:
        """Return the labels of `rows` under `rule`, and `start` with the accepted rows added."""
        labels = np.empty(len(rows), dtype=np.int32)
        sums, done = np.zeros((2, *start.means.shape)), 0
        n_chunks = self.engine.backend.batch_values() // self.data.shape[1] // CHUNK_ROWS
        pieces = cut(rows, CHUNK_ROWS * max(1, n_chunks))
        task = _assign_in_place if self.whole else _assign_in_batches
        arguments = self.source, start.means, rule.means, rule.weights, rule.offsets
        # The first blocks of a round are quicker to label than to send to a worker.
        engine = self.engine if len(pieces) > 1 else replace(self.engine, cluster=None)
        for part, chunk_sums in engine.map(task, pieces, *arguments, label="Assigning samples"):
            labels[done : done + len(part)] = part
            done += len(part)
            for chunk in chunk_sums:
                sums += chunk
        return labels, start.plus(labels, sums)

    def label(self, rows: np.ndarray, rule: DiagonalRule) -> np.ndarray:
        """Return the labels of `rows` under `rule`."""
        return self.assign(rows, rule, Moments.empty(rule.means[:-1]))[0]
