"""One node of a tree, which is a subset of the rows: its dip tests, and as a leaf its preference.

The preference (equation 3.12) and the choice among candidates are section 3.1.3.

Most dips are decided on every s-th value. The counting functions of the two samples differ by
0 to s - 1, so s times the thinned dip is within (s - 1) / 2 of the true one. The stride shrinks
only while that band leaves the answer open, so every answer is that of the full dip.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from hdclust_gpu.backend.kernels import jit
from hdclust_gpu.backend.kernels.dip import dip_count, dip_scratch, int64, lean_jit
from hdclust_gpu.screening.dip import dip_pvalue

_ONE, _SIX, _LOW_BITS = np.uint64(1), np.uint64(6), np.uint64(63)
#: A candidate's traits: its size, its largest dip in counts, and then the maximum and the sum
#: over columns of |L2|, of |L3 / L2| and of |L4 / L2|.
N_TRAITS = 8


@intrinsic
def _popcount(context: Any, word: Any) -> Any:
    return types.uint64(types.uint64), lambda _, builder, __, words: builder.ctpop(words[0])


_count_bits: Any = _popcount  # Callers leave out the context.


@lean_jit
def set_bit(bits: np.ndarray, place: np.uint64) -> None:
    bits[place >> _SIX] |= _ONE << (place & _LOW_BITS)


@lean_jit
def sorted_ranks(rows: np.ndarray, ranks: np.ndarray, bits: np.ndarray, out: np.ndarray) -> None:
    """Write `ranks[rows]` in rising order, by setting bits and reading them back.

    So a node of a tree needs neither a sort nor lists handed down from its parent. `bits` is
    all zero before and after, and `out` has four spare places.
    """
    for i in range(len(rows)):
        set_bit(bits, np.uint64(ranks[np.uint64(rows[i])]))
    sparse = 4 * len(rows) < len(bits)
    count = np.uint64(0)
    for place in range(len(bits)):
        word = bits[place]
        if sparse and word == 0:
            continue
        bits[place] = 0
        base, end = np.uint64(64 * place), count + _count_bits(word)
        while True:  # Four bits a step, set or not: most words then need no branch.
            for offset in range(4):
                out[count + np.uint64(offset)] = base + _count_bits(~word & (word - _ONE))
                word &= word - _ONE
            count += np.uint64(4)
            if count >= end:
                break
        count = end


class NodeScratch(NamedTuple):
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


def node_scratch(n_columns: int, n_rows: int) -> NodeScratch:
    return NodeScratch(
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
def forget(work: NodeScratch) -> None:
    """Start on a new node."""
    work.floor[0] = 0.0
    for column in range(len(work.strides)):
        work.strides[column] = 0


@lean_jit
def read_column(
    values: np.ndarray, ranks: np.ndarray, column: int, rows: np.ndarray, work: NodeScratch
) -> None:
    """Put the sorted values of `rows` in `column`, and their ranks, into `work`."""
    n = len(rows)
    sorted_ranks(rows, ranks[column], work.bits, work.ranks)
    x, source = work.values[column * n : (column + 1) * n], values[column]
    for i in range(n):
        x[i] = source[work.ranks[i]]


@lean_jit
def _refine(column: int, n: int, limit: float, work: NodeScratch) -> None:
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
def is_multimodal(column: int, n: int, limit: float, work: NodeScratch) -> bool:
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
    work: NodeScratch,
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


@lean_jit
def moment_weights(n: int, weights: np.ndarray) -> None:
    """Write the weights of `n` order statistics in the L-moments 2 to 4, trimmed (2, 2)."""
    choose = 1.0
    for k in range(6):
        choose *= (n - k) / (k + 1)
    second = 1 / (2 * choose)
    third = 1 / (3 * choose * (n - 6) / 7)
    fourth = 1 / (4 * choose * (n - 6) / 7 * (n - 7) / 8)
    for i in range(n):
        # Binomial coefficients of the ranks below and above, each over its value at 2.
        below, above = float(i), float(n - 1 - i)
        common = below * (below - 1) * above * (above - 1) * 0.25
        below3, above3 = (below - 2) * (1 / 3), (above - 2) * (1 / 3)
        below4, above4 = below3 * (below - 3) * 0.25, above3 * (above - 3) * 0.25
        below5, above5 = below4 * (below - 4) * 0.2, above4 * (above - 4) * 0.2
        weights[0, i] = second * common * (below3 - above3)
        weights[1, i] = third * common * (below4 - 2 * below3 * above3 + above4)
        weights[2, i] = (
            fourth * common * (below5 - 3 * (below4 * above3 - below3 * above4) - above5)
        )


@jit(allocates=False, fastmath={"reassoc"})  # Lets the sums use vector lanes.
def shape_of(x: np.ndarray, weights: np.ndarray) -> tuple[float, float, float]:
    """Return the trimmed L-scale, and the sizes of L-skewness and L-kurtosis, of sorted `x`."""
    centre = x[len(x) // 2]
    second = third = fourth = 0.0
    for i in range(len(x)):
        value = x[i] - centre
        second += weights[0, i] * value
        third += weights[1, i] * value
        fourth += weights[2, i] * value
    if second <= 0:
        return 0.0, 0.0, 0.0
    return second, abs(third / second), abs(fourth / second)


def preference(traits: np.ndarray) -> np.ndarray:
    """Score the candidates of one round from 0 to 4: unimodal, tight and symmetric is best."""
    sizes, moments = traits[:, 0], traits[:, 2:]
    largest = moments.max(axis=0)
    relative = moments[:, largest > 0] / largest[largest > 0]
    return dip_pvalue(traits[:, 1] / sizes, sizes) + (1 - relative).sum(axis=1) / 2


@jit
def select(members: np.ndarray, ranking: np.ndarray, clusters: np.ndarray) -> int:
    """Take each candidate in `ranking` that shares no row with those taken; count them.

    `members` has a set of bits per candidate. Rows that are taken get their number in `clusters`.
    """
    n_words = members.shape[1]
    taken = np.zeros(n_words, np.uint64)
    count = 0
    for candidate in ranking:
        bits, word = members[candidate], 0
        while word < n_words and not bits[word] & taken[word]:
            word += 1
        if word < n_words:
            continue
        for word in range(n_words):
            if bits[word]:
                taken[word] |= bits[word]
                for offset in range(64):
                    if (bits[word] >> np.uint64(offset)) & np.uint64(1):
                        clusters[64 * word + offset] = count
        count += 1
    return count
