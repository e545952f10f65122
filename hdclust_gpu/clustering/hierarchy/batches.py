"""Taking each batch's shift out of a group, and pooling a test within batches."""

from dataclasses import replace

import numpy as np

from hdclust_gpu.backend import Backend
from hdclust_gpu.backend.kernels.neighbours import nearest
from hdclust_gpu.clustering.hierarchy.group import Excerpt, Group, standardise
from hdclust_gpu.clustering.hierarchy.valley import MIN_SIZE, valley_evidence
from hdclust_gpu.clustering.hierarchy.views import SAMPLES_PER_COMPONENT, principal_view

_RANK, _NEIGHBOURS = 20, 20  # The usual values for mutual neighbours (Haghverdi et al. 2018).
_ROUNDS = 6  # Each takes out about half of what is left.
_MATCHED = 1500  # Samples that fix the shifts; more only cost time.
#: Types that have no match are mutual neighbours too, but farther. A pair counts if its squared
#: distance is at most this many times that quantile of all pairs.
_ALIKE = 2.0, 0.1
_STRAYS = 0.02  # The share of a group that doublets and misplaced samples may make up.


def _gap(backend: Backend, own: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the mean step from `own` samples to `others` that are their mutual neighbours."""
    count = max(1, min(_NEIGHBOURS, min(len(own), len(others)) // SAMPLES_PER_COMPONENT))
    out = backend.to_host(nearest(backend, others, count, own))
    back = backend.to_host(nearest(backend, own, count, others))
    first, place = np.nonzero((back[out] == np.arange(len(own))[:, None, None]).any(axis=2))
    if not len(first):
        return np.zeros(own.shape[1])
    steps = others[out[first, place]] - own[first]
    squares = (steps**2).sum(axis=1)
    return steps[squares <= _ALIKE[0] * np.quantile(squares, _ALIKE[1])].mean(axis=0)


def adjusted(backend: Backend, group: Group, excerpt: Excerpt) -> Group:
    """Return `group` without the shifts between its batches. Its values are overwritten.

    Centring each batch would be wrong where batches hold different types. So it is undone along
    the components that are seen within batches, and there, like samples are lined up instead.
    """
    batches, values = excerpt.batches[group.rows], group.values
    sizes = np.bincount(batches, minlength=excerpt.n_batches)
    if np.count_nonzero(sizes) < 2:
        return group
    members = backend.asarray(batches == np.arange(len(sizes))[:, None], np.float32)
    means = backend.to_host(members @ values) / np.maximum(sizes, 1)[:, None]
    values -= members.T @ backend.asarray(means, np.float32)

    rank = max(1, min(_RANK, len(batches) // SAMPLES_PER_COMPONENT))
    view = principal_view(backend, "within batches", values, rank)
    axes = view.sizes[:, None] * view.weights
    some = np.unique(np.linspace(0, len(batches) - 1, _MATCHED).astype(int))
    points, theirs, places = view.points[some], batches[some], means @ axes.T
    for _ in range(_ROUNDS if len(np.unique(theirs)) > 1 else 0):
        for batch in np.unique(theirs):
            moved, own = points + places[theirs], theirs == batch
            places[batch] += _gap(backend, moved[own], moved[~own])
    values += members.T @ backend.asarray(places @ axes, np.float32)

    centres, scales = standardise(backend, values)
    return replace(
        group,
        shifts=group.shifts + (means - places @ axes + centres) * group.scales,
        scales=group.scales * scales,
        spreads=group.spreads * scales,
        steps=group.steps / scales,
    )


def pvalue_within(scores: np.ndarray, side: np.ndarray, batches: np.ndarray) -> float:
    """Test for a valley in each batch that has both sides, and pool by Fisher's rule.

    A shift changes nothing within a batch, so this is a test of the values as they were measured.
    NaN if no batch has both sides.
    """
    from scipy.special import gammaincc

    evidence = [
        valley_evidence(np.sort(scores[own]), below)[0]
        for own in (batches == batch for batch in np.unique(batches))
        if MIN_SIZE <= (below := int((own & ~side).sum())) <= own.sum() - MIN_SIZE
    ]
    return float(gammaincc(len(evidence), sum(evidence))) if evidence else np.nan


def are_confounded(left: np.ndarray, right: np.ndarray) -> bool:
    """Tell from the sides' batches whether they share none, or one side alone lies in just one."""
    count = max(left.max(), right.max()) + 1
    shares = np.array([np.bincount(side, minlength=count) / len(side) for side in (left, right)])
    alone = shares.max(axis=1) >= 1 - _STRAYS
    return bool(shares.min(axis=0).sum() <= _STRAYS or alone.sum() == 1)
