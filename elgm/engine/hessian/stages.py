"""Takes the outputs of a linear map out of the Hessian's variables, by the chain rule, with BLAS."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Floats, Ints, pointers
from elgm.engine.blocks.base import LinearMap, weighted_gram
from elgm.engine.jit import lean_kernel

# In numbers. A few copies of such a matrix fill the memory of an ordinary machine.
LARGEST_DENSE = 150_000_000


class Triangle(NamedTuple):
    """The pattern of a symmetric matrix's lower triangle, by columns, with its diagonal."""

    pointer: Ints
    row: Ints

    @property
    def size(self) -> int:
        return len(self.pointer) - 1

    @property
    def column(self) -> Ints:
        return np.arange(self.size).repeat(np.diff(self.pointer))

    def find(self, column: Ints, row: Ints) -> Ints:
        """Where some of its entries lie."""
        if not len(row):
            return np.zeros(0, dtype=np.int64)
        return np.searchsorted(self.column * self.size + self.row, column * self.size + row)

    def starts_diagonal(self, count: int) -> bool:
        return bool(self.pointer[count] == count)

    def without(self, count: int) -> "Triangle":
        """Less its first variables."""
        return Triangle(self.pointer[count:] - self.pointer[count], self.row[self.pointer[count] :] - count)

    def widened(self, *entries: tuple[Ints, Ints]) -> tuple["Triangle", list[Ints]]:
        """With more entries, from either triangle. Also where the old ones lie in it, and then each set of new ones."""
        pairs = [(self.row, self.column), *entries]
        keys = [(np.minimum(*pair) * self.size + np.maximum(*pair)).ravel() for pair in pairs]
        merged = np.sort(np.concatenate(keys), kind="stable")
        merged = merged[np.diff(merged, prepend=-1) != 0]
        pointer = np.searchsorted(merged, np.arange(self.size + 1) * self.size)
        return Triangle(pointer, merged % max(self.size, 1)), [np.searchsorted(merged, own) for own in keys]


class Origin(NamedTuple):
    """The Jacobian G of a map's inputs in the variables that remain, by rows. Its values are in the work array."""

    block: int
    n_rows: int
    row: Ints
    column: Ints
    slot: Ints


class Removal(NamedTuple):
    """A stage's result at one point: the Hessian is that of `values`, less `low_rank.T @ low_rank`.

    `backward` takes seeds for those two, to seeds for the Hessian that the stage was given and for G.
    """

    values: Floats
    low_rank: Floats | None
    backward: Callable[[Floats, Floats], tuple[Floats, Floats]]


class Stage:
    origin: Origin
    triangle: Triangle
    has_low_rank_term = False

    def remove(self, hessian: Floats, jacobian: Floats, block: LinearMap, adjoint: Floats) -> Removal:
        raise NotImplementedError


class DenseStage(Stage):
    """With P = M G, the rest of the Hessian gains P'AP + C P + (C P)'. A is the outputs' corner, and C is below it."""

    def __init__(self, triangle: Triangle, origin: Origin, count: int, has_matrix: bool) -> None:
        self.origin, self._count, self._n_head = origin, count, int(triangle.pointer[count])
        row, column = triangle.row[: self._n_head], np.arange(count).repeat(np.diff(triangle.pointer[: count + 1]))
        support, self._place = np.unique(origin.column, return_inverse=True)
        self._inside, self._below = np.flatnonzero(row < count), np.flatnonzero(row >= count)
        coupled, which = np.unique(row[self._below] - count, return_inverse=True)
        refuse_dense(max(count, len(support) + len(coupled)), len(support))
        self._corner = column[self._inside], row[self._inside]
        self._cross = column[self._below], which
        self._shape = len(coupled), len(support)
        self._is_diagonal = len(self._inside) == count
        in_order = np.arange(origin.n_rows)
        self._only_scales = has_matrix and np.array_equal([origin.row, self._place], [in_order, in_order])
        self._upper = ~np.tri(len(support), k=-1, dtype=bool)
        first, second = self._upper.nonzero()
        square, oblong = (support[first], support[second]), (coupled[:, None], support)
        self.triangle, (self._kept, self._square, self._oblong) = triangle.without(count).widened(square, oblong)
        self._twice = np.flatnonzero(coupled[:, None] == support)

    def remove(self, hessian: Floats, jacobian: Floats, block: LinearMap, adjoint: Floats) -> Removal:
        chain = _Scaled(block, jacobian) if self._only_scales else _Mixed(block, self.origin, self._place, jacobian)
        corner = _by_rows(hessian[self._inside], *self._corner, (self._count, self._count))
        cross = _by_rows(hessian[self._below], *self._cross, (self._count, self._shape[0]))
        if self._is_diagonal:
            square = chain.gram(corner.data)
        else:
            square = chain.transposed_times(_mirror(corner) @ chain.matrix)
        values = np.zeros(len(self.triangle.row))
        values[self._kept] = hessian[self._n_head :]
        values[self._square] += square.T[self._upper]
        if len(self._below):
            oblong = (cross.T @ chain.matrix).ravel()
            oblong[self._twice] *= 2
            np.add.at(values, self._oblong, oblong)
        return Removal(values, None, lambda seeds, _: self._backward(seeds, chain, corner, cross))

    def _backward(
        self, seeds: Floats, chain: "_Scaled | _Mixed", corner: sparse.csr_array, cross: sparse.csr_array
    ) -> tuple[Floats, Floats]:
        square, oblong = np.zeros(self._upper.shape), seeds[self._oblong]
        square[self._upper] = seeds[self._square]
        oblong[self._twice] *= 2
        oblong, spread = oblong.reshape(self._shape), chain.times(square + square.T)
        head = np.empty(self._n_head)
        head[self._inside] = row_products(spread, chain.matrix, *self._corner) / (1 + np.equal(*self._corner))
        head[self._below] = row_products(chain.matrix, oblong, *self._cross)
        in_jacobian = np.zeros(len(self.origin.slot))
        if self.origin.slot.any() or not chain.block.is_constant:
            in_product = _mirror(corner) @ spread
            in_jacobian = chain.backward(in_product + cross @ oblong if len(self._below) else in_product)
        return np.concatenate([head, seeds[self._kept]]), in_jacobian


