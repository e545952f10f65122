"""Give rows to diagonal Gaussian clusters or to noise, and add up each cluster's moments.

Sums run over features, clusters and rows in rising order, without fused multiply-add, so
that both halves of a pair round alike.
"""

import math

import numpy as np

from hdclust_gpu.backend.kernels import jit, kernel_pair

#: Rows whose moments are summed together. Fixed, so that no sum depends on the size of a task.
CHUNK_ROWS = 4096
_TILE = 128  # Rows turned on their side at once; the vector lanes run across them.


@jit
def _measure(
    data: np.ndarray,
    rows: np.ndarray,
    means: np.ndarray,
    weights: np.ndarray,
    tile: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill out[k, i] with the weighted squared distance of at most `_TILE` rows from mean k."""
    n_features, count = data.shape[1], len(rows)
    for place in range(count):
        row = np.uint64(rows[place])
        for feature in range(n_features):
            tile[feature, place] = data[row, feature]
    grouped = n_features - n_features % 4
    for cluster in range(len(means)):
        for place in range(count):
            out[cluster, place] = 0.0
        # Four features per visit to `out`, still added one after another.
        for first in range(0, grouped, 4):
            j0, j1 = np.uint64(first), np.uint64(first + 1)
            j2, j3 = np.uint64(first + 2), np.uint64(first + 3)
            m0, m1 = means[cluster, j0], means[cluster, j1]
            m2, m3 = means[cluster, j2], means[cluster, j3]
            w0, w1 = weights[cluster, j0], weights[cluster, j1]
            w2, w3 = weights[cluster, j2], weights[cluster, j3]
            for place in range(count):
                d0, d1 = tile[j0, place] - m0, tile[j1, place] - m1
                d2, d3 = tile[j2, place] - m2, tile[j3, place] - m3
                total = out[cluster, place] + w0 * (d0 * d0) + w1 * (d1 * d1)
                out[cluster, place] = total + w2 * (d2 * d2) + w3 * (d3 * d3)
        for feature in range(grouped, n_features):
            mean, weight = means[cluster, feature], weights[cluster, feature]
            for place in range(count):
                difference = tile[feature, place] - mean
                out[cluster, place] += weight * (difference * difference)


@jit
def _assign(
    data: np.ndarray,
    rows: np.ndarray,
    means: np.ndarray,
    weights: np.ndarray,
    offsets: np.ndarray,
    tile: np.ndarray,
    distances: np.ndarray,
    labels: np.ndarray,
) -> None:
    n_clusters = len(means) - 1
    log_count = math.log(n_clusters)
    best = np.empty(_TILE)
    for first in range(0, len(rows), _TILE):
        part, chosen = rows[first : first + _TILE], labels[first : first + _TILE]
        _measure(data, part, means, weights, tile, distances)
        for place in range(len(part)):
            best[place], chosen[place] = -np.inf, 0
        for cluster in range(n_clusters):
            offset = offsets[cluster]
            for place in range(len(part)):
                score = offset - distances[cluster, place]
                better = score > best[place]
                chosen[place] = cluster if better else chosen[place]
                best[place] = score if better else best[place]
        for place in range(len(part)):
            bar = offsets[n_clusters] - distances[n_clusters, place]
            if best[place] >= bar:
                continue
            ratio = 0.0
            if best[place] + log_count >= bar:
                for cluster in range(n_clusters):
                    ratio += math.exp(offsets[cluster] - distances[cluster, place] - bar)
            if ratio < 1.0:
                chosen[place] = -1


@jit
def _add_up(
    data: np.ndarray, rows: np.ndarray, labels: np.ndarray, origins: np.ndarray, sums: np.ndarray
) -> None:
    for place in range(len(rows)):
        if labels[place] < 0:
            continue
        row, cluster = np.uint64(rows[place]), np.uint64(labels[place])
        chunk = np.uint64(place // CHUNK_ROWS)
        for feature in range(data.shape[1]):
            difference = data[row, feature] - origins[cluster, feature]
            sums[chunk, 0, cluster, feature] += difference
            sums[chunk, 1, cluster, feature] += difference * difference


def _frozen(array: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """Return a read-only view, because Numba compiles once per layout and flag."""
    view: np.ndarray = np.ascontiguousarray(array, dtype=dtype).view()
    view.flags.writeable = False
    return view


@kernel_pair
def assign_rows(
    data: np.ndarray, rows: np.ndarray, means: np.ndarray, weights: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """Return the int32 cluster of each of `data[rows]`, or -1 for noise.

    `data` is float64 samples x features and `rows` is int64. The other arguments have a row
    for each of K >= 1 clusters and a last one for the background. With

        s_k = offsets[k] - sum_j weights[k, j] * ((y_j - means[k, j]) * (y_j - means[k, j]))

    a row joins the first cluster of highest s_k if sum_{k < K} exp(s_k - s_K) >= 1. The sum
    is needed only where the highest score lies below s_K, by at most log K.
    """
    labels = np.empty(len(rows), dtype=np.int32)
    scratch = np.empty((data.shape[1], _TILE)), np.empty((len(means), _TILE))
    model = _frozen(means), _frozen(weights), _frozen(offsets)
    _assign(_frozen(data), _frozen(rows, np.int64), *model, *scratch, labels)
    return labels


@kernel_pair
def cluster_sums(
    data: np.ndarray, rows: np.ndarray, labels: np.ndarray, origins: np.ndarray
) -> np.ndarray:
    """Return the sums of y - origins[k], and of its square, over the rows labelled k.

    `labels` is int32, one for each of `rows`; negative ones are skipped. The result has the
    shape (chunks, 2, clusters, features), with a chunk for every `CHUNK_ROWS` of `rows`.
    """
    sums = np.zeros((-(-len(rows) // CHUNK_ROWS), 2, *origins.shape))
    _add_up(
        _frozen(data), _frozen(rows, np.int64), _frozen(labels, np.int32), _frozen(origins), sums
    )
    return sums


@jit
def _measure_all(
    data: np.ndarray, rows: np.ndarray, means: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    tile, distances = np.empty((data.shape[1], _TILE)), np.empty((len(means), _TILE))
    for first in range(0, len(rows), _TILE):
        part = rows[first : first + _TILE]
        _measure(data, part, means, weights, tile, distances)
        for cluster in range(len(means)):
            for place in range(len(part)):
                out[cluster, np.uint64(first + place)] = distances[cluster, place]


def weighted_distances(
    data: np.ndarray, rows: np.ndarray, means: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return the sum over j in `assign_rows` for every cluster and row. For the host only."""
    out = np.empty((len(means), len(rows)))
    _measure_all(_frozen(data), _frozen(rows, np.int64), _frozen(means), _frozen(weights), out)
    return out
