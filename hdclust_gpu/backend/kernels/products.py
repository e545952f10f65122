"""Products of sparse rows with a few dozen dense columns.

One side of the product stays in vector registers for a whole sparse row. LLVM does not find that
by itself, so the loop is written in its portable instructions. Each sum runs in the order of the
stored values, so its bits do not depend on the number of columns.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hdclust_gpu.backend.base import Array, on_device
from hdclust_gpu.backend.kernels import jit, kernel_pair
from hdclust_gpu.backend.kernels.sparse import SparseRows, frozen

_LINE = 64  # Bytes in a cache line.


def _row_loop(n_lines: int, scatter: bool) -> Any:
    """Build the loop over one sparse row, for the `n_lines` cache lines from `column` on.

    It adds `data[e] * tall[indices[e]]` to `own[row]` for each entry e from `start` to `stop`;
    or, to `scatter`, `data[e] * own[row]` to `tall[indices[e]]`.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        indices, data, tall, own = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in range(4)
        )
        start, stop, row, column = arguments[4:]
        number = signature.args[1].dtype
        size = number.bitwidth // 8
        vector = ir.VectorType(context.get_value_type(number), n_lines * _LINE // size)
        multiply_add = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(vector, [vector] * 3),
            f"llvm.fmuladd.v{vector.count}f{number.bitwidth}",
        )
        first_lane = ir.Constant(ir.VectorType(ir.IntType(32), vector.count), None)
        n_columns = builder.extract_value(tall.shape, 1)

        def address(array: Any, line: Any) -> Any:
            offset = builder.add(builder.mul(line, n_columns), column)
            return builder.bitcast(builder.gep(array.data, [offset]), vector.as_pointer())

        held = cgutils.alloca_once_value(builder, builder.load(address(own, row), align=size))
        with cgutils.for_range_slice(builder, start, stop, stop.type(1)) as (entry, _):
            index, value = (builder.load(builder.gep(a.data, [entry])) for a in (indices, data))
            lanes = builder.insert_element(ir.Constant(vector, None), value, ir.IntType(32)(0))
            lanes = builder.shuffle_vector(lanes, lanes, first_lane)
            there = address(tall, builder.zext(index, stop.type))
            other = builder.load(there, align=size)
            if scatter:
                total = builder.call(multiply_add, [lanes, builder.load(held), other])
                builder.store(total, there, align=size)
            else:
                builder.store(builder.call(multiply_add, [lanes, other, builder.load(held)]), held)
        if not scatter:
            builder.store(builder.load(held), address(own, row), align=size)

    def typer(
        context: Any,
        indices: Any,
        data: Any,
        tall: Any,
        own: Any,
        start: Any,
        stop: Any,
        row: Any,
        column: Any,
    ) -> Any:
        return types.void(indices, data, tall, own, *[types.intp] * 4), emit

    return intrinsic(typer)


_gather_1, _gather_2, _gather_4 = (_row_loop(n_lines, False) for n_lines in (1, 2, 4))
_scatter_1, _scatter_2, _scatter_4 = (_row_loop(n_lines, True) for n_lines in (1, 2, 4))


@jit
def _multiply(
    indptr: Array, indices: Array, data: Array, tall: Array, own: Array, scatter: bool
) -> None:
    per_line, column = _LINE // data.itemsize, 0
    while column < tall.shape[1]:
        left = (tall.shape[1] - column) // per_line
        n_lines = 4 if left >= 4 else 2 if left >= 2 else 1
        for row in range(len(indptr) - 1):
            start, stop = indptr[row], indptr[row + 1]
            if scatter and n_lines == 4:
                _scatter_4(indices, data, tall, own, start, stop, row, column)
            elif scatter and n_lines == 2:
                _scatter_2(indices, data, tall, own, start, stop, row, column)
            elif scatter:
                _scatter_1(indices, data, tall, own, start, stop, row, column)
            elif n_lines == 4:
                _gather_4(indices, data, tall, own, start, stop, row, column)
            elif n_lines == 2:
                _gather_2(indices, data, tall, own, start, stop, row, column)
            else:
                _gather_1(indices, data, tall, own, start, stop, row, column)
        column += n_lines * per_line


def _lined_zeros(height: int, width: int, dtype: np.dtype) -> np.ndarray:
    per_line = _LINE // dtype.itemsize
    width += -width % per_line
    room = np.zeros(height * width + per_line, dtype)
    skipped = -room.ctypes.data % _LINE // dtype.itemsize
    return room[skipped : skipped + height * width].reshape(height, width)


def lined_up(columns: Array) -> Array:
    """Return a host array with zero columns added, so that each row is whole cache lines.

    The products copy any operand that is not like this. A device array is returned as it is.
    """
    if on_device(columns):
        return columns
    row_bytes = columns.shape[1] * columns.itemsize
    if columns.flags.carray and not (columns.ctypes.data % _LINE or row_bytes % _LINE):
        return columns
    lined = _lined_zeros(len(columns), columns.shape[1], columns.dtype)
    lined[:, : columns.shape[1]] = columns
    return lined


def _run(block: SparseRows, tall: np.ndarray, own: np.ndarray, *, scatter: bool) -> None:
    # The loop checks no bounds and no types.
    assert (len(own), len(tall)) == block.shape
    assert own.shape[1] == tall.shape[1]
    assert block.data.dtype == own.dtype == tall.dtype
    assert block.indices.dtype == np.int32
    _multiply(*map(frozen, (block.indptr, block.indices, block.data)), tall, own, scatter)


@kernel_pair
def sparse_product(block: SparseRows, weights: Array) -> Array:
    """Return `block @ weights`. Both are float32, or both float64."""
    out = _lined_zeros(block.shape[0], weights.shape[1], weights.dtype)
    _run(block, lined_up(weights), out, scatter=False)
    return out[:, : weights.shape[1]]


@kernel_pair
def add_transposed_product(block: SparseRows, vectors: Array, out: Array) -> None:
    """Add `block.T @ vectors` to `out`. All are float32, or all float64."""
    lined = lined_up(out)
    _run(block, lined, lined_up(vectors), scatter=True)
    if lined is not out:
        out[...] = lined[:, : out.shape[1]]
