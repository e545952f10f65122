"""Joining groups that are parts of one continuum.

A ring or a bent trajectory has a valley along a straight axis, but none where its parts touch.
The same goes for a cluster that an early cut has sliced.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hdclust_gpu.backend import Backend, Engine, stream
from hdclust_gpu.backend.kernels.neighbours import nearest
from hdclust_gpu.clustering.hierarchy.boundaries import discriminant, separation
from hdclust_gpu.clustering.hierarchy.divide import map_excerpts, open_group
from hdclust_gpu.clustering.hierarchy.graph import indicators
from hdclust_gpu.clustering.hierarchy.group import Excerpt, Samples
from hdclust_gpu.clustering.hierarchy.valley import MIN_SIZE, valley_evidence
from hdclust_gpu.clustering.hierarchy.views import SINGLE

#: A flat stretch that is cut at its thinnest gives 3.3, give or take 0.3.
_CONNECTED = 3.9
_VALLEY = 3.0  # The evidence for a p-value of 0.05.
_APART = 5.0  # In the coordinates of all samples; such a pair needs no closer look.
#: Of each group, those nearest to the contact: short enough to be straight, and too many to be
#: filled by a bridge of doublets.
_SHARE, _FEWEST = 1 / 3, 20
_DRAWN = 600  # Samples of each group, which leaves 200 at the contact.
_NEIGHBOURS = 15


def _at_contact(backend: Backend, points: np.ndarray, side: np.ndarray) -> tuple[float, float]:
    """Return the separation, and the evidence of a valley, where two sides mix most."""
    neighbours = backend.to_host(nearest(backend, points, _NEIGHBOURS))
    shares = side[neighbours].mean(axis=1)
    mixing = (shares * (1 - shares))[neighbours].sum(axis=1)
    distances = ((points - points[neighbours[mixing.argmax()]].mean(axis=0)) ** 2).sum(axis=1)
    order = np.argsort(distances, kind="stable")
    low, high = (
        own[: max(_FEWEST, int(_SHARE * len(own)))]
        for own in (order[~side[order]], order[side[order]])
    )
    near = np.concatenate([low, high])
    scores = discriminant(points[near], side[near])
    testable = min(len(low), len(high)) >= MIN_SIZE
    evidence = valley_evidence(np.sort(scores), len(low))[0] if testable else 0.0
    return separation(scores, side[near]), evidence


def _connected(backend: Backend, item: tuple[Excerpt, np.ndarray]) -> np.ndarray:
    """Judge two groups in the view of their own that sets them farthest apart."""
    excerpt, right = item
    group, steady, ranked = open_group(backend, excerpt)
    side = np.isin(excerpt.samples[group.rows], right)
    if side.all() or not side.any():
        return np.array([False])
    views = [view.points for view in steady + ranked if view.name != SINGLE]
    for view in steady:
        if view.name == SINGLE:
            views.append(view.points[:, [np.abs(view.basis @ side).argmax()]])
    points = max(views, key=lambda points: separation(discriminant(points, side), side))
    gap, evidence = _at_contact(backend, points, side)
    return np.array([gap < _CONNECTED and evidence < _VALLEY])


def join_connected(
    data: Samples, groups: list[np.ndarray], coordinates: np.ndarray, engine: Engine, seed: int
) -> np.ndarray:
    """Return each group's cluster. Neighbours are found in `coordinates`, of all samples."""
    rng, backend = stream(seed), engine.backend
    drawn = [np.sort(rng.permutation(samples)[:_DRAWN]) for samples in groups]
    some = [
        rng.permutation(samples)[: max(_FEWEST, 8 * _DRAWN // len(groups))] for samples in drawn
    ]
    labels = np.repeat(np.arange(len(groups)), list(map(len, some)))
    neighbours = backend.to_host(nearest(backend, coordinates[np.concatenate(some)], _NEIGHBOURS))
    edges = indicators(labels.repeat(neighbours.shape[1])).T @ indicators(
        labels[neighbours.ravel()], len(groups)
    )
    pairs = []
    for first, second in np.argwhere(np.triu((edges + edges.T).toarray(), 1)):
        both = np.concatenate([drawn[first], drawn[second]])
        side = np.arange(len(both)) >= len(drawn[first])
        if _at_contact(backend, coordinates[both], side)[0] < _APART:
            pairs.append((first, second))

    unions = [np.union1d(drawn[first], drawn[second]) for first, second in pairs]
    joined = sparse.lil_array((len(groups), len(groups)))
    for place, _, found in map_excerpts(
        _connected, unions, lambda place, _: (drawn[pairs[place][1]],), data, engine, seed
    ):
        joined[pairs[place]] = found[0]
    return connected_components(joined, directed=False)[1]
