"""Takes the outputs of a linear map out of the Hessian's variables, by the chain rule, with BLAS."""

from collections.abc import Callable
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
        is_identity = np.array_equal([origin.row, self._place], [in_order, in_order]) and not origin.slot.any()
        self._is_plain = is_identity and has_matrix
        self._upper = np.triu_indices(len(support))
        square, oblong = (support[self._upper[0]], support[self._upper[1]]), (coupled[:, None], support)
        self.triangle, (self._kept, self._square, self._oblong) = triangle.without(count).widened(square, oblong)
        self._twice = np.flatnonzero(coupled[:, None] == support)

    def remove(self, hessian: Floats, jacobian: Floats, block: LinearMap, adjoint: Floats) -> Removal:
        inner = None if self._is_plain else np.zeros((self.origin.n_rows, self._shape[1]))
        if inner is not None:
            inner[self.origin.row, self._place] = jacobian
        needs_product = len(self._below) or not self._is_diagonal
        product = block.times(inner) if inner is not None else block.matrix if needs_product else None
        corner = _by_rows(hessian[self._inside], *self._corner, (self._count, self._count))
        cross = _by_rows(hessian[self._below], *self._cross, (self._count, self._shape[0]))
        values = np.zeros(len(self.triangle.row))
        values[self._kept] = hessian[self._n_head :]
        values[self._square] += self._gram(corner, block, product).T[self._upper]
        if len(self._below):
            oblong = (cross.T @ product).ravel()
            oblong[self._twice] *= 2
            np.add.at(values, self._oblong, oblong)

        def backward(seeds: Floats, _low_rank: Floats) -> tuple[Floats, Floats]:
            return self._backward(seeds, block, inner, corner, cross)

        return Removal(values, None, backward)

    def _gram(self, corner: sparse.csr_array, block: LinearMap, product: Floats | None) -> Floats:
        if self._is_diagonal:
            return block.gram(corner.data) if self._is_plain or product is None else weighted_gram(product, corner.data)
        bent = _mirror(corner) @ product
        return block.transposed_times(bent) if self._is_plain or product is None else product.T @ bent

    def _backward(
        self, seeds: Floats, block: LinearMap, inner: Floats | None, corner: sparse.csr_array, cross: sparse.csr_array
    ) -> tuple[Floats, Floats]:
        square, oblong = np.zeros((self._shape[1],) * 2), seeds[self._oblong]
        square[self._upper] = seeds[self._square]
        square += square.T
        oblong[self._twice] *= 2
        oblong = oblong.reshape(self._shape)
        product = np.ascontiguousarray(block.matrix if inner is None else block.times(inner))
        spread = np.ascontiguousarray(block.times(square) if inner is None else product @ square)
        head = np.empty(self._n_head)
        head[self._inside] = row_products(spread, product, *self._corner) / (1 + np.equal(*self._corner))
        head[self._below] = row_products(product, oblong, *self._cross)
        in_jacobian = np.zeros(len(self.origin.slot))
        if self.origin.slot.any() or not block.is_constant:
            in_product = _mirror(corner) @ spread + cross @ oblong
            if not block.is_constant:
                block.seed_matrix(in_product if inner is None else in_product @ inner.T)
            if self.origin.slot.any():
                in_jacobian = block.transposed_times(in_product)[self.origin.row, self._place]
        return np.concatenate([head, seeds[self._kept]]), in_jacobian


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
