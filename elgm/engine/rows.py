"""Affine functions of a tape's nodes, one to a row."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from elgm.engine.functions import Floats

Ints = NDArray[np.int64]


def ranges(starts: Ints, counts: Ints) -> Ints:
    """The concatenation of `arange(start, start + count)` over the pairs."""
    ends = np.cumsum(counts)
    return np.arange(ends[-1] if len(ends) else 0) + np.repeat(starts - (ends - counts), counts)


def pointers(counts: Ints) -> Ints:
    """Where each row starts, and where the last one ends."""
    result = np.zeros(len(counts) + 1, dtype=np.int64)
    np.cumsum(counts, out=result[1:])
    return result


@dataclass(frozen=True, eq=False)
class Rows:
    """Row i stands for `constant[i] + sum(weight * node)` over its entries, which are sorted and never zero."""

    pointer: Ints
    node: Ints
    weight: Floats
    constant: Floats

    @classmethod
    def of_constants(cls, values: Floats) -> "Rows":
        return cls(np.zeros(len(values) + 1, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros(0), values)

    @classmethod
    def of_nodes(cls, node: Ints, weight: Floats, constant: Floats) -> "Rows":
        """At most one entry to a row: a weight of zero means none."""
        present = weight != 0
        return cls(pointers(present), node[present], weight[present], constant)

    @classmethod
    def of_matrix(cls, matrix: sparse.csr_array, constant: Floats) -> "Rows":
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return cls(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data, constant)

    def __len__(self) -> int:
        return len(self.constant)

    @property
    def counts(self) -> Ints:
        return self.pointer[1:] - self.pointer[:-1]

    @property
    def is_constant(self) -> bool:
        return len(self.node) == 0

    def matrix(self, width: int) -> sparse.csr_array:
        return sparse.csr_array((self.weight, self.node, self.pointer), shape=(len(self), width))

    def take(self, index: Ints) -> "Rows":
        counts = self.counts[index]
        entries = ranges(self.pointer[index], counts)
        return Rows(pointers(counts), self.node[entries], self.weight[entries], self.constant[index])

    def scale(self, factor: Floats) -> "Rows":
        """Multiply row by row. Zero times anything is zero, so a masked row may hold any value."""
        live = factor != 0
        counts = self.counts
        weight = self.weight * np.repeat(factor, counts)
        constant = np.multiply(self.constant, factor, out=np.zeros(len(self)), where=live)
        if live.all():
            return Rows(self.pointer, self.node, weight, constant)
        kept = np.repeat(live, counts)
        return Rows(pointers(counts * live), self.node[kept], weight[kept], constant)

    def add(self, other: "Rows") -> "Rows":
        constant = self.constant + other.constant
        if self.is_constant or other.is_constant:
            varying = other if self.is_constant else self
            return Rows(varying.pointer, varying.node, varying.weight, constant)
        width = int(max(self.node.max(), other.node.max())) + 1
        return Rows.of_matrix(self.matrix(width) + other.matrix(width), constant)

    def mix(self, matrix: sparse.csr_array) -> "Rows":
        """The rows of `matrix @ self`."""
        constant = matrix @ self.constant
        if self.is_constant:
            return Rows.of_constants(constant)
        return Rows.of_matrix(matrix @ self.matrix(int(self.node.max()) + 1), constant)


def stack(parts: list[Rows]) -> Rows:
    """The rows of all the parts, in order."""
    return Rows(
        pointers(np.concatenate([part.counts for part in parts])),
        np.concatenate([part.node for part in parts]),
        np.concatenate([part.weight for part in parts]),
        np.concatenate([part.constant for part in parts]),
    )
