"""A chain's working space, and the leapfrog step with unit mass.

A phase is an array whose rows are the position, the momentum, the gradient, the point, and one that starts with the
potential. Chains in lanes take each step together, wherever each is in its trajectory. So a chain keeps in its notes
all that it needs to go on, and stops whenever it wants a gradient.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elgm.engine.arrays import Floats
from elgm.engine.jit import lean_kernel
from elgm.engine.linalg.vectors import add_multiple, assign, dot

POSITION, MOMENTUM, GRADIENT, POINT, POTENTIAL, N_ROWS = range(6)
# The phases of the space, after the two ends of the trajectory. A stack of spans comes last.
CURRENT, PROPOSAL, CHOICE, PICK, WHOLE, SPANS = range(2, 8)
# Notes on the trajectory that is being made. Its log weights must span no more than RANGE, or it has FAILED.
STEP, RANGE, START, LOWEST, HIGHEST, ACCEPTED, TAKEN, DOUBLINGS, FAILED = range(9)
# The phase that moves next, and whether forwards (1) or backwards (-1). Each kind of trajectory has notes of its own.
MOVING, DIRECTION, FIRST_OWN_NOTE = range(9, 12)
N_NOTES = FIRST_OWN_NOTE + 5


class Pace(NamedTuple):
    duration: float  # If positive, trajectories glide for about this long and are not tested for U-turns.
    persistence: float  # The share of its momentum that a glide hands on to the next.
    least_depth: int  # Spans of fewer doublings than this are not tested for U-turns.
    max_depth: int
    target_accept: float  # If positive, the step size follows it by stochastic approximation.
    done: int  # The iterations for which it has already done so.


class Work(NamedTuple):
    pace: Pace
    random: NDArray[np.uint64]
    space: Floats
    notes: Floats


@lean_kernel
def uniform(state: NDArray[np.uint64]) -> float:
    """SplitMix64 (Steele, Lea and Flood 2014)."""
    bits = state[0] = state[0] + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) / 9007199254740992.0


@lean_kernel
def copy(space: Floats, target: int, source: int) -> None:
    for row in range(POTENTIAL):
        assign(space[target, row], space[source, row])
    space[target, POTENTIAL, 0] = space[source, POTENTIAL, 0]


@lean_kernel
def energy(phase: Floats) -> float:
    return phase[POTENTIAL, 0] + 0.5 * dot(phase[MOMENTUM], phase[MOMENTUM])


@lean_kernel
def begin_step(phase: Floats, notes: Floats) -> None:
    """Kick by tan(h / 2) and drift by sin h, in place of h / 2 and h.

    A standard normal then turns exactly through the angle h. So only the posterior's departure from one costs energy,
    and its many well-behaved coordinates do not shorten the step.
    """
    step = notes[STEP] * notes[DIRECTION]
    add_multiple(phase[MOMENTUM], -np.tan(0.5 * step), phase[GRADIENT])
    add_multiple(phase[POSITION], np.sin(step), phase[MOMENTUM])


@lean_kernel
def end_step(phase: Floats, notes: Floats) -> float:
    """Once the phase has its potential and gradient. Returns its weight beside the start's."""
    add_multiple(phase[MOMENTUM], -np.tan(0.5 * notes[STEP] * notes[DIRECTION]), phase[GRADIENT])
    log_weight = notes[START] - energy(phase) if phase[POTENTIAL, 0] < np.inf else -np.inf
    notes[LOWEST], notes[HIGHEST] = min(notes[LOWEST], log_weight), max(notes[HIGHEST], log_weight)
    notes[FAILED], weight = notes[HIGHEST] - notes[LOWEST] > notes[RANGE], np.exp(log_weight)
    notes[TAKEN] += 1
    notes[ACCEPTED] += min(weight, 1.0)
    return weight
