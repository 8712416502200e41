"""A digest of all that a kernel's machine code depends on: its own code, and whatever that can reach.

Line numbers and comments are left out, so an edit compiles again only the kernels whose meaning it may change.
"""

import hashlib
import os
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, partial, update_wrapper
from importlib import import_module
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, cast

import llvmlite
import numpy as np
from llvmlite import binding as llvm

from elgm.engine.jit.machine import numba_folder

# These are known by their versions.
_LIBRARIES = {"llvmlite", "numba", "numpy", *sys.stdlib_module_names}
_NO_EFFECT_ON_CODE = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS", "NUMBA_THREADING_LAYER")

_SIMPLEST = {str, bytes, bool, int, float, complex, type(None)}
_PLAIN = (*_SIMPLEST, np.generic, np.dtype, slice)
_lock = threading.RLock()
_known: dict[int, tuple[object, str]] = {}  # By identity, as numba's types are slow to compare.


class Compiled:
    """A function that is compiled by itself."""

    def __init__(self, function: FunctionType, options: Mapping[str, object]) -> None:
        update_wrapper(cast(FunctionType, self), function)
        self.py_func, self.options = function, options


class Inlined:
    """A function that writes instructions into its callers."""

    def __init__(self, function: FunctionType) -> None:
        update_wrapper(cast(FunctionType, self), function)
        self.py_func = function


def digest(*things: object) -> str:
    with _lock:
        return hashlib.sha256(_describe(things, {}).encode()).hexdigest()[:24]


@cache
def toolchain() -> str:
    """What every kernel depends on: the compilers, their settings, and the code in this folder."""
    settings = sorted(
        pair for pair in os.environ.items() if pair[0][:6] == "NUMBA_" and pair[0] not in _NO_EFFECT_ON_CODE
    )
    files = [*sorted(Path(__file__).parent.glob("*.py*")), numba_folder() / "_version.py", Path(".numba_config.yaml")]
    contents = list(map(_content, files))
    # A copy of numba without that file has to be asked.
    version = contents[-2] or import_module("numba").__version__
    return digest(sys.version, version, llvmlite.__version__, np.__version__, settings, contents)


@cache
def processor() -> str:
    """The one that numba compiles for."""
    name, features = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    if features is None and name != "generic":
        with suppress(RuntimeError):
            features = llvm.get_host_cpu_features().flatten()
    return digest(llvm.get_process_triple(), name or llvm.get_host_cpu_name(), features)


def _describe(thing: object, seen: dict[int, object]) -> str:
    if id(thing) in _known:
        return _known[id(thing)][1]
    if isinstance(thing, (tuple, list)):
        items = ",".join([repr(item) if type(item) in _SIMPLEST else _describe(item, seen) for item in thing])
        return f"{type(thing).__qualname__}{getattr(thing, '_fields', '')}({items})"
    if isinstance(thing, _PLAIN):
        return repr(thing)
    if isinstance(thing, (Compiled, Inlined, type)) or _is_numbas(thing, "Type"):  # Many kernels reach each of these.
        _known[id(thing)] = thing, "itself"  # For a kernel that calls itself.
        try:
            described = digest(*_parts(thing, {}))
        finally:
            del _known[id(thing)]
        _known[id(thing)] = thing, described
        return described
    if isinstance(thing, np.ndarray):
        return f"{thing.dtype}{thing.shape}{hashlib.sha256(thing.tobytes()).hexdigest()}"
    if isinstance(thing, (set, frozenset)):
        return repr(sorted(_describe(item, seen) for item in thing))
    return type(thing).__qualname__ + _describe(_parts(thing, seen), seen)


def _is_numbas(thing: object, name: str) -> bool:
    """Whether it is of numba's class of that name, without importing numba."""
    return name in _numba_classes(cast(type, type(thing)))


@cache
def _numba_classes(kind: type) -> set[str]:
    return {base.__name__ for base in kind.__mro__ if base.__module__.startswith("numba.")}


def _parts(thing: Any, seen: dict[int, object]) -> list[object]:
    if isinstance(thing, dict):
        return list(thing.items())
    if isinstance(thing, CodeType):
        names = " ".join([*thing.co_names, ";", *thing.co_varnames])
        return [hashlib.sha256(thing.co_code).hexdigest(), thing.co_exceptiontable, thing.co_consts, names]
    if _is_numbas(thing, "Type"):
        return _type_parts(thing)
    if isinstance(thing, ModuleType):
        return [thing.__name__]
    name = [getattr(thing, "__module__", None), getattr(thing, "__qualname__", getattr(thing, "__name__", None))]
    if id(thing) in seen:
        return name
    seen[id(thing)] = thing
    if isinstance(thing, Compiled):
        return [*name, repr(sorted(thing.options.items())), _function_parts(thing.py_func)]
    if _is_numbas(thing, "Dispatcher"):
        return [*name, thing.targetoptions, _function_parts(thing.py_func)]
    return name + _other_parts(thing)


def _other_parts(thing: object) -> list[object]:
    """Compiled code may reach anything else through numba's tables of overloads, so its whole file counts."""
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    # The function behind an intrinsic.
    thing = thing.py_func if isinstance(thing, Inlined) else getattr(thing, "_defn", thing)
    module = getattr(thing, "__module__", None) or type(thing).__module__
    if module.partition(".")[0] in _LIBRARIES:
        return []
    if isinstance(thing, FunctionType):
        return [_source(module), _function_parts(thing)]
    if isinstance(thing, type):
        return [getattr(thing, "_fields", None) or _source(module)]
    return [_source(module), getattr(thing, "__dict__", None)]


def _type_parts(kind: Any) -> list[object]:
    """numba's name for a type leaves out the fields of a named tuple, and the signature of a C function."""
    if _is_numbas(kind, "Dispatcher"):
        return [kind.dispatcher]
    if _is_numbas(kind, "BaseTuple"):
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
    return _content(Path(getattr(sys.modules.get(module), "__file__", None) or "")) or module


def _content(path: Path) -> str:
    with suppress(OSError):
        return hashlib.sha256(path.read_bytes()).hexdigest()
    return ""
