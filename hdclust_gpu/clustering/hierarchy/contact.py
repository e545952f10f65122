"""Joining groups that are parts of one continuum.

A ring or a bent trajectory has a valley along a straight axis, but none where its parts touch.
The same goes for a cluster that an early cut has sliced. Variants of one kind, which lie close
beside the other clusters, are joined too if their valley is faint.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from hdclust_gpu.backend import Backend, Engine, stream
from hdclust_gpu.backend.kernels.neighbours import nearest
from hdclust_gpu.clustering.hierarchy.boundaries import discriminant, left_out_scores, separation
from hdclust_gpu.clustering.hierarchy.divide import Node, map_excerpts, open_group
from hdclust_gpu.clustering.hierarchy.group import Excerpt, Samples
from hdclust_gpu.clustering.hierarchy.search import ranks
from hdclust_gpu.clustering.hierarchy.subclusters import NEAR, Pieces
from hdclust_gpu.clustering.hierarchy.valley import MIN_SIZE, valley_evidence
from hdclust_gpu.clustering.hierarchy.views import SAMPLES_PER_COMPONENT, SINGLE, VARIABLE, view_of
from hdclust_gpu.findings import Split

#: Two groups are compared in the samples of each that lie nearest to their contact. A share of
#: the group is too many to be filled by a bridge of doublets. Half of it shows a valley best; less
#: is short enough to be straight on a winding path.
#: Each share comes with the fewest samples that it takes: a valley needs 50 to show.
_HALF, _SHORT = (1 / 2, 50), ((1 / 4, 20), (1 / 8, 20))
_VALLEY = 3.0  # The evidence for a p-value of 0.05.
#: The separation below which the lack of a valley counts. A flat stretch that is cut at its
#: thinnest gives 3.3, give or take 0.3.
_CONNECTED = 3.9
_APART = 4.5  # In the coordinates of all samples; such a pair needs no closer look.
#: Two groups lie along a path if they vary this many times more from one to the other than in any
#: third direction across; it may bend in two. Two round groups with a valley give about 5.
_THIN = 7.0
_DRAWN = 600  # Samples of each group, which leaves 75 in the shortest stretch.
_NEIGHBOURS = 15
#: Variants stay apart if the graphs part them three times in four; or if the valley is empty, with
#: one sample of a Gaussian in 30,000 past the middle; or if it has the evidence that the drawn
#: samples of two large groups give at a separation of nearly 5.
_PARTED, _DEEP, _PLAIN = 0.75, 8.0, 60.0


def _at_contact(
    backend: Backend, points: np.ndarray, side: np.ndarray, shares: Iterable[tuple[float, int]]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the points and sides of each share of them that lies nearest to where the sides mix."""
    neighbours = backend.to_host(nearest(backend, points, _NEIGHBOURS))
    mixed = side[neighbours].mean(axis=1)
    mixing = (mixed * (1 - mixed))[neighbours].sum(axis=1)
    distances = ((points - points[neighbours[mixing.argmax()]].mean(axis=0)) ** 2).sum(axis=1)
    order = np.argsort(distances, kind="stable")
    sides = order[~side[order]], order[side[order]]
    for share, fewest in shares:
        near = np.concatenate([own[: max(fewest, int(share * len(own)))] for own in sides])
        yield points[near], side[near]


