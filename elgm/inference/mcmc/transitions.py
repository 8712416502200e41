"""The draws of one chain, or of one in each lane.

A trajectory that does not keep its energy is made again with half the step size. For detailed balance, the draw from
such a retry is accepted only if the longer steps fail from there too, as in delayed rejection. That keeps chains from
sticking where the density is sharp, and costs nothing elsewhere.
"""

from typing import NamedTuple

import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.jit import lean_kernel
from elgm.engine.linalg.vectors import assign
from elgm.inference.mcmc import phases
from elgm.inference.mcmc.density import Memory, Target, enter, evaluate, evaluate_rows, leave, new_memory
from elgm.inference.mcmc.phases import (
    ACCEPTED,
    CHOICE,
    CURRENT,
    DOUBLINGS,
    FAILED,
    GRADIENT,
    HIGHEST,
    LOWEST,
    MOMENTUM,
    MOVING,
    N_NOTES,
    POINT,
    POSITION,
    POTENTIAL,
    PROPOSAL,
    RANGE,
    START,
    STEP,
    TAKEN,
    Pace,
    Work,
    begin_step,
    copy,
    end_step,
    energy,
    uniform,
)
from elgm.inference.mcmc.trajectories import extend_glide, extend_tree, start_glide, start_tree

STATISTICS = ("lp", "energy", "acceptance_rate", "n_steps", "n_whole_steps", "tree_depth", "diverging", "step_size")
LP, ENERGY, ACCEPTANCE, N_STEPS, N_WHOLE_STEPS, DEPTH, DIVERGING, STEP_SIZE = range(len(STATISTICS))
# A trajectory fails when its energies span more than this. After the last halving, only a divergence ends it.
_WIDEST_RANGE, _DIVERGENCE = 6.0, 500.0
_MOST_HALVINGS = 6
# A step is an angle, and a normal posterior would accept any. With fewer steps, a glide is refused too often.
_LONGEST_STEP, _FEWEST_STEPS = 1.0, 3
# A glide's length is uniform within this share of its mean, so that it is in step with no oscillation.
_JITTER = 0.6
# Notes that outlast a trajectory. One that is a TEST starts from the proposal, to see whether longer steps fail there.
_DRAWN, _WHOLE_STEP, _DURATION, _HALVINGS, _HAD_DIVERGED, _IS_TEST, _N_ALL_NOTES = range(N_NOTES, N_NOTES + 7)


class Stretch(NamedTuple):
    """For each chain: a row for each draw, and where it ended."""

    points: Floats
    records: Floats
    positions: Floats
    steps: Floats


def run_chains(
    target: Target, width: int, positions: Floats, steps: Floats, pace: Pace, length: int, seed: np.random.SeedSequence
) -> Stretch:
    """At most `width` chains."""
    rng, (count, size) = np.random.default_rng(seed), positions.shape
    space = np.zeros((count, phases.SPANS + pace.max_depth + 1, phases.N_ROWS, size))
    current, notes = space[:, CURRENT], np.zeros((count, _N_ALL_NOTES))
    current[:, POTENTIAL, 0], current[:, GRADIENT], current[:, POINT] = evaluate_rows(target, positions, width)
    current[:, POSITION], notes[:, _WHOLE_STEP] = positions, steps
    current[:, MOMENTUM] = rng.standard_normal((count, size))
    points, records = rng.standard_normal((count, length, size)), np.zeros((count, length, len(STATISTICS)))
    works = Work(pace, rng.integers(2**64, size=(count, 1), dtype=np.uint64), space, notes)
    _sample(target, new_memory(target, width), works, points, records)
    return Stretch(points, records, current[:, POSITION].copy(), notes[:, _WHOLE_STEP])


@lean_kernel
def _sample(target: Target, memory: Memory, works: Work, points: Floats, records: Floats) -> None:
    """Every array starts with an axis for the chains. Each row of `points` comes holding a momentum."""
    pace, randoms, spaces, notes = works
    count, length, _ = points.shape
    for lane in range(count):
        _start_draw(Work(pace, randoms[lane], spaces[lane], notes[lane]), points[lane, 0])
    running = count
    while running:
        for lane in range(count):
            if notes[lane, _DRAWN] < length:
                phase = spaces[lane, int(notes[lane, MOVING])]
                begin_step(phase, notes[lane])
                enter(target, memory, lane, phase[POSITION])
        evaluate(target, memory)
        for lane in range(count):
            if notes[lane, _DRAWN] < length:
                phase = spaces[lane, int(notes[lane, MOVING])]
                phase[POTENTIAL, 0] = leave(target, memory, lane, phase[GRADIENT], phase[POINT])
                weight = end_step(phase, notes[lane])
                _go_on(Work(pace, randoms[lane], spaces[lane], notes[lane]), weight, points[lane], records[lane])
                running -= notes[lane, _DRAWN] == length


