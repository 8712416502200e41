"""The factorisation L D L' of a sparse matrix in a given order, and its reverse derivative.

It is built for many tiny columns, where a supernodal one would spend its time on calls. Both work in place on the
lower triangle by columns, and leave D on the diagonal of the unit triangular L.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Floats, Index, Ints, as_index, pointers, ranges
from elgm.engine.jit import lean_kernel
from elgm.engine.linalg.lapack import at


class Triangle(NamedTuple):
    """A pattern with its fill. Each entry, times those from it down, updates the column of its row."""

    pointer: Index
    row: Index
    start: Index  # Of each entry's `targets`. It has none where they are that whole column.
    targets: Index


def plan_triangle(pattern: sparse.sparray) -> Triangle:
    size = pattern.shape[0]
    lower = sparse.csc_array(sparse.tril(_with_fill(pattern)) + sparse.eye_array(size, dtype=bool))
    lower.sort_indices()
    pointer, row = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
    column, heights = np.repeat(np.arange(size), np.diff(pointer)), np.diff(pointer)
    below = pointer[column + 1] - np.arange(len(row))
    counts = np.where(below == heights[row], 0, below)
    wanted = np.repeat(row * size, counts) + row[ranges(np.arange(len(row)), counts)]
    targets = np.searchsorted(column * size + row, wanted)
    return Triangle(*map(as_index, (pointer, row, pointers(counts), targets)))


def _with_fill(pattern: sparse.sparray) -> sparse.csc_array:
    """Each column passes its rows on to the first of them."""
    lower = sparse.csc_array(sparse.tril(pattern, -1))
    rows, pointer = lower.indices.tolist(), lower.indptr.tolist()
    columns = [set(rows[low:high]) for low, high in zip(pointer, pointer[1:], strict=False)]
    for own in columns:
        if len(own) > 1:
            parent = min(own)
            columns[parent] |= own - {parent}
    filled = np.array([row for own in columns for row in own], dtype=np.int64)
    counts = np.array([len(own) for own in columns], dtype=np.int64)
    return sparse.csc_array((np.ones(len(filled), dtype=bool), filled, pointers(counts)), shape=lower.shape)


def place(triangle: Triangle, first: Ints, second: Ints) -> Ints:
    """Where these entries of a symmetric matrix lie in the pattern."""
    size = len(triangle.pointer) - 1
    keys = np.repeat(np.arange(size) * size, np.diff(triangle.pointer)) + triangle.row
    return np.searchsorted(keys, np.minimum(first, second) * size + np.maximum(first, second))


@lean_kernel
def factorise(triangle: Triangle, values: Floats) -> None:
    """A negative pivot changes sign, so that any matrix gives a usable factor."""
    pointer, row, start, entries = at(triangle.pointer, 0), at(triangle.row, 0), at(triangle.start, 0), at(values, 0)
    for j in range(len(triangle.pointer) - 1):
        low, high = np.int64(pointer[j]), np.int64(pointer[j + 1])
        pivot = entries[low] = abs(entries[low])
        for b in range(low + 1, high):
            entry, below = entries[b] / pivot, at(values, b)
            if start[b] < start[b + 1]:
                targets, k = at(triangle.targets, start[b]), 0
                while k < high - b:
                    entries[targets[k]] -= entry * below[k]
                    k += 1
            else:
                column = at(values, pointer[row[b]])
                for k in range(high - b):
                    column[k] -= entry * below[k]
            below[0] = entry


@lean_kernel
def factorise_backward(triangle: Triangle, values: Floats, slopes: Floats) -> None:
    """Turn derivatives in the factor's values into derivatives in the matrix's."""
    pointer, row, start, each = at(triangle.pointer, 0), at(triangle.row, 0), at(triangle.start, 0), at(slopes, 0)
    for j in range(len(triangle.pointer) - 2, -1, -1):
        low, high = np.int64(pointer[j]), np.int64(pointer[j + 1])
        for b in range(high - 1, low, -1):
            below, in_below, column = at(values, b), at(slopes, b), at(slopes, pointer[row[b]])
            entry, own, total = below[0], in_below[0] / values[pointer[j]], column[0] * below[0]
            if start[b] < start[b + 1]:
                targets, k = at(triangle.targets, start[b]), 1
                while k < high - b:
                    in_below[k] -= each[targets[k]] * entry
                    total += each[targets[k]] * below[k]
                    k += 1
            else:
                for k in range(1, high - b):
                    total += column[k] * below[k]
                    in_below[k] -= column[k] * entry
            in_below[0] = own - total - column[0] * entry
            each[low] += (total - own) * entry
