"""A scalar function of variables and parameters, with its sparse Hessian in the variables."""

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Floats
from elgm.engine.evaluation.descent import descend
from elgm.engine.evaluation.hessian import assemble, assemble_backward, plan_hessian
from elgm.engine.evaluation.program import (
    Program,
    gradients_many,
    new_state,
    read_outputs,
    second_order_sweep,
    value_and_gradient,
)
from elgm.engine.functions import PRODUCT
from elgm.engine.linalg.solvers import Analysis, Factor, Solver


class Objective:
    """The part that never changes: it is shared between threads, and pickled for other processes."""

    def __init__(self, program: Program, n_variables: int, also: sparse.sparray, solver: str) -> None:
        self.program = program
        self.n_variables = n_variables
        self.plan = plan_hessian(program, n_variables, also)
        self.analysis = Analysis(self.plan.pointer, self.plan.row, solver)


class Workspace:
    """One thread's memory for an objective. `value` moves it to a point, for which the other methods answer."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.solver = Solver(objective.analysis)
        self._work = np.ones(objective.plan.size[2])
        self._work_adjoint = np.empty(objective.plan.size[2])
        self._state = new_state(objective.program, self._work[1 : objective.plan.size[0]])
        self._curvature = self._work[objective.plan.size[0] : objective.plan.size[1]]
        self._n_inputs = objective.n_variables

    def value(self, variables: Floats, parameters: Floats) -> float:
        self._n_inputs = len(variables) + len(parameters)
        self._state.value[: len(variables)] = variables
        self._state.value[len(variables) : self._n_inputs] = parameters
        return value_and_gradient(self.objective.program, self._state)

    def gradients(self, points: Floats) -> tuple[Floats, Floats]:
        """The value and the gradient at each row of all the inputs. The workspace is then at no point."""
        return gradients_many(self.objective.program, self._state, points)

    @property
    def variables(self) -> Floats:
        return self._state.value[: self.objective.n_variables].copy()

    @property
    def gradient(self) -> Floats:
        """In the variables and then the parameters."""
        return self._state.adjoint[: self._n_inputs].copy()

    @property
    def partials(self) -> Floats:
        return self._state.partial.copy()

    def read(self, outputs: Program) -> Floats:
        """The outputs of another program on the same nodes."""
        values = np.empty(len(outputs.output_constant))
        read_outputs(outputs, self._state, values)
        return values

    def descend(self, value: float, factor: Factor, tolerance: float) -> float:
        """Go downhill from the point with this value, while the factor is a useful guide. Returns the new value."""
        return descend(self.objective.program, self._state, factor.analysis.pattern, factor.values, value, tolerance)

    def hessian(self) -> Floats:
        """The lower triangle, in the pattern of `objective.analysis`."""
        np.multiply(self._state.adjoint, self._state.second, out=self._curvature)
        return assemble(self.objective.plan, self._work)

    def convex_hessian(self) -> Floats:
        """The Hessian's terms that curve upwards. Like Gauss-Newton's, it guides well where the true one cannot."""
        np.maximum(self._state.adjoint * self._state.second, 0.0, out=self._curvature)
        for code, start, stop in self.objective.program.steps:
            if code == PRODUCT:
                self._curvature[start:stop] = 0.0
        return assemble(self.objective.plan, self._work)

    def hessian_times(self, direction: Floats) -> Floats:
        """The Hessian in all the inputs, times a vector of that length."""
        return self._sweep(direction, np.zeros(len(self._state.partial)), np.zeros(len(self._state.value)))

    def half_log_determinant_gradient(self, inverse: Floats) -> Floats:
        """The gradient of log det H / 2 in all the inputs, straight after `hessian`, from H's selected inverse."""
        plan, adjoint = self.objective.plan, self._work_adjoint
        seed = inverse.copy()
        seed[self.objective.analysis.diagonal] *= 0.5
        assemble_backward(plan, self._work, seed, adjoint)
        partial, curvature = adjoint[1 : plan.size[0]], adjoint[plan.size[0] : plan.size[1]]
        return self._sweep(np.zeros(self._n_inputs), partial, curvature)

    def mean_offsets(self, outputs: Program) -> Floats:
        """Such outputs' means less their values, to second order, if the variables are normal with precision H.

        Call it straight after `half_log_determinant_gradient`, whose sweep leaves that for every node.
        """
        values = np.empty(len(outputs.output_constant))
        without_constants = outputs._replace(output_constant=np.zeros(len(values)))
        read_outputs(without_constants, self._state._replace(value=self._state.scratch), values)
        return values

    def _sweep(self, direction: Floats, partial_seed: Floats, curvature_seed: Floats) -> Floats:
        result = np.zeros(len(self._state.value))
        second_order_sweep(self.objective.program, self._state, direction, partial_seed, curvature_seed, result)
        return result[: len(direction)]
