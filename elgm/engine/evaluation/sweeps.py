"""The sweeps over a program that give values and derivatives, at one point or at one in each lane."""

import numpy as np

from elgm.engine.arrays import Floats, Index
from elgm.engine.evaluation.callbacks import BACKWARD, FORWARD, TANGENT, WHOLE_BACKWARD, call_back
from elgm.engine.evaluation.program import CHUNK, Program, State
from elgm.engine.functions import BLOCK, LINEAR, PRODUCT, RUNNING_SUM, apply_curvature, apply_function
from elgm.engine.jit import lean_kernel, strict_kernel
from elgm.engine.lanes import cells, numbers

_NEXT = np.uint64(1)


@strict_kernel
def _sum_rows(pointer: Index, source: Index, weight: Floats, value: Floats, out: Floats) -> None:
    e = np.uint64(pointer[0])
    for i in range(len(out)):
        total, end = 0.0, np.uint64(pointer[i + 1])
        while e < end:
            total += weight[e] * value[source[e]]
            e += _NEXT
        out[i] = total


@strict_kernel
def _spread_rows(pointer: Index, source: Index, weight: Floats, own: Floats, adjoint: Floats) -> None:
    e = np.uint64(pointer[0])
    for i in range(len(own)):
        amount, end = own[i], np.uint64(pointer[i + 1])
        while e < end:
            adjoint[source[e]] += weight[e] * amount
            e += _NEXT


@strict_kernel
def _sum_step(program: Program, code: int, start: int, value: Floats, out: Floats) -> None:
    _sum_rows(program.pointer[start:], program.source, program.scale, value, out)
    for i in range(1, len(out) if code == RUNNING_SUM else 0):
        out[i] += out[i - 1]


