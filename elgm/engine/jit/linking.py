"""From a kernel to machine code, which is made once and shared by every kernel that calls it.

numba alone copies each callee into its caller and optimises it again. That takes half of the time, and the copies may
round differently, while which of them runs depends on what was read from the cache. Here only small kernels are copied,
each copy is private to its caller, and the others are called by a name that is a digest of their source.
"""

from dataclasses import dataclass
from functools import cache
from types import FunctionType

from llvmlite import binding as llvm
from numba import config, types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.environment import Environment
from numba.core.funcdesc import FunctionDescriptor
from numba.core.registry import cpu_target
from numba.core.runtime import _nrt_python, rtsys

from elgm.engine.jit.frontend import Pipeline, typing_context
from elgm.engine.jit.machine import Entry, Piece, loaded, new_target
from elgm.engine.jit.wrapper import can_borrow, write_wrapper

# In lines of optimised LLVM. It would not inline a larger function in any case.
_SMALL = 200


@dataclass(frozen=True, eq=False)
class Body:
    """A kernel as other kernels call it. Its private members are what numba asks of a library that it links."""

    description: FunctionDescriptor
    needs: tuple[Piece, ...]
    bitcode: bytes | None  # Of a small kernel, which has no piece of its own.
    _reload_init = ()

    def _ensure_finalized(self) -> None:
        for piece in self.needs:
            llvm.add_symbol(piece.symbol, piece.address())  # For a caller that numba compiles by itself.

    def _get_module_for_linking(self) -> llvm.ModuleRef:
        return _Library("empty")._final_module if self.bitcode is None else llvm.parse_bitcode(self.bitcode)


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
    library.optimise(flags.nrt)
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
    # Unpacking the arguments takes too little time to be worth optimising.
    piece = library.emit(_hasty_target() if body.bitcode is None and not makes_arrays else None)
    return Entry(piece, None if can_borrow(context, description) else (description.env_name, environment))


class _Library(JITCodeLibrary):
    """numba's, with the steps of `finalize` apart. It is named after the one function that it exports."""

    def __init__(self, symbol: str) -> None:
        super().__init__(cpu_target.target_context.codegen(), symbol)

    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        """The passes over the whole module do all this again."""

    def optimise(self, counts_references: bool) -> None:
        """numba's first round of passes only prepares for removing reference counts."""
        if counts_references:
            self._optimize_final_module()
            return
        passes = self.codegen._module_pass_manager()
        passes, *builder = passes if isinstance(passes, tuple) else [passes]  # Newer versions have a builder.
        passes.run(self._final_module, *builder)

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
        return tuple(loaded[name] for name in called if name in loaded)

    def emit(self, target: llvm.TargetMachine | None = None) -> Piece:
        module = self._final_module
        used = [value.name for value in (*module.functions, *module.global_variables) if value.is_declaration]
        outside = [name for name in used if name not in loaded and not name.startswith("llvm.")]
        # LLVM adds calls to Intel's library by itself, and only numba's start-up loads that.
        outside += ["__svml_exp2"] * config.USING_SVML
        return Piece(self.name, (target or self.codegen._tm).emit_object(module), self.needs(), tuple(outside))


@cache
def _hasty_target() -> llvm.TargetMachine:
    return new_target(opt=0)


@cache
def name_runtime_functions() -> None:
    """All that cached code needs of numba's start-up, which takes a third of a second."""
    cpu_target.target_context.codegen()  # Making the context names numba's helpers.
    for name, address in _nrt_python.c_helpers.items():
        llvm.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)
