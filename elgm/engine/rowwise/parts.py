"""The dense and sparse parts of linear predictors, and the pieces of the Hessian that pairs of them make.

Every method works on one batch of rows, given by its number, so that a dense part is read from memory once.
"""

from collections.abc import Sequence

import numpy as np

from elgm.engine.arrays import Floats, Index, Ints, as_index
from elgm.engine.jit import lean_kernel

_NO_FACTORS = np.zeros((0, 0))


class Dense:
    """A value for every row and each of some inputs."""

    def __init__(self, inputs: slice, columns: Sequence[Floats], batches: Sequence[slice]) -> None:
        """`columns` holds matrices with a row for each of the table's."""
        self.inputs, self.width, self.batches = inputs, inputs.stop - inputs.start, []
        memory = np.empty(self.width * batches[-1].stop)  # One large array gets large pages, which are quicker to fill.
        for rows in batches:
            batch = memory[self.width * rows.start : self.width * rows.stop].reshape(self.width, -1)
            self.batches.append(np.concatenate([matrix[rows].T for matrix in columns], out=batch))

    def times(self, batch: int, values: Floats, out: Floats) -> None:
        out += values[self.inputs] @ self.batches[batch]

    def transposed_times(self, batch: int, amounts: Floats, out: Floats) -> None:
        out[self.inputs] += self.batches[batch] @ amounts


class Sparse:
    """Each row reads a few of some inputs: one in each slot, with a weight. Without weights, all are 1."""

    def __init__(self, inputs: slice, index: Index, weight: Floats | None, batches: Sequence[slice]) -> None:
        self.inputs, self.index, self.weight, self.rows = inputs, index, weight, batches
        self.width = len(index)

    def factors(self, batch: int, slot: int) -> Floats:
        return _NO_FACTORS if self.weight is None else self.weight[slot, None, self.rows[batch]]

    def weighted(self, batch: int, slot: int, amounts: Floats) -> Floats:
        return amounts if self.weight is None else amounts * self.weight[slot, self.rows[batch]]

    def times(self, batch: int, values: Floats, out: Floats) -> None:
        for slot, index in enumerate(self.index):
            _gather(index[self.rows[batch]], self.factors(batch, slot), values[self.inputs], out)

    def transposed_times(self, batch: int, amounts: Floats, out: Floats) -> None:
        for slot, index in enumerate(self.index):
            _scatter(index[self.rows[batch]], self.factors(batch, slot), amounts, out[self.inputs])


Part = Dense | Sparse


class Piece:
    """The entries of A' diag(curvature) B at `pairs` of inputs, for two parts, or one triangle of them for one part."""

    pairs: tuple[Ints, Ints]

    def add(self, batch: int, curvature: Floats, entries: Floats) -> None:
        raise NotImplementedError

    def pull(self, batch: int, seeds: Floats, out: Floats) -> None:
        """Add the derivative of `seeds . entries` in each row's curvature."""
        raise NotImplementedError


def piece(first: Part, second: Part) -> Piece:
    if isinstance(first, Dense):
        return _DenseDense(first, second) if isinstance(second, Dense) else _SparseDense(second, first)
    return _SparseDense(first, second) if isinstance(second, Dense) else _SparseSparse(first, second)


class _DenseDense(Piece):
    def __init__(self, first: Dense, second: Dense) -> None:
        self._first, self._second = first, second
        shape = len(first.batches[0]), len(second.batches[0])
        self._wanted = np.tri(*shape, dtype=bool) if first is second else np.ones(shape, dtype=bool)
        row, column = self._wanted.nonzero()
        self.pairs = first.inputs.start + row, second.inputs.start + column

    def add(self, batch: int, curvature: Floats, entries: Floats) -> None:
        first, second = self._first.batches[batch], self._second.batches[batch]
        if first is second and len(first) > 8 and (curvature.min() >= 0 or curvature.max() <= 0):
            scaled = first * np.sqrt(abs(curvature))
            entries += np.sign(curvature.sum()) * (scaled @ scaled.T)[self._wanted]  # NumPy sees the symmetry.
        else:
            entries += ((first * curvature) @ second.T)[self._wanted]

    def pull(self, batch: int, seeds: Floats, out: Floats) -> None:
        matrix = np.zeros(self._wanted.shape)
        matrix[self._wanted] = seeds
        out += np.einsum("ji,ji->i", matrix @ self._second.batches[batch], self._first.batches[batch])


