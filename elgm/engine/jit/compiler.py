"""A kernel as numba's compiler sees it."""

from typing import cast

from numba import types
from numba.core import typing
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from elgm.engine.jit import vectors  # noqa: F401  numba must know the type before it compiles anything.
from elgm.engine.jit.dispatch import Kernel
from elgm.engine.jit.linking import Body, compile_body, compile_entry
from elgm.engine.jit.machine import Entry

Types = tuple[types.Type, ...]


class Callee(CPUDispatcher):
    def __init__(self, kernel: Kernel) -> None:
        super().__init__(
            kernel.py_func, {}, {**kernel.options, "fastmath": set(cast(tuple[str], kernel.options["fastmath"]))}
        )
        self._kernel = kernel
        self._bodies: dict[Types, Body] = {}

    def entry(self, kinds: tuple[object, ...]) -> Entry:
        with global_compiler_lock:
            return compile_entry(self._body(tuple(map(as_type, kinds))), self.targetoptions["_nrt"])

    def get_call_template(self, args: Types, kws: dict[str, types.Type]) -> tuple[object, ...]:
        """How numba types a call from another kernel. A constant argument gets no code of its own."""
        parameters, args = self.fold_argument_types(args, kws)
        plain = tuple(types.unliteral(kind) for kind in args)
        signature = typing.signature(self._body(plain).description.restype, *plain)
        return typing.make_concrete_template(self.__name__, self.__name__, [signature]), parameters, args, {}

    def get_overload(self, sig: Types) -> Body:
        return self._bodies[tuple(sig)]

    def _body(self, arguments: Types) -> Body:
        def build(stamp: str) -> Body:
            # The name is mangled as in C++, since numba names the entry by putting it in a namespace.
            with self._compiling_counter:
                return compile_body(self.py_func, arguments, self.targetoptions, f"_ZN4elgm25k{stamp}E")

        with global_compiler_lock:
            if arguments not in self._bodies:
                body = self._bodies[arguments] = self._kernel.find("body", arguments, build)
                self.targetctx.insert_user_function(body, body.description, [body])
            return self._bodies[arguments]


def as_type(kind: object) -> types.Type:
    """numba's type for a `Kind`."""
    if isinstance(kind, tuple):
        return types.BaseTuple.from_types(list(map(as_type, kind[1:])), kind[0])
    if not isinstance(kind, str):
        return kind
    name, *shape = kind.split()
    number = types.boolean if name == "bool" else getattr(types, name)
    return types.Array(number, int(shape[0]), shape[1], readonly="readonly" in shape) if shape else number
