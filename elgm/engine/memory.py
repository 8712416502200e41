"""Gives freed memory back to the system, which glibc does not do for arrays of up to 32 MiB among live ones."""

import ctypes
import functools
import sys
from collections.abc import Callable


@functools.cache
def _trim() -> Callable[[ctypes.c_size_t], int] | None:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_freed_memory() -> None:
    if (trim := _trim()) is not None:
        trim(ctypes.c_size_t(0))
