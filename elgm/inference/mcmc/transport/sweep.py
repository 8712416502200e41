"""Generates the latent field from noise, a group of components at a time and last group first.

Given the later groups, a group is normal with precision P(theta) = L D L' and information b(theta) - coupling @ x.
Both are linear in a few weights that depend on theta. With one group, a Gaussian model's field is exact.
Any values at all make it a bijection with a known Jacobian, so a poor choice costs time and never accuracy.

The kernels take cells, and so serve one chain or one in each lane.
"""

from typing import NamedTuple

import numpy as np

from elgm.engine.arithmetic import log
from elgm.engine.arrays import Floats, Index
from elgm.engine.jit import lean_kernel
from elgm.engine.lanes import numbers
from elgm.engine.linalg.lapack import at
from elgm.engine.linalg.vectors import add_dense, add_dense_transposed
from elgm.inference.mcmc.transport.ldl import Triangle, factorise, factorise_backward
from elgm.inference.mcmc.transport.matrices import (
    RowMatrix,
    Singles,
    Triplets,
    add_product,
    row_times,
    subtract_row,
)


class Transport(NamedTuple):
    triangle: Triangle
    fixed: Floats  # The entries of P and then b, less the part that `mix` makes of the weights.
    mix: Triplets
    # For each group, and one more: where it starts, and then the size and the place in `squares` of two matrices, if
    # it has them. The first turns the components from its start on into the values that earlier groups see. The second
    # gives the components up to its end the pull on their values, which is in a second set of the coupling's rows.
    groups: Index
    squares: Singles
    coupling: RowMatrix
    carry: RowMatrix  # Entries of L that do not depend on theta.
    spill: RowMatrix  # Its transpose. Adding a value to many sums is far quicker than many short sums are.
    output: Triplets  # From the values to the problem's coordinates.


# Working rows, end to end: components, values as seen, 1 / sqrt(D), slopes in the first two, and two pulls.
OWN, _SEEN, _SD, _IN_OWN, _IN_SEEN, _PULL, _CARRIED, N_ROWS = range(8)


@lean_kernel
def _clear(values: Floats) -> None:
    flat = numbers(values)
    for i in range(len(flat)):
        flat[i] = 0.0


@lean_kernel
def _invert_roots(pivots: Floats, scratch: Floats) -> float:
    """Turn precisions into sds, and return the sum of their logs. Taking eight at once saves most of the logs."""
    flat, count, total = numbers(pivots), (len(pivots) + 7) >> 3, 0.0
    for i in range(len(flat)):
        flat[i] = 1.0 / np.sqrt(flat[i])
    for k in range(count):
        scratch[k] = pivots[k]
    for start in range(count, len(pivots), max(count, 1)):
        for k in range(min(count, len(pivots) - start)):
            scratch[k] *= pivots[start + k]
    flat = numbers(scratch[:count])
    for i in range(len(flat)):
        flat[i] = log(flat[i])
    for k in range(count):
        total += scratch[k]
    return total


@lean_kernel
def generate(
    transport: Transport, weights: Floats, noise: Floats, rows: Floats, factor: Floats, out: Floats, invert: bool
) -> float:
    """Put the coordinates in `out`, and return the log Jacobian. To `invert`, find the noise from the row OWN."""
    triangle, fixed, mix, groups, squares, coupling, _, spill, output = transport
    size = len(triangle.pointer) - 1
    for k in range(len(fixed)):
        factor[k] = fixed[k]
    add_product(mix.row, mix.column, mix.value, weights, factor)
    factorise(triangle, factor)
    components, values, pull, carried = (
        rows[OWN * size :],
        rows[_SEEN * size :],
        rows[_PULL * size :],
        rows[_CARRIED * size :],
    )
    pointer, row, entry, z = at(triangle.pointer, 0), at(triangle.row, 0), at(factor, 0), at(noise, 0)
    own, seen, sd, information = at(components, 0), at(values, 0), at(rows, _SD * size), at(factor, len(triangle.row))
    for i in range(size):
        sd[i], carried[i], out[i] = entry[pointer[i]], 0.0, 0.0
    log_jacobian = _invert_roots(rows[_SD * size : (_SD + 1) * size], pull)
    for number in range(len(groups) - 2, -1, -1):
        group = at(groups, 5 * number)
        low, high = np.int64(group[0]), np.int64(group[5])
        if group[3]:
            first = high - np.int64(group[3])
            for j in range(group[3]):
                pull[j] = 0.0 - row_times(coupling, size + first + j, values)
            add_dense(squares[group[4] :], pull[: group[3]], factor[len(triangle.row) :][first:high])
        for i in range(low, high):
            if len(coupling.bounds):
                information[i] -= row_times(coupling, i, values)
            e = np.int64(pointer[i]) + 1
            while e < pointer[i + 1]:
                information[row[e]] -= entry[e] * information[i]
                e += 1
        for i in range(high - 1, low - 1, -1):
            mean, e = information[i] * sd[i] * sd[i] + carried[i], np.int64(pointer[i]) + 1
            while e < pointer[i + 1]:
                mean -= entry[e] * own[row[e]]
                e += 1
            if invert:
                z[i] = (own[i] - mean) / sd[i]
            own[i] = seen[i] = mean + z[i] * sd[i]
            if len(spill.bounds):
                subtract_row(spill, i, own[i], carried)
        if group[1]:
            end = low + np.int64(group[1])
            _clear(values[low:end])
            add_dense(squares[group[2] :], components[low:end], values[low:end])
    add_product(output.row, output.column, output.value, values, out)
    return log_jacobian


