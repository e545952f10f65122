"""The tests of one node of a tree, which is a subset of the rows.

Most dips are decided on every s-th value. The counting functions of the two samples differ by
0 to s - 1, so s times the thinned dip is within (s - 1) / 2 of the true one. The stride shrinks
only while that band leaves the answer open, so every answer is that of the full dip.
"""

import math
from typing import NamedTuple

import numpy as np

from hdclust_gpu.backend.kernels.dip import dip_count, dip_scratch, int64, lean_jit
from hdclust_gpu.clustering.scamp.columns import set_bit, sorted_ranks
from hdclust_gpu.clustering.scamp.preference import N_TRAITS, moment_weights, shape_of


class Workspace(NamedTuple):
    """Scratch for one thread. The first four hold what is known of the node in hand."""

    #: Its sorted columns, end to end.
    values: np.ndarray
    #: Per column, the stride of its latest dip; 0 if the column has not been read.
    strides: np.ndarray
    #: Per column, an upper bound of its dip in counts.
    bounds: np.ndarray
    #: One number: a lower bound of the largest dip. No column matters below it.
    floor: np.ndarray
    bits: np.ndarray
    ranks: np.ndarray
    #: Row 0 takes a thinned column; all three take the weights of the L-moments.
    spare: np.ndarray
    floats: np.ndarray
    integers: np.ndarray


def workspace(n_columns: int, n_rows: int) -> Workspace:
    return Workspace(
        np.empty(n_columns * n_rows),
        np.zeros(n_columns, np.int64),
        np.empty(n_columns),
        np.zeros(1),
        np.zeros(-(-n_rows // 64), np.uint64),
        np.empty(n_rows + 4, np.uint32),
        np.empty((3, n_rows)),
        *dip_scratch(n_rows),
    )


@lean_jit
def forget(work: Workspace) -> None:
    """Start on a new node."""
    work.floor[0] = 0.0
    for column in range(len(work.strides)):
        work.strides[column] = 0


@lean_jit
def read_column(
    values: np.ndarray, ranks: np.ndarray, column: int, rows: np.ndarray, work: Workspace
) -> None:
    """Put the sorted values of `rows` in `column`, and their ranks, into `work`."""
    n = len(rows)
    sorted_ranks(rows, ranks[column], work.bits, work.ranks)
    x, source = work.values[column * n : (column + 1) * n], values[column]
    for i in range(n):
        x[i] = source[work.ranks[i]]


@lean_jit
def _refine(column: int, n: int, limit: float, work: Workspace) -> None:
    """Bound the dip of a column that was read, more closely than before.

    If this lifts the floor above `limit`, the column's upper bound is not to be used.
    """
    x = work.values[column * n : (column + 1) * n]
    stride = max(1, work.strides[column] // 4 if work.strides[column] else int(math.sqrt(n) / 6))
    if stride > 1:
        thinned = work.spare[0, : n // stride]
        for i in range(len(thinned)):
            thinned[i] = x[np.uint64(i * stride + stride - 1)]
        x = thinned
    slack = (stride - 1) * (0.5 + 1e-9)
    floor = (work.floor[0] - slack) / stride
    dip = dip_count(x, floor, (limit + 2 * slack) / stride, work.floats, work.integers)
    work.strides[column] = stride
    work.bounds[column] = stride * dip + slack if dip > floor else work.floor[0]
    work.floor[0] = max(work.floor[0], stride * dip - slack)


@lean_jit
def is_multimodal(column: int, n: int, limit: float, work: Workspace) -> bool:
    """Tell whether the dip of a column that was just read is above `limit`."""
    while True:
        _refine(column, n, limit, work)
        if work.floor[0] > limit:
            return True
        if work.bounds[column] <= limit:
            return False


@lean_jit
def describe(
    values: np.ndarray,
    ranks: np.ndarray,
    rows: np.ndarray,
    work: Workspace,
    traits: np.ndarray,
    members: np.ndarray,
) -> None:
    """Write the traits of a leaf, over all columns, and its rows as bits."""
    n, n_columns = len(rows), len(values)
    for word in range(len(members)):
        members[word] = 0
    for i in range(n):
        set_bit(members, np.uint64(rows[i]))
    for column in range(n_columns):
        if work.strides[column] == 0:
            read_column(values, ranks, column, rows, work)
            _refine(column, n, np.inf, work)
    while True:  # Only the largest dip has to be exact.
        top = int64(0)
        for column in range(n_columns):
            if work.bounds[column] > work.bounds[top]:
                top = column
        if work.bounds[top] <= work.floor[0]:
            break
        _refine(top, n, np.inf, work)
    traits[0], traits[1] = n, work.bounds[top]
    for trait in range(2, N_TRAITS):
        traits[trait] = 0.0
    moment_weights(n, work.spare)
    for column in range(n_columns):
        shape = shape_of(work.values[column * n : (column + 1) * n], work.spare)
        for moment in range(3):
            traits[2 + 2 * moment] = max(traits[2 + 2 * moment], shape[moment])
            traits[3 + 2 * moment] += shape[moment]
