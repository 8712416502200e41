"""A scalar function of variables and parameters, with its sparse Hessian in the variables."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Floats, as_index
from elgm.engine.blocks.base import Linearised
from elgm.engine.evaluation.callbacks import Handle
from elgm.engine.evaluation.descent import descend
from elgm.engine.evaluation.many import Memory, gradients_many, run_many, suits_lanes, transposed_many
from elgm.engine.evaluation.program import Program, State
from elgm.engine.evaluation.sweeps import both_sweeps, read_outputs
from elgm.engine.functions import LINEAR
from elgm.engine.hessian.derivatives import Derivatives
from elgm.engine.hessian.downdate import DowndatedFactor, DowndatingSolver
from elgm.engine.hessian.plan import Plan, plan_hessian
from elgm.engine.lanes import WIDTH, zeros
from elgm.engine.linalg.solvers import Analysis, Factor

# In places of the work array. Below, Python takes the time, and above, the lanes outgrow the processor's caches.
_LANES_WORK = 20_000, 500_000


class Objective:
    """The part that never changes: it is shared between threads, and pickled for other processes."""

    def __init__(self, program: Program, n_variables: int, also: sparse.sparray, solver: str) -> None:
        self.program = program
        self.n_variables = n_variables
        self._also, self._solver = also, solver

    @cached_property
    def _planned(self) -> tuple[Plan, Analysis]:
        """Made when first needed, by when the tape has been freed."""
        plan, triangle = plan_hessian(self.program, self.n_variables, self._also)
        return plan, Analysis(as_index(triangle.pointer), as_index(triangle.row), self._solver)

    @property
    def plan(self) -> Plan:
        return self._planned[0]

    @property
    def analysis(self) -> Analysis:
        return self._planned[1]

    @property
    def has_low_rank_term(self) -> bool:
        """Whether the Hessian's factor is only close to the true one."""
        return any(stage.has_low_rank_term for stage in self.plan.stages)

    @property
    def suits_lanes(self) -> bool:
        """Whether the Hessians of several points are faster together."""
        return _LANES_WORK[0] < self.plan.places.computed.stop < _LANES_WORK[1] and not self.program.blocks

    @property
    def hessian_cost(self) -> int:
        """Roughly, in scattered multiply-adds."""
        return len(self.plan.assembly.target) + sum(placed.block.cost for placed in self.program.blocks)


