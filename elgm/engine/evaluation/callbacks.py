"""How a kernel runs a program's blocks: it takes the GIL and calls Python, and an exception passes back through it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from elgm.engine.arrays import Floats, Ints
from elgm.engine.blocks.base import Block
from elgm.engine.jit.inline import Lowering, Values, cgutils, compiled_inline, ir, types

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

FORWARD, TANGENT, BACKWARD, WHOLE_BACKWARD = range(4)


class Handle(np.ndarray):
    """An object's address, as an array that kernels accept. It keeps the object alive, and pickles as the object."""

    target: object

    def __new__(cls, target: object) -> Handle:
        handle = np.array([id(target)], dtype=np.uintp).view(cls)
        handle.target = target
        return handle

    def __reduce_ex__(self, _protocol: object) -> tuple[type, tuple[object]]:
        return Handle, (self.target,)

    def __deepcopy__(self, _memo: object) -> Handle:
        return Handle(self.target)


class Placed(NamedTuple):
    """A block among a program's nodes."""

    block: Block
    inputs: Ints
    outputs: slice


class Caller:
    """Runs blocks, known by their first nodes, on one state's arrays."""

    def __init__(self, blocks: Sequence[Placed], value: Floats, adjoint: Floats) -> None:
        self.blocks = {placed.outputs.start: placed for placed in blocks}
        self._value, self._adjoint = value, adjoint
        self._last_inputs: dict[int, Floats] = {}

    def __call__(self, action: int, start: int) -> None:
        block, inputs, outputs = self.blocks[start]
        with np.errstate(all="ignore"):
            if action == FORWARD:
                values, last = self._value[inputs], self._last_inputs.pop(start, None)
                if last is None or not (last == values).all():
                    self._value[outputs] = block.forward(values)
                self._last_inputs[start] = values
            elif action == TANGENT:
                self._value[outputs] += block.tangent(self._value[inputs])
            else:
                np.add.at(self._adjoint, inputs, block.backward(self._adjoint[outputs], action == WHOLE_BACKWARD))


@compiled_inline
def call_back(_context: object, _address: object, _action: object, _start: object) -> tuple[Signature, Lowering]:
    def lower(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values) -> ir.Value:
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        arguments = [python.long_from_longlong(number) for number in args[1:]]
        result = python.call_function_objargs(builder.inttoptr(args[0], python.pyobj), arguments)
        for reference in [*arguments, result]:
            python.decref(reference)
        python.gil_release(lock)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.void(types.uintp, types.int64, types.int64), lower
