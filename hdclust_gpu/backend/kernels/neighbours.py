"""Exact nearest neighbours, and how many of them two samples share."""

import numpy as np

from hdclust_gpu.backend.base import Array, Backend
from hdclust_gpu.backend.kernels import jit, kernel_pair

_STRETCH = 32  # Entries that are compared at once, in vector lanes. Few stretches hold a winner.


@jit
def _largest(scores: np.ndarray, best: np.ndarray, found: np.ndarray) -> None:
    width, last = scores.shape[1], len(best) - 1
    for i in range(len(scores)):
        row, places = scores[i], found[i]
        for place in range(len(best)):
            best[place] = -np.inf
        for start in range(0, width, _STRETCH):
            stretch, worst, hits = row[start : start + _STRETCH], best[last], 0
            for j in range(len(stretch)):
                hits += stretch[j] > worst
            for j in range(len(stretch) if hits else 0):
                if stretch[j] > best[last]:
                    place = last
                    while place > 0 and best[place - 1] < stretch[j]:
                        best[place], places[place] = best[place - 1], places[place - 1]
                        place -= 1
                    best[place], places[place] = stretch[j], start + j


@kernel_pair
def largest_in_rows(scores: Array, count: int) -> Array:
    """Return the int32 places of the `count` largest in each finite float32 row, falling.

    Ties go to the lower place.
    """
    found = np.empty((len(scores), count), np.int32)
    _largest(scores, np.empty(count, np.float32), found)
    return found


@jit
def _shared(neighbours: np.ndarray, marks: np.ndarray, found: np.ndarray) -> None:
    for i in range(len(neighbours)):
        for j in neighbours[i]:
            marks[j] = i
        for place in range(neighbours.shape[1]):
            count = 0
            for other in neighbours[neighbours[i, place]]:
                count += marks[other] == i
            found[i, place] = count


@kernel_pair
def count_shared(neighbours: Array) -> Array:
    """Return, as int32, how many neighbours each sample shares with each of its own."""
    found = np.empty_like(neighbours)
    _shared(neighbours, np.full(len(neighbours), -1, np.int32), found)
    return found


def nearest(backend: Backend, points: Array, count: int, queries: Array | None = None) -> Array:
    """Return the `count` rows of `points` that are nearest to each query, nearest first.

    Without `queries`, those are the points, each its own neighbour. They should lie round 0,
    for the products are float32.
    """
    xp, points = backend.xp, backend.asarray(points, np.float32)
    queries = points if queries is None else backend.asarray(queries, np.float32)
    # One more column turns a product into minus half the squared distance, plus a constant.
    right = xp.concatenate([points.T, -0.5 * (points * points).sum(axis=1)[None]])
    left = xp.concatenate([queries, xp.ones((len(queries), 1), np.float32)], axis=1)
    step, count = max(64, 2 * backend.batch_values() // len(points)), min(count, len(points))
    blocks = (left[start : start + step] @ right for start in range(0, len(left), step))
    return xp.concatenate([largest_in_rows(block, count) for block in blocks])
