"""Long arrays, kept as formulas in whole columns.

A sum of such an array, and a covariance, become blocks that run the formula row by row. Anything else that is not
pointwise writes it out as scalar nodes, exactly as if it had been short.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from elgm.engine import functions as fn
from elgm.engine.arrays import Bools, Floats
from elgm.engine.tracing.rows import Rows, add_all
from elgm.engine.tracing.tape import Tape

# From this size on, an array is kept as a formula.
LONG = 8000

Column = float | Floats  # A number stands for itself in every row.


def compact(values: Column) -> Column:
    """A number, if every row has the same."""
    if isinstance(values, float) or not np.ndim(values):
        return float(values)
    if values[0] == values[-1] == values[len(values) // 2] and (not values.strides[0] or (values == values[0]).all()):
        return float(values[0])
    return values


def _times(weight: Column, factor: Column) -> Column:
    """Zero times anything is zero, so a masked row may hold any value."""
    if isinstance(weight, float) and weight in (0.0, 1.0):
        return factor if weight else 0.0
    if isinstance(factor, float):
        if factor in (0.0, 1.0):
            return weight if factor else 0.0
        if isinstance(weight, float):
            return weight * factor
    product = np.multiply(weight, factor)
    if not np.isfinite(product).all():
        product[(factor == 0) | (weight == 0)] = 0.0
    return compact(product)


@dataclass(frozen=True)
class Shared:
    """One node, in every row."""

    node: int
    moves: bool

    def expand(self, tape: Tape, length: int) -> Rows:
        return Rows.plain(np.full(length, self.node))


@dataclass(eq=False)
class Atom:
    """An array that is not a weighted sum of others."""

    moves: bool
    _rows: Rows | None = field(default=None, init=False)

    def expand(self, tape: Tape, length: int) -> Rows:
        if self._rows is None:
            self._rows = self._expand(tape)
        return self._rows

    def _expand(self, tape: Tape) -> Rows:
        raise NotImplementedError


@dataclass(eq=False)
class Design(Atom):
    """`matrix @ source`, or without a matrix the source itself. The source has no constants."""

    source: Rows
    matrix: Floats | sparse.csr_array | None

    def _expand(self, tape: Tape) -> Rows:
        return self.source if self.matrix is None else tape.mix(self.matrix, self.source)


@dataclass(eq=False)
class Applied(Atom):
    code: int
    argument: "Deferred"
    power: Column = 0.0

    @cached_property
    def softplus(self) -> "Deferred":
        return self.argument.apply(fn.SOFTPLUS)

    def _expand(self, tape: Tape) -> Rows:
        rows = self.argument.rows
        return tape.log(rows) if self.code == fn.LOG else tape.apply(self.code, rows, self.argument.full(self.power))


@dataclass(eq=False)
class Multiplied(Atom):
    left: "Deferred"
    right: "Deferred"

    def _expand(self, tape: Tape) -> Rows:
        return tape.multiply(self.left.rows, self.right.rows)


@dataclass(eq=False)
class Deferred:
    """`constant + sum(weight * atom)`, row by row."""

    tape: Tape
    length: int
    constant: Column
    terms: dict[Shared | Atom, Column] = field(default_factory=dict)

    @classmethod
    def of_design(cls, tape: Tape, source: Rows, matrix: Floats | sparse.csr_array | None = None) -> "Deferred":
        """`matrix @ source`."""
        length, constant = len(source) if matrix is None else matrix.shape[0], source.constant
        if isinstance(matrix, np.ndarray) and len(source) == 1:
            return cls.repeating(tape, source, length).scale(compact(matrix[:, 0]))
        own = 0.0 if not constant.any() else compact(constant if matrix is None else matrix @ constant)
        variable = Rows(source.pointer, source.node, source.weight, np.zeros(len(source)))
        return cls(tape, length, own, {} if source.is_constant else {Design(tape.moves(source), variable, matrix): 1.0})

    @classmethod
    def repeating(cls, tape: Tape, row: Rows, length: int) -> "Deferred":
        [node], [scale], [shift] = tape.operand(row)
        return cls(tape, length, float(shift), {Shared(int(node), tape.moves(row)): float(scale)} if scale else {})

    def __len__(self) -> int:
        return self.length

    @property
    def is_constant(self) -> bool:
        return not self.terms

    @property
    def moves(self) -> bool:
        return any(atom.moves for atom in self.terms)

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(column).all() for column in [self.constant, *self.terms.values()])

    @property
    def is_zero(self) -> Bools:
        """The rows that have no term and no constant."""
        return ~np.any([self.full(column) != 0 for column in [self.constant, *self.terms.values()]], axis=0)

    @cached_property
    def rows(self) -> Rows:
        parts = [Rows.of_constants(self.full(self.constant))]
        for atom, weight in self.terms.items():
            rows = atom.expand(self.tape, self.length)
            parts.append(rows if isinstance(weight, float) and weight == 1.0 else rows.scale(self.full(weight)))
        return add_all(parts)

    def full(self, column: Column) -> Floats:
        return np.full(self.length, column) if isinstance(column, float) else column

    def bounds(self) -> tuple[float, float]:
        """Limits that hold at any point, which are infinite unless every term is an exp or an expit."""
        low = high = self.constant
        for atom, weight in self.terms.items():
            if not (isinstance(atom, Applied) and atom.code in (fn.EXP, fn.EXPIT)):
                return -np.inf, np.inf
            reach = _times(weight, 1.0 if atom.code == fn.EXPIT else float(np.finfo(float).max ** 0.5))
            low, high = low + np.minimum(reach, 0.0), high + np.maximum(reach, 0.0)
        return float(np.min(low)), float(np.max(high))

    def scale(self, factor: Column) -> "Deferred":
        # Equal weights stay one array, which is how a linear predictor is later seen to be whole.
        keys = {atom: weight if isinstance(weight, float) else (id(weight),) for atom, weight in self.terms.items()}
        products = {key: _times(self.terms[atom], factor) for key, atom in {k: a for a, k in keys.items()}.items()}
        return self._with(_times(self.constant, factor), {atom: products[key] for atom, key in keys.items()})

    def add(self, other: "Deferred") -> "Deferred":
        terms = dict(self.terms)
        for atom, weight in other.terms.items():
            terms[atom] = _plus(terms.get(atom, 0.0), weight)
        return self._with(_plus(self.constant, other.constant), terms)

    def multiply(self, other: "Deferred") -> "Deferred":
        if self.is_constant or other.is_constant:
            return other.scale(self.constant) if self.is_constant else self.scale(other.constant)
        if (left := self._one_row()) is not None and (right := other._one_row()) is not None:
            return self.repeating(self.tape, self.tape.multiply(left, right), self.length)
        return self._with(0.0, {Multiplied(self.moves or other.moves, self, other): 1.0})

    def apply(self, code: int, power: Column = 0.0) -> "Deferred":
        if isinstance(power, float) and (row := self._one_row()) is not None:
            result = self.tape.log(row) if code == fn.LOG else self.tape.apply(code, row, np.array([power]))
            return self.repeating(self.tape, result, self.length)
        if self.is_constant:
            return self._with(compact(fn.apply_to_constants(code, self.full(self.constant), self.full(power))), {})
        return self._with(0.0, {Applied(self.moves, code, self, power): 1.0})

    def log(self) -> "Deferred":
        exact = self.exact_log()
        return self.apply(fn.LOG) if exact is None else exact

    def exact_log(self) -> "Deferred | None":
        """As `Tape.log` rewrites it, where every row has the same form."""
        if len(self.terms) != 1:
            return None
        [(atom, weight)] = self.terms.items()
        if not isinstance(atom, Applied) or atom.code not in (fn.EXP, fn.EXPIT):
            return None
        scale = self._with(compact(np.log(np.abs(weight))), {})
        if np.min(weight) >= 0 and not np.any(self.constant):
            return scale.add(atom.argument if atom.code == fn.EXP else atom.argument.add(atom.softplus.scale(-1.0)))
        if atom.code == fn.EXPIT and np.all(np.abs(weight + self.constant) <= 1e-15 * self.constant):
            return scale.add(atom.softplus.scale(-1.0))
        return None

    def _with(self, constant: Column, terms: dict[Shared | Atom, Column]) -> "Deferred":
        live = {atom: weight for atom, weight in terms.items() if not (isinstance(weight, float) and weight == 0)}
        return Deferred(self.tape, self.length, constant, live)

    def _one_row(self) -> Rows | None:
        """If all rows are the same."""
        shared = [(atom.node, w) for atom, w in self.terms.items() if isinstance(atom, Shared) and isinstance(w, float)]
        if len(shared) < len(self.terms) or not isinstance(self.constant, float):
            return None
        node, weight = np.array([k for k, _ in shared], dtype=np.int64), np.array([w for _, w in shared])
        return Rows(np.array([0, len(node)]), node, weight, np.array([self.constant]))


def _plus(first: Column, second: Column) -> Column:
    if isinstance(first, float) and first == 0:
        return second
    return first if isinstance(second, float) and second == 0 else compact(first + second)


def is_shallow(tape: Tape, rows: Rows) -> bool:
    """Whether it is short, or holds no product or function of a variable: then a formula in it saves many nodes."""
    return len(rows) < LONG or not (tape.nodes.moves(rows.node) & (tape.nodes.code[rows.node] >= fn.PRODUCT)).any()
