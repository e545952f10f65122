"""The whole method: a run, a run with a given number of groups, and an audit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from hdclust_gpu.backend import Engine, Matrix, as_matrix, stream
from hdclust_gpu.backend.linalg import group_moments
from hdclust_gpu.backend.parallel.threads import single_threaded_libraries
from hdclust_gpu.clustering.hierarchy.assign import means_of
from hdclust_gpu.clustering.hierarchy.audit import with_given
from hdclust_gpu.clustering.hierarchy.boundaries import Boundaries
from hdclust_gpu.clustering.hierarchy.contact import join
from hdclust_gpu.clustering.hierarchy.divide import Leaf, divide, examine
from hdclust_gpu.clustering.hierarchy.group import N_LOADED, N_VARIABLE, Samples
from hdclust_gpu.clustering.hierarchy.parts import Parts, given_parts, settle
from hdclust_gpu.clustering.hierarchy.record import Hierarchy, Recorder
from hdclust_gpu.clustering.hierarchy.survey import Survey, survey
from hdclust_gpu.clustering.hierarchy.tree import merge_order, tree_to_cut
from hdclust_gpu.errors import check_cluster_count, check_number
from hdclust_gpu.labels import Tree, homes_of, members_of

_LEAVES = 50  # The tree can be cut into so many groups, or twice the subclusters.


def _clusters(parts: Parts, leaves: list[Leaf], seen: Survey, alpha: float) -> Recorder:
    """Join the parts into clusters. Unless the search has split the samples, there is one."""
    tests = Boundaries(seen, alpha)
    labels = join(parts, tests) if len(leaves) != 1 else np.zeros_like(parts.pieces)
    return Recorder(parts, labels, examine(members_of(labels), leaves, seen, alpha), tests)


def _tree(found: Recorder, groups: np.ndarray, limit: int) -> Tree:
    """Join the pieces into the subclusters `groups`, those into clusters, and so on."""
    points, pieces = found.tests.seen.space.points[0], found.parts.pieces
    tiers = [homes_of(pieces, groups), homes_of(pieces, found.clusters)]
    votes = found.tests.seen.votes_of(pieces)
    merges = merge_order(means_of(points, pieces), np.bincount(pieces), tiers, votes)
    return tree_to_cut(pieces, merges, points, limit)


def _run(seen: Survey, alpha: float, count: int | None, finer: bool) -> Hierarchy:
    leaves, axes = divide(seen, alpha)
    parts = settle(seen, leaves, axes)
    found = _clusters(parts, leaves, seen, alpha)
    if not (finer or count):
        return found.with_support(found.record(found.clusters))
    groups = found.subclusters(parts.labels)
    tree = _tree(found, groups, max(_LEAVES, 2 * (groups.max() + 1), count or 0))
    if count:
        answer = found.record(tree.cut(count), forced=True)
    else:
        answer = found.with_support(found.record(groups))
    return replace(answer, tree=tree)


def _audit(seen: Survey, alpha: float, given: np.ndarray) -> Hierarchy:
    found = _clusters(given_parts(seen, given), [], seen, alpha)
    alike = seen.merged(given, homes_of(given, found.clusters))[given]
    return with_given(found.record(found.subclusters(alike)), given, found)


def _samples(
    matrix: Matrix,
    engine: Engine,
    counts: bool,
    batches: np.ndarray | None,
    embedding: np.ndarray | None,
) -> Samples:
    if embedding is not None:
        # Turned at random, all coordinates have about the same spread, and standardising them
        # leaves the distances as they are.
        turn = np.linalg.qr(stream(0).standard_normal((embedding.shape[1],) * 2))[0]
        matrix, counts = as_matrix((embedding - embedding.mean(axis=0, dtype=float)) @ turn), False
    (height, width), variable = matrix.shape, counts
    if not counts and width > N_VARIABLE:  # Logged counts are known by their zeros.
        some = matrix.subset(np.arange(0, height, 1 + height // N_LOADED))
        variable = group_moments(some, None, engine)[2].mean() < some.shape[0] / 2
    batches = np.zeros(height, np.int64) if batches is None else batches
    return Samples(matrix, variable, batches, embedding is not None, counts)


def _apply(
    mode: Callable[[Survey], Hierarchy], data: Samples, engine: Engine, seed: int
) -> Hierarchy:
    with single_threaded_libraries():
        return engine.wherever_it_fits(
            lambda own: mode(survey(data, own, seed)), "the search for clusters"
        )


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
    check_number("alpha", alpha, 0, 1)
    if n_clusters is not None:
        check_cluster_count(n_clusters, matrix.shape[0])
    mode = partial(_run, alpha=alpha, count=n_clusters, finer=subclusters)
    return _apply(mode, _samples(matrix, engine, counts, batches, embedding), engine, seed)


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
    check_number("alpha", alpha, 0, 1)
    inside, data = np.flatnonzero(codes >= 0), _samples(matrix, engine, counts, batches, embedding)
    if len(inside) < len(codes):
        data = replace(data, matrix=data.matrix.subset(inside), batches=data.batches[inside])
    found = _apply(partial(_audit, alpha=alpha, given=codes[inside]), data, engine, seed)
    labels = np.full((2, len(codes)), -1)
    coordinates = np.zeros((len(codes), found.coordinates.shape[1]), np.float32)
    labels[:, inside], coordinates[inside] = (found.labels, found.subclusters), found.coordinates
    return replace(found, labels=labels[0], subclusters=labels[1], coordinates=coordinates)
