"""How kernels are compiled: once for all models, cached on disk, and run without the GIL."""

from collections.abc import Callable
from typing import TypeVar, cast

from numba import config

from elgm.engine.jit.dispatch import Kernel

Function = TypeVar("Function", bound=Callable[..., object])
# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning, as failures are found by them.
_REORDER, _KEEP_ORDER = ("contract", "nsz", "reassoc"), ("contract",)


def _compile(function: Function, makes_arrays: bool, liberties: tuple[str, ...]) -> Function:
    # An option that is left out would be inherited from whichever caller came first.
    options = {"_nrt": makes_arrays, "fastmath": set(liberties), "error_model": "numpy", "forceinline": False}
    return function if config.DISABLE_JIT else cast(Function, Kernel(function, {}, options | {"nopython": True}))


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


def compiled(*, reorder: bool = False) -> Callable[[Function], Function]:
    """A decorator that compiles a loop over arrays with numba, as elgm's own are: for work on many draws.

    The function runs without the GIL, and divides by zero as NumPy does. Its machine code is cached where a folder can
    be written, and is made again whenever it or anything that it calls has changed.

    Parameters
    ----------
    reorder : bool, default False
        Let sums be taken in another order, which is faster and rounds differently.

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
    return lambda function: _compile(function, True, _REORDER if reorder else ())
