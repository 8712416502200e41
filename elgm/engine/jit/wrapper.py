"""The function through which Python calls a kernel."""

from collections.abc import Iterator

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.callwrapper import PyCallWrapper
from numba.core.environment import Environment
from numba.core.funcdesc import FunctionDescriptor
from numba.core.pythonapi import PythonAPI
from numba.np.numpy_support import as_dtype

from elgm.engine.jit.keys import DATA, SHAPE, STRIDES, read_field

_WORD = cgutils.intp_t


def write_wrapper(context: BaseContext, description: FunctionDescriptor, environment: Environment) -> ir.Module:
    module = context.create_module("wrapper")
    kind = context.call_conv.get_function_type(description.restype, description.argtypes)
    kernel = ir.Function(module, kind, description.llvm_func_name)
    writer = _Borrowing if can_borrow(context, description) else PyCallWrapper
    wrapper, _ = writer(context, module, kernel, description, environment, None, release_gil=True).build()
    wrapper.attributes.update(["noinline", "optnone"])
    return module


def can_borrow(context: BaseContext, description: FunctionDescriptor) -> bool:
    results = [] if description.restype == types.none else [description.restype]
    return not context.enable_nrt and all(map(_is_plain, [*description.argtypes, *results]))


def _is_plain(kind: types.Type) -> bool:
    if isinstance(kind, types.BaseTuple):
        return all(map(_is_plain, kind))
    number = kind.dtype if type(kind) is types.Array else kind
    return isinstance(number, types.Integer | types.Float | types.Boolean)


class _Borrowing(PyCallWrapper):
    """For a kernel that keeps no array: each one's fields go straight from NumPy's object to the call.

    numba's own wrapper is several times the code of most kernels, to compile and to load. The dispatcher has already
    checked the arguments' number and types.
    """

    def build_wrapper(
        self, api: PythonAPI, builder: ir.IRBuilder, _self: object, given: ir.Value, _kws: object
    ) -> None:
        description, convention = self.fndesc, self.context.call_conv
        words = list(self._flatten(api, builder, types.Tuple(description.argtypes), given))
        wanted = convention.get_arguments(self.func)
        words = [builder.bitcast(word, slot.type) for word, slot in zip(words, wanted, strict=True)]
        with cgutils.if_unlikely(builder, api.c_api_error()):
            builder.ret(api.get_null_object())
        thread = api.save_thread()
        # numba passes whatever it takes for integers as it is.
        as_they_are = [types.intp] * len(words)
        status, result = convention.call_function(builder, self.func, description.restype, as_they_are, words)
        api.restore_thread(thread)
        with builder.if_then(status.is_ok, likely=True):
            with builder.if_then(status.is_none):
                api.return_none()
            builder.ret(api.from_native_return(self._simplified_return_type(), result, None))
        convention.raise_error(builder, api, status)
        builder.ret(api.get_null_object())

    def _flatten(self, api: PythonAPI, builder: ir.IRBuilder, kind: types.Type, given: ir.Value) -> Iterator[ir.Value]:
        """The arguments by which numba passes one value."""
        if isinstance(kind, types.BaseTuple):
            for place, part in enumerate(kind):
                yield from self._flatten(api, builder, part, api.tuple_getitem(given, place))
        elif isinstance(kind, types.Array):
            fields = _read_array(builder, kind, given)
            for name in self.context.data_model_manager[kind]._fields:
                yield from fields[name]
        else:
            yield self.context.data_model_manager[kind].as_argument(builder, api.to_native_value(kind, given).value)


def _read_array(builder: ir.IRBuilder, kind: types.Array, array: ir.Value) -> dict[str, list[ir.Value]]:
    data, *axes = (read_field(builder, array, place, _WORD.as_pointer()) for place in (DATA, SHAPE, STRIDES))
    shape, strides = ([builder.load(builder.gep(base, [_WORD(axis)])) for axis in range(kind.ndim)] for base in axes)
    size = _WORD(1)
    for length in shape:
        size = builder.mul(size, length)
    sizes = {"nitems": [size], "itemsize": [_WORD(as_dtype(kind.dtype).itemsize)], "shape": shape, "strides": strides}
    return {"meminfo": [cgutils.voidptr_t(None)], "parent": [array], "data": [data], **sizes}
