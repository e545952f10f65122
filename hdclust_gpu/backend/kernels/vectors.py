"""Two things that Numba cannot say, written in LLVM's portable instructions.

LLVM does not vectorise a search for the position of a minimum by itself, and COSCI spends most
of its time in one. Nor does a processor foresee the short, scattered runs of a transposition.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def _splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(
        first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    )


def _emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    xs, ys = (
        context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in (0, 1)
    )
    start, stop = arguments[2:4]
    slope, bend = (_splat(builder, value) for value in arguments[4:])
    lowest = cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, [float("inf")] * LANES))
    where = cgutils.alloca_once_value(
        builder, _splat(builder, builder.sitofp(start, _VECTOR.element))
    )
    last = builder.sub(stop, stop.type(LANES))
    with cgutils.for_range_slice(builder, start, stop, stop.type(LANES)) as (step, _):
        # The final step overlaps the one before it, so that no scalar tail is needed.
        offset = builder.select(builder.icmp_signed("<", step, last), step, last)
        x, y = (
            builder.load(
                builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer()), align=8
            )
            for data in (xs, ys)
        )
        height = builder.fsub(y, builder.fmul(x, builder.fadd(slope, builder.fmul(bend, x))))
        lower = builder.fcmp_ordered("<", height, builder.load(lowest))
        here = _splat(builder, builder.sitofp(offset, _VECTOR.element))
        builder.store(builder.select(lower, height, builder.load(lowest)), lowest)
        builder.store(builder.select(lower, here, builder.load(where)), where)

    heights = builder.load(lowest)
    places = builder.fadd(builder.load(where), ir.Constant(_VECTOR, [*map(float, range(LANES))]))
    for distance in (4, 2, 1):
        swap = ir.Constant(
            ir.VectorType(ir.IntType(32), LANES), [lane ^ distance for lane in range(LANES)]
        )
        other_heights = builder.shuffle_vector(heights, heights, swap)
        lower = builder.fcmp_ordered("<", other_heights, heights)
        heights = builder.select(lower, other_heights, heights)
        places = builder.select(lower, builder.shuffle_vector(places, places, swap), places)
    return builder.fptosi(builder.extract_element(places, ir.IntType(32)(0)), start.type)


def _lowest_point(
    context: Any, xs: Any, ys: Any, start: Any, stop: Any, slope: Any, bend: Any
) -> Any:
    """Return an i in [start, stop) with the least ys[i] - xs[i] * (slope + bend * xs[i]).

    The arrays are contiguous float64, and the range holds at least `LANES` points.
    """
    return types.intp(xs, ys, types.intp, types.intp, types.float64, types.float64), _emit


#: Callable from compiled code only, without the `context`.
lowest_point: Any = intrinsic(_lowest_point)


def _emit_prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, arguments[0])
    address = cgutils.get_item_pointer(context, builder, kind, array, arguments[1:])
    word, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
    function = cgutils.get_or_insert_function(
        builder.module,
        ir.FunctionType(ir.VoidType(), [pointer, word, word, word]),
        "llvm.prefetch.p0",
    )
    builder.call(function, [builder.bitcast(address, pointer), word(0), word(3), word(1)])


def _prefetch(context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Ask for `matrix[row, column]` to be brought into the cache, without waiting for it."""
    return types.void(matrix, types.intp, types.intp), _emit_prefetch


prefetch: Any = intrinsic(_prefetch)
