"""Solves with a sparse Cholesky factor. Those named `solve_...` work in place, in the factor's own order."""

import numpy as np

from elgm.engine.arrays import Floats, Index
from elgm.engine.jit import lean_kernel
from elgm.engine.lanes import NARROW, cells
from elgm.engine.linalg.lapack import LOWER, PLAIN, RIGHT, TURNED, at, dgemm, dtrsm
from elgm.engine.linalg.symbolic import Pattern

# Below this many entries, a panel is not worth two calls to BLAS.
_FEW_ENTRIES = 100


def solve(pattern: Pattern, factor: Floats, right: Floats) -> Floats:
    """The inverse of H, times a vector."""
    result = np.empty(len(pattern.order))
    _solve(pattern, factor, right, np.empty(len(result)), result)
    return result


@lean_kernel
def _solve(pattern: Pattern, factor: Floats, right: Floats, x: Floats, result: Floats) -> None:
    order = pattern.order
    for i in range(len(order)):
        x[i] = right[order[i]]
    solve_lower(pattern, factor, x, result)
    solve_transposed(pattern, factor, x, result)
    for i in range(len(order)):
        result[order[i]] = x[i]


@lean_kernel
def solve_lower(pattern: Pattern, factor: Floats, x: Floats, work: Floats) -> None:
    """Divide a vector by L. `work` is at least as long as the tallest panel."""
    packed = at(work, 0)
    for s in range(len(pattern.first) - 1):
        width, height = pattern.first[s + 1] - pattern.first[s], pattern.row_start[s + 1] - pattern.row_start[s]
        rows, a, j = at(pattern.row, pattern.row_start[s]), at(factor, pattern.start[s]), 0
        if width == 1:  # Not worth packing.
            p = x[rows[0]] = x[rows[0]] / a[0]
            for i in range(1, height):
                x[rows[i]] -= p * a[i]
            continue
        for i in range(height):
            packed[i] = x[rows[i]]
        while j + 4 <= width:
            b, c, d = at(a, height), at(a, 2 * height), at(a, 3 * height)
            p = packed[j] = packed[j] / a[j]
            q = packed[j + 1] = (packed[j + 1] - p * a[j + 1]) / b[j + 1]
            r = packed[j + 2] = (packed[j + 2] - p * a[j + 2] - q * b[j + 2]) / c[j + 2]
            t = packed[j + 3] = (packed[j + 3] - p * a[j + 3] - q * b[j + 3] - r * c[j + 3]) / d[j + 3]
            for i in range(j + 4, height):
                packed[i] -= p * a[i] + q * b[i] + r * c[i] + t * d[i]
            a, j = at(d, height), j + 4
        while j < width:
            p = packed[j] = packed[j] / a[j]
            for i in range(j + 1, height):
                packed[i] -= p * a[i]
            a, j = at(a, height), j + 1
        for i in range(height):
            x[rows[i]] = packed[i]


@lean_kernel
def solve_transposed(pattern: Pattern, factor: Floats, x: Floats, work: Floats) -> None:
    """Divide a vector by L'. `work` is at least as long as the tallest panel."""
    packed = at(work, 0)
    for s in range(len(pattern.first) - 2, -1, -1):
        j, height = pattern.first[s + 1] - pattern.first[s], pattern.row_start[s + 1] - pattern.row_start[s]
        rows, own = at(pattern.row, pattern.row_start[s]), at(x, pattern.first[s])
        if j == 1:
            a, p = at(factor, pattern.start[s]), own[0]
            for i in range(1, height):
                p -= a[i] * x[rows[i]]
            own[0] = p / a[0]
            continue
        for i in range(height):
            packed[i] = x[rows[i]]
        while j % 4:
            j -= 1
            a, p = at(factor, pattern.start[s] + j * height), packed[j]
            for i in range(j + 1, height):
                p -= a[i] * packed[i]
            own[j] = packed[j] = p / a[j]
        while j:
            j -= 4
            a = at(factor, pattern.start[s] + j * height)
            b, c, d = at(a, height), at(a, 2 * height), at(a, 3 * height)
            p, q, r, t = packed[j], packed[j + 1], packed[j + 2], packed[j + 3]
            for i in range(j + 4, height):
                p, q, r, t = p - a[i] * packed[i], q - b[i] * packed[i], r - c[i] * packed[i], t - d[i] * packed[i]
            t = own[j + 3] = packed[j + 3] = t / d[j + 3]
            r = own[j + 2] = packed[j + 2] = (r - t * c[j + 3]) / c[j + 2]
            q = own[j + 1] = packed[j + 1] = (q - t * b[j + 3] - r * b[j + 2]) / b[j + 1]
            own[j] = packed[j] = (p - t * a[j + 3] - r * a[j + 2] - q * a[j + 1]) / a[j]


