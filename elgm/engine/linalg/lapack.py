"""SciPy's BLAS and LAPACK, callable from cached kernels. Every argument is an address, as in Fortran."""

from collections.abc import Callable

from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address


def _routine(module: str, name: str, n_arguments: int) -> Callable[..., None]:
    # Linking by name, not by address, is what lets a kernel that calls this be cached.
    binding.add_symbol(f"elgm_{name}", get_cython_function_address(f"scipy.linalg.cython_{module}", name))
    return types.ExternalFunction(f"elgm_{name}", types.void(*[types.uintp] * n_arguments))


dtrsm = _routine("blas", "dtrsm", 11)
dsymm = _routine("blas", "dsymm", 12)
dgemm = _routine("blas", "dgemm", 13)
dpotri = _routine("lapack", "dpotri", 5)
