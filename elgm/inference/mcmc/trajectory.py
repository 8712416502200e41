"""The multinomial No-U-Turn sampler (Hoffman and Gelman 2014; Betancourt 2017), with unit mass.

A trajectory that does not keep its energy is made again with half the step size. For detailed balance, the draw from
such a retry is accepted only if the longer steps fail from there too, as in delayed rejection. That keeps chains from
sticking where the density is sharp, and costs nothing elsewhere.

A phase is an array whose rows are the position, the momentum, the gradient, the point, and one that starts with the
potential. A span of a trajectory is one whose rows are its first momentum, its last, and the sum of them all.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elgm.engine.arrays import Floats
from elgm.engine.jit import lean_kernel
from elgm.engine.linalg.vectors import add_multiple, assign, dot
from elgm.inference.mcmc.density import Memory, Target, evaluate, evaluate_rows, new_memory

STATISTICS = ("lp", "energy", "acceptance_rate", "n_steps", "n_whole_steps", "tree_depth", "diverging", "step_size")
LP, ENERGY, ACCEPTANCE, N_STEPS, N_WHOLE_STEPS, DEPTH, DIVERGING, STEP_SIZE = range(len(STATISTICS))
_POSITION, _MOMENTUM, _GRADIENT, _POINT, _POTENTIAL = range(5)
_FIRST, _LAST, _SUM = range(3)
# The phases of the working space: the two ends of the trajectory first, and a stack of spans last.
_CURRENT, _PROPOSAL, _CHOICE, _PICK, _WHOLE, _SPANS = range(2, 8)
# A trajectory fails when its energies span more than this. After the last halving, only a divergence ends it.
_WIDEST_RANGE, _DIVERGENCE = 4.0, 1000.0
_MOST_HALVINGS = 6
# What is known of the trajectory that is being made.
_STEP, _RANGE, _START, _LOWEST, _HIGHEST, _ACCEPTED, _TAKEN, _DOUBLINGS, _FAILED, _N_NOTES = range(10)

RandomState = NDArray[np.uint64]


class Pace(NamedTuple):
    least_depth: int  # Spans of fewer doublings are not tested for a U-turn.
    max_depth: int
    target_accept: float  # If positive, the step size follows it by stochastic approximation.
    done: int  # The iterations for which it has already done so.


class Work(NamedTuple):
    pace: Pace
    random: RandomState
    space: Floats
    notes: Floats


class Stretch(NamedTuple):
    """A row for each draw, and where the chain ended."""

    points: Floats
    records: Floats
    position: Floats
    step: float


def run_chain(
    target: Target, position: Floats, step: float, pace: Pace, length: int, seed: np.random.SeedSequence
) -> Stretch:
    rng, size = np.random.default_rng(seed), len(position)
    space, records = np.zeros((_SPANS + pace.max_depth + 1, 5, size)), np.zeros((length, len(STATISTICS)))
    energies, gradients, points = evaluate_rows(target, position[None])
    space[_CURRENT] = position, position, gradients[0], points[0], np.full(size, energies[0])
    points, random = rng.standard_normal((length, size)), rng.integers(2**64, size=1, dtype=np.uint64)
    step = _sample(target, new_memory(target), Work(pace, random, space, np.zeros(_N_NOTES)), step, points, records)
    return Stretch(points, records, space[_CURRENT, _POSITION].copy(), step)


@lean_kernel
def _uniform(state: RandomState) -> float:
    """SplitMix64 (Steele, Lea and Flood 2014)."""
    bits = state[0] = state[0] + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) / 9007199254740992.0


@lean_kernel
def _copy(target: Floats, source: Floats) -> None:
    for row in range(_POTENTIAL):
        assign(target[row], source[row])
    target[_POTENTIAL, 0] = source[_POTENTIAL, 0]


@lean_kernel
def _energy(phase: Floats) -> float:
    return phase[_POTENTIAL, 0] + 0.5 * dot(phase[_MOMENTUM], phase[_MOMENTUM])


@lean_kernel
def _join(old: Floats, new: Floats) -> bool:
    """Extend a span by the one after it. False if the whole turns back, or either does with one step of the other."""
    first, last = dot(old[_FIRST], old[_SUM]), dot(new[_LAST], new[_SUM])
    onward = (
        first + dot(old[_FIRST], new[_SUM]) > 0
        and last + dot(new[_LAST], old[_SUM]) > 0
        and first + dot(old[_FIRST], new[_FIRST]) > 0
        and last + dot(new[_LAST], old[_LAST]) > 0
        and dot(new[_FIRST], old[_SUM]) + dot(new[_FIRST], new[_FIRST]) > 0
        and dot(old[_LAST], new[_SUM]) + dot(old[_LAST], old[_LAST]) > 0
    )
    assign(old[_LAST], new[_LAST])
    add_multiple(old[_SUM], 1.0, new[_SUM])
    return onward


@lean_kernel
def _add_logs(a: float, b: float) -> float:
    return max(a, b) + np.log1p(np.exp(-abs(a - b)))


@lean_kernel
def _grow(target: Target, memory: Memory, work: Work, side: int) -> float:
    """Double the trajectory on one side, leaving one of the new phases as the pick, and their span first in the stack.

    Returns their total log weight, or minus infinity if they turn back or fail.
    """
    pace, random, space, notes = work
    end, step, log_weight, top = space[side], notes[_STEP] * (2 * side - 1), -np.inf, _SPANS
    for leaf in range(1 << int(notes[_DOUBLINGS])):
        add_multiple(end[_MOMENTUM], -0.5 * step, end[_GRADIENT])
        add_multiple(end[_POSITION], step, end[_MOMENTUM])
        end[_POTENTIAL, 0] = evaluate(target, memory, end[_POSITION], end[_GRADIENT])
        add_multiple(end[_MOMENTUM], -0.5 * step, end[_GRADIENT])
        own = notes[_START] - _energy(end) if end[_POTENTIAL, 0] < np.inf else -np.inf
        notes[_TAKEN] += 1
        notes[_LOWEST], notes[_HIGHEST] = min(notes[_LOWEST], own), max(notes[_HIGHEST], own)
        if notes[_HIGHEST] - notes[_LOWEST] > notes[_RANGE]:
            notes[_FAILED] = 1.0
            return -np.inf
        notes[_ACCEPTED] += np.exp(min(own, 0.0))
        log_weight = _add_logs(log_weight, own)
        if _uniform(random) < np.exp(own - log_weight):
            _copy(space[_PICK], end)
            assign(space[_PICK, _POINT], memory.point)
        for row in range(3):
            assign(space[top, row], end[_MOMENTUM])
        # Spans of equal length join, as digits carry in a binary counter.
        depth = 0
        while (leaf >> depth) & 1:
            depth, top = depth + 1, top - 1
            if not _join(space[top], space[top + 1]) and depth >= pace.least_depth:
                return -np.inf
        top += 1
    return log_weight


@lean_kernel
def _trajectory(target: Target, memory: Memory, work: Work, start: int, halvings: int, record: Floats) -> bool:
    """Choose a phase from a trajectory through that at `start`. False if it fails."""
    pace, random, space, notes = work
    notes[:], whole, log_weight = 0.0, space[_WHOLE], 0.0
    notes[_STEP], notes[_START] = record[STEP_SIZE] / (1 << halvings), _energy(space[start])
    notes[_RANGE] = _WIDEST_RANGE if halvings < _MOST_HALVINGS else _DIVERGENCE
    for copy in (0, 1, _CHOICE):
        _copy(space[copy], space[start])
    assign(whole[_SUM], space[start, _MOMENTUM])
    while notes[_DOUBLINGS] < pace.max_depth:
        side = int(_uniform(random) < 0.5)
        assign(whole[_FIRST], space[1 - side, _MOMENTUM])
        assign(whole[_LAST], space[side, _MOMENTUM])
        added = _grow(target, memory, work, side)
        if added == -np.inf:
            break
        notes[_DOUBLINGS] += 1
        if _uniform(random) < np.exp(added - log_weight):
            _copy(space[_CHOICE], space[_PICK])
        log_weight = _add_logs(log_weight, added)
        if not _join(whole, space[_SPANS]) and notes[_DOUBLINGS] >= pace.least_depth:
            break
    record[N_STEPS] += notes[_TAKEN]
    return not notes[_FAILED]


@lean_kernel
def _transition(target: Target, memory: Memory, work: Work, record: Floats) -> None:
    """Move the current phase, which has fresh momentum, to the next draw."""
    space, notes, halvings, had_diverged = work.space, work.notes, 0, False
    is_kept = _trajectory(target, memory, work, _CURRENT, halvings, record)
    record[ACCEPTANCE] = notes[_ACCEPTED] / notes[_TAKEN]
    while not is_kept and halvings < _MOST_HALVINGS:
        halvings, had_diverged = halvings + 1, not notes[_HIGHEST] - notes[_LOWEST] < _DIVERGENCE
        is_kept = _trajectory(target, memory, work, _CURRENT, halvings, record)
    record[N_WHOLE_STEPS], record[DEPTH] = notes[_TAKEN], notes[_DOUBLINGS]
    # A retry that runs out of steps may only have stopped short of the trouble.
    record[DIVERGING] = not is_kept or (had_diverged and notes[_DOUBLINGS] == work.pace.max_depth)
    _copy(space[_PROPOSAL], space[_CHOICE])
    while halvings and not _trajectory(target, memory, work, _PROPOSAL, halvings - 1, record):
        halvings -= 1
    if not halvings:
        _copy(space[_CURRENT], space[_PROPOSAL])
    record[LP], record[ENERGY] = -space[_CURRENT, _POTENTIAL, 0], _energy(space[_CURRENT])


@lean_kernel
def _sample(target: Target, memory: Memory, work: Work, step: float, points: Floats, records: Floats) -> float:
    """Each row of `points` comes holding a momentum. Returns the next step size."""
    pace, phase = work.pace, work.space[_CURRENT]
    for i in range(len(points)):
        records[i, STEP_SIZE] = step
        assign(phase[_MOMENTUM], points[i])
        _transition(target, memory, work, records[i])
        assign(points[i], phase[_POINT])
        if pace.target_accept > 0:
            rate = 2 * np.exp(-0.6 * np.log(pace.done + i + 2.0))
            step *= np.exp(rate * (records[i, ACCEPTANCE] - pace.target_accept))
    return step
