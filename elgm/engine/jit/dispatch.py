"""A kernel finds its machine code in memory, or on disk, or compiles it."""

import gc
import multiprocessing
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar, cast

import numpy as np
from numba import types
from numba.core import typing
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from elgm.engine.jit.ahead import start_helper
from elgm.engine.jit.fingerprint import closed_over, digest, toolchain
from elgm.engine.jit.linking import Body, Entry, compile_body, compile_entry
from elgm.engine.jit.store import Slot, tell

Arguments = tuple[types.Type, ...]
Code = TypeVar("Code", Body, Entry)

_types: dict[object, types.Type] = {}


class Kernel(CPUDispatcher):
    """Takes the place of `numba.njit`'s dispatcher. Python calls an `Entry`, and other kernels call a `Body`."""

    def __init__(self, function: Callable[..., object], local_types: object, options: dict[str, object]) -> None:
        super().__init__(function, local_types, options)
        self._bodies: dict[Arguments, Body] = {}
        self._entries: dict[Arguments, object] = {}

    def compile(self, sig: Arguments) -> object:
        """The function that Python calls with arguments of these types."""
        with global_compiler_lock:
            if sig not in self._entries:
                entry = self._find("entry", sig, lambda _: compile_entry(self._body(sig), self.targetoptions["_nrt"]))
                self._entries[sig] = entry.function()
                self._insert([kind._code for kind in sig], self._entries[sig], False)
            return self._entries[sig]

    def typeof_pyval(self, val: object) -> types.Type:
        """numba builds the type anew for each kernel, which is slow for a tuple of arrays."""
        if (key := _type_key(val)) is None:
            return super().typeof_pyval(val)
        if key not in _types:
            _types[key] = super().typeof_pyval(val)
        return _types[key]

    def get_call_template(self, args: Arguments, kws: dict[str, types.Type]) -> tuple[object, ...]:
        """How numba types a call from another kernel. A constant argument gets no code of its own."""
        parameters, args = self.fold_argument_types(args, kws)
        plain = tuple(types.unliteral(kind) for kind in args)
        signature = typing.signature(self._body(plain).description.restype, *plain)
        return typing.make_concrete_template(self.__name__, self.__name__, [signature]), parameters, args, {}

    def get_overload(self, sig: Arguments) -> Body:
        return self._bodies[tuple(sig)]

    @property
    def signatures(self) -> list[Arguments]:
        return list(self._bodies | self._entries)

    def _compilation_chain_init_hook(self) -> None:
        """numba would search every installed package for extensions, which it does again before it compiles."""

    def _body(self, arguments: Arguments) -> Body:
        def build(stamp: str) -> Body:
            # The name is mangled as in C++, since numba names the entry by putting it in a namespace.
            with self._compiling_counter:
                return compile_body(self.py_func, arguments, self.targetoptions, f"_ZN4elgm25k{stamp}E")

        with global_compiler_lock:
            if arguments not in self._bodies:
                body = self._bodies[arguments] = self._find("body", arguments, build)
                self.targetctx.insert_user_function(body, body.description, [body])
            return self._bodies[arguments]

    def _find(self, part: str, arguments: Arguments, build: Callable[[str], Code]) -> Code:
        processor = self.targetctx.codegen().magic_tuple()
        variant = digest(part, self.__qualname__, closed_over(self.py_func), arguments, processor, sys.version)
        stamp = digest(variant, self, toolchain())
        slot = Slot(self.py_func, variant, stamp)
        if (code := slot.read()) is None:
            with _compiling():
                code = build(stamp)
            if slot.write(code) and multiprocessing.parent_process() is None:
                start_helper()
        return cast(Code, code)


def _type_key(value: object) -> object:
    """What decides the type of an array, a float, a small integer or a tuple of these. Anything else has none."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        return type(value), value.dtype, value.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    if isinstance(value, tuple):
        parts = [_type_key(part) for part in value]
        return None if None in parts else (type(value), *parts)
    return type(value) if isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**31) else None


@contextmanager
def _compiling() -> Iterator[None]:
    if multiprocessing.parent_process() is None:
        tell("Compiling for this machine, which only a first run has to do. It takes some seconds.")
    # The compiler makes millions of objects and little garbage.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()
