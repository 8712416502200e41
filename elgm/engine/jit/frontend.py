"""numba's steps from bytecode to LLVM, without the work that a kernel does not need."""

import copy
import operator
from functools import cache
from types import CodeType

from llvmlite import ir
from numba import types
from numba.core import compiler
from numba.core.base import BaseContext
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.registry import cpu_target
from numba.core.typed_passes import NativeLowering
from numba.core.typing import Context, Signature
from numba.core.typing.templates import make_intrinsic_template

from elgm.engine.jit.inline import Typed, Values
from elgm.engine.jit.lowering import Lower

_PLAIN = (types.Number, types.Boolean, types.Array, types.CPointer, types.SliceType)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name, lowering_class = "elgm_lowering", Lower


class Pipeline(compiler.Compiler):
    def define_pipelines(self) -> list[PassManager]:
        [passes], state = super().define_pipelines(), self.state
        # These fuse expressions in whole arrays, and release arrays. The third inlines comprehensions and functions.
        idle = set() if state.flags.nrt else {"NopythonRewrites", "IRLegalization"}
        if not any(isinstance(constant, CodeType) for constant in state.func_id.code.co_consts):
            idle.add("InlineClosureLikes")
        passes.passes = [
            (_Lowering if step is NativeLowering else step, text)
            for step, text in passes.passes
            if step.__name__ not in idle
        ]
        passes.finalize()
        return [passes]


class _Remembering(Context):
    """numba tries every overload of an operator at every use, and again in each round of its inference."""

    known: dict[tuple[object, ...], Signature]

    def resolve_value_type(self, val: object) -> types.Type:
        kind = super().resolve_value_type(val)
        return _with_shortcut(val, kind) if val is min or val is max else kind

    def resolve_function_type(self, func: object, args: tuple[types.Type, ...], kws: object) -> Signature | None:
        is_operator = getattr(getattr(func, "typing_key", func), "__module__", None) == "_operator"
        if kws or not is_operator or not all(isinstance(kind, _PLAIN) for kind in args):
            return super().resolve_function_type(func, args, kws)
        if (key := (func, *args)) not in self.known:
            self.known[key] = super().resolve_function_type(func, args, kws)
        return self.known[key]


@cache
def _with_shortcut(function: object, kind: types.Function) -> types.Function:
    """`min` or `max` of two numbers in two instructions. numba compiles a function for each pair of types."""

    def choose(context: Context, first: types.Type, second: types.Type) -> Typed:
        def lower(target: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> ir.Value:
            beats = target.get_function(operator.lt if function is min else operator.gt, types.boolean(*signature.args))
            return builder.select(beats(builder, values[::-1]), *values[::-1])

        common = context.unify_types(types.unliteral(first), types.unliteral(second))
        return common(common, common), lower

    class Shortcut(make_intrinsic_template(function, choose, "choose", kwargs={})):  # type: ignore[misc]
        def generic(self, args: tuple[types.Type, ...], kws: dict[str, types.Type]) -> Signature | None:
            are_numbers = all(isinstance(one, types.Integer | types.Float) for one in args)
            return super().generic(args, kws) if len(args) == 2 and are_numbers and not kws else None

    return types.Function((Shortcut, *kind.templates))


@cache
def typing_context() -> Context:
    """numba's own, with all its tables, but other users of numba do not see what it remembers."""
    context = copy.copy(cpu_target.typing_context)
    context.__class__, context.known = _Remembering, {}
    return context