def _axes(points: np.ndarray, side: np.ndarray) -> list[np.ndarray]:
    """Return scores along the discriminants of `side` in ever more components."""
    basis = view_of(points, max(1, len(points) // SAMPLES_PER_COMPONENT)).basis
    return [left_out_scores(basis[:rank], side[None])[0] for rank in ranks(len(basis))]


def _evidence(scores: np.ndarray, side: np.ndarray) -> float:
    return valley_evidence(np.sort(scores), int((~side).sum()))[0]


def _has_no_gap(points: np.ndarray, side: np.ndarray) -> bool:
    scores = discriminant(points, side)
    # Few samples hide a valley along a minor component from the ridge.
    axes = [scores, *(_axes(points, side) if len(side) <= 2 * _HALF[1] else [])]
    evidence = max(_evidence(each, side) for each in axes)
    return separation(scores, side) < _CONNECTED and evidence < _VALLEY


def _is_thin(points: np.ndarray, side: np.ndarray) -> bool:
    axis = points[side].mean(axis=0) - points[~side].mean(axis=0)
    along = points @ axis / max(axis @ axis, 1e-300)
    sizes = view_of(points - np.outer(along, axis), 3).sizes
    across = sizes[2] ** 2 / len(points) if len(sizes) == 3 else 0.0
    return bool(along.var() * (axis @ axis) > _THIN * across)


def _judge(backend: Backend, item: tuple[Excerpt, np.ndarray]) -> np.ndarray:
    """Tell whether two groups are connected, and whether their valley is faint.

    They are judged in the view of their own that sets them farthest apart.
    """
    excerpt, right = item
    group, steady, ranked = open_group(backend, excerpt)
    side = np.isin(excerpt.samples[group.rows], right)
    if min(side.sum(), (~side).sum()) < MIN_SIZE:
        return np.array([False, False])
    views = [
        view.points[:, [np.abs(view.basis @ side).argmax()]] if view.name == SINGLE else view.points
        for view in steady + ranked
    ]
    axes = [max(_axes(points, side), key=lambda each: separation(each, side)) for points in views]
    gaps = [separation(scores, side) for scores in axes]
    best = int(np.argmax(gaps))
    # A path is thinnest in the features' own units, if those show the two groups at all.
    own = next((n for n, view in enumerate(steady) if view.name == VARIABLE), 0)
    own = own if gaps[own] > min(_CONNECTED, 0.75 * gaps[best]) else best
    stretches = list(_at_contact(backend, views[best], side, [_HALF]))
    # Of two round groups, a short stretch is only their inner flanks, which hide the valley.
    if _is_thin(views[own], side):
        stretches += _at_contact(backend, views[own], side, _SHORT)
    connected = any(_has_no_gap(*near) for near in stretches)
    return np.array([connected, gaps[best] < _DEEP and _evidence(axes[best], side) < _PLAIN])


def _touching(
    backend: Backend, drawn: list[np.ndarray], points: np.ndarray, rng: np.random.Generator
) -> set[tuple[int, int]]:
    """Return the pairs of groups that may be connected, by the `points` of all samples."""
    some = [rng.permutation(each)[: max(_NEIGHBOURS, 8 * _DRAWN // len(drawn))] for each in drawn]
    labels = np.repeat(np.arange(len(drawn)), list(map(len, some)))
    neighbours = backend.to_host(nearest(backend, points[np.concatenate(some)], _NEIGHBOURS))
    edges = np.zeros((len(drawn), len(drawn)), dtype=bool)
    edges[labels[:, None], labels[neighbours]] = True
    pairs = set()
    for first, second in np.argwhere(np.triu(edges | edges.T, 1)).tolist():
        both = points[np.concatenate([drawn[first], drawn[second]])]
        side = np.arange(len(both)) >= len(drawn[first])
        if separation(both @ (both[side].mean(axis=0) - both[~side].mean(axis=0)), side) > _DEEP:
            continue
        stretches = _at_contact(backend, both, side, _SHORT)
        if any(separation(discriminant(*near), near[1]) < _APART for near in stretches):
            pairs.add((first, second))
    return pairs


def _variants(groups: Pieces) -> set[tuple[int, int]]:
    """Return the pairs of groups that lie close beside the others, and that graphs often join."""
    distances = np.array([np.linalg.norm(groups.means - mean, axis=1) for mean in groups.means])
    return {
        (a, b)
        for a, b in itertools.combinations(range(len(distances) if len(distances) > 2 else 0), 2)
        if groups.stability((a,), (b,)) < _PARTED
        and distances[a, b] < NEAR * np.median(np.delete(distances[[a, b]].min(axis=0), [a, b]))
    }


def _joined(root: Node, homes: np.ndarray) -> Node:
    """Give each leaf's samples to the largest leaf of its home; its split gives way."""
    leaves = root.leaves()
    for home in np.flatnonzero(np.bincount(homes) > 1):
        parts = [leaves[place] for place in np.flatnonzero(homes == home)]
        whole = max(parts, key=lambda leaf: len(leaf.samples))
        samples = np.sort(np.concatenate([part.samples for part in parts]))
        for part in parts:
            part.samples = samples if part is whole else samples[:0]
        split = Split(-1, (), (), (len(samples), 0), "gradient", "valley test at contacts")
        whole.split = replace(split, details={"n_connected": len(parts)})
        # The valley that set its parts apart shows that it is not one Gaussian.
        above = [node for node in root.walk() if node.children and set(parts) <= set(node.leaves())]
        whole.gaussian = replace(above[-1].split, test="valley test against one Gaussian")

    def pruned(node: Node) -> Node | None:
        if not node.children:
            return node if len(node.samples) else None
        node.children = [kept for child in node.children if (kept := pruned(child))]
        return node if len(node.children) == 2 else next(iter(node.children), None)

    return pruned(root) or root


def join_connected(root: Node, groups: Pieces, data: Samples, engine: Engine, seed: int) -> Node:
    """Return the tree whose leaves are the clusters. `groups` describes the leaves of `root`."""
    rng, count = stream(seed), len(groups.sizes)
    members = (leaf.samples for leaf in root.leaves())
    drawn = [rng.choice(each, min(len(each), _DRAWN), replace=False) for each in members]
    variants = _variants(groups)
    pairs = sorted(variants | _touching(engine.backend, drawn, groups.space.views[1], rng))
    unions = [np.union1d(drawn[first], drawn[second]) for first, second in pairs]
    joined = np.zeros((count, count))
    for place, _, (connected, faint) in map_excerpts(
        _judge, unions, lambda place, _: (drawn[pairs[place][1]],), data, engine, seed
    ):
        joined[pairs[place]] = connected or (faint and pairs[place] in variants)
    return _joined(root, connected_components(joined, directed=False)[1])