@lean_kernel
def divide_rows(
    pattern: Pattern, factor: Floats, rows: Floats, result: Floats, x: Floats, work: Floats, transposed: bool
) -> None:
    """From rows in H's order to their quotients by L, or from rows in the factor's order, divided by L', to H's.

    It takes one row at a time, or one in each lane if `x` and `work` have lanes.
    """
    (count, size), flat, order, width = rows.shape, at(x, 0), pattern.order, NARROW if x.ndim > 1 else 1
    for start in range(0, count, width):
        for lane in range(width):
            source = at(rows, min(start + lane, count - 1) * size)
            for i in range(size):
                flat[i * width + lane] = source[i if transposed else np.int64(order[i])]
        if transposed:
            solve_transposed(pattern, factor, cells(x), cells(work))
        else:
            solve_lower(pattern, factor, cells(x), cells(work))
        for lane in range(min(width, count - start)):
            target = at(result, (start + lane) * size)
            for i in range(size):
                target[np.int64(order[i]) if transposed else i] = flat[i * width + lane]


@lean_kernel
def divide_with_blas(
    pattern: Pattern, factor: Floats, rows: Floats, result: Floats, x: Floats, work: Floats, transposed: bool
) -> None:
    """`divide_rows` for all the rows at once, which reads a large factor only once."""
    count, size = rows.shape
    for i in range(size):
        source, target = at(rows, i if transposed else np.int64(pattern.order[i])), at(x, i * count)
        for k in range(count):
            target[k] = source[k * size]
    _solve_many(pattern, factor, x, count, work, transposed)
    for i in range(size):
        source, target = at(x, i * count), at(result, np.int64(pattern.order[i]) if transposed else i)
        for k in range(count):
            target[k * size] = source[k]


@lean_kernel
def _solve_many(pattern: Pattern, factor: Floats, x: Floats, count: int, work: Floats, transposed: bool) -> None:
    """Divide `count` interleaved vectors by L or by L'. `work` is `count` times as long as the tallest panel."""
    n_panels = len(pattern.first) - 1
    for step in range(n_panels):
        s = n_panels - 1 - step if transposed else step
        width, height = pattern.first[s + 1] - pattern.first[s], pattern.row_start[s + 1] - pattern.row_start[s]
        rows, panel = at(pattern.row, pattern.row_start[s]), at(factor, pattern.start[s])
        if width == 1 or width * height < _FEW_ENTRIES:
            _solve_narrow(panel, rows, width, height, at(x, 0), count, transposed)
            continue
        own, below, tail = at(x, pattern.first[s] * count), height - width, at(panel, width)
        if not transposed:
            dtrsm(RIGHT, LOWER, TURNED, PLAIN, count, width, 1.0, panel, height, own, count)
            dgemm(PLAIN, TURNED, count, below, width, 1.0, own, count, tail, height, 0.0, work, count)
        for i in range(below):
            row, packed = at(x, np.int64(rows[width + i]) * count), at(work, i * count)
            if transposed:
                for k in range(count):
                    packed[k] = row[k]
            else:
                for k in range(count):
                    row[k] -= packed[k]
        if transposed:
            dgemm(PLAIN, PLAIN, count, width, below, -1.0, work, count, tail, height, 1.0, own, count)
            dtrsm(RIGHT, LOWER, PLAIN, PLAIN, count, width, 1.0, panel, height, own, count)


@lean_kernel
def _solve_narrow(panel: Floats, rows: Index, width: int, height: int, x: Floats, count: int, transposed: bool) -> None:
    for step in range(width):
        j = width - 1 - step if transposed else step
        column, own = at(panel, j * height), at(x, np.int64(rows[j]) * count)
        scale = 1.0 / column[j]
        for i in range(j + 1, height):
            other = at(x, np.int64(rows[i]) * count)
            target, source, times = (own, other, column[i]) if transposed else (other, own, column[i] * scale)
            for k in range(count):
                target[k] -= times * source[k]
        for k in range(count):
            own[k] *= scale