@lean_kernel
def _start_draw(work: Work, momentum: Floats) -> None:
    """A glide that is accepted ends turned round, so the momentum that is kept goes on the same way (Horowitz 1991)."""
    own, kept, notes = work.space[CURRENT, MOMENTUM], work.pace.persistence, work.notes
    for i in range(len(own)):
        own[i] = np.sqrt(1 - kept * kept) * momentum[i] - kept * own[i]
    notes[_DURATION] = work.pace.duration * (1 + _JITTER * (2 * uniform(work.random) - 1))
    notes[_HALVINGS] = notes[_HAD_DIVERGED] = notes[_IS_TEST] = 0.0
    _start_trajectory(work)


@lean_kernel
def _start_trajectory(work: Work) -> None:
    pace, _, space, notes = work
    notes[:N_NOTES] = 0.0
    copy(space, CHOICE, PROPOSAL if notes[_IS_TEST] else CURRENT)
    notes[STEP], notes[START] = notes[_WHOLE_STEP] / (1 << int(notes[_HALVINGS])), energy(space[CHOICE])
    notes[RANGE] = _WIDEST_RANGE if notes[_HALVINGS] < _MOST_HALVINGS else _DIVERGENCE
    if pace.duration > 0:
        start_glide(work, int(min(max(notes[_DURATION] / notes[STEP] + 0.5, 1.0), 1 << pace.max_depth)))
    else:
        start_tree(work)


@lean_kernel
def _go_on(work: Work, weight: float, points: Floats, records: Floats) -> None:
    """From a step of this weight, to the next that the chain needs."""
    pace, _, space, notes = work
    if not (notes[FAILED] or (extend_glide(work, weight) if pace.duration > 0 else extend_tree(work, weight))):
        return
    i, phase = int(notes[_DRAWN]), space[CURRENT]
    if not _settle(work, records[i]):
        _start_trajectory(work)
        return
    assign(points[i], phase[POINT])
    records[i, LP], records[i, ENERGY], records[i, STEP_SIZE] = -phase[POTENTIAL, 0], energy(phase), notes[_WHOLE_STEP]
    if pace.target_accept > 0:
        rate = 2 * np.exp(-0.6 * np.log(pace.done + i + 2.0))
        step = notes[_WHOLE_STEP] * np.exp(rate * (records[i, ACCEPTANCE] - pace.target_accept))
        notes[_WHOLE_STEP] = min(step, pace.duration / _FEWEST_STEPS if pace.duration > 0 else _LONGEST_STEP)
    notes[_DRAWN] += 1
    if i + 1 < len(points):
        _start_draw(work, points[i + 1])


@lean_kernel
def _settle(work: Work, record: Floats) -> bool:
    """After a trajectory. True if the current phase is now the draw, and False if that takes another trajectory."""
    pace, _, space, notes = work
    record[N_STEPS] += notes[TAKEN]
    if not notes[_IS_TEST]:
        if not notes[_HALVINGS]:
            record[ACCEPTANCE] = notes[ACCEPTED] / notes[TAKEN]
        if notes[FAILED] and notes[_HALVINGS] < _MOST_HALVINGS:
            notes[_HAD_DIVERGED] = not notes[HIGHEST] - notes[LOWEST] < _DIVERGENCE
            notes[_HALVINGS] += 1
            return False
        record[N_WHOLE_STEPS], record[DEPTH] = notes[TAKEN], notes[DOUBLINGS]
        # A retry that runs out of steps may only have stopped short of the trouble.
        record[DIVERGING] = notes[FAILED] or notes[_HAD_DIVERGED] * (notes[DOUBLINGS] == pace.max_depth)
        copy(space, PROPOSAL, CHOICE)
        notes[_IS_TEST] = 1.0
    elif not notes[FAILED]:
        return True
    if notes[_HALVINGS]:
        notes[_HALVINGS] -= 1
        return False
    copy(space, CURRENT, PROPOSAL)
    return True
