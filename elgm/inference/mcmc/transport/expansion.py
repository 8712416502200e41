"""An energy's quadratic expansion at zero, as a step in a program of theta."""

from typing import Self

import numpy as np

from elgm.engine.arrays import Floats, Ints
from elgm.engine.blocks.base import Block
from elgm.engine.evaluation.objective import Objective, Workspace


class Expansion(Block):
    """From theta to the lower triangle of H and then b, where the energy is about x'Hx / 2 - b'x."""

    _workspace: Workspace  # Only a fresh copy has one.

    def __init__(self, objective: Objective) -> None:
        self._objective, self._size = objective, objective.n_variables
        self.n_outputs = len(objective.analysis.row) + self._size

    @property
    def places(self) -> tuple[Ints, Ints]:
        """The row and the column of each output. Those of b have a column of -1."""
        analysis = self._objective.analysis
        return np.append(analysis.row, np.arange(self._size)), np.append(analysis.column, np.full(self._size, -1))

    def fresh(self) -> Self:
        own = super().fresh()
        own._workspace = Workspace(self._objective)
        return own

    def forward(self, inputs: Floats) -> Floats:
        self._workspace.value(np.zeros(self._size), inputs)
        information = -self._workspace.slope
        return np.append(self._workspace.hessian(), information)

    def backward(self, seeds: Floats, whole: bool) -> Floats:
        workspace, inverse = self._workspace, seeds[: -self._size].copy()
        # The slope of log det H / 2 is that of H times an inverse, with half its diagonal, and any seeds will do.
        inverse[self._objective.analysis.diagonal] *= 2.0
        own = workspace.gradient[self._size :]
        workspace.hessian()
        workspace.half_log_determinant_slope(inverse)
        return workspace.total_gradient(-seeds[-self._size :]) - own
