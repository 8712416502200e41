"""Constant matrices in the two forms that the transport multiplies by."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from elgm.engine.arrays import Floats, Index, as_index, pointers
from elgm.engine.jit import lean_kernel
from elgm.engine.linalg.lapack import at

# Rounding to single precision only changes which map is used, and halves the memory that a step reads.
Singles = NDArray[np.float32]
# In units of a scattered entry: an entry of a run, and starting one.
_RUN_ENTRY, _RUN_START = 0.5, 6.0


class Triplets(NamedTuple):
    row: Index
    column: Index
    value: Floats


class RowMatrix(NamedTuple):
    """Each row is some scattered entries and then a dense run."""

    bounds: Index  # For each row, and one more: where its entries start, where its run starts, and that run's column.
    column: Index
    value: Singles
    run: Singles


NO_ROWS = RowMatrix(np.zeros((0, 3), np.uint32), np.zeros(0, np.uint32), *np.zeros((2, 0), np.float32))


def as_triplets(matrix: sparse.sparray) -> Triplets:
    entries = sparse.coo_array(matrix)
    return Triplets(as_index(entries.row), as_index(entries.col), np.array(entries.data, dtype=np.float64))


def as_rows(matrix: sparse.sparray) -> RowMatrix:
    """Each row's run starts where that costs least."""
    rows = sparse.csr_array(matrix, dtype=np.float32)
    rows.sort_indices()
    counts, column = np.diff(rows.indptr), rows.indices
    split, last = rows.indptr[1:].copy(), np.append(column, 0)[rows.indptr[1:] - 1]
    for i in np.flatnonzero(counts > _RUN_START):
        own = column[rows.indptr[i] : rows.indptr[i + 1]]
        saving = np.arange(len(own), 0, -1) - _RUN_ENTRY * (own[-1] + 1 - own)
        if saving.max() > _RUN_START:
            split[i] = rows.indptr[i] + saving.argmax()
    in_runs = rows.indptr[1:] - split
    first = np.where(in_runs > 0, np.append(column, 0)[split], 0)
    starts = pointers(np.where(in_runs > 0, last + 1 - first, 0))
    in_run = np.repeat(np.tile([False, True], len(counts)), np.column_stack([counts - in_runs, in_runs]).ravel())
    run = np.zeros(starts[-1], dtype=np.float32)
    run[np.repeat(starts[:-1] - first, in_runs) + column[in_run]] = rows.data[in_run]
    bounds = np.column_stack([pointers(counts - in_runs), starts, np.append(first, 0)])
    return RowMatrix(as_index(bounds), as_index(column[~in_run]), rows.data[~in_run], run)


@lean_kernel
def add_product(to: Index, source: Index, value: Floats, vector: Floats, out: Floats) -> None:
    """For triplets, whose rows and columns are swapped to multiply by the transpose."""
    for k in range(len(value)):
        out[to[k]] += value[k] * vector[source[k]]


@lean_kernel
def row_times(matrix: RowMatrix, row: int | np.int64, vector: Floats) -> float:
    bounds, column, value, total = at(matrix.bounds, 3 * row), at(matrix.column, 0), at(matrix.value, 0), 0.0
    k, run, part = np.int64(bounds[0]), at(matrix.run, bounds[1]), at(vector, bounds[2])
    while k < bounds[3]:
        total += value[k] * vector[column[k]]
        k += 1
    length = np.int64(bounds[4]) - np.int64(bounds[1])
    # In lanes, the compiler would make each addition wait for the last.
    fours = length >> 2 if vector.itemsize > 8 else 0
    a = b = c = d = 0.0
    for j in range(fours):
        p, x = at(matrix.run, bounds[1] + 4 * j), at(vector, bounds[2] + 4 * j)
        a, b, c, d = a + p[0] * x[0], b + p[1] * x[1], c + p[2] * x[2], d + p[3] * x[3]
    for j in range(4 * fours, length):
        total += run[j] * part[j]
    return total + ((a + b) + (c + d))


@lean_kernel
def subtract_row(matrix: RowMatrix, row: int | np.int64, factor: float, out: Floats) -> None:
    bounds, column, value = at(matrix.bounds, 3 * row), at(matrix.column, 0), at(matrix.value, 0)
    k, run, part = np.int64(bounds[0]), at(matrix.run, bounds[1]), at(out, bounds[2])
    while k < bounds[3]:
        out[column[k]] -= factor * value[k]
        k += 1
    for j in range(np.int64(bounds[4]) - np.int64(bounds[1])):
        part[j] -= factor * run[j]
