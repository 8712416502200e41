"""One transition of the multinomial No-U-Turn sampler (Hoffman and Gelman 2014; Betancourt 2017), with unit mass.

Where the density is too sharp for the step size, a step is split into smaller ones, as in WALNUTS (Bou-Rabee and
others 2025). That keeps chains from sticking at the mouth of a funnel, and costs nothing elsewhere.

A phase is an array whose rows are the position, the momentum, the gradient, and one that starts with the potential.
A span of a trajectory is one whose rows are its first momentum, its last, and the sum of them all.
"""

import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.jit import kernel, lean_kernel
from elgm.engine.linalg.vectors import add_multiple, assign, dot
from elgm.inference.mcmc.density import Memory, Target, evaluate, locate

STATISTICS = ("lp", "energy", "acceptance_rate", "n_steps", "n_whole_steps", "tree_depth", "diverging", "step_size")
LP, ENERGY, ACCEPTANCE, N_STEPS, N_WHOLE_STEPS, DEPTH, DIVERGING, STEP_SIZE = range(len(STATISTICS))
POSITION, MOMENTUM, GRADIENT, POTENTIAL = range(4)
_FIRST, _LAST, _SUM = range(3)
_LARGEST_ERROR = 2.0  # Of the energy, in one step.
_MOST_PARTS = 64


def new_phase(target: Target, memory: Memory, position: Floats) -> Floats:
    phase = np.zeros((4, len(position)))
    phase[POSITION] = position
    phase[POTENTIAL, 0] = evaluate(target, memory, phase[POSITION], phase[GRADIENT])
    return phase


@lean_kernel
def _copy(target: Floats, source: Floats) -> None:
    for row in range(len(source)):
        assign(target[row], source[row])


@lean_kernel
def _energy(phase: Floats) -> float:
    return phase[POTENTIAL, 0] + 0.5 * dot(phase[MOMENTUM], phase[MOMENTUM])


@kernel
def _leapfrog(
    target: Target, memory: Memory, phase: Floats, step: float, parts: int | np.int64, record: Floats
) -> bool:
    """Move the phase by `step`, in equal parts. True if its energy is nearly kept."""
    before, part = _energy(phase), step / parts
    for _ in range(parts):
        add_multiple(phase[MOMENTUM], -0.5 * part, phase[GRADIENT])
        add_multiple(phase[POSITION], part, phase[MOMENTUM])
        phase[POTENTIAL, 0] = evaluate(target, memory, phase[POSITION], phase[GRADIENT])
        record[N_STEPS] += 1
        if phase[POTENTIAL, 0] == np.inf:
            return False
        add_multiple(phase[MOMENTUM], -0.5 * part, phase[GRADIENT])
    return abs(_energy(phase) - before) < _LARGEST_ERROR


@kernel
def _step(target: Target, memory: Memory, phase: Floats, step: float, spare: Floats, record: Floats) -> int:
    """Take one step in the fewest parts that keep the energy. Returns their number, or 0 if the trajectory must end."""
    record[N_WHOLE_STEPS] += 1
    _copy(spare, phase)
    parts = np.int64(1)
    while not _leapfrog(target, memory, phase, step, parts, record):
        if parts == _MOST_PARTS:
            record[DIVERGING] = 1.0
            return 0
        parts *= 2
        _copy(phase, spare)
    # Detailed balance needs the way back to be split in the same way.
    fewer = parts // 2
    while fewer:
        _copy(spare, phase)
        if _leapfrog(target, memory, spare, -step, fewer, record):
            return 0
        fewer //= 2
    return int(parts)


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


@kernel
def _grow(
    target: Target, memory: Memory, end: Floats, step: float, uniforms: Floats, work: Floats, record: Floats
) -> float:
    """Take a step for each uniform, leaving one of their phases in `work[0]` and their span in `work[2]`.

    Returns their total log weight, or minus infinity if they turn back or cannot go on.
    """
    pick, spare, spans = work[0], work[1], work[2:]
    log_weight, height = -np.inf, 0
    for leaf in range(len(uniforms)):
        parts = _step(target, memory, end, step, spare, record)
        if parts == 0:
            return -np.inf
        own = record[ENERGY] - _energy(end)
        # A split step counts as rejected, so that warm-up finds a step size that seldom needs it.
        record[ACCEPTANCE] += np.exp(min(own, 0.0)) if parts == 1 else 0.0
        log_weight = np.logaddexp(log_weight, own)
        if uniforms[leaf] < np.exp(own - log_weight):
            _copy(pick, end)
        for row in range(3):
            assign(spans[height, row], end[MOMENTUM])
        # Spans of equal length join, as digits carry in a binary counter.
        carry = leaf
        while carry & 1:
            if not _join(spans[height - 1], spans[height]):
                return -np.inf
            carry, height = carry >> 1, height - 1
        height += 1
    return log_weight


@kernel
def transition(
    target: Target, memory: Memory, phase: Floats, step: float, choices: Floats, uniforms: Floats, record: Floats
) -> None:
    """Move a phase with fresh momentum to the next draw, whose point is left in `memory`, and fill a zeroed record.

    `choices` has two uniform numbers for each doubling that is allowed, and `uniforms` one more than there are steps.
    """
    space = np.empty((len(choices) + 6, 4, phase.shape[1]))
    ends, whole, work, log_weight = space[:2], space[2], space[3:], 0.0
    record[ENERGY] = _energy(phase)
    _copy(ends[0], phase)
    _copy(ends[1], phase)
    assign(whole[_SUM], phase[MOMENTUM])
    for depth in range(len(choices)):
        side = int(choices[depth, 0] < 0.5)
        assign(whole[_FIRST], ends[1 - side, MOMENTUM])
        assign(whole[_LAST], ends[side, MOMENTUM])
        added = _grow(
            target, memory, ends[side], step * (2 * side - 1), uniforms[1 << depth : 2 << depth], work, record
        )
        if added == -np.inf:
            break
        record[DEPTH] += 1
        if choices[depth, 1] < np.exp(added - log_weight):
            _copy(phase, work[0])
        log_weight = np.logaddexp(log_weight, added)
        if not _join(whole, work[2]):
            break
    record[LP], record[ENERGY], record[STEP_SIZE] = -phase[POTENTIAL, 0], _energy(phase), step
    record[ACCEPTANCE] /= record[N_WHOLE_STEPS]
    locate(target, memory, phase[POSITION])
