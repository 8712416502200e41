"""Minimisation with gradients alone, guided by the factor of a nearby Hessian."""

import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.evaluation.program import Program, State
from elgm.engine.evaluation.sweeps import both_sweeps
from elgm.engine.jit import kernel, lean_kernel
from elgm.engine.linalg.triangular import Pattern, solve
from elgm.engine.linalg.vectors import add_multiple, assign, dot

_MOST_STEPS = 30
# A new Hessian and its factor cost about ten steps, and a few more are needed after it.
_STEPS_WORTH_A_FACTOR = 14


@lean_kernel
def _rounding_error(program: Program, state: State) -> float:
    total = abs(program.output_constant[0])
    for e in range(len(program.output_node)):
        total += abs(program.output_weight[e] * state.value[program.output_node[e]])
    return 1e-14 * total


@lean_kernel
def _move(program: Program, state: State) -> float:
    both_sweeps(program, state, program.first_moving, False)
    return float(state.scratch[0])


@kernel
def descend(program: Program, state: State, pattern: Pattern, factor: Floats, value: float, tolerance: float) -> float:
    """L-BFGS from the state's point, until the Newton step is shorter than `tolerance` or progress is slow.

    The state is left at the last point accepted, whose value is returned.
    """
    size = len(pattern.order)
    x, gradient = state.value[:size], state.adjoint[:size]
    moves, changes = np.empty((_MOST_STEPS, size)), np.empty((_MOST_STEPS, size))
    curvatures, weights, lengths = np.empty(_MOST_STEPS), np.empty(_MOST_STEPS), np.empty(_MOST_STEPS)
    origin, reduced = np.empty(size), np.empty(size)
    noise = _rounding_error(program, state)
    for step in range(_MOST_STEPS):
        assign(reduced, gradient)
        for k in range(step - 1, -1, -1):
            weights[k] = dot(moves[k], reduced) / curvatures[k]
            add_multiple(reduced, -weights[k], changes[k])
        direction = solve(pattern, factor, reduced)
        for k in range(step):
            add_multiple(direction, weights[k] - dot(changes[k], direction) / curvatures[k], moves[k])
        slope = dot(gradient, direction)
        lengths[step] = np.sqrt(slope)
        if not lengths[step] > tolerance:
            break
        if step >= 4:
            gain = np.log(lengths[step - 4] / lengths[step]) / 4
            if gain * _STEPS_WORTH_A_FACTOR < np.log(lengths[step] / tolerance):
                break

        assign(origin, x)
        assign(reduced, gradient)
        stride, trial = 1.0, np.inf
        for _ in range(60):
            assign(x, origin)
            add_multiple(x, -stride, direction)
            trial = _move(program, state)
            if -np.inf < trial <= value - 1e-4 * stride * slope + noise and np.isfinite(dot(gradient, gradient)):
                break
            best = 0.5 * stride * slope / (trial - value + stride * slope)
            stride *= min(max(best, 0.1), 0.5) if np.isfinite(best) else 0.1
        else:
            assign(x, origin)
            return _move(program, state)
        value = trial
        for i in range(size):
            moves[step, i], changes[step, i] = x[i] - origin[i], gradient[i] - reduced[i]
        curvatures[step] = dot(moves[step], changes[step])
        if not curvatures[step] > 0.0:
            break
    return value
