"""Gaussian clusters, and the passes over the rows that label them and re-estimate them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdclust_gpu.backend import Array, Backend, Engine
from hdclust_gpu.backend.kernels.assignment import CHUNK_ROWS, assign_rows, cluster_sums
from hdclust_gpu.clustering.spc.background import Background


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
class Rule:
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
    ) -> "Rule":
        """Accept a row if the clusters' mixture is `threshold` times as likely as noise."""
        precisions = background.precisions(np.vstack([variances, background.variance]))
        offsets = np.log(shares) + background.log_peaks(precisions[:-1])
        means = np.vstack([means, background.mean])
        return cls(means, precisions / 2, np.append(offsets, math.log(threshold)))

    @classmethod
    def nearest(cls, background: Background, means: np.ndarray) -> "Rule":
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

    def assign(self, rows: np.ndarray, rule: Rule, start: Moments) -> tuple[np.ndarray, Moments]:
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

    def label(self, rows: np.ndarray, rule: Rule) -> np.ndarray:
        """Return the labels of `rows` under `rule`."""
        return self.assign(rows, rule, Moments.empty(rule.means[:-1]))[0]
