"""Generates the latent field from noise, a group of components at a time and last group first.

Given the later groups, a group is normal with precision P(theta) = L D L' and information b(theta) - coupling @ x.
Both are linear in a few weights that depend on theta. With one group, a Gaussian model's field is exact.
Any values at all make it a bijection with a known Jacobian, so a poor choice costs time and never accuracy.
"""

from typing import NamedTuple

import numpy as np

from elgm.engine.arrays import Floats, Index
from elgm.engine.jit import lean_kernel
from elgm.engine.linalg.lapack import at
from elgm.engine.linalg.vectors import assign
from elgm.inference.mcmc.transport.ldl import Triangle, factorise, factorise_backward
from elgm.inference.mcmc.transport.matrices import (
    RowMatrix,
    Singles,
    Triplets,
    add_product,
    add_square,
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


# The rows of the working memory: components, values as seen, 1 / sqrt(D), slopes in the first two, and two pulls.
OWN, _SEEN, _SD, _IN_OWN, _IN_SEEN, _PULL, _CARRIED, N_ROWS = range(8)


@lean_kernel
def generate(
    transport: Transport, weights: Floats, noise: Floats, rows: Floats, factor: Floats, out: Floats, invert: bool
) -> float:
    """Put the coordinates in `out`, and return the log Jacobian. To `invert`, find the noise from `rows[OWN]`."""
    triangle, fixed, mix, groups, squares, coupling, _, spill, output = transport
    assign(factor, fixed)
    add_product(mix.row, mix.column, mix.value, weights, factor)
    log_determinant, components, values = factorise(triangle, factor), rows[OWN], rows[_SEEN]
    pointer, row, entry, z = at(triangle.pointer, 0), at(triangle.row, 0), at(factor, 0), at(noise, 0)
    own, seen, sd, information = at(components, 0), at(values, 0), at(rows[_SD], 0), at(factor, len(triangle.row))
    carried = rows[_CARRIED]
    for i in range(len(out)):
        sd[i], carried[i] = 1.0 / np.sqrt(entry[pointer[i]]), 0.0
    for number in range(len(groups) - 2, -1, -1):
        group = at(groups, 5 * number)
        low, high = np.int64(group[0]), np.int64(group[5])
        if group[3]:
            first = high - np.int64(group[3])
            for j in range(group[3]):
                rows[_PULL, j] = -row_times(coupling, len(out) + first + j, values)
            add_square(squares[group[4] :], group[3], rows[_PULL], factor[len(triangle.row) + first :], False)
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
            values[low : low + group[1]] = 0.0
            add_square(squares[group[2] :], group[1], components[low:], values[low:], False)
    out[:] = 0.0
    add_product(output.row, output.column, output.value, values, out)
    return -0.5 * log_determinant


@lean_kernel
def generate_backward(
    transport: Transport, noise: Floats, rows: Floats, factors: Floats, slope: Floats, out: Floats, in_weights: Floats
) -> None:
    """From the energy's `slope` in the coordinates, to the gradients of it less the log Jacobian.

    That in the noise goes to `out`. `factors[0]` is as `generate` left it, and `factors[1]` is for its slopes.
    """
    triangle, _, mix, groups, squares, coupling, carry, _, output = transport
    in_components, in_values, factor, in_factor = rows[_IN_OWN], rows[_IN_SEEN], factors[0], factors[1]
    pointer, row, entry, in_entry = at(triangle.pointer, 0), at(triangle.row, 0), at(factor, 0), at(in_factor, 0)
    own, in_own, in_seen, sd = at(rows[OWN], 0), at(in_components, 0), at(in_values, 0), at(rows[_SD], 0)
    information, in_information = at(factor, len(triangle.row)), at(in_factor, len(triangle.row))
    z, in_z = at(noise, 0), at(out, 0)
    for i in range(len(triangle.pointer) - 1):
        in_own[i] = in_seen[i] = in_information[i] = 0.0
    add_product(output.column, output.row, output.value, slope, in_values)
    for number in range(len(groups) - 1):
        group = at(groups, 5 * number)
        low, high = np.int64(group[0]), np.int64(group[5])
        if group[1]:
            add_square(squares[group[2] :], group[1], in_values[low:], in_components[low:], True)
            in_values[low : low + group[1]] = 0.0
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
                in_entry[e] = -own[row[e]] * amount - in_information[row[e]] * information[i]
                e += 1
            in_information[i] = total
            if len(coupling.bounds):
                subtract_row(coupling, i, total, in_values)
        if group[3]:
            first, rows[_PULL, : group[3]] = high - np.int64(group[3]), 0.0
            add_square(squares[group[4] :], group[3], in_factor[len(triangle.row) + first :], rows[_PULL], True)
            for j in range(group[3]):
                subtract_row(coupling, len(triangle.pointer) - 1 + first + j, rows[_PULL, j], in_values)
    factorise_backward(triangle, factor, in_factor)
    in_weights[:] = 0.0
    add_product(mix.column, mix.row, mix.value, in_factor, in_weights)