class _Scaled:
    """P = M G for a diagonal G, which keeps any shape that M has."""

    def __init__(self, block: LinearMap, scale: Floats) -> None:
        self.block, self._scale, self._is_unit = block, scale, (scale == 1).all()

    @cached_property
    def matrix(self) -> Floats:
        return np.ascontiguousarray(self.block.matrix if self._is_unit else self.block.matrix * self._scale)

    def times(self, columns: Floats) -> Floats:
        return self.block.times(self._scale[:, None] * columns)

    def transposed_times(self, columns: Floats) -> Floats:
        return self._scale[:, None] * self.block.transposed_times(columns)

    def gram(self, weights: Floats) -> Floats:
        square = self.block.gram(weights)
        square *= self._scale
        square *= self._scale[:, None]
        return square

    def backward(self, seeds: Floats) -> Floats:
        """From seeds for P to those for G, and through the block to those for M."""
        if not self.block.is_constant:
            self.block.seed_matrix(seeds * self._scale)
        return np.einsum("ij,ij->j", seeds, self.block.matrix)


class _Mixed:
    """The same for any G."""

    def __init__(self, block: LinearMap, origin: Origin, place: Ints, jacobian: Floats) -> None:
        self.block, self._entries = block, (origin.row, place)
        self._inner = np.zeros((origin.n_rows, place.max(initial=-1) + 1))
        self._inner[self._entries] = jacobian
        self.matrix = np.ascontiguousarray(block.times(self._inner))

    def times(self, columns: Floats) -> Floats:
        return self.matrix @ columns

    def transposed_times(self, columns: Floats) -> Floats:
        return self.matrix.T @ columns

    def gram(self, weights: Floats) -> Floats:
        return weighted_gram(self.matrix, weights)

    def backward(self, seeds: Floats) -> Floats:
        if not self.block.is_constant:
            self.block.seed_matrix(seeds @ self._inner.T)
        return self.block.transposed_times(seeds)[self._entries]


def refuse_dense(height: int, width: int) -> None:
    if height * width > LARGEST_DENSE:
        raise MemoryError(
            f"The Hessian needs a dense matrix of {height:,} by {width:,}, as a dense design, a dense covariance or a "
            "running sum ties that many values together. Use fewer levels, or a sparse effect such as a random walk."
        )


def _by_rows(values: Floats, row: Ints, column: Ints, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((values, column, pointers(np.bincount(row, minlength=shape[0]))), shape=shape)


def _mirror(upper: sparse.csr_array) -> sparse.csr_array:
    return upper if upper.nnz == upper.shape[0] else upper + sparse.triu(upper, 1).T


def row_products(left: Floats, right: Floats, left_rows: Ints, right_rows: Ints) -> Floats:
    """The dot product of each of these pairs of rows."""
    out = np.empty(len(left_rows))
    _row_products(np.ascontiguousarray(left), np.ascontiguousarray(right), left_rows, right_rows, out)
    return out


@lean_kernel
def _row_products(left: Floats, right: Floats, left_rows: Ints, right_rows: Ints, out: Floats) -> None:
    for k in range(len(out)):
        total, first, second = 0.0, left[left_rows[k]], right[right_rows[k]]
        for i in range(len(first)):
            total += first[i] * second[i]
        out[k] = total
