"""The energy as the sampler sees it: a position goes through the metric, shear, warp and transport to the model.

The first three are dense, and take one chain at a time. The rest take a chain in each lane.
"""

from typing import NamedTuple

import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.evaluation.many import run_many
from elgm.engine.evaluation.program import Program, State, new_state
from elgm.engine.evaluation.sweeps import backward, both_sweeps, forward, read_outputs
from elgm.engine.jit import lean_kernel
from elgm.engine.lanes import cells, numbers, zeros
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
    """The working arrays of one chain, or of one in each lane. One array costs far less to compile than a dozen do."""

    energy: State
    weights: State
    outputs: Floats  # Of the weights.
    rows: Floats  # The noise, the gradient in it, and then the transport's.
    factors: Floats
    own: Floats  # Rows for each chain by itself.


_NOISE, _THETA, _WARP, _BEND, _SPREAD, _SCALED, _LOG_JACOBIAN, _N_OWN = range(8)


def new_memory(target: Target, width: int) -> Memory:
    size, n_latent = len(target.metric.scale), len(target.shear.centre)
    sizes = len(target.weights.output_constant), (2 + N_ROWS) * n_latent, 2 * len(target.transport.fixed)
    outputs, rows, factors = (zeros(length, width) for length in sizes)
    states = new_state(target.energy, width), new_state(target.weights, width)
    return Memory(*states, outputs, rows, factors, np.zeros((width, _N_OWN, size)))


@lean_kernel
def _put(values: Floats, lane: int, width: int, lanes: Floats) -> None:
    flat = numbers(lanes)
    for i in range(len(values)):
        flat[np.uint64(i * width + lane)] = values[i]


@lean_kernel
def _take(lanes: Floats, lane: int, width: int, values: Floats) -> None:
    flat = numbers(lanes)
    for i in range(len(values)):
        values[i] = flat[np.uint64(i * width + lane)]


@lean_kernel
def enter(target: Target, memory: Memory, lane: int, position: Floats) -> None:
    """Give a lane its position."""
    own, size, width = memory.own[lane], len(target.shear.centre), len(memory.own)
    noise, theta = own[_NOISE], own[_THETA, size:]
    assign(noise, position)
    apply_metric(target.metric, noise, own[_SCALED])
    log_jacobian = apply_shear(target.shear, noise, own[_SPREAD], own[_SCALED])
    own[_LOG_JACOBIAN, 0] = log_jacobian + apply_warp(target.warp, noise[size:], theta, own[_WARP], own[_BEND])
    _put(noise[:size], lane, width, cells(memory.rows))
    _put(theta, lane, width, cells(memory.weights.value))
    _put(theta, lane, width, cells(memory.energy.value)[size:])


@lean_kernel
def evaluate(target: Target, memory: Memory) -> None:
    """At every lane's position."""
    state, size, weights, factors = (
        memory.energy,
        len(target.shear.centre),
        cells(memory.outputs),
        cells(memory.factors),
    )
    noise, slope = cells(memory.rows), cells(state.adjoint)
    gradient, rows = noise[size:], noise[2 * size :]
    forward(target.weights, memory.weights)
    read_outputs(target.weights, memory.weights, memory.outputs)
    log_jacobian = generate(target.transport, weights, noise, rows, factors, cells(state.value), False)
    both_sweeps(target.energy, state, 0, True)
    cells(state.scratch)[0] -= log_jacobian
    generate_backward(target.transport, noise, rows, factors, slope, gradient, weights)
    backward(target.weights, memory.weights, memory.outputs)
    for j in range(len(target.warp.centre)):
        slope[size + j] += cells(memory.weights.adjoint)[j]


@lean_kernel
def leave(target: Target, memory: Memory, lane: int, gradient: Floats, point: Floats) -> float:
    """A lane's energy, or infinity. `point` gains the problem's coordinates and then theta."""
    own, state, size, width = memory.own[lane], memory.energy, len(target.shear.centre), len(memory.own)
    _take(cells(state.value), lane, width, point)
    _take(cells(memory.rows)[size:], lane, width, gradient[:size])
    _take(cells(state.adjoint)[size:], lane, width, gradient[size:])
    for j in range(len(gradient) - size):
        gradient[size + j] = gradient[size + j] * own[_WARP, j] - own[_BEND, j]
    shear_backward(target.shear, gradient, own[_SPREAD], own[_SCALED])
    apply_transposed_metric(target.metric, gradient, own[_SCALED])
    energy = numbers(cells(state.scratch))[lane] - own[_LOG_JACOBIAN, 0]
    return energy if abs(energy + dot(gradient, gradient)) < np.inf else np.inf


@lean_kernel
def _evaluate_rows(target: Target, memory: Memory, positions: Floats, energies: Floats, results: Floats) -> None:
    for start in range(0, len(positions), len(memory.own)):
        stop = min(start + len(memory.own), len(positions))
        for i in range(start, stop):
            enter(target, memory, i - start, positions[i])
        evaluate(target, memory)
        for i in range(start, stop):
            energies[i] = leave(target, memory, i - start, results[0, i], results[1, i])


def evaluate_rows(target: Target, positions: Floats, width: int) -> tuple[Floats, Floats, Floats]:
    """The energy, the gradient and the point at each position."""
    energies, results = np.empty(len(positions)), np.empty((2, *positions.shape))
    _evaluate_rows(target, new_memory(target, width), np.array(positions, order="C"), energies, results)
    return energies, results[0], results[1]


@lean_kernel
def _invert_rows(transport: Transport, weights: Floats, rows: Floats, factor: Floats, components: Floats) -> None:
    size = components.shape[1]
    for i in range(len(components)):
        assign(rows[OWN * size :], components[i])
        generate(transport, weights[i], components[i], rows, factor, rows[N_ROWS * size :], True)


def to_noise(target: Target, components: Floats, theta: Floats) -> Floats:
    """The inverse of the transport and the warp, for rows of the transport's components and of theta."""
    noise, weights = np.array(components, order="C"), np.ascontiguousarray(run_many(target.weights, theta))
    rows, factor = np.zeros((N_ROWS + 1) * noise.shape[1]), np.zeros(len(target.transport.fixed))
    _invert_rows(target.transport, weights, rows, factor, noise)
    return np.hstack([noise, invert_warp(target.warp, theta)])
