"""The supernodal Cholesky factorisation, and the entries of the inverse on its pattern.

Both take `work` of the length that `work_size` gives. They make no array, so any kernel may call them.
"""

import math

import numpy as np

from elgm.engine.arrays import Floats, Ints
from elgm.engine.jit import lean_kernel, strict_kernel
from elgm.engine.linalg.lapack import LEFT, LOWER, PLAIN, RIGHT, TURNED, at, dgemm, dpotrf, dsymm, dsyrk, dtrsm
from elgm.engine.linalg.symbolic import WIDEST_BLOCK, Pattern, is_narrow

# A pivot this small beside its diagonal entry is rounding error: the matrix is singular.
_SMALLEST_PIVOT = 1e-14


@lean_kernel
def eliminate_panels(pattern: Pattern, panels: Ints, matrix: Floats, factor: Floats, work: Floats) -> bool:
    """Fill some panels of `factor` from H's lower triangle, and leave the Schur complement in the others.

    The panels must be in order, and include all their descendants. False means that H is not positive definite.
    """
    for k in range(len(factor)):
        factor[k] = 0.0
    for k in range(len(matrix)):
        at(factor, pattern.place[k])[0] = matrix[k]
    for s in panels:
        width, height = pattern.first[s + 1] - pattern.first[s], pattern.row_start[s + 1] - pattern.row_start[s]
        panel, below, narrow = at(factor, pattern.start[s]), height - width, is_narrow(width, height)
        if narrow:
            _factorise_narrow(panel, width, height)
        elif dpotrf(LOWER, width, panel, height):
            return False
        elif below:
            dtrsm(RIGHT, LOWER, TURNED, PLAIN, below, width, 1.0, panel, height, at(panel, width), height)
            dsyrk(LOWER, PLAIN, below, width, 1.0, at(panel, width), height, 0.0, work, below)
        for j in range(below):
            q = pattern.row_start[s] + width + j
            target, places = at(factor, pattern.target[q]), at(pattern.relative, pattern.route[q])
            if not narrow:
                source = at(work, j * below)
                for i in range(j, below):
                    target[np.int64(places[i])] -= source[i]
            for k in range(0, width * narrow, 2):
                # Two columns share each scattered access. A last, odd one is paired with nothing.
                first, second = at(panel, k * height + width), at(panel, min(k + 1, width - 1) * height + width)
                a, b = first[j], second[j] if k + 1 < width else 0.0
                for i in range(j, below):
                    target[np.int64(places[i])] -= a * first[i] + b * second[i]
    return True


@lean_kernel
def _factorise_narrow(panel: Floats, width: int, height: int) -> None:
    for j in range(width):
        own = at(panel, j * height)
        scale = 1.0 / math.sqrt(own[j])
        for i in range(j, height):
            own[i] *= scale
        for k in range(j + 1, width):
            later, times = at(panel, k * height), own[k]
            for i in range(k, height):
                later[i] -= times * own[i]


@strict_kernel
def log_determinant(pattern: Pattern, matrix: Floats, factor: Floats) -> float:
    """NaN if a pivot is unsound. Any entry of H that is not finite spoils one."""
    total = lost = 0.0
    for s in range(len(pattern.first) - 1):
        step = pattern.row_start[s + 1] - pattern.row_start[s] + 1
        for j in range(pattern.first[s + 1] - pattern.first[s]):
            pivot, entry = factor[pattern.start[s] + j * step], matrix[pattern.pivot_entry[pattern.first[s] + j]]
            if not (pivot > 0.0 and pivot * pivot > _SMALLEST_PIVOT * entry):
                return np.nan
            # Kahan's sum, as searches compare values that differ in their last digits.
            term = math.log(pivot) - lost
            lost = (total + term - total) - term
            total += term
    return 2.0 * total


@lean_kernel
def selected_inverse(pattern: Pattern, factor: Floats, inverse: Floats, work: Floats, entries: Floats) -> None:
    """Fill `inverse`, laid out as `factor` is, by Takahashi's recursion, and from it the `entries` on H's pattern."""
    for s in range(len(pattern.first) - 2, -1, -1):
        width, height = pattern.first[s + 1] - pattern.first[s], pattern.row_start[s + 1] - pattern.row_start[s]
        panel, result, below = at(factor, pattern.start[s]), at(inverse, pattern.start[s]), height - width
        # The front is the inverse among all the panel's rows.
        front, spare = (at(work, 0), at(work, height * height)) if below else (result, at(work, 0))
        for j in range(below):
            q, column = pattern.row_start[s] + width + j, at(front, (width + j) * height + width)
            source, places = at(inverse, pattern.target[q]), at(pattern.relative, pattern.route[q])
            for i in range(j, below):
                column[i] = source[np.int64(places[i])]
        end, block = width, 1 if is_narrow(width, height) else 16 + (WIDEST_BLOCK - 16) * height // (height + 1500)
        while end:
            j = (end - 1) // block * block
            if end - j == 1:
                _invert_column(at(panel, j * height + j), at(front, j * height + j), height - j, height)
            else:
                _invert_block(at(panel, j * height + j), at(front, j * height + j), end - j, height - j, height, spare)
            end = j
        for k in range(width * height if below else 0):
            result[k] = front[k]
    for k in range(len(entries)):
        entries[k] = at(inverse, pattern.place[k])[0]


@lean_kernel
def _invert_column(column: Floats, front: Floats, height: int, stride: int) -> None:
    """The first column of the inverse in `front`, from that of L and the rest of the front."""
    for i in range(height):
        front[i] = 0.0
    for j in range(1, height):
        other, own = at(front, j * stride), column[j]
        total = other[j] * own
        for i in range(j + 1, height):
            front[i] += other[i] * own
            total += other[i] * column[i]
        front[j] += total
    scale, total = 1.0 / column[0], 1.0
    for i in range(1, height):
        total += front[i] * column[i]
        front[i] *= -scale
    front[0] = total * scale * scale


@lean_kernel
def _invert_block(panel: Floats, front: Floats, width: int, height: int, stride: int, spare: Floats) -> None:
    """`_invert_column` for columns [A; B] of L. With Y = B / A and the rest Z, they are [inv(AA') + Y'ZY; -ZY]."""
    for j in range(width):
        for i in range(height):
            spare[j * height + i] = panel[j * stride + i]
        for i in range(width):
            spare[j * height + i] = i == j
    dtrsm(RIGHT, LOWER, PLAIN, PLAIN, height, width, 1.0, panel, stride, spare, height)
    below, tail, product = height - width, at(spare, width), at(front, width)
    dgemm(TURNED, PLAIN, width, width, width, 1.0, spare, height, spare, height, 0.0, front, stride)
    if below:
        dsymm(LEFT, LOWER, below, width, -1.0, at(product, width * stride), stride, tail, height, 0.0, product, stride)
        dgemm(TURNED, PLAIN, width, width, below, -1.0, tail, height, product, stride, 1.0, front, stride)
