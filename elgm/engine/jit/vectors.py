"""numba's type for several numbers in a vector register, with their arithmetic."""

import operator
from collections.abc import Callable

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typeconv import Conversion
from numba.core.typing import Signature
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable


class Vector(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(f"float64x{width}")
        self.width = width

    def can_convert_from(self, _context: object, other: types.Type) -> Conversion | None:
        return Conversion.safe if isinstance(other, types.Float) else None


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: object, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


@lower_cast(types.Float, Vector)
def _broadcast(
    context: BaseContext, builder: ir.IRBuilder, source: types.Float, kind: Vector, value: ir.Value
) -> ir.Value:
    number = context.cast(builder, value, source, types.float64)
    first = builder.insert_element(context.get_value_type(kind)(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), kind.width)([0] * kind.width))


def _define(function: Callable[..., object], instruction: str) -> None:
    def typer(left: types.Type, right: types.Type) -> Signature | None:
        kind = left if isinstance(left, Vector) else right
        return kind(kind, kind) if isinstance(kind, Vector) else None

    type_callable(function)(lambda _context: typer)
    lower_builtin(function, Vector, Vector)(lambda _context, builder, _sig, args: getattr(builder, instruction)(*args))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


@type_callable(abs)
def _type_magnitude(_context: object) -> Callable[[types.Type], types.Type | None]:
    return lambda value: value if isinstance(value, Vector) else None


@lower_builtin(abs, Vector)
def _magnitude(_context: BaseContext, builder: ir.IRBuilder, _sig: Signature, args: list[ir.Value]) -> ir.Value:
    kind = args[0].type
    function = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(kind, [kind]), f"llvm.fabs.v{kind.count}f64"
    )
    return builder.call(function, args)
