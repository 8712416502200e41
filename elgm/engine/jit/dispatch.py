"""A kernel finds its machine code in memory, or on disk, or compiles it. Only the last imports numba."""

import functools
import gc
import inspect
import multiprocessing
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from types import FunctionType
from typing import TYPE_CHECKING, TypeVar, cast

from elgm.engine.jit.ahead import start_helper
from elgm.engine.jit.fingerprint import Compiled, closed_over, digest, processor, toolchain
from elgm.engine.jit.kinds import key_function, kind_of
from elgm.engine.jit.machine import Entry
from elgm.engine.jit.store import Slot, tell

if TYPE_CHECKING:
    from elgm.engine.jit.compiler import Callee

Code = TypeVar("Code")
Arguments = tuple[object, ...]

_lock = threading.RLock()


class Kernel(Compiled):
    """Takes the place of `numba.njit`'s dispatcher. Python calls an `Entry`, and other kernels call a `Body`."""

    def __init__(self, function: FunctionType, options: Mapping[str, object]) -> None:
        super().__init__(function, options)
        self._count = function.__code__.co_argcount
        self._by_key: dict[object, Callable[..., object]] = {}
        self._by_kinds: dict[Arguments, Callable[..., object]] = {}

    def __call__(self, *arguments: object, **named: object) -> object:
        if named or len(arguments) != self._count:
            bound = inspect.signature(self.py_func).bind(*arguments, **named)
            bound.apply_defaults()
            arguments = tuple(bound.arguments.values())
        key = key_function()(arguments)
        return (self._by_key.get(key) or self._choose(key, arguments))(*arguments)

    def entry(self, kinds: Arguments) -> Entry:
        """For arguments of these kinds, or of these types of numba's."""
        return self.find("entry", kinds, lambda _: self.callee.entry(kinds))

    @functools.cached_property
    def callee(self) -> "Callee":
        from elgm.engine.jit.compiler import Callee

        return Callee(self)

    @property
    def _numba_type_(self) -> object:
        """numba asks for this when it meets the kernel in another."""
        return self.callee._numba_type_

    def find(self, part: str, arguments: Arguments, build: Callable[[str], Code]) -> Code:
        """Code from the disk, or else what `build` makes of its stamp."""
        name = self.py_func.__qualname__
        variant = digest(part, name, closed_over(self.py_func), arguments, processor(), sys.version)
        stamp = digest(variant, self, toolchain())
        slot = Slot(self.py_func, variant, stamp)
        if (code := slot.read()) is None:
            with _compiling():
                code = build(stamp)
            if slot.write(code):
                start_helper()
        return cast(Code, code)

    def _choose(self, key: object, arguments: Arguments) -> Callable[..., object]:
        kinds: Arguments = tuple(map(kind_of, arguments))
        is_plain = None not in kinds
        with _lock:
            kinds = kinds if is_plain else tuple(map(self.callee.typeof_pyval, arguments))
            if kinds not in self._by_kinds:
                self._by_kinds[kinds] = self.entry(kinds).function()
        if is_plain:  # The key says too little of any other value.
            self._by_key[key] = self._by_kinds[kinds]
        return self._by_kinds[kinds]

    def __reduce__(self) -> str | tuple[object, ...]:
        module, name = self.py_func.__module__, self.py_func.__qualname__
        is_importable = module != "__main__" and getattr(sys.modules.get(module), name, None) is self
        return name if is_importable else (Kernel, (self.py_func, self.options))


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
