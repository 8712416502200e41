"""The formula for one row, its derivatives as further formulas, and the machine that runs them on many rows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from elgm.engine.arrays import Floats, Ints
from elgm.engine.functions import apply_curvature, apply_function
from elgm.engine.jit import lean_kernel
from elgm.engine.rowwise.columns import Columns, predict, spread

# Leaves: a number, a parameter that all rows share, a column of data, a linear predictor, its slope along a direction,
# and a column that is given at each call.
NUMBER, PARAMETER, DATA, PREDICTOR, DIRECTION, GIVEN = range(6)
# In a masked product, zero times anything is zero.
_ADD, _MULTIPLY, _MASK, _POSITIVE, _FUNCTION, _CURVATURE, _STORE, _SPREAD, _SUM = range(6, 15)
_TILE = 256


class _Node(NamedTuple):
    kind: int
    left: int = 0  # For a leaf, which of its kind it is.
    right: int = 0  # For a function, its power.
    code: int = 0
    order: int = 0  # Of the derivative.


class Formula:
    """A graph of scalar operations, in which equal nodes are one. Nodes are known by their numbers."""

    def __init__(self) -> None:
        self._nodes: list[_Node] = []
        self._known: dict[_Node, int] = {}
        self._numbers: dict[float, int] = {}
        self._finite: set[int] = set()
        self.zero, self.one = self.number(0.0), self.number(1.0)

    def number(self, value: float) -> int:
        node = self.leaf(NUMBER, self._numbers.setdefault(value, len(self._numbers)))
        if math.isfinite(value):
            self._finite.add(node)
        return node

    def leaf(self, kind: int, which: int) -> int:
        return self._node(_Node(kind, which))

    def add(self, left: int, right: int) -> int:
        low, high = sorted((left, right))
        return high if low == self.zero else self._node(_Node(_ADD, low, high))

    def multiply(self, left: int, right: int, masked: bool = True) -> int:
        low, high = sorted((left, right))
        if low in (self.zero, self.one):
            return high if low == self.one else low
        is_plain = not masked or low in self._finite or high in self._finite
        return self._node(_Node(_MULTIPLY if is_plain else _MASK, low, high))

    def function(self, code: int, argument: int, power: int) -> int:
        return self._node(_Node(_FUNCTION, argument, power, code))

    def gradient(self, root: int, leaves: Sequence[int]) -> list[int]:
        adjoints = self._adjoints(root)
        return [adjoints.get(leaf, self.zero) for leaf in leaves]

    def convex_hessian(
        self, root: int, sign: int, leaves: Sequence[int], pairs: Sequence[tuple[int, int]]
    ) -> list[int]:
        """Entries of the Hessian of `sign * root`, from only those of its functions that curve upwards."""
        entries = [self.zero] * len(pairs)
        for number, adjoint in self._adjoints(root).items():
            if (node := self._nodes[number]).kind == _FUNCTION:
                curvature = self.multiply(self.multiply(sign, adjoint), self._node(node._replace(order=2)))
                upwards, slopes = self._node(_Node(_POSITIVE, curvature, curvature)), self.gradient(node.left, leaves)
                for k, (a, b) in enumerate(pairs):
                    entries[k] = self.add(entries[k], self.multiply(self.multiply(upwards, slopes[a]), slopes[b]))
        return entries

    def compile(self, stored: Sequence[int], slopes: Sequence[int] = (), sums: Sequence[int] = ()) -> "Machine":
        """A machine that gives some nodes in every row, takes slopes in the predictors to the inputs, and sums some."""
        needed = {*stored, *slopes, *sums}
        for number in range(max(needed, default=0), 0, -1):
            if number in needed and self._nodes[number].kind > GIVEN:
                needed |= {self._nodes[number].left, self._nodes[number].right}
        builder = _Builder(list(self._numbers))
        for number in sorted(needed):
            builder.place(number, self._nodes[number])
        return builder.finish(stored, slopes, sums)

    def _node(self, node: _Node) -> int:
        if node not in self._known:
            self._known[node] = len(self._nodes)
            self._nodes.append(node)
        return self._known[node]

    def _adjoints(self, root: int) -> dict[int, int]:
        adjoints = {root: self.one}
        for number in range(root, 0, -1):
            node = self._nodes[number]
            if number not in adjoints or node.kind <= GIVEN:
                continue
            if node.kind == _FUNCTION:
                partials = [(node.left, self._node(node._replace(order=node.order + 1)))]
            elif node.kind == _ADD:
                partials = [(node.left, self.one), (node.right, self.one)]
            else:
                partials = [(node.left, node.right), (node.right, node.left)]
            for source, partial in partials:
                adjoints[source] = self.add(adjoints.get(source, self.zero), self.multiply(adjoints[number], partial))
        return adjoints


class Machine(NamedTuple):
    """Instructions (kind, target, left, right, code) on registers that each hold a tile of rows."""

    instructions: Ints
    numbers: Floats  # For each register, what it starts with.
    parameters: Ints  # Rows (register, which parameter).
    n_stored: int
    n_sums: int

    def run(self, columns: Columns, rows: slice, inputs: Floats, given: Floats, totals: Floats) -> Floats:
        """The stored nodes in some rows. `inputs` has a second row if there is a direction.

        `totals` is added to: first the gradient in the inputs, and at its end the sums.
        """
        start = self.numbers.copy()
        start[self.parameters[:, 0]] = inputs[0, self.parameters[:, 1]]
        registers, stored = start[:, None].repeat(_TILE, axis=1), np.empty((self.n_stored, rows.stop - rows.start))
        _run(self.instructions, registers, columns, rows.start, inputs, given, stored, totals)
        return stored


class _Builder:
    def __init__(self, numbers: list[float]) -> None:
        self._numbers = numbers
        self._start: list[float] = []
        self._register: dict[int, int] = {}
        self._functions: dict[_Node, int] = {}
        self._curved: set[_Node] = set()
        self._instructions: list[tuple[int, int, int, int, int]] = []
        self._parameters: list[tuple[int, int]] = []

    def place(self, number: int, node: _Node) -> None:
        if node.kind == _FUNCTION:
            self._register[number] = self._place_function(node._replace(order=0), node.order > 1) + node.order
            return
        self._register[number] = target = len(self._start)
        self._start.append(self._numbers[node.left] if node.kind == NUMBER else 0.0)
        if node.kind == PARAMETER:
            self._parameters.append((target, node.left))
        elif DATA <= node.kind <= GIVEN:
            self._instructions.append((node.kind, target, target, target, node.left))
        elif node.kind != NUMBER:
            self._emit(node.kind, target, node)

    def finish(self, stored: Sequence[int], slopes: Sequence[int], sums: Sequence[int]) -> Machine:
        for kind, nodes, first in ((_STORE, stored, 0), (_SPREAD, slopes, 0), (_SUM, sums, -len(sums))):
            self._instructions += [
                (kind, at, at, at, first + k) for k, at in enumerate(self._register[n] for n in nodes)
            ]
        instructions = np.array(self._instructions, dtype=np.int64).reshape(-1, 5)
        parameters = np.array(self._parameters, dtype=np.int64).reshape(-1, 2)
        return Machine(instructions, np.array(self._start), parameters, len(stored), len(sums))

    def _place_function(self, node: _Node, curved: bool) -> int:
        """The first of four registers, for the value and three derivatives."""
        if node not in self._functions:
            self._functions[node] = len(self._start)
            self._start += [0.0] * 4
            self._emit(_FUNCTION, self._functions[node], node)
        if curved and node not in self._curved:
            self._curved.add(node)
            self._emit(_CURVATURE, self._functions[node], node)
        return self._functions[node]

    def _emit(self, kind: int, target: int, node: _Node) -> None:
        self._instructions.append((kind, target, self._register[node.left], self._register[node.right], node.code))


@lean_kernel
def _run(
    instructions: Ints,
    registers: Floats,
    columns: Columns,
    first: int,
    inputs: Floats,
    given: Floats,
    stored: Floats,
    totals: Floats,
) -> None:
    for start in range(0, stored.shape[1], _TILE):
        size = min(_TILE, stored.shape[1] - start)
        for k in range(len(instructions)):
            kind, target, code = instructions[k, 0], instructions[k, 1], instructions[k, 4]
            out, left, right = (
                registers[target],
                registers[instructions[k, 2]][:size],
                registers[instructions[k, 3]][:size],
            )
            if kind == _FUNCTION:
                apply_function(code, left, right, out, registers[target + 1])
            elif kind == _CURVATURE:
                apply_curvature(
                    code, left, right, out, registers[target + 1], registers[target + 2], registers[target + 3]
                )
            elif kind == _ADD:
                for i in range(size):
                    out[i] = left[i] + right[i]
            elif kind == _MULTIPLY:
                for i in range(size):
                    out[i] = left[i] * right[i]
            elif kind == _MASK:
                for i in range(size):
                    out[i] = left[i] * right[i] if (left[i] != 0.0) & (right[i] != 0.0) else 0.0
            elif kind == _POSITIVE:
                for i in range(size):
                    out[i] = 0.0 if left[i] < 0.0 else left[i]
            elif kind == _SUM:
                total = 0.0
                for i in range(size):
                    total += left[i]
                totals[code] += total
            elif kind == _SPREAD:
                spread(columns, code, left, first + start, totals)
            elif kind == PREDICTOR or kind == DIRECTION:  # noqa: SIM109
                for i in range(size):
                    out[i] = 0.0
                if kind - PREDICTOR < len(inputs):
                    predict(columns, code, inputs[kind - PREDICTOR], first + start, left)
            else:
                source = (
                    columns.values[code][first + start :]
                    if kind == DATA
                    else given[code][start:]
                    if kind == GIVEN
                    else left
                )
                out = stored[code][start:] if kind == _STORE else out
                for i in range(size):
                    out[i] = source[i]
