"""From a kernel to machine code, which is made once and shared by every kernel that calls it.

numba alone copies each callee into its caller and optimises it again. That takes half of the time, and the copies may
round differently, while which of them runs depends on what was read from the cache. Here only small kernels are copied,
each copy is private to its caller, and the others are called by a name that is a digest of their source.
"""

import copy
from dataclasses import dataclass
from functools import cache
from types import FunctionType

from llvmlite import binding as llvm
from numba import types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.environment import Environment
from numba.core.funcdesc import FunctionDescriptor
from numba.core.registry import cpu_target
from numba.core.runtime import _nrt_python, rtsys

from elgm.engine.jit.frontend import Pipeline, typing_context
from elgm.engine.jit.wrapper import write_wrapper

# In lines of optimised LLVM. It would not inline a larger function in any case.
_SMALL = 200

_loaded: dict[str, "Piece"] = {}


@dataclass(frozen=True, eq=False)
class Piece:
    """The machine code that defines one symbol, and the pieces that it calls."""

    symbol: str
    machine_code: bytes
    needs: tuple["Piece", ...]

    def load(self) -> None:
        if self.symbol in _loaded:
            return
        _name_runtime_functions()
        for piece in self.needs:
            piece.load()
        engine = cpu_target.target_context.codegen()._engine
        engine._ee.add_object_file(llvm.ObjectFileRef.from_data(self.machine_code))
        engine._defined_symbols.add(self.symbol)
        _loaded[self.symbol] = self


@dataclass(frozen=True, eq=False)
class Body:
    """A kernel as other kernels call it. Its private members are what numba asks of a library that it links."""

    description: FunctionDescriptor
    needs: tuple[Piece, ...]
    bitcode: bytes | None  # Of a small kernel, which has no piece of its own.
    _reload_init = ()

    def _ensure_finalized(self) -> None:
        for piece in self.needs:
            piece.load()

    def _get_module_for_linking(self) -> llvm.ModuleRef:
        return _Library("empty")._final_module if self.bitcode is None else llvm.parse_bitcode(self.bitcode)


@dataclass(frozen=True, eq=False)
class Entry:
    """A kernel as Python calls it."""

    description: FunctionDescriptor
    environment: Environment
    piece: Piece

    def function(self) -> object:
        self.piece.load()
        _loader().codegen._engine.finalize_object()
        return cpu_target.target_context.get_executable(_loader(), self.description, self.environment)


def compile_body(function: FunctionType, arguments: tuple[types.Type, ...], options: object, symbol: str) -> Body:
    flags = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, options)
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    library, contexts = _Library(symbol), (typing_context(), cpu_target.target_context)
    description = compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library, Pipeline).fndesc
    library.get_function(description.mangled_name).name = symbol
    description.mangled_name, description.env_name = symbol, f"{symbol}.environment"
    description.typemap = description.calltypes = None
    library.link()
    library._optimize_final_module()
    library._finalize_dynamic_globals()
    if library._dynamic_globals:
        raise TypeError(f"{function.__name__} reads a large array or a pointer from outside. Pass that as an argument.")
    if str(library._final_module).partition("\nattributes #")[0].count("\n  ") > _SMALL:
        return Body(description, (library.emit(),), None)
    library.get_function(symbol).linkage = "linkonce_odr"
    return Body(description, library.needs(), library._final_module.as_bitcode())


def compile_entry(body: Body, makes_arrays: bool) -> Entry:
    description, context = body.description, cpu_target.target_context
    context.refresh()
    context = context.subtarget(enable_nrt=makes_arrays)
    library, environment = _Library(description.llvm_cpython_wrapper_name), Environment.from_fndesc(description)
    with context.push_code_library(library):
        library.add_ir_module(write_wrapper(context, description, environment))
    library.add_linking_library(body)
    if makes_arrays:
        library.add_linking_library(rtsys.library)
    library.link()
    # Only its names are needed from here on, and numba's types are slow to unpickle.
    names = copy.copy(description)
    names.argtypes = names.restype = None
    return Entry(names, environment, library.emit())


class _Library(JITCodeLibrary):
    """numba's, with the steps of `finalize` apart. It is named after the one function that it exports."""

    def __init__(self, symbol: str) -> None:
        super().__init__(cpu_target.target_context.codegen(), symbol)
        self.enable_object_caching()

    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        """The passes over the whole module do all this again."""

    def link(self) -> None:
        self.codegen._check_llvm_bugs()
        for library in dict.fromkeys(self._linking_libraries):
            self._final_module.link_in(library._get_module_for_linking(), preserve=True)
        for function in self._final_module.functions:
            # numba finds the reference counts by name, in order to remove them.
            if not (function.is_declaration or function.name == self.name or function.name.startswith("NRT_")):
                function.linkage = "internal"

    def needs(self) -> tuple[Piece, ...]:
        called = (function.name for function in self._final_module.functions if function.is_declaration)
        return tuple(_loaded[name] for name in called if name in _loaded)

    def emit(self) -> Piece:
        if self.name not in _loaded:
            needs = self.needs()
            self._final_module.verify()
            self._finalize_final_module()
            _loaded[self.name] = Piece(self.name, self._get_compiled_object(), needs)
        return _loaded[self.name]


@cache
def _loader() -> _Library:
    """numba asks a library for a function's address, and any library answers for all."""
    library = _Library("loader")
    library._finalized = True
    return library


@cache
def _name_runtime_functions() -> None:
    """All that cached code needs of numba's start-up, which takes a third of a second."""
    for name, address in _nrt_python.c_helpers.items():
        llvm.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)
