"""Machine code in memory. Running it needs LLVM's linker, but not numba, which is slow to import."""

import builtins
import ctypes
import importlib.machinery
import importlib.util
import math
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path

from llvmlite import binding as llvm

_TAKES_A_TUPLE_AND_KEYWORDS, TAKES_ONE_OBJECT = 3, 8
_CALLED_BY_OTHER_NAMES = "erf", "frexp", "gamma", "ldexp", "lgamma", "nextafter"

loaded: dict[str, "Piece"] = {}
_lock = threading.RLock()
_kept: list[object] = []  # What machine code points to.


@dataclass(frozen=True, eq=False)
class Piece:
    """The machine code that defines one symbol, the pieces that it calls, and the other names that it uses."""

    symbol: str
    machine_code: bytes
    needs: tuple["Piece", ...] = ()
    outside: tuple[str, ...] = ()

    def address(self) -> int:
        self._load()
        with _lock:
            _engine().finalize_object()
            return int(_engine().get_function_address(self.symbol))

    def _load(self) -> None:
        if self.symbol in loaded:
            return
        for piece in self.needs:
            piece._load()
        engine = _engine()
        for name in self.outside:
            _find_outside(name)
        with _lock:
            if self.symbol not in loaded:
                engine.add_object_file(llvm.ObjectFileRef.from_data(self.machine_code))
                loaded[self.symbol] = self


@dataclass(frozen=True, eq=False)
class Entry:
    """A kernel as Python calls it. numba's own wrapper needs an environment, which a variable of some name holds."""

    piece: Piece
    environment: tuple[str, object] | None = None

    def function(self) -> Callable[..., object]:
        function = as_function(self.piece, _TAKES_A_TUPLE_AND_KEYWORDS)
        if self.environment is not None:
            name, environment = self.environment
            _kept.append(environment)
            ctypes.c_void_p.from_address(_engine().get_global_value_address(name)).value = id(environment)
        return function


class _Method(ctypes.Structure):
    _fields_ = [("name", ctypes.c_char_p), ("code", ctypes.c_void_p), ("flags", ctypes.c_int), ("doc", ctypes.c_char_p)]


_new_function = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)(
    ("PyCFunction_NewEx", ctypes.pythonapi)
)
_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def as_function(piece: Piece, flags: int, first_argument: object = None) -> Callable[..., object]:
    """A built-in function of Python's, from code that follows its C interface."""
    _kept.append(method := _Method(b"kernel", piece.address(), flags, None))
    return _new_function(ctypes.addressof(method), first_argument, None)


def name_cython_function(symbol: str, module: str, name: str) -> None:
    """Let machine code call a function that a Cython module exports."""
    capsule = import_module(module).__pyx_capi__[name]
    llvm.add_symbol(symbol, _capsule_pointer(capsule, _capsule_name(capsule)))


def new_target(**options: object) -> llvm.TargetMachine:
    """With numba's settings for code that is loaded in memory."""
    with suppress(RuntimeError):
        llvm.initialize()  # Older versions need it, and newer ones refuse it.
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(reloc=relocation, codemodel="jitdefault", jit=True, **options)


@cache
def numba_folder() -> Path:
    spec = importlib.util.find_spec("numba")
    if spec is None:
        raise ModuleNotFoundError("No module named 'numba'", name="numba")
    return Path(spec.origin or "").parent


def _engine() -> llvm.ExecutionEngine:
    with _lock:
        return _only_engine()


@cache
def _only_engine() -> llvm.ExecutionEngine:
    target, empty = new_target(), llvm.parse_assembly("")
    engine = llvm.create_mcjit_compiler(empty, target)
    engine.remove_module(empty)  # Or LLVM would start its code generator for it.
    # A process may hold several C libraries, as on Windows. These are the functions that numba takes.
    for name, address in _helpers().items():
        if hasattr(math, name.removesuffix("f")) and not name.startswith(_CALLED_BY_OTHER_NAMES):
            llvm.add_symbol(name, address)
    return engine


@cache
def _find_outside(name: str) -> None:
    """Give a name the address that numba would. LLVM ends the process if it meets one that has none."""
    if name == "_Py_NoneStruct":
        llvm.add_symbol(name, id(None))
    elif name.startswith("PyExc_"):
        llvm.add_symbol(name, id(getattr(builtins, name.removeprefix("PyExc_"))))
    elif name.startswith("numba_") and (address := _helpers().get(name.removeprefix("numba_"))):
        llvm.add_symbol(name, address)
    elif not llvm.address_of_symbol(name):
        import_module("elgm.engine.jit.linking").name_runtime_functions()
        if not llvm.address_of_symbol(name):
            raise TypeError(f"A kernel calls {name}, which is not defined. Two kernels cannot call each other.")


@cache
def _helpers() -> dict[str, int]:
    """The addresses of numba's functions in C. Their module loads without the rest."""
    name = "numba._helperlib"
    if name in sys.modules:
        return sys.modules[name].c_helpers
    spec = importlib.machinery.PathFinder.find_spec(name, [str(numba_folder())])
    try:
        return getattr(spec and importlib.util.module_from_spec(spec), "c_helpers", {})
    except ImportError:
        return {}
    finally:
        if "numba" not in sys.modules:
            sys.modules.pop(name, None)
