"""How kernels are compiled: once for all models, cached on disk, and run without the GIL."""

import os
from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar, cast

from elgm.engine.jit.dispatch import Kernel
from elgm.engine.jit.inline import compiled_inline

Function = TypeVar("Function", bound=Callable[..., object])
# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning, as failures are found by them.
_REORDER, _KEEP_ORDER = ("contract", "nsz", "reassoc"), ("contract",)


def _compile(function: Function, makes_arrays: bool, liberties: tuple[str, ...]) -> Function:
    # An option that is left out would be inherited from whichever caller came first.
    options = {"_nrt": makes_arrays, "fastmath": liberties, "error_model": "numpy", "forceinline": False}
    kernel = Kernel(cast(FunctionType, function), options | {"nopython": True})
    return function if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0" else cast(Function, kernel)


def kernel(function: Function) -> Function:
    return _compile(function, True, _REORDER)


def lean_kernel(function: Function) -> Function:
    """A kernel that makes no array. Without reference counts it compiles faster, and threads do not contend."""
    return _compile(function, False, _REORDER)


def strict_kernel(function: Function) -> Function:
    """A lean kernel whose arithmetic keeps the order in which it is written."""
    return _compile(function, False, _KEEP_ORDER)


def exact_kernel(function: Function) -> Function:
    """A lean kernel that rounds after every operation, so that equal and opposite products cancel."""
    return _compile(function, False, ())


def compiled(*, reorder: bool = False, makes_arrays: bool = True, intrinsic: bool = False) -> Callable[[Any], Any]:
    """A decorator that compiles a loop over arrays with numba, as elgm's own are: for work on many draws.

    The function runs without the GIL, and divides by zero as NumPy does. Its machine code is cached where a folder can
    be written, and is made again whenever it or anything that it calls has changed.

    Parameters
    ----------
    reorder : bool, default False
        Let sums be taken in another order, which is faster and rounds differently.
    makes_arrays : bool, default True
        A function that makes none compiles faster with False, and once it is cached it runs without importing numba.
    intrinsic : bool, default False
        The function writes LLVM's instructions for a step of others, as for `numba.extending.intrinsic`.

    Examples
    --------
    >>> import numpy as np
    >>> from elgm import compiled
    >>> @compiled()
    ... def count_above(values, limit):
    ...     count = 0
    ...     for value in values:
    ...         count += value > limit
    ...     return count
    >>> count_above(np.arange(5.0), 2.5)
    2
    """
    return compiled_inline if intrinsic else lambda function: _compile(function, makes_arrays, _REORDER * reorder)
