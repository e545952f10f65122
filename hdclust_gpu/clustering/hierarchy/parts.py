"""Settling the parts from which clusters and subclusters are made."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import softmax

from hdclust_gpu.clustering.hierarchy.assign import (
    Mixture,
    blocks_of,
    fit_mixture,
    means_of,
    reassign,
)
from hdclust_gpu.clustering.hierarchy.batches import share_none, shares_of
from hdclust_gpu.clustering.hierarchy.divide import Leaf
from hdclust_gpu.clustering.hierarchy.space import Projection, fit_for_tests
from hdclust_gpu.clustering.hierarchy.survey import N_DRAWN, Survey
from hdclust_gpu.clustering.hierarchy.tree import squared_distances
from hdclust_gpu.clustering.hierarchy.views import MAX_RANK
from hdclust_gpu.findings import MIN_SIZE
from hdclust_gpu.labels import codes_of, draw_from_groups, homes_of, labels_of, members_of

_PLAINLY = 0.99  # Samples in more doubt than that stay where the graphs or a valley put them.


@dataclass(frozen=True, eq=False)
class Parts:
    """Each sample's piece, and each piece's part. Only a given number of groups divides a part.

    `points` has the survey's views beside the axes of the search. As those were fitted to its
    sides, they serve to tell what is near, but never for a test. `mixture` describes the pieces
    along the `axes` of those points.
    """

    pieces: np.ndarray
    homes: np.ndarray
    points: np.ndarray
    axes: np.ndarray
    mixture: Mixture

    @property
    def labels(self) -> np.ndarray:
        return self.homes[self.pieces]

    def doubts(self, labels: np.ndarray) -> np.ndarray:
        """Return the chance that each sample comes from another group, by where it lies."""
        homes, found = homes_of(self.pieces, labels), []
        for points, own in zip(blocks_of(self.points), blocks_of(labels), strict=True):
            chances = softmax(self.mixture.log_odds(points @ self.axes), axis=1)
            found.append((chances * (homes != own[:, None])).sum(axis=1))
        return np.concatenate(found)


def _points(seen: Survey, labels: np.ndarray, axes: list[Projection]) -> np.ndarray:
    """Put the views and the axes side by side, in units of the spread within the groups."""
    blocks = list(seen.space.points)
    if axes:
        blocks.append(Projection.stacked(axes)(seen.data, np.arange(len(labels)), seen.engine))
    for place, block in enumerate(blocks):
        some, own = block[seen.drawn], labels[seen.drawn]
        variances = (some - means_of(some, own)[own]).var(axis=0) + 1e-12 * some.var() + 1e-30
        # Each view keeps its distances, and the two share the weight of one.
        variances = 2 * variances.mean() if place < len(seen.space.points) else variances
        blocks[place] = (block - some.mean(axis=0)) / np.sqrt(variances)
    return np.hstack(blocks)


def _pieces(parts: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """Cross the parts with the graphs' pieces. Slivers go with the largest piece of their part."""
    cells = codes_of(parts * (pieces.max() + 1) + pieces)
    sizes = np.bincount(cells)
    largest = np.array([np.bincount(cells[own]).argmax() for own in members_of(parts)])
    slivers = sizes[cells] < np.maximum(MIN_SIZE, np.bincount(pieces)[pieces] / 2)
    return codes_of(np.where(slivers, largest[parts], cells))


def _parts(seen: Survey, labels: np.ndarray, pieces: np.ndarray, axes: list[Projection]) -> Parts:
    """Describe the parts that `labels` number, and the `pieces` within them."""
    points, homes = _points(seen, labels, axes), homes_of(pieces, labels)
    some = draw_from_groups(pieces, max(N_DRAWN, len(homes)), MAX_RANK, seen.seed)
    return Parts(
        pieces, homes, points, *fit_mixture(points[some], pieces[some], np.bincount(pieces))
    )


def _across_batches(seen: Survey, groups: list[np.ndarray], labels: np.ndarray) -> np.ndarray:
    """Join groups that share no batch, if both lie nearer to each other than to any that do.

    A batch may shift each type in its own way, and no test within batches could tell.
    """
    squares = squared_distances(means_of(seen.space.points[0], labels))
    apart = share_none(shares_of([seen.data.batches[own] for own in groups]))
    seen_within = np.where(apart | np.isnan(squares), np.inf, squares).min(axis=1)
    near = apart & (2 * squares < np.minimum.outer(seen_within, seen_within))
    return connected_components(near)[1].astype(np.int64)[labels]


def settle(seen: Survey, leaves: list[Leaf], axes: list[Projection]) -> Parts:
    """Divide the leaves that may hold several groups among their communities.

    Samples that plainly lie in another part then go there, which also gathers a rare type.
    """
    groups = [
        part
        for leaf in leaves
        for part in (seen.by_community(leaf.samples) if leaf.divisible else [leaf.samples])
    ]
    labels = labels_of(groups)
    if seen.data.batches.any():
        labels = _across_batches(seen, groups, labels)
    parts = _parts(seen, labels, _pieces(labels, seen.pieces), axes)
    moved, misplaced = parts.pieces.copy(), parts.doubts(labels) > _PLAINLY
    moved[misplaced] = parts.mixture.assign(parts.points[misplaced] @ parts.axes)
    return replace(parts, pieces=reassign(parts.pieces, moved))


def given_parts(seen: Survey, given: np.ndarray) -> Parts:
    """Take the clusters of an audit as parts. The search's views tell which of them are near."""
    found = seen.map_excerpts(fit_for_tests, [np.arange(len(given))])
    axes = [Projection.of(excerpt, weights) for _, excerpt, (_, _, weights, _) in found]
    return _parts(seen, given, given, axes)
