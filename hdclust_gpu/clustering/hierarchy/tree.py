"""The whole method, and the record of each boundary."""

from dataclasses import dataclass, field, replace

import numpy as np

from hdclust_gpu.backend import Engine, Matrix, as_matrix, resolve_seed, stream
from hdclust_gpu.backend.linalg import group_moments
from hdclust_gpu.backend.parallel.threads import single_threaded_libraries
from hdclust_gpu.clustering.hierarchy import subclusters as finer
from hdclust_gpu.clustering.hierarchy.batches import are_confounded
from hdclust_gpu.clustering.hierarchy.boundaries import describe, mirrored
from hdclust_gpu.clustering.hierarchy.contact import join_connected
from hdclust_gpu.clustering.hierarchy.divide import Node, divide
from hdclust_gpu.clustering.hierarchy.group import N_LOADED, N_VARIABLE, Samples
from hdclust_gpu.clustering.hierarchy.subclusters import Pieces, Space
from hdclust_gpu.errors import InputError, check_number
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


@dataclass(frozen=True, eq=False)
class _Clusters:
    """The tree whose `leaves` are the clusters, and the space and votes of the graphs."""

    root: Node
    leaves: list[Node]
    labels: np.ndarray
    space: Space
    votes: np.ndarray | None

    @property
    def divisible(self) -> np.ndarray:
        return np.array([leaf.split.verdict == "gradient" for leaf in self.leaves])


