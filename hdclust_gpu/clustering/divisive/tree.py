"""Splitting groups for as long as the test allows, and the record of it."""

from dataclasses import dataclass, field

import numpy as np

from hdclust_gpu.backend import Engine, Matrix, stream
from hdclust_gpu.backend.parallel.threads import single_threaded_libraries
from hdclust_gpu.clustering.divisive.axes import project
from hdclust_gpu.clustering.divisive.contrast import Allowance
from hdclust_gpu.clustering.divisive.reassign import reassign, separations
from hdclust_gpu.clustering.divisive.trial import Trial, try_split
from hdclust_gpu.clustering.divisive.valley import MIN_SIZE
from hdclust_gpu.errors import check_number
from hdclust_gpu.findings import Split, Verdict
from hdclust_gpu.labels import number_by_size
from hdclust_gpu.screening.ks import score_ks

_N_DRIVERS = 20
_CLOSE = 4.0  # In standard deviations. Two halves of one Gaussian lie 2.6 apart.


@dataclass(frozen=True, eq=False)
class Division:
    """Outcome of `find_clusters`.

    Attributes
    ----------
    labels : ndarray of shape (n_samples,)
        Clusters, numbered from 0 by falling size.
    scores : ndarray of shape (n_features,)
        Each feature's KS score over all samples.
    support : ndarray of bool, shape (n_features,)
        The features that carry an accepted split. None does if there is one cluster.
    splits : list of Split
        One per group, whether it was split or not. Parents come before their children.
    """

    labels: np.ndarray
    scores: np.ndarray = field(repr=False)
    support: np.ndarray = field(repr=False)
    splits: list[Split] = field(repr=False)


@dataclass(eq=False)
class _Node:
    """A group of samples, the test of its best split, and its two parts if that was accepted."""

    samples: np.ndarray
    allowance: Allowance
    trial: Trial | None = None
    children: list["_Node"] = field(default_factory=list)

    def walk(self) -> list["_Node"]:
        """Return this node and all below it, parents first."""
        nodes = [self]
        for node in nodes:
            nodes.extend(node.children)
        return nodes

    def leaves(self) -> list["_Node"]:
        return [node for node in self.walk() if not node.children]

    def accepted(self) -> list[Trial]:
        return [node.trial for node in self.walk() if node.children and node.trial]

    def labels(self) -> np.ndarray:
        """Number the samples of a root by their leaves."""
        labels = np.empty(len(self.samples), dtype=np.int64)
        for number, leaf in enumerate(self.leaves()):
            labels[leaf.samples] = number
        return labels


def _grow(matrix: Matrix, engine: Engine, alpha: float, seed: int) -> _Node:
    """Test each group at its share of `alpha`, so that disjoint groups never spend more."""
    n_samples = matrix.shape[0]
    nodes = [_Node(np.arange(n_samples), Allowance(alpha))]
    for place, node in enumerate(nodes):
        if len(node.samples) < 2 * MIN_SIZE:
            continue
        part = matrix.subset(node.samples) if place else matrix
        node.trial = trial = try_split(part, engine, node.allowance, stream(seed, 0, place))
        if trial is not None and trial.verdict == "significant":
            sides = node.samples[trial.side], node.samples[~trial.side]
            node.children = [
                _Node(samples, Allowance(alpha * len(samples) / n_samples, trial.contrast))
                for samples in sorted(sides, key=lambda side: (-len(side), side[0]))
            ]
            nodes += node.children
    return nodes[0]


def _rejoin(root: _Node, scores: np.ndarray, matrix: Matrix, engine: Engine, seed: int) -> bool:
    """Put together what an early cut sliced; return whether there was any such cluster.

    Among many clusters, one may lie across a valley between the others, and end as two leaves
    on different branches. Close leaves are therefore tested as one group.
    """
    leaves, distances = root.leaves(), separations(scores, root.labels())
    pairs = np.argwhere(np.triu(distances < _CLOSE, 1))
    joined: list[_Node] = []
    for first, second in pairs[np.argsort(distances[*pairs.T], kind="stable")].tolist():
        piece, home = sorted((leaves[first], leaves[second]), key=lambda leaf: len(leaf.samples))
        if piece in joined:
            continue
        parent = next(node for node in root.walk() if piece in node.children)
        if home in joined or home in parent.children:
            continue
        samples = np.union1d(piece.samples, home.samples)
        allowance = Allowance(root.allowance.alpha * len(samples) / matrix.shape[0])
        trial = try_split(matrix.subset(samples), engine, allowance, stream(seed, 1, first, second))
        if trial is not None and trial.verdict == "significant":
            continue
        home.samples, home.trial = samples, trial
        joined.append(piece)
        # The split that set the piece apart gives way to its other side.
        (other,) = (child for child in parent.children if child is not piece)
        above = next((node for node in root.walk() if parent in node.children), None)
        if above is None:
            root.trial, root.children = other.trial, other.children
        else:
            above.children[above.children.index(parent)] = other
    return bool(joined)


def _record(node: _Node, parent: int, cluster_of: dict[_Node, int]) -> Split:
    sides = [tuple(sorted(map(cluster_of.__getitem__, child.leaves()))) for child in node.children]
    left, right = sides or [(cluster_of[node],), ()]
    size, trial = len(node.samples), node.trial
    if trial is None:
        verdict: Verdict = "too small" if size < 2 * MIN_SIZE else "not tested"
        return Split(parent, left, right, (size, 0), verdict, "none")
    smaller, larger = sorted(np.bincount(trial.side, minlength=2).tolist())
    return Split(
        parent,
        left,
        right,
        (larger, smaller),
        trial.verdict,
        trial.test,
        trial.statistic,
        trial.pvalue,
        trial.cutoff,
        trial.n_tested,
        tuple(trial.contrast.carriers[:_N_DRIVERS].tolist()),
        trial.null_distribution,
        trial.details,
    )


def _settle(root: _Node, matrix: Matrix, engine: Engine, seed: int) -> np.ndarray:
    """Return each sample's leaf, after mending what the cuts got wrong."""
    if not root.children:
        return root.labels()
    scores = project(matrix, [trial.axis for trial in root.accepted()], engine)
    if _rejoin(root, scores, matrix, engine, seed):
        scores = project(matrix, [trial.axis for trial in root.accepted()], engine)
    return reassign(matrix, scores, root.labels(), engine)


def find_clusters(matrix: Matrix, engine: Engine, *, alpha: float, seed: int) -> Division:
    """Split the samples for as long as a group has a significant valley.

    Parameters
    ----------
    matrix : Matrix
        Transformed data, samples x features.
    engine : Engine
    alpha : float
        The chance of splitting any group that has one mode.
    seed : int

    Returns
    -------
    Division
    """
    check_number("alpha", alpha, 0, 1)
    scores = score_ks(matrix, engine)
    with single_threaded_libraries():
        root = _grow(matrix, engine, alpha, seed)
        leaf_numbers = _settle(root, matrix, engine, seed)
    labels = number_by_size(leaf_numbers)

    support = np.zeros(matrix.shape[1], dtype=bool)
    for trial in root.accepted():
        support[trial.contrast.carriers] = True
    nodes = root.walk()
    firsts = np.unique(leaf_numbers, return_index=True)[1]
    cluster_of = dict(zip(root.leaves(), labels[firsts].tolist(), strict=True))
    parents = {child: place for place, node in enumerate(nodes) for child in node.children}
    splits = [_record(node, parents.get(node, -1), cluster_of) for node in nodes]
    return Division(labels, scores, support, splits)
