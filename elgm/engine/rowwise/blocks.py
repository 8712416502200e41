"""Blocks that run one formula over the rows of a table: for every row's value, or for their sum."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from elgm.engine.arrays import Floats, Ints
from elgm.engine.blocks.base import Block, Term
from elgm.engine.rowwise.formula import GIVEN, PARAMETER, Formula, Machine
from elgm.engine.rowwise.parts import Part, Piece, piece


@dataclass(frozen=True, eq=False)
class Table:
    """A formula in linear predictors, which are its first given columns, and in parameters, its first inputs."""

    formula: Formula
    root: int
    n_parameters: int
    predictors: list[list[Part]]
    moving: list[int]  # The predictors that depend on a variable.
    batches: list[slice]
    data: list[Floats]  # For each batch.

    @cached_property
    def columns(self) -> list[int]:
        return [self.formula.leaf(GIVEN, k) for k in range(len(self.predictors))]

    def given(self, number: int) -> int:
        """A further given column."""
        return self.formula.leaf(GIVEN, len(self.predictors) + number)

    def differentiate(self, root: int) -> Machine:
        """Its columns are the slopes in the predictors. Its sums are those in the parameters, and then the root."""
        parameters = [self.formula.leaf(PARAMETER, k) for k in range(self.n_parameters)]
        slopes = self.formula.gradient(root, self.columns + parameters)
        return self.formula.compile(slopes[: len(self.columns)], [*slopes[len(self.columns) :], root])

    def predict(self, batch: int, inputs: Floats, out: Floats) -> None:
        for parts, column in zip(self.predictors, out, strict=False):
            for part in parts:
                part.times(batch, inputs, column)

    def each_batch(self, inputs: Floats, n_more: int = 0) -> Iterator[tuple[int, Floats]]:
        """Its number, and the given columns: the predictors, and then some more that start at zero."""
        for batch, rows in enumerate(self.batches):
            given = np.zeros((len(self.predictors) + n_more, rows.stop - rows.start))
            self.predict(batch, inputs, given)
            yield batch, given

    def gradient(self, machine: Machine, inputs: Floats, batches: Iterator[tuple[int, Floats]]) -> tuple[float, Floats]:
        """The sum and its gradient, for a machine from `differentiate`."""
        registers, sums, gradient = machine.registers(inputs), np.zeros(machine.n_sums), np.zeros(len(inputs))
        for batch, given in batches:
            for parts, slope in zip(
                self.predictors, machine.run(registers, self.data[batch], given, sums), strict=True
            ):
                for part in parts:
                    part.transposed_times(batch, slope, gradient)
        gradient[: self.n_parameters] = sums[:-1]
        return float(sums[-1]), gradient


class RowValues(Block):
    """Every row's value, with first derivatives."""

    def __init__(self, table: Table) -> None:
        self._table, self.n_outputs = table, table.batches[-1].stop
        self._values = table.formula.compile([table.root], [])
        self._slopes = table.differentiate(table.formula.multiply(table.given(0), table.root))

    def forward(self, inputs: Floats) -> Floats:
        table, values, self._inputs = self._table, np.empty(self.n_outputs), inputs
        registers = self._values.registers(inputs)
        for batch, given in table.each_batch(inputs):
            values[table.batches[batch]] = self._values.run(registers, table.data[batch], given, np.zeros(0))[0]
        return values

    def backward(self, seeds: Floats, whole: bool) -> Floats:
        def seeded() -> Iterator[tuple[int, Floats]]:
            for batch, given in self._table.each_batch(self._inputs, 1):
                given[-1] = seeds[self._table.batches[batch]]
                yield batch, given

        return self._table.gradient(self._slopes, self._inputs, seeded())[1]


class _Curvature:
    """What a sum needs for its Hessian. Threads share it, and a program that needs no Hessian never makes it."""

    def __init__(self, table: Table, nodes: Ints) -> None:
        formula, columns = table.formula, table.columns
        slopes = formula.gradient(table.root, columns)
        rows = {a: formula.gradient(slopes[a], columns) for a in table.moving}
        links = [(a, b) for a in table.moving for b in table.moving if b <= a and rows[a][b] != formula.zero]
        self.n_links = len(links)
        self.exact = formula.compile([rows[a][b] for a, b in links], [])
        self.convex = {
            s: formula.compile(formula.convex_hessian(table.root, formula.number(s), columns, links), [])
            for s in (-1.0, 1.0)
        }
        total = formula.zero
        for k, term in enumerate([*slopes, *(rows[a][b] for a, b in links)]):
            total = formula.add(total, formula.multiply(table.given(k), term))
        self.third = table.differentiate(total)
        self._lay_out(table.predictors, links, nodes)

    def _lay_out(self, predictors: list[list[Part]], links: Sequence[tuple[int, int]], nodes: Ints) -> None:
        self.pieces: list[tuple[int, Piece, slice]] = []
        end = 0
        for link, (a, b) in enumerate(links):
            for k, first in enumerate(predictors[a]):
                for second in predictors[b][: k + 1 if a == b else None]:
                    own = piece(first, second)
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
        self.cost = table.batches[-1].stop * (2 + width + width**2 // 100)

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
        value, self.gradient = self._table.gradient(self._slopes, inputs, self._table.each_batch(inputs))
        return value

    def hessian(self, adjoint: float, convex: bool) -> Floats:
        if convex:
            return abs(adjoint) * self._entries(self._curvature.convex[1.0 if adjoint > 0 else -1.0])
        if self._hessian is None:
            self._hessian = self._entries(self._curvature.exact)
        return adjoint * self._hessian

    def third_order(self, direction: Floats, seeds: Floats) -> Floats:
        table, curvature, size = self._table, self._curvature, len(self._table.predictors)
        seeds = seeds.copy()
        seeds[curvature.twice] *= 2
        pieces, has_direction = curvature.pieces if seeds.any() else [], direction.any()

        def seeded() -> Iterator[tuple[int, Floats]]:
            for batch, given in table.each_batch(self._inputs, size + curvature.n_links):
                if has_direction:
                    table.predict(batch, direction, given[size:])
                for link, own, place in pieces:
                    own.pull(batch, seeds[place], given[2 * size + link])
                yield batch, given

        return table.gradient(curvature.third, self._inputs, seeded())[1]

    def _entries(self, machine: Machine) -> Floats:
        table, curvature = self._table, self._curvature
        registers, entries = machine.registers(self._inputs), np.zeros(len(curvature.pairs[0]))
        for batch, given in table.each_batch(self._inputs):
            links = machine.run(registers, table.data[batch], given, np.zeros(0))
            for link, own, place in curvature.pieces:
                own.add(batch, links[link], entries[place])
        entries[curvature.twice] *= 2
        return entries
