"""One transition of the multinomial No-U-Turn sampler (Hoffman and Gelman 2014; Betancourt 2017), with unit mass.

A phase is an array whose three rows are the position, the momentum and the gradient. A span of a trajectory is one
whose rows are its first momentum, its last, and the sum of them all.
"""

import numpy as np

from elgm.engine.descent import add_multiple, assign, dot
from elgm.engine.functions import Floats
from elgm.engine.jit import kernel
from elgm.inference.mcmc.density import Memory, Target, evaluate, locate

STATISTICS = ("lp", "energy", "acceptance_rate", "n_steps", "tree_depth", "diverging", "step_size")
LP, ENERGY, ACCEPTANCE, N_STEPS, DEPTH, DIVERGING, STEP_SIZE = range(len(STATISTICS))
_DIVERGENT_ERROR = 1000.0


@kernel
def _copy(target: Floats, source: Floats) -> None:
    for row in range(len(source)):
        assign(target[row], source[row])


@kernel
def _leapfrog(target: Target, memory: Memory, phase: Floats, step: float) -> float:
    """Move the phase, and return its new potential energy."""
    add_multiple(phase[1], -0.5 * step, phase[2])
    add_multiple(phase[0], step, phase[1])
    potential = evaluate(target, memory, phase[0], phase[2])
    add_multiple(phase[1], -0.5 * step, phase[2])
    return potential


@kernel
def _join(old: Floats, new: Floats) -> bool:
    """Extend a span by the one after it. False if the whole turns back, or either does with one step of the other."""
    first, last = dot(old[0], old[2]), dot(new[1], new[2])
    onward = (
        first + dot(old[0], new[2]) > 0
        and last + dot(new[1], old[2]) > 0
        and first + dot(old[0], new[0]) > 0
        and last + dot(new[1], old[1]) > 0
        and dot(new[0], old[2]) + dot(new[0], new[0]) > 0
        and dot(old[1], new[2]) + dot(old[1], old[1]) > 0
    )
    assign(old[1], new[1])
    add_multiple(old[2], 1.0, new[2])
    return onward


@kernel
def _grow(
    target: Target,
    memory: Memory,
    end: Floats,
    step: float,
    uniforms: Floats,
    spans: Floats,
    pick: Floats,
    start_energy: float,
    record: Floats,
) -> tuple[float, float]:
    """Take a step for each uniform, leaving their span in `spans[0]` and one of their phases in `pick`.

    Returns their total log weight, which is minus infinity if they turn back or diverge, and the pick's potential.
    """
    log_weight, picked, height = -np.inf, 0.0, 0
    for leaf in range(len(uniforms)):
        potential = _leapfrog(target, memory, end, step)
        error = potential + 0.5 * dot(end[1], end[1]) - start_energy
        record[N_STEPS] += 1
        if not error < _DIVERGENT_ERROR:
            record[DIVERGING] = 1.0
            return -np.inf, 0.0
        record[ACCEPTANCE] += np.exp(-max(error, 0.0))
        log_weight = np.logaddexp(log_weight, -error)
        if uniforms[leaf] < np.exp(-error - log_weight):
            _copy(pick, end)
            picked = potential
        for row in range(3):
            assign(spans[height, row], end[1])
        height += 1
        # Spans of equal length join, as digits carry in a binary counter.
        carry = leaf
        while carry & 1:
            carry, height = carry >> 1, height - 1
            if not _join(spans[height - 1], spans[height]):
                return -np.inf, 0.0
    return log_weight, picked


@kernel
def transition(
    target: Target, memory: Memory, phase: Floats, step: float, max_depth: int, uniforms: Floats, record: Floats
) -> None:
    """Move a phase with fresh momentum to the next draw, whose point is left in `memory`.

    `record` comes with the phase's log density, and leaves with all the statistics. There must be
    `2 ** max_depth + 2 * max_depth` uniforms.
    """
    work = np.empty((max_depth + 5, 3, phase.shape[1]))
    pick, whole, spans = work[2], work[3], work[4:]
    start_energy = 0.5 * dot(phase[1], phase[1]) - record[LP]
    record[ENERGY:] = 0.0
    _copy(work[0], phase)
    _copy(work[1], phase)
    assign(whole[2], phase[1])
    log_weight = 0.0
    for depth in range(max_depth):
        side = int(uniforms[2 * depth] < 0.5)
        assign(whole[0], work[1 - side, 1])
        assign(whole[1], work[side, 1])
        own = uniforms[2 * max_depth + (1 << depth) : 2 * max_depth + (2 << depth)]
        added, potential = _grow(
            target, memory, work[side], step * (2 * side - 1), own, spans, pick, start_energy, record
        )
        if added == -np.inf:
            break
        record[DEPTH] += 1
        if uniforms[2 * depth + 1] < np.exp(added - log_weight):
            _copy(phase, pick)
            record[LP] = -potential
        log_weight = np.logaddexp(log_weight, added)
        if not _join(whole, spans[0]):
            break
    record[ENERGY] = 0.5 * dot(phase[1], phase[1]) - record[LP]
    record[ACCEPTANCE] /= record[N_STEPS]
    record[STEP_SIZE] = step
    locate(target, memory, phase[0])
