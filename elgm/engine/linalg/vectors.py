"""Vector arithmetic for kernels, which compiles far faster than NumPy's."""

import numpy as np
from numpy.typing import NDArray

from elgm.engine.arrays import Floats
from elgm.engine.jit import lean_kernel
from elgm.engine.linalg.lapack import at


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


@lean_kernel
def add_dense(entries: NDArray[np.floating], vector: Floats, out: Floats) -> None:
    """Add a matrix times a vector. Rows go in fours, to save passes over the vector."""
    x, y, m, n = at(vector, 0), at(out, 0), np.int64(len(out)), np.int64(len(vector))
    for j in range(0, m - 3, 4):
        p, q, r, s = at(entries, j * n), at(entries, (j + 1) * n), at(entries, (j + 2) * n), at(entries, (j + 3) * n)
        a, b, c, d = y[j], y[j + 1], y[j + 2], y[j + 3]
        for k in range(n):
            a, b, c, d = a + p[k] * x[k], b + q[k] * x[k], c + r[k] * x[k], d + s[k] * x[k]
        y[j], y[j + 1], y[j + 2], y[j + 3] = a, b, c, d
    for j in range(m & -4, m):
        p, a = at(entries, j * n), y[j]
        for k in range(n):
            a += p[k] * x[k]
        y[j] = a


@lean_kernel
def add_dense_transposed(entries: NDArray[np.floating], vector: Floats, out: Floats) -> None:
    x, y, m, n = at(vector, 0), at(out, 0), np.int64(len(vector)), np.int64(len(out))
    for j in range(0, m - 3, 4):
        p, q, r, s = at(entries, j * n), at(entries, (j + 1) * n), at(entries, (j + 2) * n), at(entries, (j + 3) * n)
        a, b, c, d = x[j], x[j + 1], x[j + 2], x[j + 3]
        for k in range(n):
            y[k] += a * p[k] + b * q[k] + c * r[k] + d * s[k]
    for j in range(m & -4, m):
        p, a = at(entries, j * n), x[j]
        for k in range(n):
            y[k] += a * p[k]
