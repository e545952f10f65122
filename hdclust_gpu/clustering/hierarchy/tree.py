"""The whole method: for the samples of a run, or for the clusters of another tool."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from hdclust_gpu.backend import Engine, Matrix, as_matrix, resolve_seed, stream
from hdclust_gpu.backend.linalg import group_moments
from hdclust_gpu.backend.parallel.threads import single_threaded_libraries
from hdclust_gpu.clustering.hierarchy import subclusters as finer
from hdclust_gpu.clustering.hierarchy.assign import return_strays
from hdclust_gpu.clustering.hierarchy.contact import join_connected
from hdclust_gpu.clustering.hierarchy.divide import divide, labels_of
from hdclust_gpu.clustering.hierarchy.group import N_LOADED, N_VARIABLE, Samples
from hdclust_gpu.clustering.hierarchy.rare import gather_rare
from hdclust_gpu.clustering.hierarchy.record import Hierarchy, add_subclusters, cut_at, recorded
from hdclust_gpu.clustering.hierarchy.space import fit_space, vote
from hdclust_gpu.errors import check_cluster_count, check_number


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
    height, width = matrix.shape
    # Logged counts are known by their zeros. A few hundred samples show those.
    if not counts and width > N_VARIABLE:
        some = matrix.subset(np.arange(0, height, 1 + 10 * height // N_LOADED))
        counts = group_moments(some, None, engine)[2].mean() < some.shape[0] / 2
    batches = np.zeros(height, np.int64) if batches is None else batches
    return Samples(matrix, counts, batches, embedded=embedding is not None)


@single_threaded_libraries()
def _build(
    data: Samples, engine: Engine, alpha: float, seed: int, count: int | None, finest: bool
) -> Hierarchy:
    check_number("alpha", alpha, 0, 1)
    seeds = [resolve_seed(stream(seed, step)) for step in range(3)]
    root, space = divide(data, engine, alpha, seeds[0]), fit_space(data, engine, seeds[1])
    votes = cache(partial(vote, space, engine, seeds[1]))
    if root.children:
        labels = labels_of(root.leaves())
        groups = finer.make_pieces(space, votes(), labels, labels)
        root = join_connected(root, groups, data, engine, seeds[2])
    if root.children and data.given is None:
        labels, fitted = labels_of(root.leaves()), space.fitted
        labels[fitted] = return_strays(engine.backend, space.views[0][fitted], labels[fitted])
        labels = gather_rare(data, labels, fitted, engine, seeds[2])
        for number, leaf in enumerate(root.leaves()):
            leaf.samples = np.flatnonzero(labels == number)
    clusters = sorted(root.leaves(), key=lambda leaf: (-len(leaf.samples), leaf.samples[0]))
    labels, divisible = labels_of(clusters), np.array([each.divisible for each in clusters])
    if count is None and not (finest and divisible.any()):
        return recorded(root, clusters, data, space.views[1])

    finest_labels = data.given
    if finest_labels is None:
        finest_labels = finer.find_pieces(space, votes(), labels, seed)
    pieces = finer.make_pieces(space, votes(), finest_labels, labels)
    parts = finer.find_subclusters(pieces, divisible, data.batches)
    if count is None:
        add_subclusters(clusters, pieces, parts)
        return recorded(root, clusters, data, space.views[1])
    halves, wholes = finer.halve_until(count, finest_labels, space.views[0])
    pieces = finer.make_pieces(space, votes(), halves, labels)
    return recorded(cut_at(count, root, clusters, pieces, parts[wholes]), [], data, space.views[1])


def _run(data: Samples, engine: Engine, *settings: Any) -> Hierarchy:
    return engine.wherever_it_fits(
        lambda own: _build(data, own, *settings), "the search for clusters"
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
    if n_clusters is not None:
        check_cluster_count(n_clusters, matrix.shape[0])
    data = _samples(matrix, engine, counts, batches, embedding)
    return _run(data, engine, alpha, seed, n_clusters, subclusters)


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
        return _run(data, engine, alpha, seed, None, True)
    data = replace(
        data, matrix=data.matrix.subset(inside), batches=data.batches[inside], given=codes[inside]
    )
    found = _run(data, engine, alpha, seed, None, True)
    labels = np.full((2, len(codes)), -1)
    coordinates = np.zeros((len(codes), found.coordinates.shape[1]), np.float32)
    labels[:, inside], coordinates[inside] = (found.labels, found.subclusters), found.coordinates
    return replace(found, labels=labels[0], subclusters=labels[1], coordinates=coordinates)
