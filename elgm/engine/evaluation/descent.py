"""Minimisation with gradients alone, guided by the factor of a nearby Hessian, at one point or at one in each lane."""

import math

import numpy as np

from elgm.engine.arrays import Bools, Floats
from elgm.engine.evaluation.program import Program, State
from elgm.engine.evaluation.sweeps import both_sweeps
from elgm.engine.jit import lean_kernel
from elgm.engine.lanes import cells, numbers
from elgm.engine.linalg.symbolic import Pattern
from elgm.engine.linalg.triangular import solve_lower, solve_transposed
from elgm.engine.linalg.vectors import add_multiple, assign, dot

_MOST_STEPS, _MOST_TRIALS = 30, 60
# A new Hessian and its factor cost about ten steps, and a few more are needed after it.
_STEPS_WORTH_A_FACTOR = 14

# One search's vectors, which are in the factor's order. Each step's move and change of gradient follow them.
_X, _GRADIENT, _ORIGIN, _OLD_GRADIENT, _DIRECTION, _WORK, _HISTORY = range(7)
# Its numbers. Each step's curvature, weight and length follow them.
_STEP, _TRIALS, _STRIDE, _VALUE, _SLOPE, _NOISE, _RECORDS = range(7)


def descend(program: Program, state: State, pattern: Pattern, factors: Floats, going: Bools, tolerance: float) -> None:
    """L-BFGS from the state's points, until the Newton step is shorter than `tolerance` or progress is slow.

    `factors` has a row for each lane that is `going`. The state is left at the last points accepted. Their values
    are at the start of its scratch array, before and after.
    """
    vectors = np.empty((len(going), _HISTORY + 2 * _MOST_STEPS, len(pattern.order)))
    status = np.zeros((len(going), _RECORDS + 3 * _MOST_STEPS))
    terms = abs(program.output_weight) @ abs(state.value[program.output_node])
    status[:, _NOISE], status[:, _STEP] = 1e-14 * (abs(program.output_constant[0]) + terms), -1
    _descend(program, state, pattern, factors, going.copy(), tolerance, vectors, status)


@lean_kernel
def _descend(
    program: Program,
    state: State,
    pattern: Pattern,
    factors: Floats,
    going: Bools,
    tolerance: float,
    vectors: Floats,
    status: Floats,
) -> None:
    value, adjoint, width = numbers(cells(state.value)), numbers(cells(state.adjoint)), len(going)
    order, moved = pattern.order, True
    while moved:
        moved = False
        for lane in range(width):
            if going[lane]:
                own, trial = vectors[lane], numbers(cells(state.scratch))[lane]
                for i in range(len(order)):
                    own[_X, i], own[_GRADIENT, i] = value[order[i] * width + lane], adjoint[order[i] * width + lane]
                going[lane] = _advance(pattern, factors[lane], own, status[lane], trial, tolerance)
                moved |= going[lane]
                for i in range(len(order)):
                    value[order[i] * width + lane] = own[_X, i]
        if moved:
            both_sweeps(program, state, program.first_moving, False)


@lean_kernel
def _advance(pattern: Pattern, factor: Floats, vectors: Floats, status: Floats, trial: float, tolerance: float) -> bool:
    """Judge the point just tried, and say whether another has been put in its place."""
    x, gradient, step = vectors[_X], vectors[_GRADIENT], int(status[_STEP])
    stride, slope = status[_STRIDE], status[_SLOPE]
    if status[_TRIALS] >= _MOST_TRIALS:
        return False
    enough = status[_VALUE] - 1e-4 * stride * slope + status[_NOISE]
    if step < 0 or (-math.inf < trial <= enough and math.isfinite(dot(gradient, gradient))):
        if step >= 0 and not _learn(vectors, status, step):
            return False
        if not _choose_direction(pattern, factor, vectors, status, step + 1, tolerance):
            return False
        assign(vectors[_ORIGIN], x)
        assign(vectors[_OLD_GRADIENT], gradient)
        status[_STEP], status[_TRIALS], status[_STRIDE], status[_VALUE] = step + 1, 0, 1.0, trial
    else:
        best = 0.5 * stride * slope / (trial - status[_VALUE] + stride * slope)
        status[_STRIDE] *= min(max(best, 0.1), 0.5) if math.isfinite(best) else 0.1
        status[_TRIALS] += 1
        assign(x, vectors[_ORIGIN])
    if status[_TRIALS] < _MOST_TRIALS:
        add_multiple(x, -status[_STRIDE], vectors[_DIRECTION])
    return True


@lean_kernel
def _learn(vectors: Floats, status: Floats, step: int) -> bool:
    move, change = vectors[_HISTORY + 2 * step], vectors[_HISTORY + 2 * step + 1]
    for i in range(len(move)):
        move[i], change[i] = vectors[_X, i] - vectors[_ORIGIN, i], vectors[_GRADIENT, i] - vectors[_OLD_GRADIENT, i]
    status[_RECORDS + step] = dot(move, change)
    return bool(status[_RECORDS + step] > 0.0) and step + 1 < _MOST_STEPS


@lean_kernel
def _choose_direction(
    pattern: Pattern, factor: Floats, vectors: Floats, status: Floats, step: int, tolerance: float
) -> bool:
    """Returns whether the step is worth taking."""
    direction, history, curvatures = vectors[_DIRECTION], vectors[_HISTORY:], status[_RECORDS:]
    weights, lengths = curvatures[_MOST_STEPS:], curvatures[2 * _MOST_STEPS :]
    assign(direction, vectors[_GRADIENT])
    for k in range(step - 1, -1, -1):
        weights[k] = dot(history[2 * k], direction) / curvatures[k]
        add_multiple(direction, -weights[k], history[2 * k + 1])
    solve_lower(pattern, factor, direction, vectors[_WORK])
    solve_transposed(pattern, factor, direction, vectors[_WORK])
    for k in range(step):
        add_multiple(direction, weights[k] - dot(history[2 * k + 1], direction) / curvatures[k], history[2 * k])
    status[_SLOPE] = dot(vectors[_GRADIENT], direction)
    lengths[step] = length = math.sqrt(status[_SLOPE])
    gain = math.log(lengths[step - 4] / length) / 4 if step >= 4 else math.inf
    return length > tolerance and not gain * _STEPS_WORTH_A_FACTOR < math.log(length / tolerance)
