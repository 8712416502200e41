"""For kernels: comparing or copying 64 bytes at once, which no plain loop compiles to."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias

from elgm import compiled

if TYPE_CHECKING:
    from llvmlite import ir
    from numba import types
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

    Values: TypeAlias = Sequence[ir.Value]
    Inlined: TypeAlias = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, Values], ir.Value]]

BLOCK, MOST_BLOCKS = 64, 255


def _above(builder: ir.IRBuilder, data: ir.Value, block: ir.Value, limit: ir.Value) -> ir.Value:
    from llvmlite import ir

    vector = ir.VectorType(ir.IntType(8), BLOCK)
    first = builder.insert_element(vector(ir.Undefined), limit, ir.IntType(32)(0))
    limits = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), BLOCK)([0] * BLOCK))
    values = builder.load(builder.gep(builder.bitcast(data, vector.as_pointer()), [block]), align=1)
    return builder.icmp_signed(">", values, limits)


@compiled(intrinsic=True)
def mask_above(_context: object, values: types.Array, _block: types.Type, _limit: types.Type) -> Inlined:
    """Bit i tells whether element i of one block of a contiguous int8 array is above the limit."""
    from llvmlite import ir
    from numba import types

    def lower(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values) -> ir.Value:
        data = context.data_model_manager[values].get(builder, args[0], "data")
        return builder.bitcast(_above(builder, data, *args[1:]), ir.IntType(BLOCK))

    return types.int64(values, types.int64, types.int8), lower


@compiled(intrinsic=True)
def copy_block(_context: object, source: types.Array, _first: object, target: types.Array, _to: object) -> Inlined:
    """From a place in one contiguous array of bytes to a place in another. Both must have room for a whole block."""
    from llvmlite import ir
    from numba import types

    def lower(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values) -> ir.Value:
        def block(kind: types.Array, array: ir.Value, place: ir.Value) -> ir.Value:
            address = builder.gep(context.data_model_manager[kind].get(builder, array, "data"), [place])
            return builder.bitcast(address, ir.VectorType(ir.IntType(8), BLOCK).as_pointer())

        builder.store(builder.load(block(source, *args[:2]), align=1), block(target, *args[2:]), align=1)
        return context.get_dummy_value()

    return types.void(source, types.int64, target, types.int64), lower


@compiled(intrinsic=True)
def count_above(_context: object, values: types.Array, _start: object, _stop: object, _limit: object) -> Inlined:
    """How many elements in a range of at most `MOST_BLOCKS` are above the limit. Each byte of a block keeps a tally."""
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils

    def lower(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values) -> ir.Value:
        narrow, wide = (ir.VectorType(ir.IntType(bits), BLOCK) for bits in (8, 32))
        data = context.data_model_manager[values].get(builder, args[0], "data")
        tallies = cgutils.alloca_once_value(builder, narrow(None))
        with cgutils.for_range(builder, args[2], start=args[1]) as loop:
            is_above = builder.zext(_above(builder, data, loop.index, args[3]), narrow)
            builder.store(builder.add(builder.load(tallies), is_above), tallies)
        kind = ir.FunctionType(ir.IntType(32), [wide])
        total = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.add.v{BLOCK}i32")
        return builder.call(total, [builder.zext(builder.load(tallies), wide)])

    return types.uint32(values, types.int64, types.int64, types.int8), lower


@compiled(intrinsic=True)
def lowest_bit(_context: object, mask: types.Integer) -> Inlined:
    """The position of the lowest bit that is set, of which there must be one."""
    from llvmlite import ir

    return mask(mask), lambda _context, builder, _signature, args: builder.cttz(args[0], ir.IntType(1)(1))
