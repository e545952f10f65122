"""Joining the parts that no valley separates, which leaves the clusters and the subclusters."""

import numpy as np

from hdclust_gpu.clustering.hierarchy.assign import indicators, means_of
from hdclust_gpu.clustering.hierarchy.boundaries import Boundaries, Sides, united
from hdclust_gpu.clustering.hierarchy.graph import NEIGHBOURS
from hdclust_gpu.clustering.hierarchy.group import SUBSTANTIAL
from hdclust_gpu.clustering.hierarchy.parts import Parts
from hdclust_gpu.clustering.hierarchy.tree import Merge, merge_order, nearest_across, sides_of
from hdclust_gpu.clustering.hierarchy.trial import separation
from hdclust_gpu.clustering.hierarchy.valley import valley_evidence
from hdclust_gpu.clustering.hierarchy.views import view_of
from hdclust_gpu.findings import MIN_SIZE
from hdclust_gpu.labels import codes_of, homes_of, members_of

#: Two groups lie along a path if they vary this many times more from one to the other than in any
#: third direction across; it may bend in two. Two round groups with a faint valley give 5 or less.
_THIN = 6.0
#: The edges across a cut of a path, over those across the middle of a stretch: mostly 0.3 to 1.
_FLOWING = 0.3
#: Fewer cross where a bent path is cut at its thinnest, but its separation there is at most this.
_CONNECTED = 4.0
#: The usual separation of a cluster's subclusters, at least. The halves of a flat stretch have 2.9.
_SEPARATED = 3.0


