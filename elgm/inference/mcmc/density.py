"""The energy as the sampler sees it: a position goes through the metric, the warp and the transport to the model."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elgm.engine.arrays import Floats, Index
from elgm.engine.evaluation.program import Program, State, new_state
from elgm.engine.evaluation.sweeps import backward, forward, read_outputs, value_and_gradient
from elgm.engine.jit import kernel, lean_kernel
from elgm.engine.linalg.vectors import add_multiple, assign, dot
from elgm.inference.mcmc.warp import Warp, apply_warp


class Matrix(NamedTuple):
    """Compressed rows. A row whose `first` is not negative has consecutive columns from there, and runs faster."""

    pointer: Index
    first: NDArray[np.int64]
    column: Index
    value: NDArray[np.float32]  # Rounding only changes which map is used, and halves the memory that a step reads.


class Slack(NamedTuple):
    """The data say less about a component when the later ones, which absorb its moves, have wider priors.

    Its data's weight is g = 1 - share + share / (1 + (reference / q(theta)[leader] - 1) @ elasticity).
    """

    share: Floats
    elasticity: Floats
    reference: Floats
    leader: Index  # One component from each group whose precisions move together.


class Transport(NamedTuple):
    """Takes noise z to components e, each in turn given those before it.

    With d = g * data_precision + q(theta), e = (offset - coupling @ e) * g * reference / d + z / sqrt(d).
    """

    coupling: Matrix
    offset: Floats
    reference: Floats
    data_precision: Floats
    component: Index  # Which of the frame's components each is.
    slack: Slack


class Metric(NamedTuple):
    """Takes a position w to the noise scale * (w + axes' @ (stretch * (axes @ w))), for orthonormal axes."""

    scale: Floats
    axes: Floats
    stretch: Floats


class Target(NamedTuple):
    energy: Program
    precisions: Program
    rotation: Matrix
    transport: Transport
    warp: Warp
    metric: Metric


class Memory(NamedTuple):
    """One chain's working arrays. After an evaluation, `point` holds the components and then theta."""

    energy: State
    precisions: State
    point: Floats
    rows: Floats


# The rows of the memory. One array costs far less to pass and to compile than a dozen do.
_NOISE, _PRIOR, _VARIANCE, _GAIN, _ORDERED, _WEIGHT, _WIDENING, _SEEDS, _SLOPE, _WARP, _BEND, _ONES = range(12)


def new_memory(target: Target) -> Memory:
    size = len(target.metric.scale)
    rows = np.ones((_ONES + 1, max(size, len(target.rotation.first))))
    return Memory(new_state(target.energy), new_state(target.precisions), np.zeros(size), rows)


@lean_kernel
def _add_product(matrix: Matrix, gain: Floats, vector: Floats, out: Floats) -> None:
    """`out += gain * (matrix @ vector)`, first row first. If `out` is `vector`, that solves a triangular system."""
    pointer, firsts, column, value = matrix
    for row in range(len(firsts)):
        low, high, first, total = np.uint64(pointer[row]), np.uint64(pointer[row + 1]), np.uint64(firsts[row]), 0.0
        if firsts[row] >= 0:
            for k in range(high - low):
                total += value[low + k] * vector[first + k]
        else:
            for k in range(low, high):
                total += value[k] * vector[column[k]]
        out[row] += gain[row] * total


@lean_kernel
def _add_transposed_product(matrix: Matrix, gain: Floats, vector: Floats, out: Floats) -> None:
    """`out += matrix' @ (gain * vector)`, last row first."""
    pointer, firsts, column, value = matrix
    for row in range(len(firsts) - 1, -1, -1):
        low, high, first = np.uint64(pointer[row]), np.uint64(pointer[row + 1]), np.uint64(firsts[row])
        factor = gain[row] * vector[row]
        if firsts[row] >= 0:
            for k in range(high - low):
                out[first + k] += factor * value[low + k]
        else:
            for k in range(low, high):
                out[column[k]] += factor * value[k]


@lean_kernel
def _stretch(metric: Metric, vector: Floats) -> None:
    for k in range(len(metric.stretch)):
        add_multiple(vector, metric.stretch[k] * dot(metric.axes[k], vector), metric.axes[k])


@lean_kernel
def _transport(transport: Transport, rows: Floats, point: Floats) -> float:
    """From the noise and the prior precisions to the components. Returns the log Jacobian."""
    coupling, offset, reference, data_precision, component, slack = transport
    noise, prior, variance, gain, ordered = rows[_NOISE], rows[_PRIOR], rows[_VARIANCE], rows[_GAIN], rows[_ORDERED]
    share, weight, widening, total = slack.share, rows[_WEIGHT], rows[_WIDENING, : len(offset)], 0.0
    widening[:] = 1.0
    for k in range(len(slack.leader)):
        add_multiple(widening, slack.reference[k] / prior[slack.leader[k]] - 1.0, slack.elasticity[k])
    for i in range(len(offset)):
        weight[i] = 1.0 - share[i] + share[i] / widening[i]
        variance[i] = 1.0 / (weight[i] * data_precision[i] + prior[component[i]])
        total += 0.5 * np.log(variance[i])
        noise[i] *= np.sqrt(variance[i])
        gain[i] = -weight[i] * reference[i] * variance[i]
        ordered[i] = noise[i] - gain[i] * offset[i]
    _add_product(coupling, gain, ordered, ordered)
    for i in range(len(offset)):
        point[component[i]] = ordered[i]
    return total


@lean_kernel
def _transport_backward(transport: Transport, rows: Floats, gradient: Floats) -> None:
    """From the energy's slope in the components, to its gradient in the noise and its seeds for the precisions."""
    coupling, _, _, data_precision, component, slack = transport
    noise, prior, variance, ordered, seeds = rows[_NOISE], rows[_PRIOR], rows[_VARIANCE], rows[_ORDERED], rows[_SEEDS]
    share, weight, widening, slope = slack.share, rows[_WEIGHT], rows[_WIDENING], rows[_SLOPE]
    for i in range(len(component)):
        gradient[i] = slope[component[i]]
    _add_transposed_product(coupling, rows[_GAIN], gradient, gradient)
    for i in range(len(component)):
        in_precision = variance[i] * (0.5 - gradient[i] * (ordered[i] - 0.5 * noise[i]))
        in_weight = in_precision * data_precision[i] + gradient[i] * (ordered[i] - noise[i]) / weight[i]
        seeds[component[i]] = in_precision
        slope[i] = in_weight * share[i] / widening[i] ** 2
        gradient[i] *= np.sqrt(variance[i])
    for k in range(len(slack.leader)):
        seeds[slack.leader[k]] += dot(slack.elasticity[k], slope) * slack.reference[k] / prior[slack.leader[k]] ** 2


@kernel
def locate(target: Target, memory: Memory, position: Floats) -> float:
    """Fill `memory.point`, and return the log Jacobian, up to a constant."""
    rows, size = memory.rows, len(target.transport.offset)
    noise, theta = rows[_NOISE, : len(position)], memory.point[size:]
    assign(noise, position)
    _stretch(target.metric, noise)
    for i in range(len(noise)):
        noise[i] *= target.metric.scale[i]
    log_jacobian = apply_warp(target.warp, noise[size:], theta, rows[_WARP], rows[_BEND])
    assign(memory.precisions.value, theta)
    forward(target.precisions, memory.precisions)
    read_outputs(target.precisions, memory.precisions, rows[_PRIOR, :size])
    return log_jacobian + _transport(target.transport, rows, memory.point)


@kernel
def evaluate(target: Target, memory: Memory, position: Floats, gradient: Floats) -> float:
    """The energy at a position, or infinity. Its gradient is left in `gradient`."""
    log_jacobian = locate(target, memory, position)
    rotation, state, point, rows = target.rotation, memory.energy, memory.point, memory.rows
    size, n_latent, slope = len(target.transport.offset), len(rotation.first), rows[_SLOPE]
    state.value[:n_latent] = 0.0
    _add_product(rotation, rows[_ONES], point, state.value)
    assign(state.value[n_latent:], point[size:])
    energy = value_and_gradient(target.energy, state) - log_jacobian
    slope[:] = 0.0
    _add_transposed_product(rotation, rows[_ONES], state.adjoint, slope)
    _transport_backward(target.transport, rows, gradient)
    backward(target.precisions, memory.precisions, rows[_SEEDS, :size])
    for j in range(len(gradient) - size):
        in_theta = state.adjoint[n_latent + j] + memory.precisions.adjoint[j]
        gradient[size + j] = in_theta * rows[_WARP, j] - rows[_BEND, j]
    for i in range(len(gradient)):
        gradient[i] *= target.metric.scale[i]
    _stretch(target.metric, gradient)
    return energy if np.isfinite(energy + dot(gradient, gradient)) else np.inf


def evaluate_rows(target: Target, positions: Floats) -> tuple[Floats, Floats, Floats]:
    """The energy, the gradient and the point at each position."""
    memory, positions = new_memory(target), np.array(positions, order="C")
    energies, gradients, points = np.empty(len(positions)), np.empty_like(positions), np.empty_like(positions)
    for row, position in enumerate(positions):
        energies[row] = evaluate(target, memory, position, gradients[row])
        points[row] = memory.point
    return energies, gradients, points
