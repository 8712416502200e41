"""Products of sparse matrices whose values are places in a work array, planned as a list of multiply-adds."""

from typing import NamedTuple

import numpy as np

from elgm.engine.arrays import Bools, Index, Ints, as_index
from elgm.engine.jit import lean_kernel

# The work array starts with this many copies of 1. Consecutive updates use different ones, so that on the way back none
# has to wait for the one before it to store an adjoint.
ONES = 16


class Entries(NamedTuple):
    """A sparse matrix whose values are places in the work array."""

    row: Index
    column: Index
    slot: Index

    @classmethod
    def of(cls, row: Ints | Index, column: Ints | Index, slot: Ints | Index) -> "Entries":
        return cls(as_index(row), as_index(column), as_index(slot))

    def select(self, which: Ints | Index | Bools | slice) -> "Entries":
        return Entries(self.row[which], self.column[which], self.slot[which])

    def transpose(self) -> "Entries":
        return Entries(self.column, self.row, self.slot)

    def mirrored(self) -> "Entries":
        """The symmetric matrix of which this is one triangle."""
        return join(self, self.select(self.row != self.column).transpose())

    def by_rows(self) -> "Entries":
        return self.select(order_of(self.row))


NOTHING = Entries.of(*np.zeros((3, 0), dtype=np.uint32))


def join(*parts: Entries) -> Entries:
    return Entries(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def order_of(keys: Index) -> Index:
    """A stable argsort, by counting."""
    order = np.empty(len(keys), dtype=np.uint32)
    _count_and_place(keys, np.zeros(int(keys.max(initial=0)) + 2, dtype=np.uint32), order)
    return order


@lean_kernel
def _count_and_place(keys: Index, place: Index, order: Index) -> None:
    for key in keys:
        place[key + 1] += 1
    for key in range(1, len(place)):
        place[key] += place[key - 1]
    for i in range(len(keys)):
        order[place[keys[i]]] = i
        place[keys[i]] += 1


class RowStore:
    """Rows of a matrix, each added once, with their entries side by side."""

    def __init__(self, n_rows: int, entries: Entries) -> None:
        self.start, self.count = np.zeros((2, n_rows), dtype=np.uint32)
        self._room, self._size = NOTHING, 0
        self.add(entries)

    @property
    def entries(self) -> Entries:
        return self._room.select(slice(self._size))

    def add(self, entries: Entries) -> None:
        end = self._size + len(entries.row)
        if end > len(self._room.row):
            kept, self._room = self.entries, Entries(*np.empty((3, 2 * end), dtype=np.uint32))
            for room, column in zip(self._room, kept, strict=True):
                room[: self._size] = column
        for room, column in zip(self._room, entries, strict=True):
            room[self._size : end] = column
        _note_rows(entries.row, self._size, self.start, self.count)
        self._size = end


@lean_kernel
def _note_rows(row: Index, offset: int, start: Index, count: Index) -> None:
    for k in range(len(row) - 1, -1, -1):
        start[row[k]] = offset + k
        count[row[k]] += 1


class Planner:
    """Hands out places in the work array, and lists the updates `work[target] += work[left] * work[right]`."""

    def __init__(self, n_columns: int, first_free: int) -> None:
        self.free = first_free
        self.updates = [np.zeros((3, 0), dtype=np.uint32)]
        self._place = np.zeros(n_columns, dtype=np.uint32)

    def multiply(self, a: Entries, b: RowStore, lower: bool = False, fresh: bool = False) -> Entries:
        """Plan `a @ b`, where each row of `a` is in one piece. `fresh` gives every entry a new place, in order."""
        most = int(b.count[a.column].sum())
        if self.free + most >= 2**32:
            raise MemoryError(
                "The Hessian is too dense to plan, as some nonlinear function reads a sum over very many latent values."
            )
        product, updates = np.empty((3, most), dtype=np.uint32), np.empty((3, most), dtype=np.uint32)
        n_entries, n_updates, self.free = _multiply(
            *a, b.start, b.count, *b.entries[1:], lower, fresh, self.free, self._place, product, updates
        )
        self.updates.append(updates[:, :n_updates])
        return Entries(*product[:, :n_entries])

    def finish(self) -> Index:
        """The rows target, left and right."""
        updates, self.updates = np.concatenate(self.updates, axis=1), []
        ones = np.arange(ONES, dtype=np.uint32)  # `putmask` repeats them.
        for factors in updates[1:]:
            np.putmask(factors, factors == 0, ones)
        return updates


@lean_kernel
def _multiply(
    a_row: Index,
    a_column: Index,
    a_slot: Index,
    b_start: Index,
    b_count: Index,
    b_column: Index,
    b_slot: Index,
    lower: bool,
    fresh: bool,
    first_free: int,
    place: Index,
    product: Index,
    updates: Index,
) -> tuple[int, int, int]:
    size, row_start, n_updates, free = 0, 0, 0, first_free
    for k in range(len(a_row)):
        row_start = size if k and a_row[k] != a_row[k - 1] else row_start
        for q in range(b_start[a_column[k]], b_start[a_column[k]] + b_count[a_column[k]]):
            column, left, right = b_column[q], a_slot[k], b_slot[q]
            if lower and column > a_row[k]:
                continue
            p = place[column] + 0
            if p < row_start or p >= size or product[1, p] != column:
                place[column], p, size = size, size, size + 1
                product[0, p], product[1, p], product[2, p] = a_row[k], column, max(left, right)
                if min(left, right) == 0 and not fresh:
                    continue  # A lone product with 1 needs no work: it is read where its other factor lies.
                product[2, p], free = free, free + 1
            elif product[2, p] < first_free:
                updates[0, n_updates], updates[1, n_updates], updates[2, n_updates] = free, 0, product[2, p]
                product[2, p], free, n_updates = free, free + 1, n_updates + 1
            updates[0, n_updates], updates[1, n_updates], updates[2, n_updates] = product[2, p], left, right
            n_updates += 1
    return size, n_updates, free
