"""SciPy's BLAS and LAPACK, callable from any kernel, and the pointers that they take."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from elgm.engine.jit.inline import Typed, Values, cgutils, compiled_inline, ir, types
from elgm.engine.jit.machine import name_cython_function

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

LOWER = LEFT = np.uint8(ord("L"))
RIGHT, PLAIN, TURNED = np.uint8(ord("R")), np.uint8(ord("N")), np.uint8(ord("T"))


def _address(context: BaseContext, builder: ir.IRBuilder, kind: types.Type, value: ir.Value) -> ir.Value:
    """Fortran takes everything by address, and its integers have 32 bits."""
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    if isinstance(kind, types.CPointer):
        return value
    if isinstance(kind, types.Integer) and kind != types.uint8:
        value = context.cast(builder, value, kind, types.int32)
    return cgutils.alloca_once_value(builder, value)


@compiled_inline
def _at(_context: object, array: types.Type, offset: types.Type) -> Typed:
    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
        return builder.gep(_address(context, builder, signature.args[0], values[0]), [values[1]], inbounds=True)

    return types.CPointer(array.dtype)(array, types.intp), lower


# `at(array, k)` is `array.ravel()[k:]` as a bare pointer. It has no length and no negative indices, so loops over it
# vectorise and compile quickly. It does not keep the array alive: use it on a kernel's arguments.
at: Callable[[np.ndarray, int | np.integer], np.ndarray] = _at


def _routine(module: str, name: str, has_status: bool = False) -> Callable[..., int]:
    """Takes the routine's own arguments: numbers, letters, and arrays or pointers. LAPACK's status is returned."""
    # Linking by name, not by address, is what lets a kernel that calls this be cached.
    symbol = f"elgm_{name}"
    name_cython_function(symbol, f"scipy.linalg.cython_{module}", name)

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
        pairs = zip(signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True)
        status = cgutils.alloca_once_value(builder, ir.IntType(32)(0))
        addresses = [_address(context, builder, *pair) for pair in pairs] + [status] * has_status
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(addresses))
        routine = cgutils.get_or_insert_function(builder.module, kind, symbol)
        builder.call(routine, [builder.bitcast(address, cgutils.voidptr_t) for address in addresses])
        return builder.load(status)

    def call(_context: object, *arguments: Sequence[types.Type]) -> Typed:
        return types.int32(types.StarArgTuple.from_types(arguments)), lower

    return compiled_inline(call)


dgemm = _routine("blas", "dgemm")
dsymm = _routine("blas", "dsymm")
dsyrk = _routine("blas", "dsyrk")
dtrsm = _routine("blas", "dtrsm")
dpotrf = _routine("lapack", "dpotrf", has_status=True)
