"""Taking each batch's shift out of a group, and pooling a test within batches."""

from dataclasses import replace

import numpy as np

from hdclust_gpu.backend import Backend
from hdclust_gpu.backend.kernels.neighbours import nearest
from hdclust_gpu.clustering.hierarchy.graph import NEIGHBOURS
from hdclust_gpu.clustering.hierarchy.group import N_LOADED, Excerpt, Group, standardise
from hdclust_gpu.clustering.hierarchy.valley import MIN_SIZE, valley_evidence, valley_pvalue
from hdclust_gpu.clustering.hierarchy.views import principal_view, rank_for

_ROUNDS = 6  # Each takes out about half of what is left.
_MATCHED = N_LOADED // 2  # Samples that fix the shifts; more only cost time.
#: Types that have no match are mutual neighbours too, but farther. A pair counts if its squared
#: distance is at most this many times that quantile of all pairs.
_ALIKE = 2.0, 0.1
_STRAYS = 0.02  # The share of a group that doublets and misplaced samples may make up.


def _gap(backend: Backend, own: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the mean step from `own` samples to `others` that are their mutual neighbours."""
    count = min(NEIGHBOURS, rank_for(min(len(own), len(others))))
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
    A batch that is too small to hold two groups, such as a patient's pair, is only centred.
    """
    batches, values = excerpt.batches[group.rows], group.values
    sizes = np.bincount(batches, minlength=excerpt.n_batches)
    if np.count_nonzero(sizes) < 2:
        return group
    members = backend.asarray(batches == np.arange(len(sizes))[:, None], np.float32)
    # Centring a lone sample would erase it.
    means = backend.to_host(members @ values) / np.where(sizes > 1, sizes, np.inf)[:, None]
    values -= members.T @ backend.asarray(means, np.float32)

    some = np.flatnonzero(sizes[batches] >= 2 * MIN_SIZE)
    if len(np.unique(batches[some])) > 1:
        some = some[np.unique(np.linspace(0, len(some) - 1, _MATCHED).astype(int))]
        rank = min(NEIGHBOURS, rank_for(len(batches)))  # In more, few neighbours are mutual.
        view = principal_view(backend, "within batches", values, rank)
        axes, points, theirs = view.sizes[:, None] * view.weights, view.points[some], batches[some]
        places = means @ axes.T
        places[sizes < 2 * MIN_SIZE] = 0.0
        for _ in range(_ROUNDS):
            for batch in np.unique(theirs):
                moved, own = points + places[theirs], theirs == batch
                places[batch] += _gap(backend, moved[own], moved[~own])
        values += members.T @ backend.asarray(places @ axes, np.float32)
        means -= places @ axes

    centres, scales = standardise(backend, values)
    return replace(
        group,
        shifts=group.shifts + (means + centres) * group.scales,
        scales=group.scales * scales,
        spreads=group.spreads * scales,
        steps=group.steps / scales,
    )


def pvalue_within(scores: np.ndarray, side: np.ndarray, batches: np.ndarray) -> float:
    """Test for a valley in each batch that has enough of both sides, and pool by Fisher's rule.

    A shift changes nothing within a batch, so this is a test of the values as they were measured.
    If no batch has enough, their adjusted scores are tested together, and each batch's shift
    costs one sample. NaN if the sides hardly share a batch.
    """
    from scipy.special import gammaincc

    sizes, above = np.bincount(batches), np.bincount(batches, side).astype(int)
    fewer = np.minimum(above, sizes - above)
    if evidence := [
        valley_evidence(np.sort(scores[batches == batch]), sizes[batch] - above[batch])[0]
        for batch in np.flatnonzero(fewer >= MIN_SIZE)
    ]:
        return float(gammaincc(len(evidence), sum(evidence)))
    if fewer.sum() < MIN_SIZE:
        return np.nan
    shared = sizes[batches] > 1
    pooled = valley_evidence(np.sort(scores[shared]), int((~side[shared]).sum()))[0]
    free = 1 - np.count_nonzero(sizes > 1) / shared.sum()
    # A sample is also placed by its mirror image in its batch. With the power 1, one in eight
    # Gaussian sets of pairs was split; `python -m bench.level pairs` checks this one.
    return float(valley_pvalue(pooled * free**1.5))


def shares_of(batches: list[np.ndarray]) -> np.ndarray:
    """Return, from each group's `batches`, the share of it that lies in each batch."""
    count = max(own.max() for own in batches) + 1
    return np.array([np.bincount(own, minlength=count) / len(own) for own in batches])


def share_none(shares: np.ndarray) -> np.ndarray:
    """Tell which pairs of groups have no batch in common."""
    return np.array([np.minimum(own, shares).sum(axis=1) <= _STRAYS for own in shares])


def are_confounded(left: np.ndarray, right: np.ndarray) -> bool:
    """Tell from the sides' batches whether they share none, or one side alone lies in just one."""
    shares = shares_of([left, right])
    return bool(share_none(shares)[0, 1] or (shares.max(axis=1) >= 1 - _STRAYS).sum() == 1)
