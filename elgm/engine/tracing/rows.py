"""Affine functions of a tape's nodes, one to a row."""

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Bools, Floats, Ints, pointers, ranges
from elgm.engine.jit import exact_kernel

_NO_NODES, _NO_WEIGHTS = np.zeros(0, dtype=np.int64), np.zeros(0)


def none_zero(values: Floats | Ints | Bools) -> bool:
    """`values.all()`, in a fifth of the time for the short arrays that most steps have."""
    return np.count_nonzero(values) == len(values)


class Rows:
    """Row i stands for `constant[i] + sum(weight * node)` over its entries: distinct nodes, non-zero weights."""

    __slots__ = ("constant", "counts", "node", "pointer", "weight")

    def __init__(self, pointer: Ints, node: Ints, weight: Floats, constant: Floats, counts: Ints | None = None) -> None:
        self.pointer, self.node, self.weight, self.constant = pointer, node, weight, constant
        self.counts = pointer[1:] - pointer[:-1] if counts is None else counts

    @classmethod
    def of_constants(cls, values: Floats) -> "Rows":
        zeros = np.zeros(len(values) + 1, dtype=np.int64)
        return cls(zeros, _NO_NODES, _NO_WEIGHTS, values, zeros[1:])

    @classmethod
    def of_nodes(cls, node: Ints, weight: Floats, constant: Floats) -> "Rows":
        """At most one entry to a row: a weight of zero means none."""
        if none_zero(weight):
            return cls(np.arange(len(node) + 1), node, weight, constant)
        present = weight != 0
        return cls(pointers(present), node[present], weight[present], constant)

    @classmethod
    def plain(cls, node: Ints) -> "Rows":
        constant = np.zeros(len(node))
        return cls(np.arange(len(node) + 1), node, constant + 1.0, constant)

    def __len__(self) -> int:
        return len(self.constant)

    @property
    def is_constant(self) -> bool:
        return len(self.node) == 0

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.constant).all() and np.isfinite(self.weight).all())

    @property
    def is_plain(self) -> bool:
        """Whether every row has one entry."""
        return len(self.node) == len(self.constant) and none_zero(self.counts)

    @property
    def is_zero(self) -> Bools:
        """The rows that have no entry and no constant."""
        return (self.counts == 0) & (self.constant == 0)

    def take(self, index: Ints) -> "Rows":
        if self.is_constant:
            return Rows.of_constants(self.constant[index])
        if self.is_plain:
            return Rows(np.arange(len(index) + 1), self.node[index], self.weight[index], self.constant[index])
        counts = self.counts[index]
        entries = ranges(self.pointer[index], counts)
        return Rows(pointers(counts), self.node[entries], self.weight[entries], self.constant[index])

    def scale(self, factor: Floats) -> "Rows":
        """Multiply row by row. Zero times anything is zero, so a masked row may hold any value."""
        weight = self.weight * factor.repeat(self.counts)
        if none_zero(factor):
            return Rows(self.pointer, self.node, weight, self.constant * factor, self.counts)
        live = factor != 0
        constant = np.multiply(self.constant, factor, out=np.zeros(len(self)), where=live)
        kept = live.repeat(self.counts)
        return Rows(pointers(self.counts * live), self.node[kept], weight[kept], constant)

    def affine(self, factor: float, shift: float) -> "Rows":
        """For a factor that is not zero."""
        return Rows(self.pointer, self.node, self.weight * factor, self.constant * factor + shift, self.counts)

    def add(self, other: "Rows") -> "Rows":
        if self.is_plain and other.is_plain and len(self) and none_zero(self.node - other.node):
            node, weight = np.empty(2 * len(self), dtype=np.int64), np.empty(2 * len(self))
            node[::2], node[1::2], weight[::2], weight[1::2] = self.node, other.node, self.weight, other.weight
            if none_zero(weight):
                return Rows(np.arange(0, len(node) + 1, 2), node, weight, self.constant + other.constant)
        return add_all([self, other])

    def sum(self) -> "Rows":
        picks = np.arange(len(self))
        return self._combine(np.array([0, len(self)]), picks, np.ones(len(self)), self.constant.sum(keepdims=True))

    def total(self, group: Ints, n_groups: int) -> "Rows":
        """The sum of the rows in each group."""
        starts, constant = pointers(np.bincount(group, minlength=n_groups)), np.zeros(n_groups)
        constant += np.bincount(group, self.constant, n_groups)
        return self._combine(starts, np.argsort(group, kind="stable"), np.ones(len(group)), constant)

    def mix(self, matrix: sparse.csr_array) -> "Rows":
        """The rows of `matrix @ self`."""
        starts, picks = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
        constant = matrix @ self.constant if self.constant.any() else np.zeros(matrix.shape[0])
        return self._combine(starts, picks, matrix.data.astype(np.float64), constant)

    def mix_dense(self, matrix: Floats) -> "Rows":
        present = matrix != 0
        constant = (
            matrix @ self.constant if np.isfinite(self.constant).all() else sparse.csr_array(matrix) @ self.constant
        )
        return self._combine(pointers(present.sum(axis=1)), present.nonzero()[1].copy(), matrix[present], constant)

    def _combine(self, starts: Ints, picks: Ints, factors: Floats, constant: Floats) -> "Rows":
        """Row i is the sum of `factors` times the rows in `picks`, over `starts[i]:starts[i + 1]`."""
        if self.is_constant:
            return Rows.of_constants(constant)
        most = int(self.counts[picks].sum())
        pointer, node, weight = np.zeros(len(starts), dtype=np.int64), np.empty(most, dtype=np.int64), np.empty(most)
        place = np.empty(self.node.max() + 1, dtype=np.int64)
        place[self.node] = -1
        _merge(starts, picks, factors, self.pointer, self.node, self.weight, place, pointer, node, weight)
        return Rows(pointer, node[: pointer[-1]], weight[: pointer[-1]], constant)


