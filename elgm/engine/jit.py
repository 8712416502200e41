"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning, as failures are found by them.
_FAST_MATH = {"contract", "reassoc", "nsz"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile once for all models, cache on disk, and run without the GIL."""
    return numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=_FAST_MATH)(function)


def strict_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose arithmetic keeps the order in which it is written."""
    return numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})(function)
