"""Vector arithmetic for kernels, which compiles far faster than NumPy's."""

from elgm.engine.arrays import Floats
from elgm.engine.jit import lean_kernel


@lean_kernel
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@lean_kernel
def add_multiple(target: Floats, factor: float, source: Floats) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@lean_kernel
def assign(target: Floats, source: Floats) -> None:
    """`target[:] = source` over the shorter one, without the shape checks that take seconds to compile."""
    for i in range(min(len(target), len(source))):
        target[i] = source[i]
