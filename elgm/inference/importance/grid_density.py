"""A density that is constant on the cells of a grid, with terms in single coordinates and in pairs of them.

While the pairs form a graph of treewidth two, variable elimination gives its constant and its conditional
distributions exactly. So it is sampled by inversion, which keeps the evenness of quasi-random points.
"""

from dataclasses import dataclass

import numpy as np

from elgm.engine.arrays import Floats

Pair = tuple[int, int]


def elimination_order(size: int, pairs: list[Pair]) -> list[int] | None:
    """An order in which no coordinate has more than two neighbours left when it is summed out, if there is one."""
    neighbours: dict[int, set[int]] = {j: set() for j in range(size)}
    for j, k in pairs:
        neighbours[j].add(k)
        neighbours[k].add(j)
    order = []
    while neighbours:
        j = min(neighbours, key=lambda node: len(neighbours[node]))
        left = neighbours.pop(j)
        if len(left) > 2:
            return None
        for k in left:
            neighbours[k] = (neighbours[k] | left) - {j, k}
        order.append(j)
    return order


@dataclass(frozen=True, eq=False)
class _Conditional:
    coordinate: int
    parents: tuple[int, ...]
    terms: list[tuple[tuple[int, ...], Floats]]  # Log tables whose last axis is the coordinate, by their other axes.


class GridDensity:
    """`edges[j]` bounds the cells of coordinate j. `single[j]` and `paired[j, k]` add up to the log density."""

    def __init__(self, edges: Floats, single: Floats, paired: dict[Pair, Floats]) -> None:
        self.edges, self.single, self.paired = edges, single, paired
        order = elimination_order(len(edges), list(paired))
        assert order is not None
        tables: list[tuple[tuple[int, ...], Floats]] = [*paired.items()]
        tables += [((j,), row) for j, row in enumerate(single + np.log(np.diff(edges)))]
        self._conditionals = []
        for j in order:
            own = [
                (tuple(k for k in at if k != j), np.moveaxis(table, at.index(j), -1)) for at, table in tables if j in at
            ]
            parents = tuple(sorted({k for others, _ in own for k in others}))
            self._conditionals.append(_Conditional(j, parents, own))
            tables = [(at, table) for at, table in tables if j not in at] + [(parents, _sum_out(parents, own))]
        self._log_constant = float(sum(table for _, table in tables))

    def sample(self, uniform: Floats) -> Floats:
        """The points for rows of numbers between 0 and 1."""
        points, cell, rows = np.empty_like(uniform), np.empty(uniform.shape, dtype=np.int64), np.arange(len(uniform))
        for step in reversed(self._conditionals):
            j = step.coordinate
            # Many points share their parents' cells, and so their conditional distribution.
            code = sum((cell[:, k] * self.edges.shape[1] ** n for n, k in enumerate(step.parents)), 0 * rows)
            _, first, own = np.unique(code, return_index=True, return_inverse=True)
            log_mass = np.atleast_2d(sum(table[tuple(cell[first, k] for k in at)] for at, table in step.terms))
            mass = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
            mass /= mass.sum(axis=1, keepdims=True)
            below, target = mass.cumsum(), own + uniform[:, j]
            found = np.searchsorted(below, target, side="right") - own * mass.shape[1]
            found = cell[:, j] = np.clip(found, 0, mass.shape[1] - 1)
            inside = 1 - (below[own * mass.shape[1] + found] - target) / np.maximum(mass[own, found], 1e-300)
            inside = np.clip(inside, 1e-9, 1 - 1e-9)
            points[:, j] = self.edges[j, found] + inside * np.diff(self.edges[j])[found]
        return points

    def log_density(self, points: Floats) -> Floats:
        """For points inside the grid."""
        cell = [np.searchsorted(edges[1:-1], column) for edges, column in zip(self.edges, points.T, strict=True)]
        total = sum(row[cell[j]] for j, row in enumerate(self.single)) - self._log_constant
        return np.asarray(total + sum(table[cell[j], cell[k]] for (j, k), table in self.paired.items()))


def _sum_out(parents: tuple[int, ...], terms: list[tuple[tuple[int, ...], Floats]]) -> Floats:
    """The log of the sum over the last axis of the terms' product. Each term has at most one other axis."""
    by_parent = [sum(table for others, table in terms if others == (k,)) for k in parents]
    common = sum(table for others, table in terms if not others)
    first = np.asarray(common + by_parent[0] if parents else common)
    top = first.max(axis=-1, keepdims=True)
    if len(parents) < 2:
        return np.log(np.exp(first - top).sum(axis=-1)) + top[..., 0]
    second = np.asarray(by_parent[1])
    other_top = second.max(axis=-1, keepdims=True)
    return np.log(np.exp(first - top) @ np.exp(second - other_top).T + 1e-300) + top + other_top.T
