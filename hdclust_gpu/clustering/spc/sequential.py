"""The paper's sequential assignment, in blocks that can run in parallel."""

from collections.abc import Iterator

import numpy as np

from hdclust_gpu.backend import Backend
from hdclust_gpu.clustering.spc.background import Background
from hdclust_gpu.clustering.spc.mixture import Assigner, Rule, group, host_moments
from hdclust_gpu.clustering.spc.settings import Settings

_FIRST_BLOCK = 32
_TRIMMED_VALUES = 2**20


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


def assign_sequentially(
    assigner: Assigner,
    background: Background,
    cores: list[np.ndarray],
    rows: np.ndarray,
    settings: Settings,
    block_size: int | None = None,
) -> np.ndarray:
    """Return the labels of `rows`, as the clusters that start from the rows `cores` grow.

    A block is labelled with frozen estimates and then added to them, so `block_size=1` is
    the paper's row-by-row rule.
    """
    moments, members = host_moments(assigner.data, cores), list(cores)
    labels = np.empty(len(rows), dtype=np.int32)
    for block in blocks(len(rows), block_size):
        means, variances = moments.means.copy(), moments.variances
        if settings.trim:
            large = np.flatnonzero(moments.sizes > 10 * settings.noise_size)
            estimates = assigner.engine.on_host().map(
                trimmed_moments, [members[k] for k in large], assigner.data, settings.trim
            )
            for cluster, estimate in zip(large, estimates, strict=True):
                means[cluster], variances[cluster] = estimate
        shares = moments.sizes / moments.sizes.sum()
        rule = Rule.likelihood_ratio(background, means, variances, shares, settings.threshold)
        order = np.argsort(rows[block])  # Order within a block is free; this one reads fastest.
        labels[block][order], moments = assigner.assign(rows[block][order], rule, moments)
        if settings.trim:
            joined = group(rows[block], labels[block], len(cores))
            members = [np.concatenate(pair) for pair in zip(members, joined, strict=True)]
    return labels