def _at_contact(points: np.ndarray, side: np.ndarray, crossing: np.ndarray) -> tuple[float, float]:
    """Return the separation, and the evidence of a valley, of the sides' thirds at their contact.

    So short a stretch is straight, and a share of a group is too many to be a bridge of doublets.
    """
    contact = points[np.argsort(-crossing, kind="stable")[:MIN_SIZE]].mean(axis=0)
    order = np.argsort(((points - contact) ** 2).sum(axis=1), kind="stable")
    left, right = (
        points[own[: max(NEIGHBOURS, len(own) // 3)]]
        for own in (order[~side[order]], order[side[order]])
    )
    middle, scores = (left.mean(axis=0) + right.mean(axis=0)) / 2, []
    for own, other in ((left, right), (right, left)):  # Each sample is left out of its axis.
        axes = (own.sum(axis=0) - own) / (len(own) - 1) - other.mean(axis=0)
        scores.append(np.einsum("ij,ij->i", own - middle, axes))
    along = np.append(-scores[0], scores[1])
    gap = separation(along, np.arange(len(along)) >= len(left))
    return gap, valley_evidence(np.sort(along), len(left))[0]


def _on_one_path(parts: Parts, tests: Boundaries, voters: Sides) -> bool:
    """Tell whether two sets of drawn samples are stretches of a thin path, with no gap between.

    A bent path has a valley along a straight axis, but none where its stretches touch.
    """
    seen, (rows, side) = tests.seen, united(voters)
    points = seen.space.points[0][seen.drawn[rows]].astype(float)
    if min(side.sum(), (~side).sum()) < 2 * NEIGHBOURS or points.shape[1] == 1:
        return False  # Its halves have no neighbourhoods of their own, or it cannot bend.
    axis = points[side].mean(axis=0) - points[~side].mean(axis=0)
    along = points @ axis / max(axis @ axis, 1e-300)
    across = view_of(points - np.outer(along, axis), 3).sizes[-1] ** 2 / len(points)
    if along.var() * (axis @ axis) <= _THIN * across:
        return False
    edges, middles = seen.edges[rows][:, rows], []
    for own in (side, ~side):
        upper = along > np.median(along[own])
        middles.append((own & upper) @ (edges @ (own & ~upper)))
    crossing = np.where(side, edges @ ~side, edges @ side)
    points = parts.points[seen.drawn[rows]].astype(float)  # The search's axes may show a gap.
    gap, evidence = _at_contact(points, side, edges @ crossing)
    connected = gap < _CONNECTED or crossing[side].sum() > _FLOWING * min(middles)
    return bool(connected and np.exp(-evidence) > tests.alpha * len(rows) / len(seen.drawn))


def _paths(parts: Parts, tests: Boundaries, labels: np.ndarray, new: np.ndarray) -> list:
    """Return a sample of each side, where two groups lie on a path and one has `new` samples."""
    seen = tests.seen
    own = codes_of(labels[seen.drawn])
    voters, weights = members_of(own), (indicators(own).T @ seen.edges @ indicators(own)).toarray()
    np.fill_diagonal(weights, 0.0)
    heavy = weights > SUBSTANTIAL * weights.max(axis=1, keepdims=True)
    pairs = ((voters[one], voters[other]) for one, other in np.argwhere(np.triu(heavy | heavy.T)))
    firsts = ((pair, seen.drawn[[pair[0][0], pair[1][0]]]) for pair in pairs)
    return [link for pair, link in firsts if new[link].any() and _on_one_path(parts, tests, pair)]


def _weak_pair(parts: Parts, tests: Boundaries, labels: np.ndarray, links: list) -> Merge | None:
    """Return two clusters across the lowest boundary that does not hold, if there is one."""
    means, members = means_of(parts.points, labels), members_of(labels)
    merges, linked = merge_order(means, np.bincount(labels)), [labels[link] for link in links]
    tests.look_closely([sides_of(members, merge) for merge in merges if sum(map(len, merge)) == 2])
    for left, right in merges:
        for one, other in linked:
            if (one in left and other in right) or (other in left and one in right):
                return (one,), (other,)
        if not tests.parts(sides_of(members, (left, right)), labels):
            # Many clusters on a side may blur the valley, so the nearest two get their own test.
            sides = sides_of(members, facing := nearest_across(means, left, right))
            tests.look_closely([sides])
            if not tests.parts(sides, labels):
                return facing
    return None


def join(parts: Parts, tests: Boundaries) -> np.ndarray:
    """Build the tree by likeness, and join across each boundary without a valley, or on a path.

    Each test is between whole clusters, and is made again after a join. So a few samples between
    two groups cannot chain them, and many samples can show a valley that few would not.
    """
    labels = parts.labels
    links = _paths(parts, tests, labels, labels >= 0)
    while pair := _weak_pair(parts, tests, labels, links):
        joined = np.isin(labels, pair)
        labels = codes_of(np.where(joined, pair[0], labels))
        links += _paths(parts, tests, labels, joined)
    return labels


def subclusters(
    parts: Parts, tests: Boundaries, groups: np.ndarray, clusters: np.ndarray, divisible: list[bool]
) -> np.ndarray:
    """Join the `groups` within the `clusters` that have no valley and are no structure either.

    Graphs divide any large cloud. So without a valley, groups must lie in a cluster that is
    `divisible`, be more than slices of it, and lie apart on the scale of the clusters.
    """

    def neighbours() -> list[tuple[int, Sides]]:
        means, homes = means_of(parts.points, groups), homes_of(groups, clusters)
        merges = merge_order(means, np.bincount(groups), [homes])[: len(homes) - len(divisible)]
        members = members_of(groups)
        return [
            (homes[each[0][0]], sides_of(members, nearest_across(means, *each))) for each in merges
        ]

    groups, pairs, whole = groups.copy(), neighbours(), ~np.array(divisible)
    for home in {home for home, _ in pairs}:
        cuts = (tests.cut(sides) for each, sides in pairs if each == home)
        whole[home] |= np.median([separation(cut.scores, cut.side) for cut in cuts]) < _SEPARATED
    while pairs:
        home, sides = pairs.pop(0)
        if whole[home] or tests.are_near(sides, clusters):
            tests.look_closely([sides])
            if not tests.parts(sides, clusters, deeply=False):
                groups[sides[1]] = groups[sides[0][0]]
                groups = codes_of(groups)
                pairs = neighbours()
    return groups
