"""Passes over a block of rows that cost what it stores: sums, a survey, and the log of counts.

Values are float64. Each loop is written once: for a dense block its `indices` are None, which
Numba settles as it compiles. Zeros take no part, so both kinds of block give the same bits.
"""

import math

import numpy as np

from hdclust_gpu.backend.base import Array
from hdclust_gpu.backend.kernels import jit, kernel_pair
from hdclust_gpu.backend.kernels.sparse import Block, SparseRows, frozen, values_of
from hdclust_gpu.backend.kernels.splitmix import GOLDEN, scramble

_TABLE = 256  # Nearly all counts are below this, and a row has few distinct ones.


def _arrays(block: Block) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    if isinstance(block, SparseRows):
        return frozen(block.indptr), frozen(block.indices), frozen(block.data)
    return frozen(np.arange(len(block) + 1) * block.shape[1]), None, frozen(block).reshape(-1)


@jit
def _add_moments(
    indptr: Array,
    indices: Array,
    data: Array,
    groups: Array,
    order: Array,
    origin: Array,
    out: Array,
) -> None:
    for row in order:
        if groups[row] < 0:
            continue
        sums, squares, counts = out[0, groups[row]], out[1, groups[row]], out[2, groups[row]]
        start = np.uint64(indptr[row])
        for step in range(np.uint64(indptr[row + 1]) - start):
            column = step if indices is None else np.uint64(indices[start + step])
            value = data[start + step]
            offset = value - origin[column] if value != 0 else 0.0
            sums[column] += offset
            squares[column] += offset * offset
            counts[column] += 1.0 if value != 0 else 0.0
        if len(out) > 3:
            cubes = out[3, groups[row]]
            for step in range(np.uint64(indptr[row + 1]) - start):
                column = step if indices is None else np.uint64(indices[start + step])
                value = data[start + step]
                offset = value - origin[column] if value != 0 else 0.0
                cubes[column] += offset * offset * offset


@kernel_pair
def add_moments(block: Block, groups: Array, origin: Array, out: Array) -> None:
    """For each x that is not 0, add d = x - `origin[column]`, d * d and 1 to `out[:, g, column]`.

    g is the row's entry in `groups` (int64), and a row of group -1 is skipped. If `out` has a
    fourth layer, it takes d * d * d.
    """
    # Group by group, so that a group's sums stay in the cache; narrow ones do so anyway.
    order = np.argsort(groups, kind="stable") if out.size > 2**15 else np.arange(len(groups))
    _add_moments(*_arrays(block), frozen(groups), order, frozen(origin), out)


@jit
def _add_survey(indptr: Array, indices: Array, data: Array, out: Array) -> None:
    for row in range(len(indptr) - 1):
        start = np.uint64(indptr[row])
        for step in range(np.uint64(indptr[row + 1]) - start):
            column = step if indices is None else np.uint64(indices[start + step])
            value = data[start + step]
            if not abs(value) < np.inf:
                out[0, column] += 1.0
                continue
            # No branch on 0 or on the sign, which could not be foreseen.
            out[1, column] += np.float64(value != 0)
            out[4, column] = min(out[4, column], value if value != 0 else np.inf)
            out[5, column] = max(out[5, column], value if value != 0 else -np.inf)
            if out[4, column] < 0:
                out[2, column] += np.float64(value < 0)
            if value != np.floor(value):
                out[3, column] += 1.0


@kernel_pair
def add_survey(block: Block, out: Array) -> None:
    """Bring the six rows of `out`, which start as 0, 0, 0, 0, inf and -inf, up to date.

    Per column, they count the values that are not finite, and among the others those that are
    not 0, negative and fractional; then come the least and the greatest of those not 0.
    """
    _add_survey(*_arrays(block), out)


@jit
def _summarize(indptr: Array, indices: Array, data: Array, bits: Array, out: tuple) -> None:
    totals, n_missing, hashes = out
    for row in range(len(totals)):
        start = np.uint64(indptr[row])
        total, missing, mixed = 0.0, 0, np.uint64(0)
        for step in range(np.uint64(indptr[row + 1]) - start):
            column = step if indices is None else np.uint64(indices[start + step])
            value = data[start + step]
            total += value if abs(value) < np.inf else 0.0
            missing += not abs(value) < np.inf
            mixed += scramble(bits[start + step] + GOLDEN * column) * np.uint64(value != 0)
        totals[row], n_missing[row], hashes[row] = total, missing, np.int64(mixed)


@kernel_pair
def summarize_rows(block: Block) -> tuple[Array, Array, Array]:
    """Return each row's total of finite values, its number of others, and a hash of 64 bits.

    Equal rows have equal hashes on one backend.
    """
    indptr, indices, data = _arrays(block)
    height = block.shape[0]
    out = np.empty(height), np.empty(height, np.int64), np.empty(height, np.int64)
    _summarize(indptr, indices, data, data.view(np.uint64), out)
    return out


@jit
def _log_scaled(indptr: Array, data: Array, scales: Array, table: Array, out: Array) -> None:
    for row in range(len(scales)):
        for count in range(_TABLE):
            table[count] = -1.0
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            value = data[entry]
            if 0 <= value < _TABLE and value == np.floor(value):
                place = np.uint32(np.int32(value))
                if table[place] < 0:
                    table[place] = math.log1p(value * scales[row])
                out[entry] = table[place]
            else:
                out[entry] = math.log1p(value * scales[row])


@kernel_pair
def log_scaled(block: Block, scales: Array) -> Array:
    """Return log(1 + x * `scales[row]`) for each value x that `block` stores."""
    indptr, _, data = _arrays(block)
    out = np.empty(len(data))
    _log_scaled(indptr, data, frozen(scales), np.empty(_TABLE), out)
    return out.reshape(values_of(block).shape)
