"""Solves with a sparse Cholesky factor, and the entries of the inverse on its pattern."""

from typing import NamedTuple

import numpy as np

from elgm.engine.arrays import Floats, Index, Ints
from elgm.engine.jit import kernel, lean_kernel
from elgm.engine.linalg.lapack import dgemm, dpotri, dsymm, dtrsm

_FLAGS = np.frombuffer(b"LRNT", dtype=np.uint8).copy()


class Pattern(NamedTuple):
    """The pattern of L, by columns, where `H[order][:, order] = L L'`."""

    order: Index
    pointer: Ints
    row: Index
    supernode: Ints  # Where each run of columns with one pattern starts, and where the last one ends.


@kernel
def solve(pattern: Pattern, values: Floats, right: Floats) -> Floats:
    """The inverse of H, times a vector."""
    order, pointer, supernode = pattern.order, pattern.pointer, pattern.supernode
    x, packed, result = np.empty(len(order)), np.empty(len(order)), np.empty(len(order))
    for i in range(len(order)):
        x[i] = right[order[i]]
    # Within a supernode the rows are packed side by side, so the inner loops are dense.
    for s in range(len(supernode) - 1):
        first, width = supernode[s], supernode[s + 1] - supernode[s]
        rows = pattern.row[pointer[first] : pointer[first + 1]]
        for i in range(len(rows)):
            packed[i] = x[rows[i]]
        for j in range(width):
            packed[j] /= values[pointer[first + j]]
            pivot, offset = packed[j], np.uint64(pointer[first + j] - j)
            for i in range(np.uint64(j + 1), np.uint64(len(rows))):
                packed[i] -= pivot * values[offset + i]
        for i in range(len(rows)):
            x[rows[i]] = packed[i]
    for s in range(len(supernode) - 2, -1, -1):
        first, width = supernode[s], supernode[s + 1] - supernode[s]
        rows = pattern.row[pointer[first] : pointer[first + 1]]
        for i in range(len(rows)):
            packed[i] = x[rows[i]]
        for j in range(width - 1, -1, -1):
            total, offset = 0.0, np.uint64(pointer[first + j] - j)
            for i in range(np.uint64(j + 1), np.uint64(len(rows))):
                total += packed[i] * values[offset + i]
            packed[j] = (packed[j] - total) / values[pointer[first + j]]
            x[first + j] = packed[j]
    for i in range(len(order)):
        result[order[i]] = x[i]
    return result


@lean_kernel
def solve_lower(pattern: Pattern, values: Floats, x: Floats) -> None:
    """Overwrite the columns of `x` with the solution of L x = x, in the factor's own order."""
    for j in range(len(x)):
        own = x[j]
        for k in range(len(own)):
            own[k] /= values[pattern.pointer[j]]
        for q in range(pattern.pointer[j] + 1, pattern.pointer[j + 1]):
            other, entry = pattern.row[q], values[q]
            for k in range(len(own)):
                x[other, k] -= entry * own[k]


@lean_kernel
def solve_transposed(pattern: Pattern, values: Floats, x: Floats) -> None:
    """Overwrite the columns of `x` with the solution of L' x = x, in the factor's own order."""
    for j in range(len(x) - 1, -1, -1):
        own = x[j]
        for q in range(pattern.pointer[j] + 1, pattern.pointer[j + 1]):
            other, entry = pattern.row[q], values[q]
            for k in range(len(own)):
                own[k] -= entry * x[other, k]
        for k in range(len(own)):
            own[k] /= values[pattern.pointer[j]]


@lean_kernel
def _gather_inverse(pattern: Pattern, owner: Ints, inverse: Floats, rows: Index, block: Floats, places: Ints) -> None:
    """Copy the lower triangle of the inverse on `rows` into a dense block, by columns."""
    current, first = -1, 0
    for j in range(len(rows)):
        column = np.int64(rows[j])
        if owner[column] != current:
            current = owner[column]
            first = pattern.supernode[current]
            theirs, place = pattern.row[pattern.pointer[first] : pattern.pointer[first + 1]], column - first
            for i in range(j, len(rows)):
                while theirs[place] != rows[i]:
                    place += 1
                places[i] = place
        offset, target = pattern.pointer[column] - (column - first), np.uint64(j * len(rows))
        for i in range(np.uint64(j), np.uint64(len(rows))):
            block[target + i] = inverse[np.uint64(offset + places[i])]


