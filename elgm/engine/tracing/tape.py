"""Records a computation as scalar nodes, a whole vector of them at a time."""

import numpy as np
from scipy import sparse

from elgm.engine import functions as fn
from elgm.engine.arrays import Bools, Floats, Ints
from elgm.engine.blocks.base import Block
from elgm.engine.blocks.maps import DenseProduct
from elgm.engine.tracing.nodes import Nodes, Operand
from elgm.engine.tracing.rows import Rows, none_zero

# From this many multiply-adds in its Hessian, and values in a row, a dense matrix repays a call to Python and BLAS.
DENSE_WORK, DENSE_WIDTH = 300_000, 6


class Tape:
    """A growing graph of inputs, linear combinations, products, elementary functions and blocks.

    Linear maps cost nothing until a nonlinear step reads them: until then they are folded into `Rows`.
    """

    def __init__(self) -> None:
        self.nodes = Nodes()

    def inputs(self, count: int, n_parameters: int = 0) -> Rows:
        """New inputs. The last few may be parameters, in which no second derivative is ever taken."""
        variables = self.nodes.add_inputs(count - n_parameters, moving=True)
        return Rows.plain(np.concatenate([variables, self.nodes.add_inputs(n_parameters, moving=False)]))

    def block(self, block: Block, inputs: Ints) -> Rows:
        return Rows.plain(self.nodes.add_block(block, inputs))

    def moves(self, rows: Rows) -> bool:
        """Whether any row depends on a variable."""
        return bool(self.nodes.moves(rows.node).any())

    def operand(self, rows: Rows) -> Operand:
        """The same values with one node to a row, recording a linear node for each row that has more."""
        if rows.is_plain:
            return Operand(rows.node, rows.weight, rows.constant)
        counts = rows.counts
        node, scale = np.zeros(len(rows), dtype=np.int64), np.zeros(len(rows))
        present = counts > 0
        first = rows.pointer[:-1][present]
        node[present], scale[present] = rows.node[first], rows.weight[first]
        wide = (counts > 1).nonzero()[0]
        if len(wide):
            # A row and its negative, as in p and 1 - p, share a node.
            scale[wide] = sign = np.sign(scale[wide])
            sums = rows if len(wide) == len(rows) else rows.take(wide)
            entries = Operand(sums.node, sums.weight * sign.repeat(sums.counts), np.zeros(len(sums.node)))
            node[wide] = self.nodes.record(fn.LINEAR, sums.pointer, entries, np.zeros(len(wide)))
        return Operand(node, scale, rows.constant)

    def variable_part(self, rows: Rows) -> Ints:
        """For each row, a node that is the row less its constant."""
        node = np.empty(len(rows), dtype=np.int64)
        is_node = rows.counts == 1
        first = rows.pointer[:-1][is_node]
        node[is_node], is_node[is_node] = rows.node[first], rows.weight[first] == 1
        rest = rows.take((~is_node).nonzero()[0])
        entries = Operand(rest.node, rest.weight, np.zeros(len(rest.node)))
        node[~is_node] = self.nodes.record(fn.LINEAR, rest.pointer, entries, np.zeros(len(rest)))
        return node

    def mix(self, matrix: Floats | sparse.csr_array, rows: Rows) -> Rows:
        """`matrix @ rows`."""
        if not isinstance(matrix, np.ndarray):
            return rows.mix(matrix)
        if rows.is_constant:
            return Rows.of_constants(matrix @ rows.constant)
        if not is_worth_blas(matrix):
            return rows.mix_dense(matrix)
        product = self.block(DenseProduct(matrix), self.variable_part(rows))
        return product.add(Rows.of_constants(matrix @ rows.constant))

    def apply(self, code: int, rows: Rows, power: Floats | None = None) -> Rows:
        power = np.zeros(len(rows)) if power is None else power
        return self._apply(code, self.operand(rows), power)

    def multiply(self, left: Rows, right: Rows) -> Rows:
        if right.is_constant:
            return left.scale(right.constant)
        if left.is_constant:
            return right.scale(left.constant)
        if none_zero(left.counts) and none_zero(right.counts):
            return Rows.of_nodes(*self._product(self.operand(left), self.operand(right)))
        left_varies = left.counts > 0
        both = left_varies & (right.counts > 0)
        result = left.scale(np.where(left_varies & ~both, right.constant, 0.0))
        result = result.add(right.scale(np.where(left_varies, 0.0, left.constant)))
        where = both.nonzero()[0]
        node, scale = np.zeros(len(left), dtype=np.int64), np.zeros(len(left))
        node[where], scale[where], _ = self._product(self.operand(left.take(where)), self.operand(right.take(where)))
        return result.add(Rows.of_nodes(node, scale, np.zeros(len(left))))

    def log(self, rows: Rows) -> Rows:
        """The logarithm, taken through exp and expit so that it stays exact where they overflow or round to 1."""
        outer, zeros = self.operand(rows), np.zeros(len(rows))
        direct, logistic = self._log_forms(outer)
        if not np.count_nonzero(known := direct | logistic):
            return self._apply(fn.LOG, outer, zeros)
        inner = self.nodes.entries.select(self.nodes.pointer[outer.node] * known)
        if none_zero(direct) and not np.count_nonzero(logistic) and none_zero(outer.scale == 1):
            return Rows.of_nodes(*inner)
        rest = Operand(outer.node, np.where(known, 0.0, outer.scale), np.where(known, abs(outer.scale), outer.shift))
        result = self._apply(fn.LOG, rest, zeros).add(Rows.of_nodes(*inner).scale(direct.astype(float)))
        if not logistic.any():
            return result
        softplus = self._apply(fn.SOFTPLUS, inner._replace(scale=inner.scale * logistic), zeros)
        return result.add(softplus.scale(-logistic.astype(float)))

    def has_exact_log(self, rows: Rows) -> bool:
        """Whether `log` rewrites every row that varies."""
        outer = self.operand(rows)
        return bool((np.logical_or(*self._log_forms(outer)) | (outer.scale == 0)).all())

    def _log_forms(self, outer: Operand) -> tuple[Bools, Bools]:
        """The rows whose log holds their function's argument, and those whose log holds its softplus."""
        code = self.nodes.code[outer.node]
        of_exp, of_expit = code == fn.EXP, code == fn.EXPIT
        if not np.count_nonzero(of_exp | of_expit):
            return of_exp, of_expit
        plain = (outer.scale > 0) & (outer.shift == 0)
        complement = (outer.shift > 0) & (abs(outer.scale + outer.shift) <= 1e-15 * outer.shift)
        return plain & (of_exp | of_expit), of_expit & (plain | complement)

    def _apply(self, code: int, operand: Operand, power: Floats) -> Rows:
        if none_zero(operand.scale):
            return Rows.plain(self.nodes.record(code, np.arange(len(power) + 1), operand, power))
        varies = operand.scale != 0
        node, constant = np.zeros(len(varies), dtype=np.int64), np.zeros(len(varies))
        constant[~varies] = fn.apply_to_constants(code, operand.shift[~varies], power[~varies])
        node[varies] = self._apply(code, operand.select(varies), power[varies]).node
        return Rows.of_nodes(node, 1.0 * varies, constant)

    def _product(self, left: Operand, right: Operand) -> Operand:
        size = len(left.node)
        pairs = Operand(np.empty(2 * size, dtype=np.int64), np.empty(2 * size), np.empty(2 * size))
        for column, first, second in zip(pairs, left, right, strict=True):
            column[::2], column[1::2] = first, second
        # Plain factors move outside, so that products which differ only by one share a node.
        outside = np.where(pairs.shift == 0, pairs.scale, 1.0)
        pairs = pairs._replace(scale=pairs.scale / outside)
        node = self.nodes.record(fn.PRODUCT, np.arange(0, 2 * size + 1, 2), pairs, np.zeros(size))
        return Operand(node, outside[::2] * outside[1::2], np.zeros(size))


def is_worth_blas(matrix: Floats) -> bool:
    sample = matrix[:: 1 + len(matrix) // 1000]
    per_row = np.count_nonzero(sample) / max(len(sample), 1)
    return bool(per_row >= max(DENSE_WIDTH, matrix.shape[1] / 4) and len(matrix) * per_row**2 >= DENSE_WORK)