@strict_kernel
def sweep_up(program: Program, state: State, first_step: int, order: int) -> None:
    """Compute the nodes from a step on, with their local derivatives up to this order, which is 0, 1 or 3."""
    value, partial, operand = cells(state.value), cells(state.partial), cells(state.scratch)
    steps, pointer, width = program.steps, program.pointer, state.scratch.size // CHUNK
    for step in range(first_step, len(steps)):
        code, start, stop = steps[step, 0], steps[step, 1], steps[step, 2]
        if code == BLOCK:
            call_back(state.caller[0], FORWARD, start)
        elif code <= LINEAR:
            _sum_step(program, code, start, value, value[start:stop])
        while start < stop and code >= PRODUCT:
            end = min(stop, start + CHUNK // width)
            low, count = np.int64(pointer[start]), np.int64(pointer[end] - pointer[start])
            source, scale, shift, out = program.source[low:], program.scale[low:], program.shift[low:], value[start:end]
            # Where no derivative is wanted, they all go to one place, which stays in the cache.
            slope = partial[low if order else 0 :]
            if code == PRODUCT:
                for i in range(len(out)):
                    left = scale[2 * i] * value[source[2 * i]] + shift[2 * i]
                    right = scale[2 * i + 1] * value[source[2 * i + 1]] + shift[2 * i + 1]
                    out[i], slope[2 * i], slope[2 * i + 1] = left * right, scale[2 * i] * right, scale[2 * i + 1] * left
            else:
                for i in range(count):
                    operand[i] = scale[i] * value[source[i]] + shift[i]
                u, power = numbers(operand[:count]), program.power[start:end]
                apply_function(code, u, power, numbers(out), numbers(slope))
                if order == 3:
                    second, third = cells(state.second)[start:], cells(state.third)[start:]
                    apply_curvature(code, u, power, numbers(out), numbers(slope), numbers(second), numbers(third))
                    for i in range(count):
                        second[i] *= scale[i] * scale[i]
                        third[i] *= scale[i] * scale[i] * scale[i]
                for i in range(count if order else 0):
                    slope[i] *= scale[i]
            start = end


@strict_kernel
def sweep_down(program: Program, state: State, whole: bool) -> None:
    """Carry adjoints to the inputs, or unless `whole` only to the variables."""
    adjoint, partial, steps, pointer = cells(state.adjoint), cells(state.partial), program.steps, program.pointer
    for step in range(len(steps) - 1, -1 if whole else program.first_moving - 1, -1):
        code, start = steps[step, 0], steps[step, 1]
        own, source, slope = (
            adjoint[start : steps[step, 2]],
            program.source[pointer[start] :],
            partial[pointer[start] :],
        )
        if code == BLOCK:
            call_back(state.caller[0], WHOLE_BACKWARD if whole else BACKWARD, start)
        elif code == LINEAR:
            _spread_rows(pointer[start:], program.source, program.scale, own, adjoint)
        elif code == RUNNING_SUM:
            total = 0.0
            for i in range(len(own) - 1, -1, -1):
                total += own[i]
                adjoint[source[i]] += total
        elif code == PRODUCT:
            for i in range(len(own)):
                amount = own[i]
                adjoint[source[2 * i]] += slope[2 * i] * amount
                adjoint[source[2 * i + 1]] += slope[2 * i + 1] * amount
        else:
            for i in range(len(own)):
                adjoint[source[i]] += slope[i] * own[i]


@strict_kernel
def read_outputs(program: Program, state: State, out: Floats) -> None:
    results = cells(out)
    _sum_rows(program.output_pointer, program.output_node, program.output_weight, cells(state.value), results)
    for i in range(len(results)):
        results[i] += program.output_constant[i]


@strict_kernel
def seed(program: Program, state: State, seeds: Floats) -> None:
    """Start the adjoints from the sum of the outputs, each times its seed."""
    adjoint = cells(state.adjoint)
    for i in range(len(adjoint)):
        adjoint[i] = 0.0
    _spread_rows(program.output_pointer, program.output_node, program.output_weight, cells(seeds), adjoint)


@lean_kernel
def forward(program: Program, state: State) -> None:
    """Compute every node and its local derivatives, from the inputs at the start of `state.value`."""
    sweep_up(program, state, 0, 1)


@lean_kernel
def backward(program: Program, state: State, seeds: Floats) -> None:
    """Leave in `state.adjoint` the gradient of the sum of the outputs, each times its seed."""
    seed(program, state, seeds)
    sweep_down(program, state, True)


@lean_kernel
def both_sweeps(program: Program, state: State, first_step: int, whole: bool) -> None:
    """For a program with one output, which is left at the start of `state.scratch`."""
    sweep_up(program, state, first_step, 1)
    cells(state.scratch)[0] = 1.0
    seed(program, state, state.scratch[:1])
    sweep_down(program, state, whole)
    read_outputs(program, state, state.scratch[:1])


@strict_kernel
def sweep_tangents(program: Program, state: State) -> None:
    """Add to each moving node's entry of `state.value` its Jacobian times those of its sources."""
    tangent, partial, steps, pointer = cells(state.value), cells(state.partial), program.steps, program.pointer
    for step in range(program.first_moving, len(steps)):
        code, start, stop = steps[step, 0], steps[step, 1], steps[step, 2]
        own, source, slope = tangent[start:stop], program.source[pointer[start] :], partial[pointer[start] :]
        if code == BLOCK:
            call_back(state.caller[0], TANGENT, start)
        elif code <= LINEAR:
            _sum_step(program, code, start, tangent, own)
        else:
            halve = 1 if code == PRODUCT else 0
            for e in range(len(own) << halve):
                own[np.uint64(e >> halve)] += slope[e] * tangent[source[e]]


@strict_kernel
def add_bends(program: Program, state: State, swept: State, partial_seeds: Floats, curvature_seeds: Floats) -> None:
    """Add to `swept.adjoint` what the local derivatives give to the gradient of this sum, in each node's sources:

    `tangent . gradient + partial_seeds . partial + curvature_seeds . (adjoint * second)`.
    """
    adjoint, second, third = cells(state.adjoint), cells(state.second), cells(state.third)
    tangent, result, steps, source = cells(swept.value), cells(swept.adjoint), program.steps, program.source
    in_partial, in_curvature = cells(partial_seeds), cells(curvature_seeds)
    for step in range(program.first_moving, len(steps)):
        halve = np.uint64(steps[step, 0] == PRODUCT)
        start, low = np.uint64(steps[step, 1]), np.uint64(program.pointer[steps[step, 1]])
        for k in range(program.pointer[steps[step, 2]] - low if steps[step, 0] >= PRODUCT else np.uint64(0)):
            i, e = start + (k >> halve), low + k
            bend = (in_partial[e] + adjoint[i] * tangent[source[e]]) * second[i]
            result[source[low + (k ^ halve)]] += bend + in_curvature[i] * adjoint[i] * third[i]
