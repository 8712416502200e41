"""How kernels are compiled: once for all models, cached on disk, and run without the GIL."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])
_SHARED: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_LEAN: dict[str, Any] = _SHARED | {"_nrt": False}
# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning, as failures are found by them.
_REORDER, _KEEP_ORDER = {"contract", "reassoc", "nsz"}, {"contract"}


def kernel(function: Function) -> Function:
    return cast(Function, numba.njit(fastmath=_REORDER, **_SHARED)(function))


def lean_kernel(function: Function) -> Function:
    """A kernel that makes no array. Without reference counts it compiles faster, and threads do not contend."""
    return cast(Function, numba.njit(fastmath=_REORDER, **_LEAN)(function))


def strict_kernel(function: Function) -> Function:
    """A lean kernel whose arithmetic keeps the order in which it is written."""
    return cast(Function, numba.njit(fastmath=_KEEP_ORDER, **_LEAN)(function))


def exact_kernel(function: Function) -> Function:
    """A lean kernel that rounds after every operation, so that equal and opposite products cancel."""
    return cast(Function, numba.njit(**_LEAN)(function))
