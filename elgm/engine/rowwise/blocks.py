"""Blocks that run one formula over the rows of a table: for every row's value, or for their sum."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from elgm.engine.arrays import Floats, Ints
from elgm.engine.blocks.base import Block, Term
from elgm.engine.rowwise.columns import Columns
from elgm.engine.rowwise.formula import DIRECTION, GIVEN, PARAMETER, PREDICTOR, Formula, Machine
from elgm.engine.rowwise.parts import Part, Piece, piece

_NOTHING = np.zeros((0, 0))


@dataclass(frozen=True, eq=False)
class Table:
    """A formula in linear predictors, and in parameters, which are its first inputs."""

    formula: Formula
    root: int
    n_parameters: int
    predictors: list[list[Part]]
    moving: list[int]  # The predictors that depend on a variable.
    columns: Columns
    batches: list[slice]

    @property
    def rows(self) -> slice:
        return slice(0, self.batches[-1].stop)

    @cached_property
    def leaves(self) -> list[int]:
        return [self.formula.leaf(PREDICTOR, k) for k in range(len(self.predictors))]

    def differentiate(self, root: int) -> Machine:
        """Its sums are the slopes in the parameters, and then the root."""
        parameters = [self.formula.leaf(PARAMETER, k) for k in range(self.n_parameters)]
        slopes = self.formula.gradient(root, self.leaves + parameters)
        return self.formula.compile([], slopes[: len(self.leaves)], [*slopes[len(self.leaves) :], root])

    def values(self, machine: Machine, inputs: Floats, rows: slice) -> Floats:
        return machine.run(self.columns, rows, inputs[None], _NOTHING, np.zeros(0))

    def gradient(
        self, machine: Machine, inputs: Floats, batches: Iterable[tuple[slice, Floats]]
    ) -> tuple[float, Floats]:
        """The sum and its gradient, for a machine from `differentiate`, over some rows and their given columns."""
        totals = np.zeros(inputs.shape[1] + machine.n_sums)
        for rows, given in batches:
            machine.run(self.columns, rows, inputs, given, totals)
        totals[: self.n_parameters] = totals[inputs.shape[1] : -1]
        return float(totals[-1]), totals[: inputs.shape[1]]


class RowValues(Block):
    """Every row's value, with first derivatives."""

    def __init__(self, table: Table) -> None:
        self._table, self.n_outputs = table, table.rows.stop
        self._values = table.formula.compile([table.root])
        self._slopes = table.differentiate(table.formula.multiply(table.formula.leaf(GIVEN, 0), table.root))

    def forward(self, inputs: Floats) -> Floats:
        self._inputs = inputs
        return self._table.values(self._values, inputs, self._table.rows)[0]

    def backward(self, seeds: Floats, whole: bool) -> Floats:
        return self._table.gradient(self._slopes, self._inputs[None], [(self._table.rows, seeds[None])])[1]


class _Curvature:
    """What a sum needs for its Hessian. Threads share it, and a program that needs no Hessian never makes it."""

    def __init__(self, table: Table, nodes: Ints) -> None:
        formula, leaves = table.formula, table.leaves
        slopes = formula.gradient(table.root, leaves)
        rows = {a: formula.gradient(slopes[a], leaves) for a in table.moving}
        links = [(a, b) for a in table.moving for b in table.moving if b <= a and rows[a][b] != formula.zero]
        self.n_links = len(links)
        self.exact = formula.compile([rows[a][b] for a, b in links])
        self.convex = {
            s: formula.compile(formula.convex_hessian(table.root, formula.number(s), leaves, links))
            for s in (-1.0, 1.0)
        }
        total = formula.zero
        for kind, terms in ((DIRECTION, slopes), (GIVEN, [rows[a][b] for a, b in links])):
            for k, term in enumerate(terms):
                total = formula.add(total, formula.multiply(formula.leaf(kind, k), term))
        self.third = table.differentiate(total)
        self._lay_out(table, links, nodes)

    def _lay_out(self, table: Table, links: Sequence[tuple[int, int]], nodes: Ints) -> None:
        self.pieces: list[tuple[int, Piece, slice]] = []
        end, predictors = 0, table.predictors
        for link, (a, b) in enumerate(links):
            for k, first in enumerate(predictors[a]):
                for second in predictors[b][: k + 1 if a == b else None]:
                    own = piece(table.columns, first, second)
                    self.pieces.append((link, own, slice(end, end := end + len(own.pairs[0]))))
        row, column = (np.concatenate([nodes[:0], *(own.pairs[k] for _, own, _ in self.pieces)]) for k in range(2))
        self.pairs = row, column
        # Two inputs may be one node, whose diagonal entry then has the term and its mirror image.
        self.twice = np.flatnonzero((nodes[row] == nodes[column]) & (row != column))


class RowSum(Term):
    """The sum over the rows. `nodes` tells which inputs are the same."""

    def __init__(self, table: Table, nodes: Ints) -> None:
        self._table, self._nodes = table, nodes
        self._slopes = table.differentiate(table.root)
        self._shared: list[_Curvature] = []
        width = sum(part.width for parts in table.predictors for part in parts)
        self.cost = table.rows.stop * (2 + width + width**2 // 100)

    @property
    def _curvature(self) -> _Curvature:
        if not self._shared:
            self._shared.append(_Curvature(self._table, self._nodes))
        return self._shared[0]

    @property
    def pairs(self) -> tuple[Ints, Ints]:
        return self._curvature.pairs

    def forward(self, inputs: Floats) -> float:
        self._inputs = inputs
        self._hessian: Floats | None = None
        value, self.gradient = self._table.gradient(self._slopes, inputs[None], [(self._table.rows, _NOTHING)])
        return value

    def hessian(self, adjoint: float, convex: bool) -> Floats:
        if convex:
            return abs(adjoint) * self._entries(self._curvature.convex[1.0 if adjoint > 0 else -1.0])
        if self._hessian is None:
            self._hessian = self._entries(self._curvature.exact)
        return adjoint * self._hessian

    def third_order(self, direction: Floats, seeds: Floats) -> Floats:
        table, curvature, seeds = self._table, self._curvature, seeds.copy()
        seeds[curvature.twice] *= 2
        pieces = curvature.pieces if seeds.any() else []

        def seeded() -> Iterator[tuple[slice, Floats]]:
            for rows in table.batches:
                given = np.zeros((curvature.n_links, rows.stop - rows.start))
                for link, own, place in pieces:
                    own.pull(rows, seeds[place], given[link])
                yield rows, given

        inputs = np.array([self._inputs, direction]) if direction.any() else self._inputs[None]
        return table.gradient(curvature.third, inputs, seeded())[1]

    def _entries(self, machine: Machine) -> Floats:
        table, curvature = self._table, self._curvature
        entries = np.zeros(len(curvature.pairs[0]))
        for rows in table.batches:
            links = table.values(machine, self._inputs, rows)
            for link, own, place in curvature.pieces:
                own.add(rows, links[link], entries[place])
        entries[curvature.twice] *= 2
        return entries
