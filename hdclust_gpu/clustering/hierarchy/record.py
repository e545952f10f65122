"""Cutting the tree at the subclusters or at a given number, and the record of each boundary."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from hdclust_gpu.clustering.hierarchy.batches import are_confounded
from hdclust_gpu.clustering.hierarchy.boundaries import describe, mirrored
from hdclust_gpu.clustering.hierarchy.divide import Node, labels_of, untested
from hdclust_gpu.clustering.hierarchy.group import Samples
from hdclust_gpu.clustering.hierarchy.subclusters import Part, Pieces, merge_order
from hdclust_gpu.findings import Split, Verdict
from hdclust_gpu.labels import number_by_size
from hdclust_gpu.significance.tree import Tree, walk_tree


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """Outcome of `find_hierarchy` and `audit_hierarchy`.

    Attributes
    ----------
    labels, subclusters : ndarray of shape (n_samples,)
        Both are numbered from 0 by falling size.
    splits : list of Split
        Each boundary, and each cluster that was left whole. Parents come before their children.
    coordinates : ndarray of shape (n_samples, n_components)
    sides : list of (tuple, tuple)
        In an audit, the given clusters on the left and the right of each split.
    """

    labels: np.ndarray
    subclusters: np.ndarray
    splits: list[Split] = field(repr=False)
    coordinates: np.ndarray = field(repr=False)
    sides: list[tuple[tuple[int, ...], tuple[int, ...]]] = field(repr=False)


def _last_merges(
    pieces: Pieces, children: np.ndarray, count: int
) -> Iterator[tuple[Node, Part, Part]]:
    """Yield a node for each merge of the last `count` parts, and the pieces of its sides."""
    n = len(pieces.sizes)
    members: list[Part] = [(piece,) for piece in range(n)]
    nodes: dict[int, Node] = {}
    for first, second in children.tolist():
        members.append(members[first] + members[second])
        if len(members) > 2 * n - count:
            nodes[len(members) - 1] = node = untested(np.empty(0, np.int64))
            node.children = [
                nodes.get(side) or untested(np.flatnonzero(np.isin(pieces.labels, members[side])))
                for side in (first, second)
            ]
            yield node, members[first], members[second]


def _within(cluster: Node, verdict: Verdict, pieces: Pieces, left: Part, right: Part) -> Split:
    """Describe a boundary within a cluster. Its test is that of the whole cluster."""
    _, scores, side = pieces.axis(left, right)
    split = describe(scores, side, verdict, "none")
    return replace(
        cluster.gaussian or cluster.split,
        verdict=verdict,
        separation=split.separation,
        stability=pieces.stability(left, right),
        histogram=split.histogram,
    )


def add_subclusters(clusters: list[Node], pieces: Pieces, parts: np.ndarray) -> None:
    """Hang below each cluster the tree of its subclusters, which `parts` has for each piece."""
    children = merge_order(pieces, [parts], [pieces.clusters])
    for node, left, right in _last_merges(pieces, children, parts.max() + 1):
        if len(homes := set(pieces.clusters[list(left + right)].tolist())) == 1:
            cluster = clusters[homes.pop()]  # Its last merge is the one that stays.
            cluster.split = node.split = _within(cluster, "overlapping", pieces, left, right)
            cluster.children = node.children


def cut_at(count: int, root: Node, clusters: list[Node], pieces: Pieces, parts: np.ndarray) -> Node:
    """Return the tree of `count` groups of pieces, with each boundary's verdict.

    Between clusters, that is the least significant of the tests that set them apart.
    """
    accepted: list[tuple[Split, set[int], set[int]]] = []
    for node in (node for node in root.walk() if node.children):
        one, other = ({clusters.index(leaf) for leaf in side.leaves()} for side in node.children)
        accepted += [(node.split, one, other), (mirrored(node.split), other, one)]
    # The pieces of a cluster that is one Gaussian are chance, and the first to be joined.
    divisible = np.array([cluster.divisible for cluster in clusters])[pieces.clusters]
    chance = np.where(divisible, np.arange(len(parts)), -1 - pieces.clusters)
    between = [pieces.clusters] if count == len(clusters) else []
    children = merge_order(pieces, [chance, parts], between)

    top = untested(np.arange(len(pieces.labels)))
    for top, *sides in _last_merges(pieces, children, count):
        left, right = (set(pieces.clusters[list(side)].tolist()) for side in sides)
        if left & right:  # Subclusters are joined first, so both sides lie in them or in one.
            home = min(left & right)
            own = [
                tuple(piece for piece in side if pieces.clusters[piece] == home) for side in sides
            ]
            one_part = set(parts[list(own[0])]) & set(parts[list(own[1])])
            verdict: Verdict = clusters[home].split.verdict if one_part else "overlapping"
            top.split = _within(clusters[home], verdict, pieces, *own)
        else:
            tests = (split for split, one, other in accepted if one & left and other & right)
            top.split = max(tests, key=lambda split: split.pvalue / split.cutoff)
    return top


def recorded(root: Node, clusters: list[Node], data: Samples, points: np.ndarray) -> Hierarchy:
    """Number the leaves of a tree, and say in each split what lies on its sides.

    The leaves are the subclusters of `clusters`; with none given, they are the clusters too.
    """
    leaves, whole = root.leaves(), [cluster for cluster in clusters if not cluster.children]
    inner = whole + [node for node in reversed(root.walk()) if node.children]
    # To the walk, a cluster that was left whole is a split of it from a leaf without samples.
    number, first = {leaf: place for place, leaf in enumerate(leaves)}, len(leaves) + len(whole)
    pairs = [[number[cluster], len(leaves) + place] for place, cluster in enumerate(whole)]
    number |= {node: first + place for place, node in enumerate(inner)}
    pairs += [[number[child] for child in node.children] for node in inner[len(whole) :]]
    sides = []

    def test(place: int, members: list[np.ndarray], cutoff: float) -> Split:
        """Each node was tested at its own cutoff already."""
        node = inner[place - first]
        if data.given is not None:
            left, right = (np.unique(data.given[each]) for each in members)
            right = right if node.children else np.intersect1d(left, node.right)
            sides.append((tuple(np.setdiff1d(left, right).tolist()), tuple(right.tolist())))
        if not node.children:
            return node.split
        verdict, batches = node.split.verdict, (data.batches[each] for each in members)
        verdict = "confounded" if verdict == "significant" and are_confounded(*batches) else verdict
        return replace(node.split, sizes=(len(members[0]), len(members[1])), verdict=verdict)

    tree = Tree(np.array(pairs, np.int64).reshape(-1, 2), labels_of(leaves))
    subclusters, reached = walk_tree(tree, 1.0, test, descend=lambda split: True)
    labels = number_by_size(labels_of(clusters)) if clusters else subclusters
    homes, splits = np.empty(len(leaves), np.int64), []
    homes[subclusters] = labels
    for split in reached.values():
        left, right = (tuple(np.unique(homes[list(s)]).tolist()) for s in (split.left, split.right))
        split = replace(split, left_subclusters=split.left, right_subclusters=split.right)
        splits.append(replace(split, left=left, right=() if left == right else right))
    return Hierarchy(labels, subclusters, splits, points, sides)