@exact_kernel
def _merge(
    starts: Ints,
    picks: Ints,
    factors: Floats,
    old_pointer: Ints,
    old_node: Ints,
    old_weight: Floats,
    place: Ints,
    pointer: Ints,
    node: Ints,
    weight: Floats,
) -> None:
    """A sparse matrix product that drops zeros. A model needs hundreds of tiny ones, where SciPy's checks dominate."""
    for i in range(len(starts) - 1):
        end = pointer[i]
        for k in range(starts[i], starts[i + 1]):
            for e in range(old_pointer[picks[k]], old_pointer[picks[k] + 1]):
                if place[old_node[e]] < 0:
                    place[old_node[e]], node[end], weight[end] = end, old_node[e], 0.0
                    end += 1
                weight[place[old_node[e]]] += factors[k] * old_weight[e]
        kept = pointer[i]
        for e in range(pointer[i], end):
            place[node[e]] = -1
            if weight[e] != 0.0:
                node[kept], weight[kept] = node[e], weight[e]
                kept += 1
        pointer[i + 1] = kept


def add_all(parts: list[Rows]) -> Rows:
    """Row by row."""
    constant, varying = parts[0].constant, [part for part in parts if not part.is_constant] or parts[:1]
    for part in parts[1:]:
        constant = constant + part.constant
    if len(varying) == 1:
        return Rows(varying[0].pointer, varying[0].node, varying[0].weight, constant, varying[0].counts)
    count, size = len(varying), len(constant)
    picks = np.arange(count * size).reshape(count, size).T.ravel()
    return stack(varying)._combine(np.arange(0, count * size + 1, count), picks, np.ones(count * size), constant)


def stack(parts: list[Rows]) -> Rows:
    """The rows of all the parts, in order."""
    return Rows(
        pointers(np.concatenate([part.counts for part in parts])),
        np.concatenate([part.node for part in parts]),
        np.concatenate([part.weight for part in parts]),
        np.concatenate([part.constant for part in parts]),
    )
