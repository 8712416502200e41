"""The dense and sparse parts of linear predictors, and the pieces of the Hessian that pairs of them make.

Every method works on one batch of rows, so that a dense part is read from memory once.
"""

from typing import NamedTuple

import numpy as np

from elgm.engine.arrays import Floats, Index, Ints, as_index
from elgm.engine.blocks.base import weighted_gram
from elgm.engine.jit import lean_kernel
from elgm.engine.rowwise.columns import NONE, Columns
from elgm.engine.rowwise.grams import SPARE, add_forms, add_gram

# Beyond this many inputs in both dense parts, BLAS is faster.
_NARROW = 64


class Dense(NamedTuple):
    """A value for every row and each of some inputs."""

    inputs: slice
    values: slice  # Which of the table's columns.

    @property
    def width(self) -> int:
        return self.inputs.stop - self.inputs.start

    @property
    def terms(self) -> list[tuple[int, int, int, int]]:
        return [(self.inputs.start, NONE, self.values.start, self.width)]


class Sparse(NamedTuple):
    """Each row reads a few of some inputs: one in each slot, with a weight. Without weights, all are 1."""

    inputs: slice
    slots: range  # Which of the table's columns of indices.
    weights: range

    @property
    def width(self) -> int:
        return len(self.slots)

    @property
    def terms(self) -> list[tuple[int, int, int, int]]:
        weights = self.weights or [NONE] * self.width
        return [(self.inputs.start, slot, weight, 0) for slot, weight in zip(self.slots, weights, strict=True)]

    def factors(self, columns: Columns, slot: int) -> Floats:
        """A matrix that holds the slot's weights, or nothing."""
        return columns.values[self.weights[slot], None] if self.weights else columns.values[:0]

    def weighted(self, columns: Columns, rows: slice, slot: int, amounts: Floats) -> Floats:
        return amounts * columns.values[self.weights[slot], rows] if self.weights else amounts


Part = Dense | Sparse


class Piece:
    """The entries of A' diag(curvature) B at `pairs` of inputs, for two parts, or one triangle of them for one part."""

    pairs: tuple[Ints, Ints]

    def add(self, rows: slice, curvature: Floats, entries: Floats) -> None:
        raise NotImplementedError

    def pull(self, rows: slice, seeds: Floats, out: Floats) -> None:
        """Add the derivative of `seeds . entries` in each row's curvature."""
        raise NotImplementedError


def piece(columns: Columns, first: Part, second: Part) -> Piece:
    if isinstance(first, Dense):
        return (
            _DenseDense(columns, first, second) if isinstance(second, Dense) else _SparseDense(columns, second, first)
        )
    return _SparseDense(columns, first, second) if isinstance(second, Dense) else _SparseSparse(columns, first, second)


class _DenseDense(Piece):
    def __init__(self, columns: Columns, first: Dense, second: Dense) -> None:
        self._values, self._first, self._second = columns.values, first, second
        shape = first.width, second.width
        self._wanted = (np.tri(*shape, dtype=bool) if first is second else np.ones(shape, dtype=bool)).nonzero()
        self.pairs = first.inputs.start + self._wanted[0], second.inputs.start + self._wanted[1]

    def add(self, rows: slice, curvature: Floats, entries: Floats) -> None:
        first, second = self._values[self._first.values], self._values[self._second.values]
        if min(len(first), len(second)) <= _NARROW:
            gram = np.zeros((len(first) + SPARE, len(second) + SPARE))
            add_gram(first, second, self._first is self._second, rows.start, curvature, gram)
        elif self._first is self._second:
            sign = -1.0 if curvature.sum() < 0 else 1.0
            gram = sign * weighted_gram(first[:, rows].T, sign * curvature)
        else:
            gram = (first[:, rows] * curvature) @ second[:, rows].T
        entries += gram[self._wanted]

    def pull(self, rows: slice, seeds: Floats, out: Floats) -> None:
        first, second = self._values[self._first.values], self._values[self._second.values]
        form = np.zeros((len(first) + SPARE, len(second) + SPARE))
        form[self._wanted] = seeds
        if min(len(first), len(second)) <= _NARROW:
            add_forms(first, second, self._first is self._second, rows.start, form, out)
        else:
            out += np.einsum("ji,ji->i", form[:-SPARE, :-SPARE] @ second[:, rows], first[:, rows])


