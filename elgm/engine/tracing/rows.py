"""Affine functions of a tape's nodes, one to a row."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Floats, Ints, pointers, ranges
from elgm.engine.jit import exact_kernel


@dataclass(frozen=True, eq=False)
class Rows:
    """Row i stands for `constant[i] + sum(weight * node)` over its entries: distinct nodes, non-zero weights."""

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

    def __len__(self) -> int:
        return len(self.constant)

    @property
    def counts(self) -> Ints:
        return self.pointer[1:] - self.pointer[:-1]

    @property
    def is_constant(self) -> bool:
        return len(self.node) == 0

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
        both, size = stack([self, other]), len(self)
        picks = np.arange(2 * size).reshape(2, size).T.ravel()
        return both._combine(np.arange(0, 2 * size + 1, 2), picks, np.ones(2 * size), constant)

    def total(self, group: Ints, n_groups: int) -> "Rows":
        """The sum of the rows in each group."""
        starts, constant = pointers(np.bincount(group, minlength=n_groups)), np.zeros(n_groups)
        constant += np.bincount(group, self.constant, n_groups)
        return self._combine(starts, np.argsort(group, kind="stable"), np.ones(len(group)), constant)

    def mix(self, matrix: sparse.csr_array) -> "Rows":
        """The rows of `matrix @ self`."""
        starts, picks = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
        return self._combine(starts, picks, matrix.data.astype(np.float64), matrix @ self.constant)

    def _combine(self, starts: Ints, picks: Ints, factors: Floats, constant: Floats) -> "Rows":
        """Row i is the sum of `factors` times the rows in `picks`, over `starts[i]:starts[i + 1]`."""
        if self.is_constant:
            return Rows.of_constants(constant)
        most = int(self.counts[picks].sum())
        pointer, node, weight = np.zeros(len(starts), dtype=np.int64), np.empty(most, dtype=np.int64), np.empty(most)
        place = np.full(self.node.max() + 1, -1)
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


def stack(parts: list[Rows]) -> Rows:
    """The rows of all the parts, in order."""
    return Rows(
        pointers(np.concatenate([part.counts for part in parts])),
        np.concatenate([part.node for part in parts]),
        np.concatenate([part.weight for part in parts]),
        np.concatenate([part.constant for part in parts]),
    )
