"""Records a computation as scalar nodes, a whole vector of them at a time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elgm.engine import functions as fn
from elgm.engine.arrays import Floats, Ints, pointers
from elgm.engine.jit import lean_kernel
from elgm.engine.tracing.rows import Rows

Hashes = NDArray[np.uint64]


class Operand(NamedTuple):
    """`scale * node + shift`, element by element. A scale of zero marks a constant."""

    node: Ints
    scale: Floats
    shift: Floats

    def rows(self) -> Rows:
        return Rows.of_nodes(self.node, self.scale, self.shift)

    def select(self, which: np.ndarray) -> "Operand":
        return Operand(self.node[which], self.scale[which], self.shift[which])


class Batch(NamedTuple):
    """Consecutive nodes of one kind, and the operands that each reads."""

    code: int
    counts: Ints
    operands: Operand
    power: Floats


def _hash(*columns: NDArray[np.generic]) -> Hashes:
    """A 64-bit digest of each row, so that equal nodes are recorded once."""
    state = np.full(len(columns[0]), 0x9E3779B97F4A7C15, dtype=np.uint64)
    for column in columns:
        _stir(state, np.ascontiguousarray(column).view(np.uint64))
    return state


@lean_kernel
def _stir(state: Hashes, column: Hashes) -> None:
    for i in range(len(state)):
        bits = state[i] ^ column[i]
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state[i] = bits ^ (bits >> np.uint64(31))


class Tape:
    """A growing graph of inputs, linear combinations, products and elementary functions.

    Linear maps cost nothing until a nonlinear step reads them: until then they are folded into `Rows`.
    """

    def __init__(self) -> None:
        self.size = 0
        self.batches: list[Batch] = []
        self.depth: Ints = np.zeros(0, dtype=np.int64)
        self._seen: dict[int, tuple[Hashes, Ints]] = {}

    def inputs(self, count: int) -> Rows:
        nothing = Operand(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))
        nodes = self._append(Batch(fn.INPUT, np.zeros(count, dtype=np.int64), nothing, np.zeros(count)))
        return Rows.of_nodes(nodes, np.ones(count), np.zeros(count))

    def operand(self, rows: Rows) -> Operand:
        """The same values with one node to a row, recording a linear node for each row that has more."""
        counts = rows.counts
        single = counts == 1
        if single.all():
            return Operand(rows.node, rows.weight, rows.constant)
        node, scale = np.zeros(len(rows), dtype=np.int64), np.zeros(len(rows))
        node[single], scale[single] = rows.node[rows.pointer[:-1][single]], rows.weight[rows.pointer[:-1][single]]
        wide = np.flatnonzero(counts > 1)
        if len(wide):
            # A row and its negative, as in p and 1 - p, share a node.
            scale[wide] = np.sign(rows.weight[rows.pointer[wide]])
            node[wide] = self._linear((rows if len(wide) == len(rows) else rows.take(wide)).scale(scale[wide]))
        return Operand(node, scale, rows.constant)

    def apply(self, code: int, rows: Rows, power: Floats | None = None) -> Rows:
        power = np.zeros(len(rows)) if power is None else power
        return self._apply(code, self.operand(rows), power)

    def multiply(self, left: Rows, right: Rows) -> Rows:
        if right.is_constant:
            return left.scale(right.constant)
        if left.is_constant:
            return right.scale(left.constant)
        both = (left.counts > 0) & (right.counts > 0)
        if both.all():
            return Rows.of_nodes(*self._product(self.operand(left), self.operand(right)))
        left_varies = left.counts > 0
        result = left.scale(np.where(left_varies & ~both, right.constant, 0.0))
        result = result.add(right.scale(np.where(left_varies, 0.0, left.constant)))
        where = np.flatnonzero(both)
        product = self._product(self.operand(left.take(where)), self.operand(right.take(where)))
        return result.add(_scatter(product, where, len(left)).rows())

    def log(self, rows: Rows) -> Rows:
        """The logarithm, taken through exp and expit so that it stays exact where they overflow or round to 1."""
        outer = self.operand(rows)
        code, inner = self._definition(outer.node)
        plain = (outer.scale > 0) & (outer.shift == 0)
        of_exp, of_expit = plain & (code == fn.EXP), plain & (code == fn.EXPIT)
        complement = (code == fn.EXPIT) & (outer.shift > 0) & (abs(outer.scale + outer.shift) <= 1e-15 * outer.shift)
        known = of_exp | of_expit | complement
        zeros = np.zeros(len(rows))
        rest = Operand(outer.node, np.where(known, 0.0, outer.scale), np.where(known, abs(outer.scale), outer.shift))
        result = self._apply(fn.LOG, rest, zeros)
        if not known.any():
            return result
        logistic = (of_expit | complement).astype(float)
        softplus = self._apply(fn.SOFTPLUS, inner._replace(scale=inner.scale * logistic), zeros)
        return result.add(inner.rows().scale((of_exp | of_expit).astype(float))).add(softplus.scale(-logistic))

    def _definition(self, nodes: Ints) -> tuple[Ints, Operand]:
        """Which nodes are an exp or an expit, and of what."""
        code = np.zeros(len(nodes), dtype=np.int64)
        inner = Operand(np.zeros(len(nodes), dtype=np.int64), np.zeros(len(nodes)), np.zeros(len(nodes)))
        start = 0
        for batch in self.batches:
            stop = start + len(batch.counts)
            if batch.code in (fn.EXP, fn.EXPIT) and (inside := (nodes >= start) & (nodes < stop)).any():
                code[inside] = batch.code
                for column, source in zip(inner, batch.operands, strict=True):
                    column[inside] = source[nodes[inside] - start]
            start = stop
        return code, inner

    def _apply(self, code: int, operand: Operand, power: Floats) -> Rows:
        varies = operand.scale != 0
        node, constant = np.zeros(len(varies), dtype=np.int64), np.zeros(len(varies))
        if not varies.all():
            constant[~varies] = fn.apply_to_constants(code, operand.shift[~varies], power[~varies])
        operand, power = operand.select(varies), power[varies]
        node[varies], fresh = self._intern(code, _hash(*operand, power))
        self._append(Batch(code, np.ones(len(fresh), dtype=np.int64), operand.select(fresh), power[fresh]))
        return Rows.of_nodes(node, varies.astype(float), constant)

    def _product(self, left: Operand, right: Operand) -> Operand:
        # Plain factors move outside, so that products which differ only by one share a node.
        outside = np.where(left.shift == 0, left.scale, 1.0), np.where(right.shift == 0, right.scale, 1.0)
        left, right = left._replace(scale=left.scale / outside[0]), right._replace(scale=right.scale / outside[1])
        node, fresh = self._intern(fn.PRODUCT, _hash(*left) + _hash(*right))
        pairs: list[np.ndarray] = [np.array([a[fresh], b[fresh]]).T.ravel() for a, b in zip(left, right, strict=True)]
        self._append(Batch(fn.PRODUCT, np.full(len(fresh), 2), Operand(*pairs), np.zeros(len(fresh))))
        return Operand(node, outside[0] * outside[1], np.zeros(len(node)))

    def _linear(self, rows: Rows) -> Ints:
        node, fresh = self._intern(fn.LINEAR, np.add.reduceat(_hash(rows.node, rows.weight), rows.pointer[:-1]))
        new = rows.take(fresh)
        operands = Operand(new.node, new.weight, np.zeros(len(new.node)))
        self._append(Batch(fn.LINEAR, new.counts, operands, np.zeros(len(fresh))))
        return node

    def _intern(self, code: int, keys: Hashes) -> tuple[Ints, Ints]:
        """The node for each key, and the positions of those that the caller must now append, in order."""
        old_keys, old_nodes = self._seen.get(code, (np.zeros(0, dtype=np.uint64), np.zeros(0, dtype=np.int64)))
        distinct, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        place = np.searchsorted(old_keys, distinct)
        known = place < len(old_keys)
        known[known] = old_keys[place[known]] == distinct[known]
        nodes = np.empty(len(distinct), dtype=np.int64)
        nodes[known] = old_nodes[place[known]]
        new = np.flatnonzero(~known)
        in_order = new[np.argsort(first[new])]
        nodes[in_order] = self.size + np.arange(len(new))
        all_keys, all_nodes = np.concatenate([old_keys, distinct[new]]), np.concatenate([old_nodes, nodes[new]])
        merged = np.argsort(all_keys, kind="stable")
        self._seen[code] = all_keys[merged], all_nodes[merged]
        return nodes[inverse], first[in_order]

    def _append(self, batch: Batch) -> Ints:
        count = len(batch.counts)
        if count:
            depth = np.zeros(count, dtype=np.int64)
            if batch.code != fn.INPUT:
                depth = 1 + np.maximum.reduceat(self.depth[batch.operands.node], pointers(batch.counts)[:-1])
            self.depth = np.concatenate([self.depth, depth])
            self.batches.append(batch)
            self.size += count
        return np.arange(self.size - count, self.size)


def _scatter(operand: Operand, where: Ints, length: int) -> Operand:
    result = Operand(np.zeros(length, dtype=np.int64), np.zeros(length), np.zeros(length))
    for column, source in zip(result, operand, strict=True):
        column[where] = source
    return result