class _SparseDense(Piece):
    def __init__(self, columns: Columns, sparse: Sparse, dense: Dense) -> None:
        self._columns, self._sparse, self._dense = columns, sparse, dense
        row, column = (np.arange(part.inputs.start, part.inputs.stop) for part in (sparse, dense))
        self.pairs = row.repeat(len(column)), np.tile(column, len(row))

    def add(self, rows: slice, curvature: Floats, entries: Floats) -> None:
        columns = self._columns
        for slot, index in enumerate(self._sparse.slots):
            amounts = self._sparse.weighted(columns, rows, slot, curvature)
            _scatter(columns.indices[index], columns.values[self._dense.values], rows.start, amounts, entries)

    def pull(self, rows: slice, seeds: Floats, out: Floats) -> None:
        columns = self._columns
        for slot, index in enumerate(self._sparse.slots):
            own = np.empty(len(out))
            _gather(columns.indices[index], columns.values[self._dense.values], rows.start, seeds, own)
            out += self._sparse.weighted(columns, rows, slot, own)


class _SparseSparse(Piece):
    def __init__(self, columns: Columns, first: Sparse, second: Sparse) -> None:
        self._columns, self._first, self._second = columns, first, second
        slots = [(s, t) for s in range(first.width) for t in range(s if first is second else second.width)]
        width = second.inputs.stop - second.inputs.start
        keys = np.array([self._keys(s, t, width) for s, t in slots], dtype=np.int64)
        distinct, places = np.unique(keys, return_inverse=True)
        diagonal = np.arange(width if first is second else 0)
        self._places = as_index(len(diagonal) + places.reshape(keys.shape))
        self._slots = slots
        row, column = np.append(diagonal, distinct // width), np.append(diagonal, distinct % width)
        self.pairs = first.inputs.start + row, second.inputs.start + column

    def _keys(self, s: int, t: int, width: int) -> Ints:
        """Rows with nothing in a slot all go to one entry, so that they tie nothing together."""
        values, index = self._columns.values, self._columns.indices
        keys = index[self._first.slots[s]].astype(np.int64) * width + index[self._second.slots[t]]
        for part, slot in ((self._first, s), (self._second, t)):
            if part.weights:
                keys *= values[part.weights[slot], : len(keys)] != 0
        return keys

    def _links(self) -> list[tuple[int, int, Index]]:
        """Each pair of slots, with every row's entry."""
        links = [(s, t, place) for (s, t), place in zip(self._slots, self._places, strict=True)]
        alone = self._first.slots if self._first is self._second else ()
        return links + [(s, s, self._columns.indices[index]) for s, index in enumerate(alone)]

    def add(self, rows: slice, curvature: Floats, entries: Floats) -> None:
        for s, t, place in self._links():
            amounts = self._first.weighted(self._columns, rows, s, curvature)
            _scatter(place, self._second.factors(self._columns, t), rows.start, amounts, entries)

    def pull(self, rows: slice, seeds: Floats, out: Floats) -> None:
        for s, t, place in self._links():
            own = np.empty(len(out))
            _gather(place, self._second.factors(self._columns, t), rows.start, seeds, own)
            out += self._first.weighted(self._columns, rows, s, own)


@lean_kernel
def _gather(index: Index, factors: Floats, first: int, table: Floats, out: Floats) -> None:
    """`table[index[i]] . factors[:, i]` for the rows from `first` on, and a flat table. No factors means one, of 1."""
    width, index = np.uint64(len(factors)), index[first:]
    for i in range(0 if width else len(out)):
        out[i] = table[index[i]]
    for i in range(len(out) if width else 0):
        total, start, k, row = 0.0, index[i] * width, np.uint64(0), np.uint64(first + i)
        while k < width:
            total += table[start + k] * factors[k, row]
            k += np.uint64(1)
        out[i] = total


@lean_kernel
def _scatter(index: Index, factors: Floats, first: int, amounts: Floats, table: Floats) -> None:
    """Add the transpose of `_gather`."""
    width, index = np.uint64(len(factors)), index[first:]
    for i in range(0 if width else len(amounts)):
        table[index[i]] += amounts[i]
    for i in range(len(amounts) if width else 0):
        amount, start, k, row = amounts[i], index[i] * width, np.uint64(0), np.uint64(first + i)
        while k < width:
            table[start + k] += amount * factors[k, row]
            k += np.uint64(1)