def _samples(
    matrix: Matrix,
    engine: Engine,
    counts: bool,
    batches: np.ndarray | None,
    embedding: np.ndarray | None,
) -> Samples:
    if embedding is not None:
        matrix, counts = as_matrix(embedding), False
    height, width = matrix.shape
    if not counts and width > N_VARIABLE:
        some = matrix.subset(np.arange(0, height, 1 + 10 * height // N_LOADED))
        counts = group_moments(some, None, engine)[2].mean() < some.shape[0] / 2
    return Samples(matrix, counts, np.zeros(height, np.int64) if batches is None else batches)


def _labels(leaves: list[Node]) -> np.ndarray:
    labels = np.empty(sum(len(leaf.samples) for leaf in leaves), np.int64)
    for number, leaf in enumerate(leaves):
        labels[leaf.samples] = number
    return labels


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


def _find_clusters(data: Samples, engine: Engine, alpha: float, seed: int) -> _Clusters:
    check_number("alpha", alpha, 0, 1)
    seeds = [resolve_seed(stream(seed, step)) for step in range(3)]
    root, space = divide(data, engine, alpha, seeds[0]), finer.fit_space(data, engine, seeds[1])
    votes = finer.vote(space, engine, seeds[1]) if root.children else None
    if votes is not None:
        labels = _labels(root.leaves())
        groups = finer.make_pieces(space, votes, labels, labels)
        root = _joined(root, join_connected(data, groups, engine, seeds[2]))
    leaves = sorted(root.leaves(), key=lambda leaf: (-len(leaf.samples), leaf.samples[0]))
    for leaf in leaves:
        if test := leaf.gaussian:
            verdict = "gradient" if test.verdict == "significant" else leaf.split.verdict
            details = leaf.split.details | {"gradient_pvalue": test.pvalue}
            leaf.split = replace(leaf.split, verdict=verdict, details=details)
    return _Clusters(root, leaves, _labels(leaves), space, votes)


def _within(
    cluster: Node, verdict: Verdict, pieces: Pieces, left: tuple[int, ...], right: tuple[int, ...]
) -> Split:
    """Describe a boundary within a cluster. Its test is the cluster's, against one Gaussian."""
    split = describe(*pieces.axis(left, right)[1:], verdict, "none")
    measures = {"separation": split.separation, "histogram": split.histogram, "verdict": verdict}
    return replace(cluster.gaussian or split, stability=pieces.stability(left, right), **measures)


def _nodes_of(pieces: Pieces, children: np.ndarray) -> list[tuple[int, ...]]:
    """Return the pieces under each node of their tree."""
    nodes = [(piece,) for piece in range(len(pieces.sizes))]
    for first, second in children:
        nodes.append(nodes[first] + nodes[second])
    return nodes


def _add_subclusters(found: _Clusters, pieces: Pieces, parts: np.ndarray) -> None:
    """Hang the tree of its subclusters below each cluster."""
    children = finer.merge_order(pieces, [parts], [pieces.clusters])
    members, n = _nodes_of(pieces, children), len(parts)
    made: dict[int, Node] = {}

    def node_of(number: int) -> Node:
        if number in made:
            return made[number]
        samples = np.flatnonzero(np.isin(pieces.labels, members[number]))
        return Node(samples, Split(-1, (), (), (len(samples), 0), "not tested", "none"))

    for step in range(n - parts.max() - 1, n - len(found.leaves)):
        first, second = children[step]
        cluster = pieces.clusters[members[first][0]]
        split = _within(
            found.leaves[cluster], "overlapping", pieces, members[first], members[second]
        )
        made[n + step] = Node(np.empty(0), split, [node_of(first), node_of(second)])
        leaf = found.leaves[cluster]  # Its last merge is the one that stays.
        leaf.split, leaf.children = split, made[n + step].children


def _weakest_between(found: _Clusters, left: set[int], right: set[int]) -> Split:
    """Return the least significant of the accepted splits that set these clusters apart."""
    splits = []
    for node in found.root.walk():
        sides = [{found.leaves.index(leaf) for leaf in child.leaves()} for child in node.children]
        if sides and sides[0] & left and sides[1] & right:
            splits.append(node.split)
        elif sides and sides[1] & left and sides[0] & right:
            splits.append(mirrored(node.split))
    return max(splits, key=lambda split: split.pvalue / split.cutoff)


def _cut_at(count: int, found: _Clusters, pieces: Pieces, parts: np.ndarray) -> Node:
    """Return the tree of the `count` last groups of pieces, with each boundary's verdict."""
    n = len(parts)
    # The pieces of a cluster that is one Gaussian are chance, and the first to be joined.
    chance = np.where(found.divisible[pieces.clusters], np.arange(n), -1 - pieces.clusters)
    children = finer.merge_order(
        pieces, [chance, parts], [pieces.clusters][: count == len(found.leaves)]
    )
    members = _nodes_of(pieces, children)

    def node_of(number: int) -> Node:
        if number <= 2 * n - 1 - count:
            samples = np.flatnonzero(np.isin(pieces.labels, members[number]))
            return Node(samples, Split(-1, (), (), (len(samples), 0), "not tested", "none"))
        sides = [members[child] for child in children[number - n]]
        left, right = (set(pieces.clusters[list(side)].tolist()) for side in sides)
        if shared := left & right:
            cluster = min(shared)
            own = [tuple(p for p in side if pieces.clusters[p] == cluster) for side in sides]
            leaf, divided = (
                found.leaves[cluster],
                set(parts[list(own[0])]) & set(parts[list(own[1])]),
            )
            split = _within(leaf, leaf.split.verdict if divided else "overlapping", pieces, *own)
            if leaf.gaussian is None:  # Its features are independent, and it has no valley.
                tested = {name: getattr(leaf.split, name) for name in ("test", "pvalue", "cutoff")}
                split = replace(split, **tested)
        else:
            split = _weakest_between(found, left, right)
        return Node(np.empty(0), split, list(map(node_of, children[number - n])))

    return node_of(2 * n - 2)


def _recorded(root: Node, clusters: np.ndarray | None, data: Samples, space: Space) -> Hierarchy:
    """Number the leaves, and say in each split what lies on its sides.

    Without `clusters`, those are the leaves.
    """
    nodes, leaves = root.walk(), root.leaves()
    places = _labels(leaves)
    # A cluster that was left whole is a split of it from a leaf without samples.
    whole = (
        []
        if clusters is None
        else [
            leaf
            for leaf in leaves
            if np.count_nonzero(clusters == clusters[leaf.samples[0]]) == len(leaf.samples)
        ]
    )
    inner = whole + [node for node in reversed(nodes) if node.children]
    first = len(leaves) + len(whole)
    number = {leaf: place for place, leaf in enumerate(leaves)}
    pairs = [(number[leaf], len(leaves) + place) for place, leaf in enumerate(whole)]
    number |= {node: first + place for place, node in enumerate(inner)}
    pairs += [(number[node.children[0]], number[node.children[1]]) for node in inner[len(whole) :]]
    tree, sides = Tree(np.array(pairs, np.int64).reshape(-1, 2), places), []

    def test(place: int, members: list[np.ndarray], _: float) -> Split:
        node = inner[place - first]
        split = node.split
        if node.children:
            split = replace(split, sizes=(len(members[0]), len(members[1])))
            if split.verdict == "significant" and are_confounded(
                *(data.batches[m] for m in members)
            ):
                split = replace(split, verdict="confounded")
        if data.given is not None:
            left, right = (np.unique(data.given[each]) for each in members)
            right = right if node.children else np.intersect1d(left, node.right)
            sides.append((tuple(np.setdiff1d(left, right).tolist()), tuple(right.tolist())))
        return split

    # Each node was tested at its own cutoff already; the walk adds where it lies.
    subclusters, reached = walk_tree(tree, 1.0, test, lambda split: True)
    labels = subclusters if clusters is None else number_by_size(clusters)
    homes = np.empty(len(leaves), np.int64)
    homes[subclusters] = labels
    splits = []
    for split in reached.values():
        left, right = (tuple(np.unique(homes[list(s)]).tolist()) for s in (split.left, split.right))
        finest = {"left_subclusters": split.left, "right_subclusters": split.right}
        splits.append(replace(split, left=left, right=() if left == right else right, **finest))
    return Hierarchy(labels, subclusters, splits, space.views[1], sides)


def _build(
    data: Samples, engine: Engine, alpha: float, seed: int, count: int | None, finest: bool
) -> Hierarchy:
    with single_threaded_libraries():
        found = _find_clusters(data, engine, alpha, seed)
        space, clusters = found.space, found.labels
        if count is None and not (finest and found.divisible.any()):
            return _recorded(found.root, clusters, data, space)
        votes = finer.vote(space, engine, seed) if found.votes is None else found.votes
        labels = (
            finer.find_pieces(space, votes, clusters, seed) if data.given is None else data.given
        )
        if count is not None:
            labels = finer.halve_until(count, labels, space.views[0])
        pieces = finer.make_pieces(space, votes, labels, clusters)
        parts = finer.find_subclusters(pieces, found.divisible, data.batches)
        if count is not None:
            return _recorded(_cut_at(count, found, pieces, parts), None, data, space)
        _add_subclusters(found, pieces, parts)
        return _recorded(found.root, clusters, data, space)


def find_hierarchy(
    matrix: Matrix,
    engine: Engine,
    *,
    alpha: float,
    seed: int,
    n_clusters: int | None = None,
    counts: bool = False,
    batches: np.ndarray | None = None,
    embedding: np.ndarray | None = None,
    subclusters: bool = True,
) -> Hierarchy:
    """Find clusters, which a valley separates, and the subclusters within them.

    Parameters
    ----------
    matrix : Matrix
        Transformed data, samples x features.
    engine : Engine
    alpha : float
        The chance of splitting any group that has one mode.
    seed : int
    n_clusters : int, optional
        Cut the hierarchy into so many groups, whatever the tests say.
    counts : bool
        Whether the values are normalised counts.
    batches : ndarray of int, optional
        Codes from 0, which the clusters should not follow.
    embedding : ndarray of shape (n_samples, n_components), optional
        Coordinates to work in, instead of the matrix.
    subclusters : bool
        Whether to look for them.
    """
    if n_clusters is not None and not 1 <= n_clusters <= matrix.shape[0]:
        raise InputError(
            f"{n_clusters:,} clusters were asked for, but there are {matrix.shape[0]:,} samples. "
            "Ask for fewer, or check that the matrix is the right way round (--samples)."
        )
    data = _samples(matrix, engine, counts, batches, embedding)
    return engine.wherever_it_fits(
        lambda own: _build(data, own, alpha, seed, n_clusters, subclusters),
        "the search for clusters",
    )


def audit_hierarchy(
    matrix: Matrix,
    codes: np.ndarray,
    engine: Engine,
    *,
    alpha: float,
    seed: int,
    counts: bool = False,
    batches: np.ndarray | None = None,
    embedding: np.ndarray | None = None,
) -> Hierarchy:
    """Merge the given clusters, `codes` from 0, until the tests of `find_hierarchy` pass.

    Samples whose code is -1 take no part, and keep it.
    """
    inside = np.flatnonzero(codes >= 0)
    data = replace(_samples(matrix, engine, counts, batches, embedding), given=codes)
    if len(inside) == len(codes):
        return engine.wherever_it_fits(
            lambda own: _build(data, own, alpha, seed, None, True), "the search for clusters"
        )
    data = Samples(data.matrix.subset(inside), data.variable, data.batches[inside], codes[inside])
    found = _build(data, engine, alpha, seed, None, True)
    labels, coordinates = (
        np.full((2, len(codes)), -1),
        np.zeros((len(codes), found.coordinates.shape[1])),
    )
    labels[:, inside], coordinates[inside] = (found.labels, found.subclusters), found.coordinates
    return replace(found, labels=labels[0], subclusters=labels[1], coordinates=coordinates)