class Workspace:
    """One thread's memory for an objective. `value` moves it to a point, for which the other methods answer.

    With a `width`, `move` takes it to several points, and every vector has a column for each.
    """

    def __init__(self, objective: Objective, width: int = 1) -> None:
        self.objective, self._width = objective, width
        self._derivatives = Derivatives(objective.program, objective.plan, width)
        self._program, self._state = objective.program, self._derivatives.state
        self._n_variables = self._n_inputs = objective.n_variables
        self._memory = Memory()
        self._parameters: bytes | None = None  # Those for which the fixed nodes hold.
        self._is_whole = self._is_curved = False

    @cached_property
    def solver(self) -> DowndatingSolver:
        return DowndatingSolver(self.objective.analysis)

    @cached_property
    def lanes(self) -> "Workspace | None":
        """A workspace for several points, if their Hessians are faster together."""
        return Workspace(self.objective, WIDTH) if self.objective.suits_lanes else None

    def value(self, variables: Floats, parameters: Floats) -> float:
        return float(self.move(variables, parameters))

    def move(self, variables: Floats, parameters: Floats) -> Floats:
        self._n_inputs = len(variables) + len(parameters)
        self._state.value[: len(variables)] = variables
        own = self._state.value[len(variables) : self._n_inputs]
        own[:], before, self._parameters = parameters, self._parameters, None
        self._is_whole = self._is_curved = False
        both_sweeps(self._program, self._state, self._program.first_moving * (own.tobytes() == before), False)
        self._parameters = own.tobytes()
        return self._state.scratch[0].copy()

    def gradients(self, points: Floats, parameters: bool = True) -> tuple[Floats, Floats]:
        """The value and the gradient at each row of all the inputs. The workspace is then at no point.

        Without `parameters` the gradient is in the variables alone, which saves much where there is a determinant.
        """
        size = points.shape[1] if parameters else self._n_variables
        return gradients_many(self._program, self.lend(len(points)), points, size)

    def lend(self, n_points: int) -> State:
        """A state for the gradients at so many points. The workspace is then at no point."""
        self._parameters = None
        self._derivatives.forget()
        return self._memory.state(self._program, WIDTH, 1) if suits_lanes(self._program, n_points) else self._state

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
            self._derivatives.forget()
            both_sweeps(self._program, self._state, len(self._program.steps), True)
            self._is_whole = True
        return self._state.adjoint[: self._n_inputs].copy()

    def run(self, outputs: Program, points: Floats) -> Floats:
        """`run_many`, with memory that is kept for the next call. The workspace stays where it is."""
        return run_many(outputs, points, self._memory)

    def transposed(self, linear: Program, seeds: Floats) -> Floats:
        """For a program from `linearise`, each row of seeds times the Jacobian."""
        return transposed_many(linear, seeds, self._n_variables, self._memory)

    def read(self, outputs: Program) -> Floats:
        """The outputs of another program on the same nodes."""
        values = zeros(len(outputs.output_constant), self._width)
        read_outputs(outputs, self._state, values)
        return values

    def linearise(self, outputs: Program) -> Program:
        """The program that multiplies by such outputs' Jacobian in the variables, while the workspace stays here."""
        steps = outputs.steps[outputs.first_moving :].copy()
        steps[steps[:, 0] > LINEAR, 0] = LINEAR
        blocks = Handle([placed._replace(block=Linearised(placed.block)) for placed in self._state.blocks])
        scale, nothing = self._state.partial.copy(), np.zeros(len(outputs.output_constant))
        return outputs._replace(steps=steps, first_moving=0, scale=scale, output_constant=nothing, handle=blocks)

    def descend(self, value: float, factor: Factor, tolerance: float) -> float:
        """Go downhill from the point with this value, while the factor is a useful guide. Returns the new value."""
        if isinstance(factor, DowndatedFactor):
            tolerance *= factor.least_share**0.5
            factor = factor.sparse
        self.descend_each(value, [factor], tolerance)
        return float(self._state.scratch[0])

    def descend_each(self, values: Floats | float, factors: Sequence[Factor | None], tolerance: float) -> None:
        """`descend`, with a factor for each lane that is to move."""
        self._is_whole = self._is_curved = False
        going = np.array([factor is not None for factor in factors])
        if len(factors) == 1 and factors[0] is not None:
            rows = factors[0].values[None]
        else:
            rows = np.empty((len(factors), self.objective.analysis.factor_size))
            for row, factor in zip(rows, factors, strict=True):
                row[:] = 0.0 if factor is None else factor.values
        self._state.scratch[0] = values
        descend(self._program, self._state, self.objective.analysis.pattern, rows, going, tolerance)

    def hessian(self, convex: bool = False) -> Floats:
        """The lower triangle, in the pattern of `objective.analysis`. `solver` subtracts any term of low rank."""
        self._curve()
        values, low_rank = self._derivatives.hessian(convex)
        if low_rank is not None:
            self.solver.low_rank = low_rank
        return values

    def hessian_map(self) -> Callable[[Floats], Floats]:
        """Multiplies by the Hessian at this point, wherever the workspace goes next."""
        matrix, low_rank = self.objective.analysis.symmetric(self.hessian()), self.solver.low_rank
        return lambda vector: matrix @ vector - (0.0 if low_rank is None else low_rank @ vector @ low_rank)

    def convex_hessian(self) -> Floats:
        """The Hessian's terms that curve upwards. Like Gauss-Newton's, it guides well where the true one cannot."""
        return self.hessian(convex=True)

    def hessian_times(self, direction: Floats, parameters: bool = False) -> Floats:
        """The gradient of the slope along a direction in the variables. It is in those, or in the parameters too."""
        self._curve()
        self._derivatives.start()
        self._derivatives.add_slope(direction)
        return self._derivatives.gradient(self._n_inputs if parameters else self._n_variables, parameters)

    def factor_error(self, factor: Factor) -> float:
        """The squared Frobenius norm of the whitened Hessian less the identity, from a few products with noise."""
        noise = np.random.default_rng(0).standard_normal((4, self._n_variables))
        products = np.array([self.hessian_times(direction) for direction in factor.correlate(noise)])
        return float(((factor.whiten(products) - noise) ** 2).sum() / len(noise))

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
        values = zeros(len(outputs.output_constant), self._width)
        read_outputs(outputs._replace(output_constant=np.zeros(len(values))), self._derivatives.swept, values)
        return values

    def total_gradient(self, direction: Floats) -> Floats:
        """In the parameters, of value + log det H / 2 + slope . direction, after `half_log_determinant_slope`."""
        self._derivatives.add_slope(direction, only_parameters=True)
        self._derivatives.add_objective()
        return self._derivatives.gradient(self._n_inputs, True)[self._n_variables :]

    def _curve(self) -> None:
        if not self._is_curved:
            self._derivatives.curve()
            self._is_curved = True
