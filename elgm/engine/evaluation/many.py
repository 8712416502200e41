"""A program at many points, several at a time."""

import numpy as np

from elgm.engine.arrays import Floats, for_kernel
from elgm.engine.evaluation.program import CHUNK, Program, State, new_state
from elgm.engine.evaluation.sweeps import both_sweeps, read_outputs, seed, sweep_down, sweep_up
from elgm.engine.jit import lean_kernel
from elgm.engine.lanes import WIDTH, cells, numbers, zeros

# A sweep of all the lanes costs about as much as this many of one point.
_WORTH_LANES = 3


def suits_lanes(program: Program, n_points: int) -> bool:
    """Blocks take one point at a time, and use the vector units by themselves."""
    return n_points >= _WORTH_LANES and not program.calls_python


def _width(program: Program, n_points: int) -> int:
    return WIDTH if suits_lanes(program, n_points) else 1


class Memory:
    """States for one thread, which programs of one size share, as a new state costs more than a sweep."""

    def __init__(self) -> None:
        self._states: dict[tuple[int, int, int, int], State] = {}

    def state(self, program: Program, width: int, order: int) -> State:
        if program.calls_python:
            return new_state(program, width, order)
        key = len(program.power), len(program.source), width, order
        if key not in self._states:
            self._states[key] = new_state(program, width, order)
        state = self._states[key]
        state.value[: program.first_moving_node] = 0.0  # A linear program reads these as they are.
        return state


def run_many(program: Program, points: Floats, memory: Memory | None = None) -> Floats:
    """The outputs at each row of inputs. Each output's values are side by side in memory."""
    width, size = _width(program, len(points)), len(program.output_constant)
    out = np.empty((size, len(points)))
    _run(program, (memory or Memory()).state(program, width, 0), for_kernel(points), zeros(size, width), out)
    return out.T


def gradients_many(program: Program, state: State, points: Floats, size: int) -> tuple[Floats, Floats]:
    """The one output at each row of inputs, and its gradient in the first `size` of them."""
    values, gradients = np.empty(len(points)), np.empty((len(points), size))
    fill_gradients(program, state, for_kernel(points), values, gradients)
    return values, gradients


def transposed_many(program: Program, seeds: Floats, size: int, memory: Memory) -> Floats:
    """For a linear program, the gradient in the first `size` inputs of the outputs times each row of seeds."""
    width = _width(program, len(seeds))
    state, own, result = memory.state(program, width, 1), zeros(seeds.shape[1], width), np.empty((len(seeds), size))
    for start in range(0, len(seeds), width):
        rows = seeds[start : start + width]
        own.reshape(-1, width)[:, : len(rows)] = rows.T
        seed(program, state, own)
        sweep_down(program, state, False)
        result[start : start + width] = state.adjoint.reshape(-1, width)[:size, : len(rows)].T
    return result


@lean_kernel
def _load(points: Floats, start: int, width: int, value: Floats) -> None:
    """Spare lanes repeat the last point."""
    for lane in range(width):
        point = points[min(start + lane, len(points) - 1)]
        for i in range(len(point)):
            value[np.uint64(i * width + lane)] = point[i]


@lean_kernel
def _run(program: Program, state: State, points: Floats, results: Floats, out: Floats) -> None:
    width, found = state.scratch.size // CHUNK, numbers(cells(results))
    for start in range(0, len(points), width):
        _load(points, start, width, numbers(cells(state.value)))
        sweep_up(program, state, 0, 0)
        read_outputs(program, state, results)
        for i in range(len(out)):
            for lane in range(min(width, len(points) - start)):
                out[i, np.uint64(start + lane)] = found[np.uint64(i * width + lane)]


@lean_kernel
def fill_gradients(program: Program, state: State, points: Floats, values: Floats, gradients: Floats) -> None:
    width, adjoint = state.scratch.size // CHUNK, numbers(cells(state.adjoint))
    for start in range(0, len(points), width):
        _load(points, start, width, numbers(cells(state.value)))
        both_sweeps(program, state, 0, gradients.shape[1] == points.shape[1])
        for lane in range(min(width, len(points) - start)):
            values[start + lane] = numbers(cells(state.scratch))[lane]
            for i in range(gradients.shape[1]):
                gradients[start + lane, i] = adjoint[np.uint64(i * width + lane)]
