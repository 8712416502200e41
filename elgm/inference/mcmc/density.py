"""The energy as the sampler sees it: a position goes through the metric, shear, warp and transport to the model."""

from typing import NamedTuple

import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.evaluation.many import run_many
from elgm.engine.evaluation.program import Program, State, new_state
from elgm.engine.evaluation.sweeps import backward, forward, read_outputs, value_and_gradient
from elgm.engine.jit import lean_kernel
from elgm.engine.linalg.vectors import assign, dot
from elgm.inference.mcmc.metric import Metric, apply_metric, apply_transposed_metric
from elgm.inference.mcmc.shear import Shear, apply_shear, shear_backward
from elgm.inference.mcmc.transport.sweep import N_ROWS, OWN, Transport, generate, generate_backward
from elgm.inference.mcmc.warp import Warp, apply_warp, invert_warp


class Target(NamedTuple):
    energy: Program
    weights: Program  # The transport's, from theta.
    transport: Transport
    warp: Warp
    shear: Shear
    metric: Metric


class Memory(NamedTuple):
    """One chain's working arrays. After an evaluation, `point` holds the problem's coordinates and then theta."""

    energy: State
    weights: State
    point: Floats
    rows: Floats
    factors: Floats


# The rows after the transport's. One array costs far less to pass and to compile than a dozen do.
_NOISE, _WEIGHTS, _WARP, _BEND, _SPREAD, _SCALED = range(N_ROWS, N_ROWS + 6)


def new_memory(target: Target) -> Memory:
    size = len(target.metric.scale)
    rows = np.zeros((_SCALED + 1, max(size, len(target.weights.output_constant))))
    factors = np.zeros((2, len(target.transport.fixed)))
    return Memory(new_state(target.energy), new_state(target.weights), np.zeros(size), rows, factors)


@lean_kernel
def evaluate(target: Target, memory: Memory, position: Floats, gradient: Floats) -> float:
    """The energy at a position, or infinity. Its gradient is left in `gradient`."""
    state, point, rows, size = memory.energy, memory.point, memory.rows, len(position) - len(target.warp.centre)
    noise, weights = rows[_NOISE, : len(position)], rows[_WEIGHTS, : len(target.weights.output_constant)]
    assign(noise, position)
    apply_metric(target.metric, noise)
    log_jacobian = apply_shear(target.shear, noise, rows[_SPREAD], rows[_SCALED])
    log_jacobian += apply_warp(target.warp, noise[size:], point[size:], rows[_WARP], rows[_BEND])
    assign(memory.weights.value, point[size:])
    forward(target.weights, memory.weights)
    read_outputs(target.weights, memory.weights, weights)
    log_jacobian += generate(target.transport, weights, noise, rows, memory.factors[0], point[:size], False)
    assign(state.value, point)
    energy = value_and_gradient(target.energy, state) - log_jacobian
    generate_backward(target.transport, noise, rows, memory.factors, state.adjoint, gradient, weights)
    backward(target.weights, memory.weights, weights)
    for j in range(len(gradient) - size):
        gradient[size + j] = (state.adjoint[size + j] + memory.weights.adjoint[j]) * rows[_WARP, j] - rows[_BEND, j]
    shear_backward(target.shear, gradient, rows[_SPREAD], rows[_SCALED])
    apply_transposed_metric(target.metric, gradient)
    return energy if abs(energy + dot(gradient, gradient)) < np.inf else np.inf


@lean_kernel
def _evaluate_rows(target: Target, memory: Memory, positions: Floats, energies: Floats, results: Floats) -> None:
    for i in range(len(positions)):
        energies[i] = evaluate(target, memory, positions[i], results[0, i])
        assign(results[1, i], memory.point)


def evaluate_rows(target: Target, positions: Floats) -> tuple[Floats, Floats, Floats]:
    """The energy, the gradient and the point at each position."""
    energies, results = np.empty(len(positions)), np.empty((2, *positions.shape))
    _evaluate_rows(target, new_memory(target), np.array(positions, order="C"), energies, results)
    return energies, results[0], results[1]


@lean_kernel
def _invert_rows(transport: Transport, weights: Floats, rows: Floats, factor: Floats, components: Floats) -> None:
    for i in range(len(components)):
        assign(rows[OWN], components[i])
        generate(transport, weights[i], components[i], rows, factor, rows[_NOISE, : components.shape[1]], True)


def to_noise(target: Target, components: Floats, theta: Floats) -> Floats:
    """The inverse of the transport and the warp, for rows of the transport's components and of theta."""
    noise, memory = np.array(components, order="C"), new_memory(target)
    weights = np.ascontiguousarray(run_many(target.weights, theta))
    _invert_rows(target.transport, weights, memory.rows, memory.factors[0], noise)
    return np.hstack([noise, invert_warp(target.warp, theta)])
