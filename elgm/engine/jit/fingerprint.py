"""A digest of all that a kernel's machine code depends on: its own code, and whatever that can reach.

Line numbers and comments are left out, so an edit compiles again only the kernels whose meaning it may change.
"""

import hashlib
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import llvmlite
import numba.extending
import numpy as np
from numba import types

# These are known by their versions.
_LIBRARIES = {"llvmlite", "numba", "numpy", *sys.stdlib_module_names}
_TOOLS = ("dispatch", "fingerprint", "frontend", "linking", "lowering", "wrapper")

_PLAIN = (str, bytes, int, float, complex, type(None), np.generic, np.dtype, slice)
# Many kernels reach each of these, so it is described once.
_WHOLE = (numba.core.dispatcher.Dispatcher, numba.core.extending._Intrinsic, types.Type)
_known: dict[int, tuple[object, str]] = {}  # By identity, as numba's types are slow to compare.


def digest(*things: object) -> str:
    return hashlib.sha256(_describe(things, {}).encode()).hexdigest()[:24]


@cache
def toolchain() -> str:
    """What every kernel depends on: the compilers, their settings, and the code in this folder."""
    settings = [getattr(numba.config, name) for name in ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE")]
    sources = [_source(f"{__package__}.{name}") for name in _TOOLS]
    return digest(sys.version, numba.__version__, llvmlite.__version__, np.__version__, repr(settings), sources)


def _describe(thing: object, seen: dict[int, object]) -> str:
    if id(thing) in _known:
        return _known[id(thing)][1]
    if isinstance(thing, _PLAIN):
        return repr(thing)
    if isinstance(thing, tuple | list):
        items = ",".join([_describe(item, seen) for item in thing])
        return f"{type(thing).__qualname__}{getattr(thing, '_fields', '')}({items})"
    if isinstance(thing, _WHOLE):
        _known[id(thing)] = thing, "itself"  # For a kernel that calls itself.
        try:
            described = digest(*_parts(thing, {}))
        finally:
            del _known[id(thing)]
        _known[id(thing)] = thing, described
        return described
    if isinstance(thing, np.ndarray):
        return f"{thing.dtype}{thing.shape}{hashlib.sha256(thing.tobytes()).hexdigest()}"
    if isinstance(thing, set | frozenset):
        return repr(sorted(_describe(item, seen) for item in thing))
    return type(thing).__qualname__ + _describe(_parts(thing, seen), seen)


def _parts(thing: object, seen: dict[int, object]) -> list[object]:
    if isinstance(thing, dict):
        return list(thing.items())
    if isinstance(thing, CodeType):
        names = " ".join([*thing.co_names, ";", *thing.co_varnames])
        return [thing.co_code.hex(), thing.co_exceptiontable, thing.co_consts, names]
    if isinstance(thing, types.Type):
        return _type_parts(thing)
    if isinstance(thing, ModuleType):
        return [thing.__name__]
    name = [getattr(thing, "__module__", None), getattr(thing, "__qualname__", getattr(thing, "__name__", None))]
    if id(thing) in seen:
        return name
    seen[id(thing)] = thing
    if isinstance(thing, numba.core.dispatcher.Dispatcher):
        return [*name, thing.targetoptions, _function_parts(thing.py_func)]
    return name + _other_parts(thing)


def _other_parts(thing: object) -> list[object]:
    """Compiled code may reach anything else through numba's tables of overloads, so its whole file counts."""
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    thing = getattr(thing, "_defn", thing)  # The function behind an intrinsic.
    module = getattr(thing, "__module__", None) or type(thing).__module__
    if module.partition(".")[0] in _LIBRARIES:
        return []
    if isinstance(thing, FunctionType):
        return [_source(module), _function_parts(thing)]
    if isinstance(thing, type):
        return [getattr(thing, "_fields", None) or _source(module)]
    return [_source(module), getattr(thing, "__dict__", None)]


def _type_parts(kind: types.Type) -> list[object]:
    """numba's name for a type leaves out the fields of a named tuple, and the signature of a C function."""
    if isinstance(kind, types.Dispatcher):
        return [kind.dispatcher]
    if isinstance(kind, types.BaseTuple):
        return [getattr(kind, "instance_class", None), list(kind.types)]
    return [kind.name, str(getattr(kind, "sig", "")), _other_parts(type(kind))]


def _function_parts(function: FunctionType) -> list[object]:
    names = list(dict.fromkeys(_names(function.__code__)))
    reached = [function.__globals__[name] for name in names if name in function.__globals__]
    reached += closed_over(function)
    for module in reached:  # The list grows, which follows `package.module.kernel`.
        if isinstance(module, ModuleType) and module.__name__.partition(".")[0] not in _LIBRARIES:
            members = [vars(module)[name] for name in names if name in vars(module)]
            reached += [m for m in members if not (isinstance(m, ModuleType) and any(m is other for other in reached))]
    return [function.__code__, function.__defaults__, reached]


def closed_over(function: FunctionType) -> list[object]:
    return [cell.cell_contents for cell in function.__closure__ or ()]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


@cache
def _source(module: str) -> str:
    with suppress(AttributeError, KeyError, OSError):
        return hashlib.sha256(Path(sys.modules[module].__file__ or "").read_bytes()).hexdigest()
    return module
