"""Neighbour graphs, and their partitions by modularity."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hdclust_gpu.backend import Backend, stream
from hdclust_gpu.backend.kernels import jit
from hdclust_gpu.backend.kernels.neighbours import count_shared, nearest
from hdclust_gpu.labels import codes_of

NEIGHBOURS = 15  # As in scanpy.
_FEWEST_NEIGHBOURS = 8  # Fewer than 15 where a class of a sixth of the samples has fewer.
#: The graphs are divided at resolutions from the coarsest to twice Leiden's usual one. Without
#: the noise of many features to blur it, a graph falls apart at lower ones.
_COARSEST, _COARSEST_OF_FEW_FEATURES, _FINEST, _N_RESOLUTIONS = 0.25, 0.08, 2.0, 4
_BY_MIXING = 1.5


@jit
def _move(
    starts: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    degrees: np.ndarray,
    price: float,
    queue: np.ndarray,
    labels: np.ndarray,
) -> None:
    """Move nodes to the neighbouring community that gains most, until none gains.

    Only the neighbours of a node that has moved are visited again (Traag et al. 2019).
    """
    n = len(degrees)
    totals, links, waiting, seen = np.zeros(n), np.zeros(n), np.ones(n), np.empty_like(queue)
    for node in range(n):
        totals[labels[node]] += degrees[node]
    head, length = 0, n
    while length:
        node, n_seen = queue[head], 0
        head, length, waiting[node] = (head + 1) % n, length - 1, 0.0
        for edge in range(starts[node], starts[node + 1]):
            if targets[edge] != node:
                label = labels[targets[edge]]
                if links[label] == 0.0:
                    seen[n_seen], n_seen = label, n_seen + 1
                links[label] += weights[edge]
        best = old = labels[node]
        totals[old] -= degrees[node]
        most = links[old] - price * degrees[node] * totals[old] + 1e-9
        for place in range(n_seen):
            label = seen[place]
            gain = links[label] - price * degrees[node] * totals[label]
            links[label] = 0.0
            if gain > most:
                most, best = gain, label
        totals[best] += degrees[node]
        labels[node] = best
        for edge in range(starts[node], starts[node + 1] if best != old else 0):
            other = targets[edge]
            if waiting[other] == 0.0 and labels[other] != best:
                queue[(head + length) % n], waiting[other] = other, 1.0
                length += 1


@jit
def _contract(
    starts: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    order: np.ndarray,
    out: "Graph",
) -> None:
    """Write the graph of the communities into `out`. `order` sorts the nodes by their `labels`."""
    places, count = np.full(len(labels), -1), 0
    for node in order:
        for edge in range(starts[node], starts[node + 1]):
            label = labels[targets[edge]]
            if places[label] < out.starts[labels[node]]:
                places[label], out.targets[count], out.weights[count] = count, label, 0.0
                count += 1
            out.weights[places[label]] += weights[edge]
        out.starts[labels[node] + 1] = count


class Graph(NamedTuple):
    """A symmetric weighted graph, as compressed rows."""

    starts: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


def communities(graph: Graph, resolution: float, rng: np.random.Generator) -> np.ndarray:
    """Return a partition of high modularity (Blondel et al. 2008), refined on the way back down."""
    degrees = np.add.reduceat(graph.weights[: graph.starts[-1]], graph.starts[:-1])

    def improved(labels: np.ndarray) -> np.ndarray:
        _move(*graph, degrees, resolution / degrees.sum(), rng.permutation(len(labels)), labels)
        return codes_of(labels)

    labels = improved(np.arange(len(degrees)))
    if labels.max() + 1 == len(labels):
        return labels
    coarse = Graph(np.zeros(labels.max() + 2, np.int64), *map(np.empty_like, graph[1:]))
    _contract(*graph, labels, np.argsort(labels, kind="stable"), coarse)
    return improved(communities(coarse, resolution, rng)[labels])


def neighbour_graph(backend: Backend, points: np.ndarray) -> Graph:
    """Join each point to its neighbours, by the Jaccard index of their neighbourhoods."""
    n = len(points)
    found = nearest(backend, points, int(np.clip(n // 6, _FEWEST_NEIGHBOURS, NEIGHBOURS)))
    neighbours, shared = backend.to_host(found), backend.to_host(count_shared(found))
    count = neighbours.shape[1]
    # Among many copies of one sample, two neighbours may share none.
    weights = np.maximum(shared, 1) / (2 * count - shared)
    weights[neighbours == np.arange(n)[:, None]] = 1e-9
    out = sparse.csr_array((weights.ravel(), neighbours.ravel(), count * np.arange(n + 1)), (n, n))
    both = out + out.T
    return Graph(both.indptr.astype(np.int64), both.indices.astype(np.int32), both.data)


def partitions(backend: Backend, item: tuple[int, tuple], wide: bool, seed: int) -> np.ndarray:
    """Return a row of labels for each resolution. `item` is a number and a `Graph`.

    Modularity cannot see a boundary at a resolution below the share of edges that cross it. So
    the more of them cross those of the finest partition, the higher the lowest resolution is.
    """
    graph, rng = Graph(*item[1]), stream(seed, item[0])
    finest = communities(graph, _FINEST, rng)
    crossing = finest.repeat(np.diff(graph.starts)) != finest[graph.targets]
    mixing = np.average(crossing, weights=graph.weights)
    coarsest = max(_COARSEST if wide else _COARSEST_OF_FEW_FEATURES, _BY_MIXING * mixing)
    lower = np.geomspace(coarsest, _FINEST, _N_RESOLUTIONS)[:-1]
    return np.array([*(communities(graph, resolution, rng) for resolution in lower), finest])