class _SparseDense(Piece):
    def __init__(self, sparse: Sparse, dense: Dense) -> None:
        self._sparse, self._dense = sparse, dense
        rows, columns = (np.arange(part.inputs.start, part.inputs.stop) for part in (sparse, dense))
        self.pairs = rows.repeat(len(columns)), np.tile(columns, len(rows))

    def add(self, batch: int, curvature: Floats, entries: Floats) -> None:
        sparse = self._sparse
        for slot, index in enumerate(sparse.index):
            amounts = sparse.weighted(batch, slot, curvature)
            _scatter(index[sparse.rows[batch]], self._dense.batches[batch], amounts, entries)

    def pull(self, batch: int, seeds: Floats, out: Floats) -> None:
        sparse = self._sparse
        for slot, index in enumerate(sparse.index):
            own = np.zeros(len(out))
            _gather(index[sparse.rows[batch]], self._dense.batches[batch], seeds, own)
            out += sparse.weighted(batch, slot, own)


class _SparseSparse(Piece):
    def __init__(self, first: Sparse, second: Sparse) -> None:
        self._first, self._second = first, second
        slots = [(s, t) for s in range(len(first.index)) for t in range(s if first is second else len(second.index))]
        width, self._links = second.inputs.stop - second.inputs.start, []
        keys = np.array([self._keys(s, t, width) for s, t in slots], dtype=np.int64)
        distinct, places = np.unique(keys, return_inverse=True)
        diagonal = np.arange(width if first is second else 0)
        for (s, t), place in zip(slots, places.reshape(keys.shape), strict=True):
            self._links.append((s, t, as_index(len(diagonal) + place)))
        if first is second:
            self._links += [(s, s, index) for s, index in enumerate(first.index)]
        row, column = np.append(diagonal, distinct // width), np.append(diagonal, distinct % width)
        self.pairs = first.inputs.start + row, second.inputs.start + column

    def _keys(self, s: int, t: int, width: int) -> Ints:
        """Rows with nothing in a slot all go to one entry, so that they tie nothing together."""
        keys = self._first.index[s].astype(np.int64) * width + self._second.index[t]
        for part, slot in ((self._first, s), (self._second, t)):
            if part.weight is not None:
                keys *= part.weight[slot] != 0
        return keys

    def add(self, batch: int, curvature: Floats, entries: Floats) -> None:
        for s, t, place in self._links:
            amounts = self._first.weighted(batch, s, curvature)
            _scatter(place[self._first.rows[batch]], self._second.factors(batch, t), amounts, entries)

    def pull(self, batch: int, seeds: Floats, out: Floats) -> None:
        for s, t, place in self._links:
            own = np.zeros(len(out))
            _gather(place[self._first.rows[batch]], self._second.factors(batch, t), seeds, own)
            out += self._first.weighted(batch, s, own)


@lean_kernel
def _gather(index: Index, factors: Floats, table: Floats, out: Floats) -> None:
    """`out[i] += table[index[i]] . factors[:, i]`, for a table that is stored flat. No factors means one, of 1."""
    width = np.uint64(len(factors))
    for i in range(0 if width else len(out)):
        out[i] += table[index[i]]
    for i in range(len(out) if width else 0):
        total, start, k = 0.0, index[i] * width, np.uint64(0)
        while k < width:
            total += table[start + k] * factors[k, i]
            k += np.uint64(1)
        out[i] += total


@lean_kernel
def _scatter(index: Index, factors: Floats, amounts: Floats, table: Floats) -> None:
    """The transpose of `_gather`."""
    width = np.uint64(len(factors))
    for i in range(0 if width else len(amounts)):
        table[index[i]] += amounts[i]
    for i in range(len(amounts) if width else 0):
        amount, start, k = amounts[i], index[i] * width, np.uint64(0)
        while k < width:
            table[start + k] += amount * factors[k, i]
            k += np.uint64(1)
