"""Sum-to-zero constraints that leave the Hessian sparse.

A prior on a block's sum couples all its elements. In a Haar basis that sum is one coordinate, and each element
depends on only log2(n) of them. The basis is orthogonal, so it harms no condition number.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from elgm.engine.rows import Ints

# Up to this size a dense block costs less than the change of basis.
_LARGEST_DENSE_GROUP = 64


def constraint_sd(size: int) -> float:
    """The standard deviation that is allowed to a sum of `size` values of unit variance."""
    return 0.001 * size


def constraint_basis(size: int, groups: list[Ints]) -> sparse.csr_array:
    """A matrix with orthogonal columns, of which only one has a non-zero sum over each large group."""
    untouched = np.ones(size, dtype=bool)
    rows, columns, values = [], [], []
    for group in groups:
        if len(group) > _LARGEST_DENSE_GROUP:
            untouched[group] = False
            for column, (start, weights) in zip(group, _haar_columns(len(group)), strict=True):
                rows.append(group[start : start + len(weights)])
                columns.append(np.full(len(weights), column))
                # Whole numbers times a power of two cancel exactly, so the sums are exact zeros.
                values.append(weights * 2.0 ** -round(np.log2(weights @ weights) / 2))
    plain = np.flatnonzero(untouched)
    entries = np.concatenate([np.ones(len(plain)), *values])
    return sparse.csr_array(
        (entries, (np.concatenate([plain, *rows]), np.concatenate([plain, *columns]))), (size, size)
    )


def _haar_columns(size: int) -> list[tuple[int, np.ndarray]]:
    columns, spans = [(0, np.ones(size))], [(0, size)]
    for start, length in spans:
        if length > 1:
            left, right = length // 2, length - length // 2
            columns.append((start, np.repeat([float(right), float(-left)], [left, right])))
            spans += [(start, left), (start + left, right)]
    return columns


def compact_order(adjacency: sparse.csr_array, members: Ints) -> Ints:
    """Order a graph's nodes so that each half, each half of that, and so on, is a compact patch."""
    if len(members) <= _LARGEST_DENSE_GROUP:
        return members
    # Distances from a few far-apart nodes serve as coordinates.
    distances: list[np.ndarray] = []
    landmark = members[adjacency.diagonal()[members].argmax()]
    for _ in range(5):
        found = csgraph.dijkstra(abs(adjacency), indices=landmark, unweighted=True)[members]
        distances.append(np.nan_to_num(found, posinf=0.0))
        landmark = members[np.min(distances, axis=0).argmax()]
    coordinates, order, spans = np.array(distances), np.arange(len(members)), [(0, len(members))]
    for start, length in spans:
        if length > 2:
            patch = order[start : start + length]
            widest = coordinates[coordinates[:, patch].var(axis=1).argmax()]
            patch[:] = patch[np.argsort(widest[patch], kind="stable")]
            spans += [(start, length // 2), (start + length // 2, length - length // 2)]
    return members[order]
