"""Sum-to-zero constraints that leave the Hessian sparse.

A prior on a block's sum couples all its elements. So the engine works in coordinates of which that sum is one, and on
few of which each element depends:

- On a map, they are the sums over the branches of a spanning tree. That adds little fill to the Cholesky factor.
- Along a line, whose tree is so deep that it would ruin the condition number, they are Haar's orthogonal contrasts.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from elgm.engine.arrays import Ints

# Up to this size a dense block costs less than the change of basis.
_LARGEST_DENSE_GROUP = 64


class Sums(NamedTuple):
    """Groups of a graph's nodes, each of which sums to zero."""

    links: sparse.csr_array
    groups: list[Ints]

    @classmethod
    def along_line(cls, size: int) -> "Sums":
        return cls(sparse.eye_array(size, k=min(1, size - 1), format="csr"), [np.arange(size)])


class Basis(NamedTuple):
    """Elements are `matrix @ coordinates`. `log_volume` is the log of the matrix's absolute determinant."""

    matrix: sparse.csr_array
    inverse: sparse.csr_array
    log_volume: float

    @classmethod
    def identity(cls, size: int) -> "Basis":
        same = sparse.csr_array((np.ones(size), np.arange(size), np.arange(size + 1)), shape=(size, size))
        return cls(same, same, 0.0)


def constraint_sd(size: int) -> float:
    """The standard deviation that is allowed to a sum of `size` values of unit variance."""
    return 0.001 * size


def constraint_basis(links: sparse.csr_array, groups: list[Ints], largest: int = _LARGEST_DENSE_GROUP) -> Basis | None:
    """A basis for a graph's nodes in which each large group's sum is one coordinate, or None if no group is large."""
    large = [group for group in groups if len(group) > largest]
    if not large:
        return None
    rest = np.setdiff1d(np.arange(links.shape[0]), np.concatenate(large))
    orders, bases = [rest], [Basis.identity(len(rest))]
    for group in large:
        order, parent, depth = _spanning_tree(abs(links[group][:, group]))
        orders.append(group[order])
        bases.append(_branch_sums(parent) if depth <= 4 * np.sqrt(len(group)) else _haar(len(group)))
    whole, place = join(bases), np.argsort(np.concatenate(orders))
    return Basis(whole.matrix[place][:, place], whole.inverse[place][:, place], whole.log_volume)


def join(bases: list[Basis]) -> Basis:
    """The basis that applies each of these to its own run of elements."""
    matrix, inverse = (sparse.csr_array(sparse.block_diag([basis[k] for basis in bases])) for k in range(2))
    return Basis(matrix, inverse, sum(basis.log_volume for basis in bases))


def _spanning_tree(links: sparse.csr_array) -> tuple[Ints, Ints, int]:
    """The nodes breadth first, the place in that order of each one's parent but the root's, and the tree's depth."""
    root = int(np.diff(links.indptr).argmax())
    reached, parent = csgraph.breadth_first_order(links, root, directed=False)
    # Islands hang from the root as a binary tree.
    hanging = np.concatenate([[root], np.setdiff1d(np.arange(links.shape[0]), reached)])
    parent[hanging[1:]] = hanging[np.arange(1, len(hanging)) // 2]
    depth, node = 0, reached[-1]
    while node != root:
        depth, node = depth + 1, parent[node]
    order = np.concatenate([reached, hanging[1:]])
    return order, np.argsort(order)[parent[order[1:]]], depth


def _branch_sums(parent: Ints) -> Basis:
    """An element is its branch's sum, less those of its children."""
    size = len(parent) + 1
    children = sparse.csr_array((np.ones(size - 1), (parent, np.arange(1, size))), shape=(size, size))
    identity = Basis.identity(size).matrix
    branches, reach = identity, children
    while reach.nnz:
        branches, reach = branches + branches @ reach, reach @ reach
    return Basis(identity - children, branches, 0.0)


def _haar(size: int) -> Basis:
    starts, columns, spans = [0], [np.ones(size)], [(0, size)]
    for start, length in spans:
        if length > 1:
            left, right = length // 2, length - length // 2
            starts.append(start)
            columns.append(np.repeat([float(right), float(-left)], [left, right]))
            spans += [(start, left), (start + left, right)]
    # Whole numbers times a power of two cancel exactly, so the sums are exact zeros.
    columns = [column * 2.0 ** -np.round(np.log2(column @ column) / 2) for column in columns]
    rows = np.concatenate([start + np.arange(len(column)) for start, column in zip(starts, columns, strict=True)])
    pointer = np.cumsum([0, *map(len, columns)])
    transposed = sparse.csr_array((np.concatenate(columns), rows, pointer), shape=(size, size))
    squares = np.array([column @ column for column in columns])
    inverse = sparse.csr_array(sparse.diags_array(1 / squares) @ transposed)
    return Basis(sparse.csr_array(transposed.T), inverse, 0.5 * float(np.log(squares).sum()))
