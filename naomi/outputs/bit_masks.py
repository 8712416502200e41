"""For kernels: comparing 64 bytes at once, which no plain loop compiles to."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

BLOCK = 64
_BYTES = ir.VectorType(ir.IntType(8), BLOCK)

Values: TypeAlias = Sequence[ir.Value]
Inlined: TypeAlias = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, Values], ir.Value]]
_inlined: Callable[[Callable[..., Inlined]], Callable[..., Any]] = intrinsic


@_inlined
def mask_above(_context: object, values: types.Array, _block: types.Type, _limit: types.Type) -> Inlined:
    """Bit i tells whether element i of one block of a contiguous int8 array is above the limit."""

    def lower(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values) -> ir.Value:
        blocks = builder.bitcast(context.make_array(values)(context, builder, args[0]).data, _BYTES.as_pointer())
        first = builder.insert_element(_BYTES(ir.Undefined), args[2], ir.IntType(32)(0))
        limits = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), BLOCK)([0] * BLOCK))
        is_above = builder.icmp_signed(">", builder.load(builder.gep(blocks, [args[1]]), align=1), limits)
        return builder.bitcast(is_above, ir.IntType(BLOCK))

    return types.int64(values, types.int64, types.int8), lower


@_inlined
def count_bits(_context: object, _mask: types.Type) -> Inlined:
    return types.int64(types.int64), lambda _context, builder, _signature, args: builder.ctpop(args[0])


@_inlined
def lowest_bit(_context: object, _mask: types.Type) -> Inlined:
    """The position of the lowest bit that is set."""
    is_never_zero = ir.IntType(1)(1)
    return types.int64(types.int64), lambda _context, builder, _signature, args: builder.cttz(args[0], is_never_zero)
