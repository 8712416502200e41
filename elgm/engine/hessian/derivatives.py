"""Second and third derivatives of a program with one output, at one point or at one in each lane."""

from collections.abc import Iterator

import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.blocks.base import LinearMap, Term
from elgm.engine.evaluation.callbacks import Placed
from elgm.engine.evaluation.program import Program, new_state
from elgm.engine.evaluation.sweeps import add_bends, seed, sweep_down, sweep_tangents, sweep_up
from elgm.engine.functions import PRODUCT
from elgm.engine.hessian.assembly import assemble, assemble_backward
from elgm.engine.hessian.plan import Plan
from elgm.engine.hessian.products import ONES
from elgm.engine.hessian.stages import Removal
from elgm.engine.lanes import zeros


class Derivatives:
    """One thread's memory. Its methods answer for the point to which both sweeps have last taken `state`.

    Arrays have a row for each variable or entry, and with lanes a column for each point.
    """

    def __init__(self, program: Program, plan: Plan, width: int = 1) -> None:
        self._program, self._plan, self._width = program, plan, width
        self._work, self._seeds = zeros(plan.places.computed.stop, width), zeros(plan.places.computed.stop, width)
        self._column = zeros(len(plan.assembly.pointer) - 1, width)
        self.state = new_state(program, width, order=3)._replace(partial=self._work[plan.places.partials])
        self.swept = self.state.sharing(zeros(len(program.power), width), zeros(len(program.power), width))
        self._blocks = self.state.blocks
        self._removals: list[Removal] = []
        self._products = [slice(start, stop) for code, start, stop in program.steps.tolist() if code == PRODUCT]
        self._fill_constants()

    def _fill_constants(self) -> None:
        program = self._program
        self._work[:ONES], self.state.partial.T[:] = 1.0, program.scale
        for nodes in self._products:
            scale = program.scale[program.pointer[nodes.start] : program.pointer[nodes.stop]]
            self.state.second[nodes].T[:] = scale[::2] * scale[1::2]
        for number, place in self._plan.places.blocks.items():
            if isinstance(block := self._blocks[number].block, LinearMap):
                self._work[place] = block.matrix.ravel()

    def curve(self) -> None:
        """Compute the local second and third derivatives, which all that follows needs."""
        sweep_up(self._program, self.state, self._program.first_moving, 3)

    def hessian(self, convex: bool = False) -> tuple[Floats, Floats | None]:
        """The lower triangle of a sparse matrix S, and any rows V, where the Hessian is S - V'V."""
        plan, work, state = self._plan, self._work, self.state
        curvature = np.multiply(state.adjoint, state.second, out=work[plan.places.curvatures])
        if convex:
            np.maximum(curvature, 0.0, out=curvature)
            for nodes in self._products:
                curvature[nodes] = 0.0
        for term, placed, gradient, entries in self._terms():
            work[gradient] = term.gradient
            work[entries] = term.hessian(state.adjoint[placed.outputs.start], convex)
        work[plan.places.computed], self._column[:] = 0.0, 0.0
        values, self._removals = zeros(len(plan.assembly.row), self._width), []
        assemble(plan.assembly, work, self._column, values)
        if len(plan.direct_slots):
            values += np.bincount(plan.direct_places, work[plan.direct_slots], len(values))
        for stage in plan.stages:
            block = self._blocks[stage.origin.block].block
            assert isinstance(block, LinearMap)
            self._removals.append(stage.remove(values, work[stage.origin.slot], block, state.adjoint))
            values = self._removals[-1].values
        low_rank = [removal.low_rank for removal in self._removals if removal.low_rank is not None]
        return values, np.vstack(low_rank) if len(low_rank) > 1 else next(iter(low_rank), None)

    def start_from_hessian(self, seeds: Floats, low_rank_seeds: Floats | None) -> None:
        """Begin the gradient of `seeds . S + low_rank_seeds . V`, straight after `hessian`."""
        plan, end = self._plan, 0 if low_rank_seeds is None else len(low_rank_seeds)
        self.start()
        self._seeds[:] = 0.0
        for stage, removal in zip(plan.stages[::-1], self._removals[::-1], strict=True):
            start = end - (0 if removal.low_rank is None else len(removal.low_rank))
            seeds, in_jacobian = removal.backward(
                seeds, seeds[:0] if low_rank_seeds is None else low_rank_seeds[start:end]
            )
            np.add.at(self._seeds, stage.origin.slot, in_jacobian)
            end = start
        self._seeds[plan.direct_slots] = seeds[plan.direct_places]
        assemble_backward(plan.assembly, self._work, seeds, self._column, self._seeds)
        np.multiply(self._seeds[plan.places.curvatures], self.state.second, out=self.swept.value)
        for term, placed, _, entries in self._terms():
            self.swept.value[placed.outputs] = self._seeds[entries] @ term.hessian(1.0, False)
        self._bend()

    def start(self) -> None:
        """Begin a gradient, of nothing yet."""
        self.swept.adjoint[:] = 0.0
        self.forget()

    def forget(self) -> None:
        for placed in self._blocks:
            placed.block.forget()

    def add_slope(self, direction: Floats, only_parameters: bool = False) -> None:
        """Add the objective's slope along a direction in the variables."""
        self._seeds[: self._plan.places.computed.start] = 0.0
        self.swept.value[:] = 0.0
        self.swept.value[: len(direction)] = direction
        self._bend(len(direction) * only_parameters)

    def add_objective(self) -> None:
        so_far = self.swept.adjoint.copy()
        seed(self._program, self.swept, zeros(1, self._width) + 1.0)
        self.swept.adjoint[:] += so_far

    def gradient(self, size: int, whole: bool) -> Floats:
        """That of all that was added, in the first inputs. Unless `whole`, more may be added afterwards."""
        so_far = None if whole else self.swept.adjoint.copy()
        sweep_down(self._program, self.swept, whole)
        gradient = self.swept.adjoint[:size].copy()
        if so_far is not None:
            self.swept.adjoint[:] = so_far
        return gradient

    def _bend(self, n_unwanted: int = 0) -> None:
        """The gradient in the first few inputs may be left incomplete."""
        program, places, state, swept, seeds = self._program, self._plan.places, self.state, self.swept, self._seeds
        sweep_tangents(program, swept)
        add_bends(program, state, swept, seeds[places.partials], seeds[places.curvatures])
        for block, inputs, outputs in self._blocks:
            if isinstance(block, LinearMap) and swept.value[inputs].any():
                block.bend(state.adjoint[outputs], swept.value[inputs])
        for term, (_, inputs, outputs), gradient, entries in self._terms():
            if inputs.max() >= n_unwanted:
                adjoint = state.adjoint[outputs.start]
                direction = adjoint * swept.value[inputs] + seeds[gradient]
                np.add.at(swept.adjoint, inputs, term.third_order(direction, adjoint * seeds[entries]))

    def _terms(self) -> Iterator[tuple[Term, Placed, slice, slice]]:
        """Each, with the places of its gradient and its Hessian."""
        for number, place in self._plan.places.blocks.items():
            placed = self._blocks[number]
            if isinstance(placed.block, Term):
                middle = place.start + len(placed.inputs)
                yield placed.block, placed, slice(place.start, middle), slice(middle, place.stop)
