"""Several points side by side, in the processor's vector registers.

An array for one point has one axis, an array for `WIDTH` points has a second, and one for `NARROW` points has two
more. A kernel that reads its arrays through `cells` is written once, as if for numbers, and is compiled for each kind
when that is first used.
"""

from __future__ import annotations

import ctypes
from typing import TYPE_CHECKING

import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.jit.inline import Lowering, Values, cgutils, compiled_inline, ir, types, vectors

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

WIDTH, NARROW = 8, 4
# The compiler sees only how many axes an array has.
_CELL_SHAPES = {1: (), WIDTH: (WIDTH,), NARROW: (2, NARROW // 2)}
_CACHE_LINE = 64


def _view(source: types.Array, target: types.Array, itemsize: int) -> tuple[Signature, Lowering]:
    """The same memory as one axis of another type."""

    def lower(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values) -> ir.Value:
        from numba.np.arrayobj import populate_array  # It is slow to import, and only compiling needs it.

        old, new = context.make_array(source)(context, builder, args[0]), context.make_array(target)(context, builder)
        size = old.itemsize.type(itemsize)
        length = builder.udiv(builder.mul(old.nitems, size.type(8 * getattr(source.dtype, "width", 1))), size)
        populate_array(new, builder.bitcast(old.data, new.data.type), [length], [size], size, meminfo=None)
        return new._getvalue()

    return target(source), lower


@compiled_inline
def cells(_context: object, array: types.Array) -> tuple[Signature, Lowering]:
    """An array whose elements are numbers, for one point, or whole rows, for several."""
    if array.ndim == 1:
        return _view(array, array, 8)
    width = WIDTH if array.ndim == 2 else NARROW
    return _view(array, types.Array(vectors.Vector(width), 1, "C", aligned=False), 8 * width)


@compiled_inline
def numbers(_context: object, array: types.Array) -> tuple[Signature, Lowering]:
    """All the numbers in some cells, in a row."""
    return _view(array, types.Array(types.float64, 1, "C"), 8)


@compiled_inline
def numbers_at(_context: object, _address: object, _length: object) -> tuple[Signature, Lowering]:
    """An array that lies at an address, for a kernel that reads many and would not have them copied into one."""
    target = types.Array(types.float64, 1, "C")

    def lower(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values) -> ir.Value:
        from numba.np.arrayobj import populate_array

        new, size = context.make_array(target)(context, builder), args[1].type(8)
        populate_array(new, builder.inttoptr(args[0], new.data.type), [args[1]], [size], size, meminfo=None)
        return new._getvalue()

    return target(types.uintp, types.intp), lower


@compiled_inline
def prefetch(_context: object, array: types.Array, _index: object) -> tuple[Signature, Lowering]:
    """Start to bring an element into the cache. The index may lie beyond the array."""

    def lower(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values) -> ir.Value:
        address = builder.gep(context.data_model_manager[array].get(builder, args[0], "data"), [args[1]])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        to_read, nearest_cache, as_data = map(cgutils.int32_t, (0, 3, 1))
        builder.call(hint, [builder.bitcast(address, cgutils.voidptr_t), to_read, nearest_cache, as_data])
        return context.get_dummy_value()

    return types.void(array, types.intp), lower


def zeros(size: int, width: int) -> Floats:
    """An array for `width` points, whose cells do not straddle cache lines."""
    if width == 1:
        return np.zeros(size)
    memory = np.zeros(size * width + _CACHE_LINE // 8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % _CACHE_LINE // 8
    return memory[start : start + size * width].reshape(size, *_CELL_SHAPES[width])
