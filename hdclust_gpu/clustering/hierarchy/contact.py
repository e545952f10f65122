"""Joining the parts that no valley separates, which leaves the clusters."""

import numpy as np

from hdclust_gpu.clustering.hierarchy.assign import indicators, means_of
from hdclust_gpu.clustering.hierarchy.boundaries import Boundaries, united
from hdclust_gpu.clustering.hierarchy.graph import NEIGHBOURS
from hdclust_gpu.clustering.hierarchy.group import SUBSTANTIAL
from hdclust_gpu.clustering.hierarchy.parts import Parts
from hdclust_gpu.clustering.hierarchy.survey import Survey
from hdclust_gpu.clustering.hierarchy.tree import Merge, merge_order, nearest_across, sides_of
from hdclust_gpu.clustering.hierarchy.trial import separation
from hdclust_gpu.clustering.hierarchy.views import view_of
from hdclust_gpu.findings import MIN_SIZE
from hdclust_gpu.labels import codes_of, members_of

#: Two groups lie along a path if they vary this many times more from one to the other than in any
#: third direction across; it may bend in two. Two round groups with a faint valley give 5 or less.
_THIN = 6.0
#: The edges across a cut of a path, over those across the middle of a stretch: 0.2 to 1.
_FLOWING = 0.15
#: The separation of a flat stretch that is cut at its thinnest is 3.3, give or take 0.3, in the
#: graphs' view. With the axes of the search, which may show a gap that it lacks, it is a bit more.
_CONNECTED = 4.1, 4.5


def _local_separation(points: np.ndarray, side: np.ndarray, crossing: np.ndarray) -> float:
    """Return the separation of the third of each side that lies nearest to their contact.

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
    on_right = np.arange(len(left) + len(right)) >= len(left)
    return separation(np.append(-scores[0], scores[1]), on_right)


def _on_one_path(seen: Survey, parts: Parts, rows: np.ndarray, side: np.ndarray) -> bool:
    """Tell whether two sets of drawn samples are stretches of a thin path, with no gap between.

    A bent path has a valley along a straight axis, but none where its stretches touch.
    """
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
    if crossing[side].sum() <= _FLOWING * min(middles):
        return False
    views = points, parts.points[seen.drawn[rows]].astype(float)
    near_contact = edges @ crossing
    found = (_local_separation(view, side, near_contact) for view in views)
    return all(each < most for each, most in zip(found, _CONNECTED, strict=True))


def _paths(seen: Survey, parts: Parts, labels: np.ndarray) -> np.ndarray:
    """Return a sample of each side, for each pair of groups that touch and lie on one path."""
    own = codes_of(labels[seen.drawn])
    voters, weights = members_of(own), (indicators(own).T @ seen.edges @ indicators(own)).toarray()
    np.fill_diagonal(weights, 0.0)
    heavy = weights > SUBSTANTIAL * weights.max(axis=1, keepdims=True)
    pairs = ((voters[one], voters[other]) for one, other in np.argwhere(np.triu(heavy | heavy.T)))
    links = [(pair[0][0], pair[1][0]) for pair in pairs if _on_one_path(seen, parts, *united(pair))]
    return seen.drawn[np.array(links, np.int64).reshape(-1, 2)]


def _weak_pair(
    merges: list[Merge], labels: np.ndarray, means: np.ndarray, links: np.ndarray, tests: Boundaries
) -> tuple[int, int] | None:
    """Return two clusters across the lowest boundary that does not hold, if there is one."""
    members = members_of(labels)
    tests.prepare([sides_of(members, merge) for merge in merges if sum(map(len, merge)) == 2])
    for left, right in merges:
        for one, other in labels[links].tolist():
            if (one in left and other in right) or (other in left and one in right):
                return one, other
        facing = nearest_across(means, left, right)
        # Many clusters on a side may blur the valley, so the nearest two get a test of their own.
        if not any(tests.holds(sides_of(members, each)) for each in ((left, right), facing)):
            return facing[0][0], facing[1][0]
    return None


def join(seen: Survey, parts: Parts, tests: Boundaries) -> np.ndarray:
    """Build the tree by likeness, and join across each boundary without a valley, or on a path.

    Each test is between whole clusters, and is made again after a join. So a few samples between
    two groups cannot chain them, and many samples can show a valley that few would not.
    """
    labels, links = parts.labels, np.empty((0, 2), np.int64)
    while True:
        means, links = (
            means_of(parts.points, labels),
            np.vstack([links, _paths(seen, parts, labels)]),
        )
        merges = merge_order(means, np.bincount(labels))
        if (pair := _weak_pair(merges, labels, means, links, tests)) is None:
            return labels
        labels = codes_of(np.where(labels == pair[1], pair[0], labels))