@lean_kernel
def generate_backward(
    transport: Transport, noise: Floats, rows: Floats, factors: Floats, slope: Floats, out: Floats, in_weights: Floats
) -> None:
    """From the energy's `slope` in the coordinates, to the gradients of it less the log Jacobian.

    That in the noise goes to `out`. `factors` starts as `generate` left it, and has as much room again for the slopes.
    """
    triangle, _, mix, groups, squares, coupling, carry, _, output = transport
    size, factor, in_factor = len(triangle.pointer) - 1, factors, factors[len(transport.fixed) :]
    in_components, in_values, pull = rows[_IN_OWN * size :], rows[_IN_SEEN * size :], rows[_PULL * size :]
    pointer, row, entry, in_entry = at(triangle.pointer, 0), at(triangle.row, 0), at(factor, 0), at(in_factor, 0)
    own, in_own, in_seen, sd = at(rows, OWN * size), at(in_components, 0), at(in_values, 0), at(rows, _SD * size)
    information, in_information = at(factor, len(triangle.row)), at(in_factor, len(triangle.row))
    z, in_z = at(noise, 0), at(out, 0)
    for i in range(size):
        in_own[i] = in_seen[i] = in_information[i] = 0.0
    add_product(output.column, output.row, output.value, slope, in_values)
    for number in range(len(groups) - 1):
        group = at(groups, 5 * number)
        low, high = np.int64(group[0]), np.int64(group[5])
        if group[1]:
            end = low + np.int64(group[1])
            add_dense_transposed(squares[group[2] :], in_values[low:end], in_components[low:end])
            _clear(in_values[low:end])
        for i in range(low, high):
            amount, e = in_own[i] + in_seen[i], np.int64(pointer[i]) + 1
            in_own[i], in_z[i] = amount, amount * sd[i]
            while e < pointer[i + 1]:
                in_own[row[e]] -= entry[e] * amount
                e += 1
            if len(carry.bounds):
                subtract_row(carry, i, amount, in_components)
        for i in range(high - 1, low - 1, -1):
            amount, variance, e = in_own[i], sd[i] * sd[i], np.int64(pointer[i]) + 1
            total = amount * variance
            in_entry[e - 1] = variance * (0.5 - total * information[i] - 0.5 * in_z[i] * z[i])
            while e < pointer[i + 1]:
                total -= entry[e] * in_information[row[e]]
                in_entry[e] = 0.0 - own[row[e]] * amount - in_information[row[e]] * information[i]
                e += 1
            in_information[i] = total
            if len(coupling.bounds):
                subtract_row(coupling, i, total, in_values)
        if group[3]:
            first = high - np.int64(group[3])
            _clear(pull[: group[3]])
            add_dense_transposed(squares[group[4] :], in_factor[len(triangle.row) :][first:high], pull[: group[3]])
            for j in range(group[3]):
                subtract_row(coupling, size + first + j, pull[j], in_values)
    factorise_backward(triangle, factor, in_factor)
    _clear(in_weights)
    add_product(mix.column, mix.row, mix.value, in_factor, in_weights)
