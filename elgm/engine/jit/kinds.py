"""The types of a call's arguments, told without numba."""

import sys
from collections.abc import Callable
from functools import cache
from typing import TypeAlias, cast

import numpy as np
from llvmlite import binding as llvm

from elgm.engine.jit.ahead import start_helper
from elgm.engine.jit.fingerprint import digest, processor, toolchain
from elgm.engine.jit.machine import TAKES_ONE_OBJECT, Piece, as_function, new_target
from elgm.engine.jit.store import Slot

# A number, as in "int64", or an array, as in "float64 2 C", or a tuple's class and then its fields.
Kind: TypeAlias = str | tuple[type, *tuple["Kind", ...]]

_DTYPES = {np.dtype(code): str(np.dtype(code)) for code in "?bBhHiIlLqQfdFD"}
_NUMBERS = {bool: "bool", int: "int64", float: "float64"} | {
    np.dtype(code).type: _DTYPES[np.dtype(code)] for code in "?bBhHiIlLqQfdFD"
}
_classes: set[type] = set()  # Keys hold their addresses, which no other class may take over.


def kind_of(value: object) -> Kind | None:
    """None for anything but arrays of numbers, numbers, and tuples of those."""
    _classes.add(own := type(value))
    if isinstance(value, np.ndarray):
        if value.dtype not in _DTYPES or hasattr(own, "mask"):
            return None
        flags = value.flags
        layout = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return f"{_DTYPES[value.dtype]} {value.ndim} {layout}{'' if flags.writeable else ' readonly'}"
    if isinstance(value, tuple):
        parts = list(map(kind_of, value))
        return None if None in parts else cast(Kind, (own, *parts))
    return _NUMBERS.get(own)


@cache
def key_function() -> Callable[[object], object]:
    """It gives a value a 64-bit digest of all that decides its kind, in a hundredth of the time of `kind_of`."""
    variant = digest(processor(), sys.version)
    slot = Slot(kind_of, variant, digest(variant, toolchain()))
    if (piece := slot.read()) is None:
        from elgm.engine.jit.keys import NAME, write_key_function

        module = llvm.parse_assembly(str(write_key_function()))
        outside = tuple(function.name for function in module.functions if function.is_declaration)
        piece = Piece(NAME, new_target().emit_object(module), (), outside)
        if slot.write(piece):
            start_helper()
    return as_function(cast(Piece, piece), TAKES_ONE_OBJECT, np.ndarray)
