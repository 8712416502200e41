"""One chain's draws.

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
from elgm.inference.mcmc.density import Memory, Target, evaluate_rows, new_memory
from elgm.inference.mcmc.phases import (
    ACCEPTED,
    CHOICE,
    CURRENT,
    DOUBLINGS,
    FAILED,
    HIGHEST,
    LOWEST,
    MOMENTUM,
    POINT,
    POTENTIAL,
    PROPOSAL,
    RANGE,
    START,
    STEP,
    TAKEN,
    Pace,
    Work,
    copy,
    energy,
    uniform,
)
from elgm.inference.mcmc.trajectories import glide, grow_tree

STATISTICS = ("lp", "energy", "acceptance_rate", "n_steps", "n_whole_steps", "tree_depth", "diverging", "step_size")
LP, ENERGY, ACCEPTANCE, N_STEPS, N_WHOLE_STEPS, DEPTH, DIVERGING, STEP_SIZE = range(len(STATISTICS))
# A trajectory fails when its energies span more than this. After the last halving, only a divergence ends it.
_WIDEST_RANGE, _DIVERGENCE = 4.0, 500.0
_MOST_HALVINGS = 6
# A step is an angle, and a normal posterior would accept any. With fewer steps, a glide is refused too often.
_LONGEST_STEP, _FEWEST_STEPS = 1.0, 3
# A glide's length is uniform within this share of its mean, so that it is in step with no oscillation.
_JITTER = 0.6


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
    space = np.zeros((phases.SPANS + pace.max_depth + 1, phases.N_ROWS, size))
    energies, gradients, points = evaluate_rows(target, position[None])
    space[CURRENT] = position, position, gradients[0], points[0], np.full(size, energies[0])
    points, records = rng.standard_normal((length, size)), np.zeros((length, len(STATISTICS)))
    work = Work(pace, rng.integers(2**64, size=1, dtype=np.uint64), space, np.zeros(phases.N_NOTES))
    step = _sample(target, new_memory(target), work, step, points, records)
    return Stretch(points, records, space[CURRENT, phases.POSITION].copy(), step)


@lean_kernel
def _sample(target: Target, memory: Memory, work: Work, step: float, points: Floats, records: Floats) -> float:
    """Each row of `points` comes holding a momentum. Returns the next step size."""
    pace, phase = work.pace, work.space[CURRENT]
    longest = pace.duration / _FEWEST_STEPS if pace.duration > 0 else _LONGEST_STEP
    for i in range(len(points)):
        records[i, STEP_SIZE] = step
        assign(phase[MOMENTUM], points[i])
        _transition(target, memory, work, records[i])
        assign(points[i], phase[POINT])
        records[i, LP], records[i, ENERGY] = -phase[POTENTIAL, 0], energy(phase)
        if pace.target_accept > 0:
            rate = 2 * np.exp(-0.6 * np.log(pace.done + i + 2.0))
            step = min(step * np.exp(rate * (records[i, ACCEPTANCE] - pace.target_accept)), longest)
    return step


@lean_kernel
def _transition(target: Target, memory: Memory, work: Work, record: Floats) -> None:
    """Move the current phase, which has fresh momentum, to the next draw."""
    space, notes, halvings, had_diverged = work.space, work.notes, 0, False
    duration = work.pace.duration * (1 + _JITTER * (2 * uniform(work.random) - 1))
    is_kept = _attempt(target, memory, work, CURRENT, duration, halvings, record)
    record[ACCEPTANCE] = notes[ACCEPTED] / notes[TAKEN]
    while not is_kept and halvings < _MOST_HALVINGS:
        halvings, had_diverged = halvings + 1, not notes[HIGHEST] - notes[LOWEST] < _DIVERGENCE
        is_kept = _attempt(target, memory, work, CURRENT, duration, halvings, record)
    record[N_WHOLE_STEPS], record[DEPTH] = notes[TAKEN], notes[DOUBLINGS]
    # A retry that runs out of steps may only have stopped short of the trouble.
    record[DIVERGING] = not is_kept or (had_diverged and notes[DOUBLINGS] == work.pace.max_depth)
    copy(space, PROPOSAL, CHOICE)
    while halvings and not _attempt(target, memory, work, PROPOSAL, duration, halvings - 1, record):
        halvings -= 1
    if not halvings:
        copy(space, CURRENT, PROPOSAL)


@lean_kernel
def _attempt(
    target: Target, memory: Memory, work: Work, start: int, duration: float, halvings: int, record: Floats
) -> bool:
    """Choose a phase from a trajectory through that at `start`. False if it fails."""
    notes = work.notes
    notes[:] = 0.0
    notes[STEP], notes[START] = record[STEP_SIZE] / (1 << halvings), energy(work.space[start])
    notes[RANGE] = _WIDEST_RANGE if halvings < _MOST_HALVINGS else _DIVERGENCE
    copy(work.space, CHOICE, start)
    if duration > 0:
        glide(target, memory, work, int(min(max(duration / notes[STEP] + 0.5, 1.0), 1 << work.pace.max_depth)))
    else:
        grow_tree(target, memory, work)
    record[N_STEPS] += notes[TAKEN]
    return not notes[FAILED]
