"""The quadratic energy x'Hx / 2 - b'x from which a transport is built: a part that follows theta, and a fixed one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Floats, Ints
from elgm.engine.evaluation.many import run_many
from elgm.engine.evaluation.objective import Objective, Workspace
from elgm.engine.evaluation.program import Program
from elgm.engine.linalg.solvers import Factor, Solver
from elgm.inference.problem import Problem

# A family with more weights than this is not taken apart into its terms.
MOST_TERMS = 15


class Quadratic(NamedTuple):
    hessian: sparse.csr_array
    information: Floats

    def plus(self, other: "Quadratic", times: float = 1.0) -> "Quadratic":
        return Quadratic(self.hessian + times * other.hessian, self.information + times * other.information)


@dataclass(frozen=True, eq=False)
class Family:
    """A quadratic whose entries are `mix @ weights`: those of H's lower triangle, and of b where `column` is -1."""

    size: int
    row: Ints
    column: Ints
    mix: sparse.csr_array

    @classmethod
    def of(cls, quadratic: Quadratic, n_weights: int) -> "Family":
        """The first weight is always 1."""
        lower, size = sparse.tril(quadratic.hessian, format="coo"), len(quadratic.information)
        values = np.append(lower.data, quadratic.information)
        mix = sparse.csr_array(
            (values, np.zeros(len(values), int), np.arange(len(values) + 1)), (len(values), n_weights)
        )
        return cls(size, np.append(lower.row, np.arange(size)), np.append(lower.col, np.full(size, -1)), mix)

    @classmethod
    def total(cls, families: Sequence["Family"], size: int, n_weights: int) -> "Family":
        rows, columns = (
            [np.zeros(0, dtype=np.int64)] + [getattr(f, name) for f in families] for name in ("row", "column")
        )
        mix = sparse.vstack([sparse.csr_array((0, n_weights)), *(family.mix for family in families)], format="csr")
        return cls(size, np.concatenate(rows), np.concatenate(columns), mix)

    @cached_property
    def outputs(self) -> Ints:
        """The weights that it reads."""
        return np.unique(self.mix.indices).astype(np.int64)

    @cached_property
    def pattern(self) -> sparse.csr_array:
        return self._with(np.ones(len(self.row))).hessian

    def at(self, weights: Floats) -> Quadratic:
        return self._with(self.mix @ weights)

    def terms(self) -> Iterator[Quadratic]:
        """What each of the `outputs` multiplies."""
        return (self.at(np.eye(1, self.mix.shape[1], output)[0]) for output in self.outputs)

    def _with(self, values: Floats) -> Quadratic:
        linear, kept = self.column < 0, (self.column >= 0) & (values != 0)
        mirrored = kept & (self.row != self.column)
        places = np.append(self.row[kept], self.column[mirrored]), np.append(self.column[kept], self.row[mirrored])
        hessian = sparse.csr_array((np.append(values[kept], values[mirrored]), places), shape=(self.size, self.size))
        return Quadratic(hessian, np.zeros(self.size) + np.bincount(self.row[linear], values[linear], self.size))


class BlockPrior(NamedTuple):
    family: Family
    elements: Ints  # The block's latent values, by part, replicate and level.


@dataclass(frozen=True, eq=False)
class Scales:
    """How theta shapes the energy, in the problem's coordinates."""

    problem: Problem
    weights: Program
    blocks: list[BlockPrior]
    prior_energy: Objective  # Of those blocks.
    data: Family | None  # Where the likelihood is quadratic and depends on theta.

    @property
    def n_weights(self) -> int:
        return len(self.weights.output_constant)

    @cached_property
    def prior(self) -> Family:
        return self.total([block.family for block in self.blocks])

    def total(self, families: Sequence[Family]) -> Family:
        return Family.total(families, self.problem.n_latent, self.n_weights)

    def weights_at(self, theta: Floats) -> Floats:
        return np.ascontiguousarray(run_many(self.weights, theta))

    def data_near(self, coordinates: Floats, theta: Floats, convex: bool = False) -> Quadratic:
        """The energy less the priors, with its mean gradient and Hessian over these rows."""
        hessian, slope = _mean_derivatives(self.problem.objective, coordinates, theta, convex)
        own_hessian, own_slope = _mean_derivatives(self.prior_energy, coordinates, theta, convex)
        data = hessian - own_hessian
        data = data.multiply(abs(data) > 1e-12 * abs(own_hessian))
        return Quadratic(data, data @ coordinates.mean(axis=0) - (slope - own_slope))

    def factor(self, hessian: sparse.csr_array) -> Factor | None:
        """None unless it is positive definite."""
        analysis = self._solver.analysis
        return self._solver.factorise(hessian[analysis.row, analysis.column] if analysis.size else np.zeros(0))

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self.problem.objective.analysis)


def _mean_derivatives(
    objective: Objective, coordinates: Floats, theta: Floats, convex: bool
) -> tuple[sparse.csr_array, Floats]:
    workspace, hessian, slope = Workspace(objective), np.zeros(len(objective.analysis.row)), 0 * coordinates[0]
    for row, own_theta in zip(coordinates, theta, strict=True):
        workspace.value(row, own_theta)
        slope += workspace.slope
        hessian += workspace.hessian(convex)
    return sparse.csr_array(objective.analysis.symmetric(hessian / len(coordinates))), slope / len(coordinates)
