"""Finer parts of the clusters, on which many neighbour graphs agree."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from hdclust_gpu.backend import stream
from hdclust_gpu.clustering.hierarchy.assign import fit_parts, means_of
from hdclust_gpu.clustering.hierarchy.batches import are_confounded
from hdclust_gpu.clustering.hierarchy.boundaries import discriminant, separation
from hdclust_gpu.clustering.hierarchy.graph import stability
from hdclust_gpu.clustering.hierarchy.space import Space, unit_rows
from hdclust_gpu.clustering.hierarchy.valley import MIN_SIZE
from hdclust_gpu.clustering.hierarchy.views import view_of

_PIECE = 0.6  # Samples that this share of the partitions keep together are never divided.
_LINKED = 1000  # Samples of a cluster that are joined into pieces; the others go where they fit.
_STABLE = 0.5  # A boundary must be drawn more often than not.
#: Standard deviations between two subclusters. The halves of a flat stretch lie 2.9 apart.
_SEPARATED = 3.0
#: Parts that are closer than this share of the usual distance to other clusters are variants of
#: one kind, such as phases of the cell cycle.
NEAR = 0.5
_LEAST_SHARE = 0.01  # Of all samples. A smaller part without a valley is a tail of stray samples.
#: Powers in the cost of joining two parts. Their squared distance counts an eighth if half of the
#: graphs join them. Their size counts half as much as in Ward's rule, which would halve a large
#: type before it kept a small one; within a subcluster, it does not count.
_BY_STABILITY, _BY_SIZE = 3, 0.5

#: Some pieces, by their numbers.
Part = tuple[int, ...]


def _agreed(votes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Number the sets of samples that most partitions keep together."""
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import squareform

    some = votes[rng.permutation(len(votes))[:_LINKED]]
    distances = squareform(np.maximum(1 - some @ some.T, 0), checks=False)
    labels = fcluster(linkage(distances, "average"), 1 - _PIECE + 1e-4, "distance")
    large = means_of(some, labels)[np.bincount(labels) >= MIN_SIZE]
    found = (votes @ large.T).argmax(axis=1) if len(large) else np.zeros(len(votes), np.int64)
    return np.unique(found, return_inverse=True)[1]


def find_pieces(space: Space, votes: np.ndarray, clusters: np.ndarray, seed: int) -> np.ndarray:
    """Divide each cluster into the finest parts that the graphs agree on; number them all."""
    pieces, count = np.empty_like(clusters), 0
    for cluster in range(clusters.max() + 1):
        samples, voters = np.flatnonzero(clusters == cluster), clusters[space.fitted] == cluster
        labels = np.zeros(len(samples), np.int64)
        if voters.sum() >= 2 * MIN_SIZE:
            agreed, fitted = _agreed(votes[voters], stream(seed, cluster)), space.fitted[voters]
            if agreed.any() and len(fitted) < len(samples):
                axes, parts = fit_parts(space.views[1][fitted].astype(float), agreed)
                labels = parts.assign(space.views[1][samples] @ axes)
            labels[np.searchsorted(samples, fitted)] = agreed
        pieces[samples], count = count + labels, count + labels.max() + 1
    return pieces


