"""ISSPC as published: sequential assignment (section 2.2), the test of variances and the rounds
of Algorithm 1 (section 2.3), and trimming (section 2.4).

Unless `published`, rows are assigned in blocks, which can run in parallel.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hdclust_gpu.backend import Backend, stream
from hdclust_gpu.backend.kernels import jit
from hdclust_gpu.backend.kernels.assignment import weighted_distances
from hdclust_gpu.clustering.spc.gaussians import (
    Assigner,
    Background,
    DiagonalRule,
    Moments,
    chunks,
    group,
    host_moments,
    relabel,
)
from hdclust_gpu.clustering.spc.path import richest_solution
from hdclust_gpu.errors import InputError, check_choice, check_flag, check_integer, check_number

_FIRST_BLOCK = 32  # With the growth of `blocks`, 99.5% of labels are those of single rows.
_TRIMMED_VALUES = 2**20  # Sorted at a time, which bounds the scratch.
_PATH_BUDGET = 2 * 10**10  # Samples^2 x features: about a minute.
_LATER_OMEGA = 0.1  # The default of Algorithm 1.
MAX_ROUNDS = 50  # Ours: on noise, false clusters could otherwise go on for long.


@dataclass(frozen=True)
class SPCOptions:
    """The options of `SPC`, checked."""

    omega: float = 0.1
    noise_size: int = 3
    min_tight_features: int | None = None
    fdr: float = 0.01
    standardize: bool = False
    assign_noise: bool = False
    published: bool = False

    def __post_init__(self) -> None:
        check_number("omega", self.omega, 0, 1)
        check_integer("noise_size", self.noise_size, 1)
        if self.min_tight_features is not None:
            check_integer("min_tight_features", self.min_tight_features, 1)
        check_number("fdr", self.fdr, 0, 1)
        for name in ("standardize", "assign_noise", "published"):
            check_flag(name, getattr(self, name))

    def tight_features_needed(self, n_features: int) -> int:
        """Return the paper's eta for data with `n_features` features that vary."""
        if self.min_tight_features is None:
            return max(1, n_features // 2)
        if self.min_tight_features > n_features:
            raise InputError(
                f"min_tight_features is {self.min_tight_features}, but only {n_features} "
                "feature(s) vary. Lower it, or leave it at None for half of them."
            )
        return self.min_tight_features


@dataclass(frozen=True)
class ISSPCOptions(SPCOptions):
    """The options of `ISSPC`, checked. With `published`, `refine` becomes False."""

    subsample_size: int | None = None
    threshold: float = 1.0
    trim: float = 0.0
    refine: bool = True
    covariance: str = "diagonal"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.subsample_size is not None:
            check_integer("subsample_size", self.subsample_size, self.noise_size + 1)
        check_number("threshold", self.threshold, 0, math.inf)
        check_number("trim", self.trim, 0, 0.5, closed=True)
        check_flag("refine", self.refine)
        check_choice("covariance", self.covariance, ("diagonal", "full"))
        if self.published:
            object.__setattr__(self, "refine", False)
        if self.covariance == "full" and not self.refine:
            raise InputError(
                "covariance='full' is a refinement, so it needs refine=True and published=False."
            )


def blocks(length: int, block_size: int | None = None) -> Iterator[slice]:
    """Cut rows into blocks of a quarter of the rows before them, or of `block_size`.

    Early rows change the estimates most, so they come in small blocks.
    """
    start = 0
    while start < length:
        stop = start + (block_size or max(_FIRST_BLOCK, start // 4))
        yield slice(start, stop)
        start = stop


def trimmed_moments(
    backend: Backend, rows: np.ndarray, data: np.ndarray, trim: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return means and variances without the lowest and highest `trim` / 2 of each feature."""
    cut, step = int(len(rows) * trim / 2), max(1, _TRIMMED_VALUES // len(rows))
    means, variances = np.empty((2, data.shape[1]))
    for first in range(0, data.shape[1], step):
        features = slice(first, first + step)
        ordered = data[rows, features].T.copy()
        ordered.sort(axis=1)
        middle = ordered[:, cut : len(rows) - cut]
        means[features], variances[features] = middle.mean(axis=1), middle.var(axis=1, ddof=1)
    return means, variances


@jit
def _assign_singly(
    data: np.ndarray,
    rows: np.ndarray,
    sizes: np.ndarray,
    means: np.ndarray,
    squares: np.ndarray,
    floor: np.ndarray,
    bars: np.ndarray,
) -> np.ndarray:
    """Label `rows` by equation 7, and update the cluster after each one that joins it.

    `bars` holds log(c L(y | M0)) for each row. Features of floor 0 are constant and left out.
    """
    n_clusters, n_features = means.shape
    labels = np.full(len(rows), -1, np.int32)
    weights, peaks, logs = np.zeros(means.shape), np.zeros(n_clusters), np.empty(n_clusters)
    stale, total = np.ones(n_clusters, np.bool_), sizes.sum()
    for place in range(len(rows)):
        row, best = data[rows[place]], 0
        for k in range(n_clusters):
            if stale[k]:
                stale[k], peaks[k] = False, math.log(sizes[k])
                for j in range(n_features):
                    if floor[j] > 0:
                        weights[k, j] = 1 / max(squares[k, j] / (sizes[k] - 1), floor[j])
                        peaks[k] += 0.5 * math.log(weights[k, j])
            distance = 0.0
            for j in range(n_features):
                distance += weights[k, j] * (row[j] - means[k, j]) ** 2
            logs[k] = peaks[k] - distance / 2
            best = k if logs[k] > logs[best] else best
        ratio = 0.0
        for k in range(n_clusters):
            ratio += math.exp(logs[k] - logs[best])
        if logs[best] + math.log(ratio / total) >= bars[place]:
            labels[place], stale[best] = best, True
            sizes[best] += 1
            total += 1
            for j in range(n_features):
                step = row[j] - means[best, j]
                means[best, j] += step / sizes[best]
                squares[best, j] += step * (row[j] - means[best, j])
    return labels


def assign_sequentially(
    assigner: Assigner,
    background: Background,
    cores: list[np.ndarray],
    rows: np.ndarray,
    options: ISSPCOptions,
) -> np.ndarray:
    """Return the labels of `rows`, as the clusters that start from the rows `cores` grow.

    A block is labelled with frozen estimates and then added to them, so blocks of one row are
    the paper's rule.
    """
    moments, members = host_moments(assigner.data, cores), list(cores)
    if options.published and not options.trim:
        precisions = background.precisions(background.variance)
        distances = [
            weighted_distances(assigner.data, rows[chunk], background.mean[None], precisions[None])[
                0
            ]
            for chunk in chunks(len(rows))
        ]
        peak = math.log(options.threshold) + np.log(precisions[background.varying]).sum() / 2
        bars = peak - np.concatenate([np.empty(0), *distances]) / 2
        state = moments.sizes, moments.means, moments.squares
        return _assign_singly(assigner.data, rows, *state, background.floor, bars)

    labels = np.empty(len(rows), dtype=np.int32)
    trimmed: dict[int, tuple[np.ndarray, ...]] = {}  # Of the large clusters, until they grow.
    for block in blocks(len(rows), 1 if options.published else None):
        means, variances = moments.means.copy(), moments.variances
        if options.trim:
            large = np.flatnonzero(moments.sizes > 10 * options.noise_size).tolist()
            stale = [k for k in large if k not in trimmed]
            estimates = assigner.engine.on_host().map(
                trimmed_moments, [members[k] for k in stale], assigner.data, options.trim
            )
            trimmed.update(zip(stale, estimates, strict=True))
            for cluster, estimate in trimmed.items():
                means[cluster], variances[cluster] = estimate
        shares = moments.sizes / moments.sizes.sum()
        rule = DiagonalRule.likelihood_ratio(
            background, means, variances, shares, options.threshold
        )
        order = np.argsort(rows[block])  # Order within a block is free; this one reads fastest.
        labels[block][order], moments = assigner.assign(rows[block][order], rule, moments)
        if options.trim:
            joined = group(rows[block], labels[block], len(cores))
            members = [np.concatenate(pair) for pair in zip(members, joined, strict=True)]
            trimmed = {k: estimate for k, estimate in trimmed.items() if not len(joined[k])}
    return labels


def tight_clusters(
    data: np.ndarray,
    rows: np.ndarray,
    labels: np.ndarray,
    background: Background,
    options: SPCOptions,
) -> tuple[list[np.ndarray], Moments]:
    """Return the rows and moments of the clusters that are large and pass the variance test."""
    large = np.bincount(labels) > options.noise_size
    clusters = group(rows, relabel(labels, large), int(large.sum()))
    moments = host_moments(data, clusters)
    tight = background.tight_features(moments.sizes, moments.variances, options.fdr)
    kept = np.flatnonzero(tight >= options.tight_features_needed(int(background.varying.sum())))
    return [clusters[cluster] for cluster in kept], moments[kept]


def path_limit(n_features: int) -> int:
    """Return the most samples for one path, whose time grows as samples^2 x features."""
    return math.isqrt(_PATH_BUDGET // max(n_features, 20))


def unclustered(rows: np.ndarray, clusters: list[np.ndarray]) -> np.ndarray:
    """Return those of the rising `rows` that are in no cluster."""
    free = np.ones(rows[-1] + 1, dtype=np.bool_)
    for members in clusters:
        free[members] = False
    return rows[free[rows]]


def _cluster_subsample(
    backend: Backend, points: np.ndarray, omega: float, noise_size: int
) -> np.ndarray:
    return richest_solution(points, omega, noise_size)


class Rounds:
    """Algorithm 1. Clusters are lists of arrays of rows."""

    least_size = 0

    def __init__(
        self,
        assigner: Assigner,
        rows: np.ndarray,
        background: Background,
        options: ISSPCOptions,
        seed: int,
    ) -> None:
        self.assigner, self.rows = assigner, rows
        self.background, self.options = background, options
        self.rng = stream(seed)
        self.n_rounds = 0
        size = max(math.ceil(2 * math.sqrt(len(rows))), self.least_size)  # The paper's a is 2.
        self.size = min(
            options.subsample_size or size, len(rows), path_limit(assigner.data.shape[1])
        )

    def round(self, pool: np.ndarray) -> list[np.ndarray]:
        """Return the clusters that a subsample of `pool` starts and the rest of it joins."""
        data, options = self.assigner.data, self.options
        omega = _LATER_OMEGA if self.n_rounds else options.omega
        self.n_rounds += 1
        drawn = self.rng.choice(len(pool), min(self.size, len(pool)), replace=False)
        points = self.background.scaled(data[pool[drawn]])
        host = self.assigner.engine.on_host()
        (labels,) = host.map(_cluster_subsample, [points], omega, options.noise_size)
        cores, _ = tight_clusters(data, pool[drawn], labels, self.background, options)
        if not cores:
            return []
        rest = np.delete(pool, drawn)
        self.rng.shuffle(rest)
        labels = assign_sequentially(self.assigner, self.background, cores, rest, options)
        joined = group(rest, labels, len(cores))
        return [np.sort(np.concatenate(pair)) for pair in zip(cores, joined, strict=True)]

    def run(self) -> list[np.ndarray]:
        """Run rounds until one finds nothing or the noise is less than a subsample."""
        clusters: list[np.ndarray] = []
        pool = self.rows
        while len(pool) >= self.size and (self.options.published or self.n_rounds < MAX_ROUNDS):
            if not (found := self.round(pool)):
                break
            clusters, pool = clusters + found, unclustered(pool, found)
        return clusters
