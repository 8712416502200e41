"""A scalar function of variables and parameters, with its sparse Hessian in the variables."""

from functools import cached_property

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Floats, as_index
from elgm.engine.blocks.base import Linearised
from elgm.engine.evaluation.callbacks import Handle
from elgm.engine.evaluation.descent import descend
from elgm.engine.evaluation.many import gradients_many, suits_lanes
from elgm.engine.evaluation.program import Program, State, new_state
from elgm.engine.evaluation.sweeps import both_sweeps, read_outputs
from elgm.engine.functions import BLOCK, LINEAR
from elgm.engine.hessian.derivatives import Derivatives
from elgm.engine.hessian.downdate import DowndatedFactor, DowndatingSolver
from elgm.engine.hessian.plan import plan_hessian
from elgm.engine.linalg.solvers import Analysis, Factor


class Objective:
    """The part that never changes: it is shared between threads, and pickled for other processes."""

    def __init__(self, program: Program, n_variables: int, also: sparse.sparray, solver: str) -> None:
        self.program = program
        self.n_variables = n_variables
        self.plan, triangle = plan_hessian(program, n_variables, also)
        self.analysis = Analysis(as_index(triangle.pointer), as_index(triangle.row), solver)

    @property
    def hessian_cost(self) -> int:
        """Roughly, in scattered multiply-adds."""
        return len(self.plan.assembly.target) + sum(placed.block.cost for placed in self.program.blocks)


class Workspace:
    """One thread's memory for an objective. `value` moves it to a point, for which the other methods answer."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.solver = DowndatingSolver(objective.analysis)
        self._derivatives = Derivatives(objective.program, objective.plan)
        self._program, self._state = objective.program, self._derivatives.state
        self._n_variables = self._n_inputs = objective.n_variables
        self._parameters: bytes | None = None  # Those for which the fixed nodes hold.
        self._is_whole = self._is_curved = False

    def value(self, variables: Floats, parameters: Floats) -> float:
        self._n_inputs = len(variables) + len(parameters)
        self._state.value[: len(variables)] = variables
        own = self._state.value[len(variables) : self._n_inputs]
        own[:], before, self._parameters = parameters, self._parameters, None
        self._is_whole = self._is_curved = False
        both_sweeps(self._program, self._state, self._program.first_moving * (own.tobytes() == before), False)
        self._parameters = own.tobytes()
        return float(self._state.scratch[0])

    def gradients(self, points: Floats, parameters: bool = True) -> tuple[Floats, Floats]:
        """The value and the gradient at each row of all the inputs. The workspace is then at no point.

        Without `parameters` the gradient is in the variables alone, which saves much where there is a determinant.
        """
        state, self._parameters = self._lanes if suits_lanes(self._program, len(points)) else self._state, None
        self._derivatives.start()
        return gradients_many(self._program, state, points, points.shape[1] if parameters else self._n_variables)

    @cached_property
    def _lanes(self) -> State:
        return new_state(self._program, lanes=True)

    @property
    def variables(self) -> Floats:
        return self._state.value[: self._n_variables].copy()

    @property
    def slope(self) -> Floats:
        """The gradient in the variables."""
        return self._state.adjoint[: self._n_variables].copy()

    @property
    def gradient(self) -> Floats:
        """In the variables and then the parameters."""
        if not self._is_whole:
            self._derivatives.start()
            both_sweeps(self._program, self._state, len(self._program.steps), True)
            self._is_whole = True
        return self._state.adjoint[: self._n_inputs].copy()

    def read(self, outputs: Program) -> Floats:
        """The outputs of another program on the same nodes."""
        values = np.empty(len(outputs.output_constant))
        read_outputs(outputs, self._state, values)
        return values

    def linearise(self, outputs: Program) -> Program:
        """The program that multiplies by such outputs' Jacobian in the variables, while the workspace stays here."""
        steps = outputs.steps[outputs.first_moving :].copy()
        steps[steps[:, 0] != BLOCK, 0] = LINEAR
        blocks = Handle([placed._replace(block=Linearised(placed.block)) for placed in self._state.blocks])
        scale, nothing = self._state.partial.copy(), np.zeros(len(outputs.output_constant))
        return outputs._replace(steps=steps, first_moving=0, scale=scale, output_constant=nothing, handle=blocks)

    def descend(self, value: float, factor: Factor, tolerance: float) -> float:
        """Go downhill from the point with this value, while the factor is a useful guide. Returns the new value."""
        if isinstance(factor, DowndatedFactor):
            tolerance *= factor.least_share**0.5
            factor = factor.sparse
        self._is_whole = self._is_curved = False
        return descend(self._program, self._state, factor.analysis.pattern, factor.values, value, tolerance)

    def hessian(self, convex: bool = False) -> Floats:
        """The lower triangle, in the pattern of `objective.analysis`. `solver` subtracts any term of low rank."""
        self._curve()
        values, self.solver.low_rank = self._derivatives.hessian(convex)
        return values

    def convex_hessian(self) -> Floats:
        """The Hessian's terms that curve upwards. Like Gauss-Newton's, it guides well where the true one cannot."""
        return self.hessian(convex=True)

    def hessian_times(self, direction: Floats, parameters: bool = False) -> Floats:
        """The gradient of the slope along a direction in the variables. It is in those, or in the parameters too."""
        self._curve()
        self._derivatives.start()
        self._derivatives.add_slope(direction)
        return self._derivatives.gradient(self._n_inputs if parameters else self._n_variables, parameters)

    def half_log_determinant_slope(self, inverse: Floats, factor: Factor | None = None) -> Floats:
        """The gradient of log det H / 2 in the variables, straight after `hessian`, from H's selected inverse."""
        seeds = inverse.copy()
        seeds[self.objective.analysis.diagonal] *= 0.5
        self._derivatives.start_from_hessian(seeds, -factor.solved() if isinstance(factor, DowndatedFactor) else None)
        return self._derivatives.gradient(self._n_variables, False)

    def mean_offsets(self, outputs: Program) -> Floats:
        """Such outputs' means less their values, to second order, if the variables are normal with precision H.

        Call it straight after `half_log_determinant_slope`, whose sweep leaves that for every node.
        """
        values = np.empty(len(outputs.output_constant))
        read_outputs(outputs._replace(output_constant=np.zeros(len(values))), self._derivatives.swept, values)
        return values

    def total_gradient(self, direction: Floats) -> Floats:
        """In the parameters, of value + log det H / 2 + slope . direction, after `half_log_determinant_slope`."""
        self._derivatives.add_slope(direction)
        self._derivatives.add_objective()
        return self._derivatives.gradient(self._n_inputs, True)[self._n_variables :]

    def _curve(self) -> None:
        if not self._is_curved:
            self._derivatives.curve()
            self._is_curved = True
