"""Splitting groups for as long as the test allows, and the record of it."""

from dataclasses import dataclass, field

import numpy as np

from hdclust_gpu.backend import Array, Backend, Engine, FeatureBlock, Matrix, stream
from hdclust_gpu.backend.kernels.ks import ks_scan
from hdclust_gpu.clustering.divisive.axes import project
from hdclust_gpu.clustering.divisive.contrast import Allowance
from hdclust_gpu.clustering.divisive.reassign import reassign
from hdclust_gpu.clustering.divisive.trial import Trial, try_split
from hdclust_gpu.clustering.divisive.valley import MIN_SIZE
from hdclust_gpu.errors import check_number
from hdclust_gpu.estimator import number_by_size
from hdclust_gpu.findings import Split

_N_DRIVERS = 20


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
    parent: int
    samples: np.ndarray
    allowance: Allowance
    trial: Trial | None = None
    children: tuple[int, ...] = ()


def _ks_block(backend: Backend, block: FeatureBlock) -> Array:
    return ks_scan(block.values, block.n_zeros)


def _grow(matrix: Matrix, engine: Engine, alpha: float, seed: int) -> list[_Node]:
    """Test each group at its share of `alpha`. The groups left whole share all of it."""
    n_samples = matrix.shape[0]
    nodes = [_Node(-1, np.arange(n_samples), Allowance(alpha))]
    for place, node in enumerate(nodes):
        if len(node.samples) < 2 * MIN_SIZE:
            continue
        part = matrix.subset(node.samples) if place else matrix
        node.trial = trial = try_split(part, engine, node.allowance, stream(seed, place))
        if trial is not None and trial.verdict == "significant":
            node.children = (len(nodes), len(nodes) + 1)
            sides = node.samples[trial.side], node.samples[~trial.side]
            for samples in sorted(sides, key=lambda side: (-len(side), side[0])):
                allowance = Allowance(alpha * len(samples) / n_samples, trial.contrast)
                nodes.append(_Node(place, samples, allowance))
    return nodes


def _record(node: _Node, nodes: list[_Node], clusters: list[tuple[int, ...]], place: int) -> Split:
    left, right = [clusters[child] for child in node.children] or (clusters[place], ())
    size, trial = len(node.samples), node.trial
    if trial is None:
        if size < 2 * MIN_SIZE:
            return Split(node.parent, left, right, (size, 0), "too small", "none")
        return Split(node.parent, left, right, (size, 0), "not tested", "none: no feature varies")
    larger = int(max(trial.side.sum(), size - trial.side.sum()))
    return Split(
        node.parent,
        left,
        right,
        (larger, size - larger),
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
    scores = engine.map_features(_ks_block, matrix, packed=True, label="KS scores")
    nodes = _grow(matrix, engine, alpha, seed)
    leaves = [place for place, node in enumerate(nodes) if not node.children]
    found = np.empty(matrix.shape[0], dtype=np.int64)
    for number, place in enumerate(leaves):
        found[nodes[place].samples] = number

    support = np.zeros(matrix.shape[1], dtype=bool)
    accepted = [node.trial for node in nodes if node.children and node.trial]
    if accepted:
        found = reassign(project(matrix, [trial.axis for trial in accepted], engine), found)
        for trial in accepted:
            support[trial.contrast.carriers] = True
    labels = number_by_size(found)

    clusters: list[tuple[int, ...]] = [()] * len(nodes)
    for number, place in enumerate(leaves):
        clusters[place] = (int(labels[np.argmax(found == number)]),)
    for place, node in reversed(list(enumerate(nodes))):
        clusters[place] = tuple(sorted(sum((clusters[c] for c in node.children), clusters[place])))
    splits = [_record(node, nodes, clusters, place) for place, node in enumerate(nodes)]
    return Division(labels, scores, support, splits)