@dataclass(frozen=True, eq=False)
class Pieces:
    """Parts of the clusters, which are merged into subclusters or into a given number of groups.

    `labels` has each sample's piece; `sizes`, `clusters`, `means` and `votes` have a row per piece.
    """

    space: Space
    labels: np.ndarray
    sizes: np.ndarray
    clusters: np.ndarray
    means: np.ndarray
    votes: np.ndarray

    def mean(self, rows: np.ndarray, pieces: Part) -> np.ndarray:
        return np.average(rows[list(pieces)], axis=0, weights=self.sizes[list(pieces)])

    def stability(self, left: Part, right: Part) -> float:
        return stability(self.mean(self.votes, left), self.mean(self.votes, right))

    def axis(self, left: Part, right: Part) -> tuple[np.ndarray, ...]:
        """Return some samples of two sets of pieces, their scores, and which lie on the right."""
        samples = self.space.fitted[np.isin(self.labels[self.space.fitted], left + right)]
        if np.bincount(np.isin(self.labels[samples], right), minlength=2).min() < MIN_SIZE:
            sides = (np.flatnonzero(np.isin(self.labels, side)) for side in (left, right))
            samples = np.concatenate([side[:: 1 + len(side) // _LINKED] for side in sides])
        side = np.isin(self.labels[samples], right)
        scores = [discriminant(view[samples], side) for view in self.space.views]
        return samples, np.mean(scores, axis=0), side


def make_pieces(
    space: Space, votes: np.ndarray, labels: np.ndarray, clusters: np.ndarray
) -> Pieces:
    sizes = np.bincount(labels)
    homes = np.zeros(len(sizes), np.int64)
    homes[labels] = clusters
    means = means_of(space.views[0], labels)
    votes = means_of(votes, labels[space.fitted], len(sizes))
    return Pieces(space, labels, sizes, homes, means.astype(float), votes.astype(float))


def _merge_while(
    parts: list[Part], pieces: Pieces, holds: Callable[[Part, Part], bool]
) -> list[Part]:
    """Merge neighbours, the least stable first, until each boundary to a nearest part `holds`."""
    votes = np.array([pieces.mean(pieces.votes, part) for part in parts])
    while len(parts) > 1:
        directions = unit_rows(votes)
        together = directions @ directions.T - 2 * np.eye(len(parts))
        nearest = together.argmax(axis=1)
        pairs = (
            sorted((each, nearest[each]))
            for each in np.argsort(-together.max(axis=1), kind="stable")
        )
        weak = next(((a, b) for a, b in pairs if not holds(parts[a], parts[b])), None)
        if weak is None:
            break
        parts[weak[0]] += parts.pop(weak[1])
        votes[weak[0]] = pieces.mean(pieces.votes, parts[weak[0]])
        votes = np.delete(votes, weak[1], axis=0)
    return parts


def find_subclusters(pieces: Pieces, divisible: np.ndarray, batches: np.ndarray) -> np.ndarray:
    """Return each piece's subcluster. Only the clusters that are `divisible` have several."""
    members = [
        tuple(np.flatnonzero(pieces.clusters == each).tolist()) for each in range(len(divisible))
    ]
    centres = np.array([pieces.mean(pieces.means, own) for own in members])
    parts: list[Part] = []
    fewest = max(MIN_SIZE, _LEAST_SHARE * len(pieces.labels))
    for cluster, own in enumerate(members):
        others = np.linalg.norm(np.delete(centres, cluster, axis=0) - centres[cluster], axis=1)
        least = NEAR * np.median(others) if len(others) else 0.0

        @cache
        def holds(left: Part, right: Part, least: float = least) -> bool:
            gap = pieces.mean(pieces.means, left) - pieces.mean(pieces.means, right)
            if min(pieces.sizes[list(side)].sum() for side in (left, right)) < fewest:
                return False
            if pieces.stability(left, right) < _STABLE or np.linalg.norm(gap) < least:
                return False
            samples, scores, side = pieces.axis(left, right)
            confounded = are_confounded(batches[samples[~side]], batches[samples[side]])
            return separation(scores, side) > _SEPARATED and not confounded

        parts += _merge_while([(n,) for n in own], pieces, holds) if divisible[cluster] else [own]
    found = np.empty(len(pieces.sizes), np.int64)
    for number, part in enumerate(parts):
        found[list(part)] = number
    return found


def halve_until(count: int, labels: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Cut the widest part across its first component, until there are `count` parts.

    Returns the new labels, and for each the old one.
    """
    labels, wholes = labels.copy(), list(range(labels.max() + 1))

    def width(samples: np.ndarray) -> tuple[float, int]:
        return float(points[samples].var(axis=0).sum() * len(samples)), len(samples)

    parts = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    widths = list(map(width, parts))
    while len(parts) < count:
        samples = parts[widest := widths.index(max(widths))]
        scores = view_of(points[samples], 1).basis[0]
        low = np.clip(np.count_nonzero(scores < 0), 1, len(samples) - 1)
        parts[widest], new = np.split(samples[np.argsort(scores, kind="stable")], [low])
        labels[new], widths[widest] = len(parts), width(parts[widest])
        parts.append(new)
        widths.append(width(new))
        wholes.append(wholes[widest])
    return labels, wholes


def merge_order(pieces: Pieces, within: list[np.ndarray], between: list[np.ndarray]) -> np.ndarray:
    """Join all pieces into a tree; return its children as SciPy numbers them.

    The tiers `within` subclusters, and then those `between` them, each label the pieces; all that
    share a label in one are joined before the next is begun. The nearest parts go first, and
    the more so the more often the graphs keep them together.
    """
    n, sizes = len(pieces.sizes), pieces.sizes.astype(float)
    means, votes, nodes = pieces.means.copy(), pieces.votes.copy(), np.arange(n)
    alive, children = np.ones(n, dtype=bool), []

    def costs_of(row: int, by_size: float) -> np.ndarray:
        lengths = np.linalg.norm(votes, axis=1)
        stable = 1 - votes @ votes[row] / np.maximum(lengths * lengths[row], 1e-30)
        found = ((means - means[row]) ** 2).sum(axis=1) * (stable + 1e-3) ** _BY_STABILITY
        found /= (1 / sizes + 1 / sizes[row]) ** by_size
        return np.where(alive & alive[row] & (np.arange(n) != row), found, np.inf)

    for place, tier in enumerate([*within, *between, np.zeros(n)]):
        by_size = 0.0 if place < len(within) else _BY_SIZE
        costs = np.array([costs_of(row, by_size) for row in range(n)])
        barred = np.where(tier[:, None] == tier, 0.0, np.inf)
        for _ in range(alive.sum() - len(np.unique(tier[alive]))):
            first, second = np.unravel_index((costs + barred).argmin(), costs.shape)
            children.append(nodes[[first, second]])
            share = sizes[second] / sizes[[first, second]].sum()
            for rows in (means, votes):
                rows[first] += share * (rows[second] - rows[first])
            sizes[first] += sizes[second]
            alive[second], nodes[first] = False, n + len(children) - 1
            costs[second] = costs[:, second] = np.inf
            costs[first] = costs[:, first] = costs_of(int(first), by_size)
    return np.array(children, dtype=np.int64).reshape(-1, 2)
