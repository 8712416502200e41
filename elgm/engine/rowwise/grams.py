"""A diag(weights) B' and its derivative in the weights, for matrices with a short row for each input.

BLAS would spend most of its time in copying these. Rows are taken three by three, so the small matrix has `SPARE` more
rows and columns, and the last row stands in for any that are missing. With `lower`, blocks above the diagonal are left.
"""

from elgm.engine.arrays import Floats
from elgm.engine.jit import lean_kernel
from elgm.engine.linalg.lapack import at

SPARE = 2
_TILE = 512


@lean_kernel
def _three_rows(matrix: Floats, row: int, column: int) -> tuple[Floats, Floats, Floats]:
    own, stride = at(matrix, row * matrix.shape[1] + column), matrix.shape[1]
    second = at(own, stride if row + 1 < len(matrix) else 0)
    return own, second, at(second, stride if row + 2 < len(matrix) else 0)


@lean_kernel
def add_gram(left: Floats, right: Floats, lower: bool, first: int, weights: Floats, gram: Floats) -> None:
    """For the columns from `first` on."""
    for start in range(0, len(weights), _TILE):
        weight = weights[start : start + _TILE]
        for i in range(0, len(left), 3):
            a, b, c = _three_rows(left, i, first + start)
            for j in range(0, i + 1 if lower else len(right), 3):
                x, y, z = _three_rows(right, j, first + start)
                ax = ay = az = bx = by = bz = cx = cy = cz = 0.0
                for k in range(len(weight)):
                    p, q, r = x[k] * weight[k], y[k] * weight[k], z[k] * weight[k]
                    ax, ay, az = ax + a[k] * p, ay + a[k] * q, az + a[k] * r
                    bx, by, bz = bx + b[k] * p, by + b[k] * q, bz + b[k] * r
                    cx, cy, cz = cx + c[k] * p, cy + c[k] * q, cz + c[k] * r
                block = ax, ay, az, bx, by, bz, cx, cy, cz
                for k in range(9):
                    gram[i + k // 3, j + k % 3] += block[k]


@lean_kernel
def add_forms(left: Floats, right: Floats, lower: bool, first: int, form: Floats, out: Floats) -> None:
    """Add `left' form right` in each column from `first` on. The spare entries of `form` must be 0."""
    for start in range(0, len(out), _TILE):
        own = out[start : start + _TILE]
        for i in range(0, len(left), 3):
            a, b, c = _three_rows(left, i, first + start)
            for j in range(0, i + 1 if lower else len(right), 3):
                x, y, z = _three_rows(right, j, first + start)
                ax, ay, az = form[i, j], form[i, j + 1], form[i, j + 2]
                bx, by, bz = form[i + 1, j], form[i + 1, j + 1], form[i + 1, j + 2]
                cx, cy, cz = form[i + 2, j], form[i + 2, j + 1], form[i + 2, j + 2]
                for k in range(len(own)):
                    p, q, r = x[k], y[k], z[k]
                    total = a[k] * (ax * p + ay * q + az * r) + b[k] * (bx * p + by * q + bz * r)
                    own[k] += total + c[k] * (cx * p + cy * q + cz * r)
