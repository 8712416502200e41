"""Several points side by side, in the processor's vector registers.

An array for one point has one axis, and an array for `WIDTH` points has a second. A kernel that reads its arrays
through `cells` is written once, as if for numbers, and is compiled for either kind when that is first used.
"""

import ctypes
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typeconv import Conversion
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable

from elgm.engine.arrays import Floats

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_CACHE_LINE = 64

Values = Sequence[ir.Value]
Lowering = Callable[[BaseContext, ir.IRBuilder, Signature, Values], ir.Value]
compiled_inline: Callable[[Callable[..., tuple[Signature, Lowering]]], Callable[..., Any]] = intrinsic


class _Lanes(types.Type):
    def can_convert_from(self, _context: object, other: types.Type) -> Conversion | None:
        return Conversion.safe if isinstance(other, types.Float) else None


_LANES = _Lanes(f"float64x{WIDTH}")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: object, kind: _Lanes) -> None:
        super().__init__(manager, kind, _VECTOR)


@lower_cast(types.Float, _Lanes)
def _broadcast(_context: BaseContext, builder: ir.IRBuilder, _from: object, _to: object, value: ir.Value) -> ir.Value:
    first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)([0] * WIDTH))


def _define(function: Callable[..., object], instruction: str) -> None:
    def typer(left: types.Type, right: types.Type) -> Signature | None:
        return _LANES(_LANES, _LANES) if _LANES in (left, right) else None

    type_callable(function)(lambda _context: typer)
    lower_builtin(function, _Lanes, _Lanes)(lambda _context, builder, _sig, args: getattr(builder, instruction)(*args))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


def _view(source: types.Array, target: types.Array, itemsize: int) -> tuple[Signature, Lowering]:
    """The same memory as one axis of another type."""

    def lower(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values) -> ir.Value:
        from numba.np.arrayobj import populate_array  # It is slow to import, and only compiling needs it.

        old, new = context.make_array(source)(context, builder, args[0]), context.make_array(target)(context, builder)
        size = old.itemsize.type(itemsize)
        length = builder.udiv(builder.mul(old.nitems, size.type(8 * WIDTH if source.dtype == _LANES else 8)), size)
        populate_array(new, builder.bitcast(old.data, new.data.type), [length], [size], size, meminfo=None)
        return new._getvalue()

    return target(source), lower


@compiled_inline
def cells(_context: object, array: types.Array) -> tuple[Signature, Lowering]:
    """An array whose elements are numbers, for one point, or whole rows, for several."""
    if array.ndim == 1:
        return _view(array, array, 8)
    return _view(array, types.Array(_LANES, 1, "C", aligned=False), 8 * WIDTH)


@compiled_inline
def numbers(_context: object, array: types.Array) -> tuple[Signature, Lowering]:
    """All the numbers in some cells, in a row."""
    return _view(array, types.Array(types.float64, 1, "C"), 8)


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


def zeros(size: int, lanes: bool) -> Floats:
    """An array for one point or for several, whose cells do not straddle cache lines."""
    if not lanes:
        return np.zeros(size)
    memory = np.zeros(size * WIDTH + _CACHE_LINE // 8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % _CACHE_LINE // 8
    return memory[start : start + size * WIDTH].reshape(size, WIDTH)
