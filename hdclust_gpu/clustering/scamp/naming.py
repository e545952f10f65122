"""Ours: SCAMP's names for clusters that another method found."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pandas as pd

from hdclust_gpu.backend import Engine, Matrix
from hdclust_gpu.clustering.scamp.cuts import cut_points
from hdclust_gpu.clustering.scamp.iteration import name_clusters
from hdclust_gpu.labels import draw_from_groups

_MOST_SAMPLES = 10_000
_PER_CLUSTER = 200  # Clusters give about equal shares, so that a rare one has its mode.
_ALPHA = 0.01  # With tens of features, SCAMP's own 0.25 would cut several by chance.
_TYPICAL = 0.75  # The share of a cluster that must lie at a level for its name to say so.
_BLOCK = 2**15


@dataclass(frozen=True, eq=False)
class Names:
    """A name per cluster, the cuts of each feature that is in one, and for each sample the share
    of its name's features in which it lies at the named level."""

    names: tuple[str, ...]
    boundaries: dict[str, np.ndarray]
    confidence: np.ndarray


def _told_apart(
    names: list[str], medians: np.ndarray, spreads: np.ndarray, features: Sequence[str]
) -> list[str]:
    """Add to names that are alike the median of the feature in which those clusters differ most."""
    for alike in pd.Series(names).groupby(names).indices.values():
        if len(alike) > 1:
            feature = (np.ptp(medians[alike], axis=0) / spreads).argmax()
            for cluster in alike:
                addition = f"{features[feature]} near {medians[cluster, feature]:.3g}"
                names[cluster] = ", ".join(filter(None, [names[cluster], addition]))
    return names


def name_by_valleys(
    matrix: Matrix, labels: np.ndarray, features: Sequence[str], engine: Engine, seed: int
) -> Names | None:
    """Cut each feature at its valleys, and name each cluster by where it lies.

    Returns None if no cut tells clusters apart.
    """
    n_clusters, (n_samples, n_features) = labels.max() + 1, matrix.shape
    sizes = np.bincount(labels)
    each = min(max(_PER_CLUSTER, sizes.min()), 1 + _MOST_SAMPLES // n_clusters)
    some = draw_from_groups(labels, np.minimum(sizes, each).sum(), each, seed)
    values, groups = engine.dense(matrix.subset(some), "Naming the clusters"), labels[some]
    low, high = np.full((2, n_clusters, n_features), np.nan)
    levels: list[list[tuple[int, Fraction]]] = [[] for _ in range(n_clusters)]
    boundaries = {}
    for feature, column in enumerate(values.T):
        cuts = cut_points(column, alpha=_ALPHA)
        counts = np.zeros((n_clusters, len(cuts) + 1))
        np.add.at(counts, (groups, np.searchsorted(cuts, column)), 1)
        usual, typical = counts.argmax(axis=1), counts.max(axis=1) >= _TYPICAL * counts.sum(axis=1)
        if len(taken := np.unique(usual)) < 2 or not typical.any():
            continue
        # A mode that is no cluster's own would only turn "highest" into "medium".
        edges = np.array([-np.inf, *cuts[taken[1:] - 1], np.inf])
        boundaries[features[feature]] = edges[1:-1]
        for cluster in np.flatnonzero(typical):
            level = int(np.searchsorted(taken, usual[cluster]))
            levels[cluster].append((feature, Fraction(level, len(taken) - 1)))
            low[cluster, feature], high[cluster, feature] = edges[level : level + 2]
    if not boundaries:
        return None

    confidence = np.empty(n_samples)
    for start in range(0, n_samples, _BLOCK):
        rows = np.arange(start, min(start + _BLOCK, n_samples))
        block, own = engine.dense(matrix.subset(rows), "Naming the clusters"), labels[rows]
        confidence[rows] = ((block <= low[own]) | (block > high[own])).sum(axis=1)
    confidence = 1 - confidence / np.array([max(1, len(each)) for each in levels])[labels]
    names = name_clusters(list(map(tuple, levels)), features)
    names = [name * bool(each) for name, each in zip(names, levels, strict=True)]
    medians = pd.DataFrame(values).groupby(groups).median().to_numpy()
    names = _told_apart(names, medians, np.maximum(values.std(axis=0), 1e-300), features)
    return Names(tuple(name or "at no one level" for name in names), boundaries, confidence)
