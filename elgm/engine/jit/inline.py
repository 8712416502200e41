"""Steps of kernels that are written in LLVM's instructions. Defining one imports none of the compiler.

A module that has some takes `types`, `cgutils` and `ir` from here, and postpones its annotations.
"""

import functools
from collections.abc import Callable, Sequence
from importlib import import_module
from types import FunctionType, ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from elgm.engine.jit.fingerprint import Inlined

__all__ = ["Lowering", "Typed", "Values", "cgutils", "compiled_inline", "ir", "types", "vectors"]


class _Later(ModuleType):
    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(import_module(self.__name__), name)


if TYPE_CHECKING:
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

    from elgm.engine.jit import vectors
else:
    ir, types, cgutils = _Later("llvmlite.ir"), _Later("numba.core.types"), _Later("numba.core.cgutils")
    vectors = _Later(f"{__package__}.vectors")

Values: TypeAlias = Sequence["ir.Value"]
Lowering: TypeAlias = Callable[["BaseContext", "ir.IRBuilder", "Signature", Values], "ir.Value"]
Typed: TypeAlias = tuple["Signature", Lowering]


class _Intrinsic(Inlined):
    def __call__(self, *_arguments: object) -> None:
        raise NotImplementedError(f"{self.py_func.__name__} can be called only from a kernel.")

    @functools.cached_property
    def _numba_type_(self) -> object:
        from numba.core.typing.templates import make_intrinsic_template

        return types.Function(make_intrinsic_template(self, self.py_func, self.py_func.__name__, kwargs={}))


def compiled_inline(function: Callable[..., Typed]) -> Callable[..., Any]:
    """As `numba.extending.intrinsic`: the function takes types, and returns a signature and what writes the code."""
    return _Intrinsic(cast(FunctionType, function))
