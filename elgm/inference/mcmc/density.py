"""The energy as the sampler sees it: a position goes through the metric and the transport to the model's program."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elgm.engine.descent import add_multiple, assign, dot
from elgm.engine.functions import Floats
from elgm.engine.jit import kernel
from elgm.engine.program import Index, Program, State, backward, forward, new_state, read_outputs, value_and_gradient


class Matrix(NamedTuple):
    """Compressed rows. A row whose `first` is not negative has consecutive columns from there, and runs faster."""

    pointer: Index
    first: NDArray[np.int64]
    column: Index
    value: NDArray[np.float32]  # Rounding only changes which map is used, and halves the memory that a step reads.


class Transport(NamedTuple):
    """Takes noise z to components e, each in turn given those before it.

    With d = data_precision + q(theta), e = (offset - coupling @ e) * reference / d + z / sqrt(d).
    """

    coupling: Matrix
    offset: Floats
    reference: Floats
    data_precision: Floats
    component: Index  # Which of the frame's components each is.


class Metric(NamedTuple):
    """Takes a position w to (z, theta) = scale * (w + axes' @ (stretch * (axes @ w))), for orthonormal axes."""

    scale: Floats
    axes: Floats
    stretch: Floats


class Target(NamedTuple):
    energy: Program
    precisions: Program
    rotation: Matrix
    transport: Transport
    metric: Metric


class Memory(NamedTuple):
    """One chain's working arrays. After an evaluation, `point` holds the components and then theta."""

    energy: State
    precisions: State
    point: Floats
    vectors: Floats


def new_memory(target: Target) -> Memory:
    size = len(target.metric.scale)
    return Memory(new_state(target.energy), new_state(target.precisions), np.zeros(size), np.zeros((7, size)))


@kernel
def _row_times(matrix: Matrix, row: int, vector: Floats) -> float:
    low, high, total = np.uint64(matrix.pointer[row]), np.uint64(matrix.pointer[row + 1]), 0.0
    if matrix.first[row] >= 0:
        first = np.uint64(matrix.first[row])
        for k in range(high - low):
            total += matrix.value[low + k] * vector[first + k]
    else:
        for k in range(low, high):
            total += matrix.value[k] * vector[matrix.column[k]]
    return total


@kernel
def _add_row(matrix: Matrix, row: int, factor: float, vector: Floats) -> None:
    low, high = np.uint64(matrix.pointer[row]), np.uint64(matrix.pointer[row + 1])
    if matrix.first[row] >= 0:
        first = np.uint64(matrix.first[row])
        for k in range(high - low):
            vector[first + k] += factor * matrix.value[low + k]
    else:
        for k in range(low, high):
            vector[matrix.column[k]] += factor * matrix.value[k]


@kernel
def _stretch(metric: Metric, vector: Floats) -> None:
    for k in range(len(metric.stretch)):
        add_multiple(vector, metric.stretch[k] * dot(metric.axes[k], vector), metric.axes[k])


@kernel
def locate(target: Target, memory: Memory, position: Floats) -> float:
    """Fill `memory.point`, and return minus the log Jacobian, up to a constant."""
    transport, vectors = target.transport, memory.vectors
    size, coupling = len(transport.offset), transport.coupling
    noise, prior, variance, mean, ordered = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    assign(noise, position)
    _stretch(target.metric, noise)
    for i in range(len(noise)):
        noise[i] *= target.metric.scale[i]
    assign(memory.point[size:], noise[size:])
    assign(memory.precisions.value, noise[size:])
    forward(target.precisions, memory.precisions)
    read_outputs(target.precisions, memory.precisions, prior[:size])
    total = 0.0
    for i in range(size):
        variance[i] = 1.0 / (transport.data_precision[i] + prior[transport.component[i]])
        total -= 0.5 * np.log(variance[i])
        noise[i] *= np.sqrt(variance[i])
    for i in range(size):
        mean[i] = (transport.offset[i] - _row_times(coupling, i, ordered)) * transport.reference[i] * variance[i]
        ordered[i] = mean[i] + noise[i]
        memory.point[transport.component[i]] = ordered[i]
    return total


@kernel
def _pull_back(target: Target, memory: Memory, slope: Floats, gradient: Floats) -> None:
    """The reverse of `locate`: from the `slope` in the point, to the gradient in the position."""
    transport, vectors = target.transport, memory.vectors
    size, coupling = len(transport.offset), transport.coupling
    noise, seeds, variance, mean, ordered = vectors[0], vectors[1], vectors[2], vectors[3], vectors[6]
    for i in range(size):
        ordered[i] = slope[transport.component[i]]
    for i in range(size - 1, -1, -1):
        _add_row(coupling, i, -ordered[i] * transport.reference[i] * variance[i], ordered)
    for i in range(size):
        gradient[i] = ordered[i] * np.sqrt(variance[i])
        seeds[transport.component[i]] = variance[i] * (0.5 - ordered[i] * (mean[i] + 0.5 * noise[i]))
    backward(target.precisions, memory.precisions, seeds[:size])
    for i in range(size, len(gradient)):
        gradient[i] = slope[i] + memory.precisions.adjoint[i - size]
    for i in range(len(gradient)):
        gradient[i] *= target.metric.scale[i]
    _stretch(target.metric, gradient)


@kernel
def evaluate(target: Target, memory: Memory, position: Floats, gradient: Floats) -> float:
    """The energy at a position, or infinity. Its gradient is left in `gradient`."""
    total = locate(target, memory, position)
    rotation, state, point, slope = target.rotation, memory.energy, memory.point, memory.vectors[5]
    size, n_latent = len(target.transport.offset), len(rotation.first)
    for i in range(n_latent):
        state.value[i] = _row_times(rotation, i, point)
    assign(state.value[n_latent:], point[size:])
    total += value_and_gradient(target.energy, state)
    slope[:] = 0.0
    for i in range(n_latent):
        _add_row(rotation, i, state.adjoint[i], slope)
    assign(slope[size:], state.adjoint[n_latent:])
    _pull_back(target, memory, slope, gradient)
    return total if np.isfinite(total + dot(gradient, gradient)) else np.inf


def evaluate_rows(target: Target, positions: Floats) -> tuple[Floats, Floats, Floats]:
    """The energy, the gradient and the point at each position."""
    memory, positions = new_memory(target), np.array(positions, order="C")
    energies, gradients, points = np.empty(len(positions)), np.empty_like(positions), np.empty_like(positions)
    for row, position in enumerate(positions):
        energies[row] = evaluate(target, memory, position, gradients[row])
        points[row] = memory.point
    return energies, gradients, points
