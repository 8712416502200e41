"""The steps of the walkers' trajectories, all in one kernel, so that threads do not queue for the GIL between them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elgm.engine.arrays import Floats, Ints
from elgm.engine.evaluation.many import fill_gradients
from elgm.engine.evaluation.program import Program, State
from elgm.engine.hessian.downdate import DowndatedFactor
from elgm.engine.jit import lean_kernel
from elgm.engine.lanes import NARROW, numbers_at, zeros
from elgm.engine.linalg.solvers import WORTH_LANES, Factor
from elgm.engine.linalg.symbolic import Pattern
from elgm.engine.linalg.triangular import divide_rows
from elgm.engine.linalg.vectors import add_multiple, assign, dot

# The layers of the walkers' motion, each with a row for every walker.
Z, MOMENTUM, SLOPE, CENTRE, _GIVEN, _FOUND, N_LAYERS = range(7)


class Roots(NamedTuple):
    """Some nodes' factors, which their owner must keep alive, and memory for dividing by them."""

    pattern: Pattern
    addresses: NDArray[np.uintp]
    axes: Floats  # A downdated factor also stretches the noise along these.
    stretches: Floats
    single: Floats
    lanes: Floats


def gather_roots(factors: list[Factor]) -> Roots:
    analysis = factors[0].analysis
    downdated = [factor for factor in factors if isinstance(factor, DowndatedFactor)]
    shape = len(factors), len(downdated[0].axes) if downdated else 0
    axes = np.reshape([factor.axes for factor in downdated], (*shape, analysis.size))
    stretches = np.reshape([factor.stretches for factor in downdated], shape)
    addresses = np.array([factor.values.ctypes.data for factor in factors], dtype=np.uintp)
    memory = (zeros(analysis.size + analysis.tallest, width) for width in (1, NARROW))
    return Roots(analysis.pattern, addresses, axes, stretches, *memory)


@lean_kernel
def leap(
    program: Program, state: State, roots: Roots, ends: Ints, motion: Floats, inputs: Floats, notes: Floats, count: int
) -> None:
    """Take `count` steps, but for the last half kick. Node k's walkers are the rows `ends[k]:ends[k + 1]`.

    The rows of `notes` are each walker's step, its cosine and its sine, and then the energy that is found. `inputs`
    holds theta, and gains the coordinates before it.
    """
    given, found, size = motion[_GIVEN], motion[_FOUND], motion.shape[2]
    for number in range(count):
        for row in range(len(inputs)):
            z, momentum, slope = motion[Z, row], motion[MOMENTUM, row], motion[SLOPE, row]
            kick, cos, sin = notes[0, row] * (1.0 if number else 0.5), notes[1, row], notes[2, row]
            for i in range(size):
                pushed = momentum[i] - kick * (slope[i] - z[i])
                z[i], momentum[i] = cos * z[i] + sin * pushed, cos * pushed - sin * z[i]
            assign(given[row], z)
        _stretch(roots, ends, given)
        _divide(roots, ends, given, found, True)
        for row in range(len(inputs)):
            add_multiple(found[row], 1.0, motion[CENTRE, row])
            assign(inputs[row], found[row])
        fill_gradients(program, state, inputs, notes[3], given)
        _divide(roots, ends, given, motion[SLOPE], False)
        _stretch(roots, ends, motion[SLOPE])


@lean_kernel
def _divide(roots: Roots, ends: Ints, rows: Floats, result: Floats, transposed: bool) -> None:
    pattern, size = roots.pattern, rows.shape[1]
    for k in range(len(roots.addresses)):
        factor, low, high = numbers_at(roots.addresses[k], pattern.start[-1]), ends[k], ends[k + 1]
        if high - low >= WORTH_LANES:
            divide_rows(pattern, factor, rows[low:high], result[low:high], roots.lanes, roots.lanes[size:], transposed)
        else:
            divide_rows(
                pattern, factor, rows[low:high], result[low:high], roots.single, roots.single[size:], transposed
            )


@lean_kernel
def _stretch(roots: Roots, ends: Ints, rows: Floats) -> None:
    """The axes are orthogonal, so they can be taken one at a time."""
    for k in range(len(roots.axes)):
        for row in range(ends[k], ends[k + 1]):
            for j in range(roots.axes.shape[1]):
                axis = roots.axes[k, j]
                add_multiple(rows[row], roots.stretches[k, j] * dot(axis, rows[row]), axis)
