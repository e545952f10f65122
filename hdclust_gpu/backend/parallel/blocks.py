"""How a matrix is cut into tasks. No cut depends on the threads or workers."""

import math
from itertools import pairwise

import numpy as np

from hdclust_gpu.backend.matrix.base import Matrix

_STORED_BLOCK = 2**21  # Values; a read from a disk or a cluster has a high fixed cost.
_LEAST_PACKED = 2**18  # Values.
#: Values in a block of samples on the host: few enough to stay in the last cache.
_SAMPLE_BLOCK = 2**19
#: A task takes a span of such blocks. There are at most this many spans, where each stays under
#: `_MAX_SPAN` values: enough to share evenly and to resume from, and few results to add up.
_MAX_SPANS, _MAX_SPAN = 256, 2**24


def feature_blocks(matrix: Matrix, min_features: int, budget: int) -> list[np.ndarray]:
    """Cut the features into runs of about `budget` values."""
    if matrix.in_memory:
        step = max(min_features, budget // matrix.shape[0])
    else:
        height = matrix.stored_height
        step = max(1, max(budget, _STORED_BLOCK) // height, min(min_features, 2**23 // height))
    features = np.arange(matrix.shape[1])
    n_blocks = -(-len(features) // step)
    # Of even size, and if there are several, a number that two or four threads share evenly.
    n_blocks += -n_blocks % 4 if 8 < n_blocks < len(features) - 4 else 0
    return np.array_split(features, n_blocks)


def packed_blocks(counts: np.ndarray, budget: int) -> list[np.ndarray]:
    """Group features of like counts, so that little of a packed block is padding."""
    order = np.argsort(counts, kind="stable")
    widths = np.maximum(counts[order], 1).astype(np.int64)
    edges = [0]
    while (start := edges[-1]) < len(order):
        ahead = widths[start : start + budget // widths[start] + 1]
        fitting = np.count_nonzero(ahead * np.arange(1, len(ahead) + 1) <= budget)
        # End where the counts have doubled, unless the block is too small to be worth a task.
        alike = max(np.count_nonzero(ahead <= 2 * ahead[0]), _LEAST_PACKED // ahead[0])
        edges.append(start + max(1, int(min(fitting, alike))))
    return [order[start:stop] for start, stop in pairwise(edges)]


def _rows_within(n_values: float, matrix: Matrix) -> int:
    """Return a number of samples that store about `n_values`. It is a power of two, so that each
    span is whole blocks, and a few stored zeros more or less seldom change the order of a sum.
    """
    return 2 ** max(0, round(math.log2(n_values / max(1.0, matrix.stored_width))))


def sample_spans(
    matrix: Matrix, result_values: int, budget: int | None
) -> tuple[list[np.ndarray], int]:
    """Cut the samples into spans, and return them with the number of samples in a block.

    A block stores about `budget` values; None is the host's size.
    """
    block, height = budget or _SAMPLE_BLOCK, matrix.shape[0]
    share = min(_MAX_SPAN, matrix.n_stored / _MAX_SPANS)
    span = _rows_within(max(block, share, 8 * result_values), matrix)
    return np.split(np.arange(height), range(span, height, span)), _rows_within(block, matrix)
