"""For kernels: comparing 64 bytes at once, which no plain loop compiles to. Only compiling imports the compiler."""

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

BLOCK = 64


@compiled(intrinsic=True)
def mask_above(_context: object, values: types.Array, _block: types.Type, _limit: types.Type) -> Inlined:
    """Bit i tells whether element i of one block of a contiguous int8 array is above the limit."""
    from llvmlite import ir
    from numba import types

    def lower(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values) -> ir.Value:
        vector = ir.VectorType(ir.IntType(8), BLOCK)
        blocks = builder.bitcast(context.make_array(values)(context, builder, args[0]).data, vector.as_pointer())
        first = builder.insert_element(vector(ir.Undefined), args[2], ir.IntType(32)(0))
        limits = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), BLOCK)([0] * BLOCK))
        is_above = builder.icmp_signed(">", builder.load(builder.gep(blocks, [args[1]]), align=1), limits)
        return builder.bitcast(is_above, ir.IntType(BLOCK))

    return types.int64(values, types.int64, types.int8), lower


@compiled(intrinsic=True)
def count_bits(_context: object, mask: types.Integer) -> Inlined:
    return mask(mask), lambda _context, builder, _signature, args: builder.ctpop(args[0])


@compiled(intrinsic=True)
def lowest_bit(_context: object, mask: types.Integer) -> Inlined:
    """The position of the lowest bit that is set, of which there must be one."""
    from llvmlite import ir

    return mask(mask), lambda _context, builder, _signature, args: builder.cttz(args[0], ir.IntType(1)(1))