@kernel
def _invert_panel(panel: Floats, block: Floats, product: Floats, width: int, below: int) -> None:
    """Turn a supernode's columns of L into those of the inverse, given the inverse `block` on the rows below."""
    sizes = np.empty(4, dtype=np.int32)
    sizes[0], sizes[1], sizes[2] = width, below, width + below
    numbers = np.empty(3)
    numbers[0], numbers[1], numbers[2] = 1.0, -1.0, 0.0
    flags = _FLAGS.copy()
    left, right, plain, turned = flags.ctypes.data, flags[1:].ctypes.data, flags[2:].ctypes.data, flags[3:].ctypes.data
    w, r, height, info = sizes.ctypes.data, sizes[1:].ctypes.data, sizes[2:].ctypes.data, sizes[3:].ctypes.data
    one, minus, zero = numbers.ctypes.data, numbers[1:].ctypes.data, numbers[2:].ctypes.data
    top, bottom, lower = panel.ctypes.data, panel[width:].ctypes.data, left
    if below:
        dtrsm(right, lower, plain, plain, r, w, one, top, height, bottom, height)
        dsymm(left, lower, r, w, minus, block.ctypes.data, r, bottom, height, zero, product.ctypes.data, r)
    dpotri(lower, w, top, height, info)
    if below:
        dgemm(turned, plain, w, w, r, minus, bottom, height, product.ctypes.data, r, one, top, height)
    # Reading the three arrays here keeps them alive for the calls above, which hold only their addresses.
    for j in range(sizes[0] if flags[0] and numbers[0] else 0):
        for i in range(below):
            panel[j * (width + below) + width + i] = product[j * below + i]


@lean_kernel
def _invert_column(column: Floats, block: Floats, product: Floats, below: int) -> None:
    """`_invert_panel` for one column, where a call to BLAS would cost more than the work."""
    product[:below] = 0.0
    for j in range(below):
        own, total = column[1 + j], block[j * below + j] * column[1 + j]
        for i in range(np.uint64(j + 1), np.uint64(below)):
            entry = block[np.uint64(j * below) + i]
            product[i] += entry * own
            total += entry * column[np.uint64(1) + i]
        product[j] += total
    pivot, total = column[0], 1.0
    for i in range(below):
        total += product[i] * column[1 + i]
        column[1 + i] = -product[i] / pivot
    column[0] = total / (pivot * pivot)


@kernel
def selected_inverse(pattern: Pattern, values: Floats) -> Floats:
    """The inverse of H on the pattern of L: Takahashi's recursion, a supernode at a time."""
    pointer, supernode = pattern.pointer, pattern.supernode
    owner = np.empty(len(pattern.order), dtype=np.int64)
    most_below, largest = 0, 0
    for s in range(len(supernode) - 1):
        width, height = supernode[s + 1] - supernode[s], pointer[supernode[s] + 1] - pointer[supernode[s]]
        owner[supernode[s] : supernode[s + 1]] = s
        most_below, largest = max(most_below, height - width), max(largest, width * height)
    inverse, panel, product = np.empty(len(values)), np.zeros(largest), np.empty(largest)
    block, places = np.empty(most_below * most_below), np.empty(most_below, dtype=np.int64)
    for s in range(len(supernode) - 2, -1, -1):
        first, width = supernode[s], supernode[s + 1] - supernode[s]
        height = pointer[first + 1] - pointer[first]
        _gather_inverse(
            pattern, owner, inverse, pattern.row[pointer[first] + width : pointer[first + 1]], block, places
        )
        for j in range(width):
            for i in range(np.uint64(j), np.uint64(height)):
                panel[np.uint64(j * height) + i] = values[np.uint64(pointer[first + j] - j) + i]
        if width == 1:
            _invert_column(panel, block, product, height - 1)
        else:
            _invert_panel(panel, block, product, width, height - width)
        for j in range(width):
            for i in range(np.uint64(j), np.uint64(height)):
                inverse[np.uint64(pointer[first + j] - j) + i] = panel[np.uint64(j * height) + i]
    return inverse
