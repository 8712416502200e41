"""A finished tape as flat arrays, and the sweeps over it that give values and derivatives."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elgm.engine import functions as fn
from elgm.engine.arrays import Floats, Index, Ints, as_index, pointers, ranges
from elgm.engine.functions import LINEAR, PRODUCT, apply_function
from elgm.engine.jit import kernel, lean_kernel
from elgm.engine.tracing.rows import Rows
from elgm.engine.tracing.tape import Tape


class Program(NamedTuple):
    """Nodes in order of evaluation, inputs first. Node i reads the entries `pointer[i]:pointer[i + 1]`."""

    steps: Ints  # One row (code, first node, end node) for each run of nodes of one kind and depth.
    pointer: Index
    source: Index
    scale: Floats
    shift: Floats
    power: Floats
    output_pointer: Index
    output_node: Index
    output_weight: Floats
    output_constant: Floats


class State(NamedTuple):
    """What the sweeps leave behind at one point."""

    value: Floats
    adjoint: Floats
    partial: Floats  # For each entry, the derivative of its node in its source.
    second: Floats  # For a product, the mixed derivative.
    third: Floats
    scratch: Floats


def compile_program(tape: Tape, inputs: Ints, outputs: Rows) -> Program:
    """Keep the nodes that the outputs need, and group those that can be computed together."""
    batches = tape.batches
    none = [np.zeros(0, dtype=np.int64)]
    counts = np.concatenate(none + [batch.counts for batch in batches])
    code = np.concatenate(none + [np.full(len(batch.counts), batch.code) for batch in batches])
    source = np.concatenate(none + [batch.operands.node for batch in batches])
    scale = np.concatenate([np.zeros(0)] + [batch.operands.scale for batch in batches])
    shift = np.concatenate([np.zeros(0)] + [batch.operands.shift for batch in batches])
    power = np.concatenate([np.zeros(0)] + [batch.power for batch in batches])
    pointer = pointers(counts)

    needed = np.flatnonzero(ancestors(as_index(pointer), as_index(source), as_index(outputs.node)) & (code != fn.INPUT))
    group = tape.depth[needed] * 64 + code[needed]
    order = np.argsort(group, kind="stable")
    kept = np.concatenate([inputs, needed[order]])
    renumber = np.zeros(tape.size, dtype=np.int64)
    renumber[kept] = np.arange(len(kept))
    keys, firsts, sizes = np.unique(group[order], return_index=True, return_counts=True)
    entries = ranges(pointer[kept], counts[kept])
    return Program(
        np.column_stack([keys % 64, len(inputs) + firsts, len(inputs) + firsts + sizes]),
        as_index(pointers(counts[kept])),
        as_index(renumber[source[entries]]),
        scale[entries],
        shift[entries],
        power[kept],
        as_index(outputs.pointer),
        as_index(renumber[outputs.node]),
        np.array(outputs.weight),
        np.array(outputs.constant),
    )


def select_outputs(program: Program, start: int, stop: int) -> Program:
    """The same nodes with a run of the outputs, so that either program can read the other's state."""
    pointer = program.output_pointer[start : stop + 1]
    return program._replace(
        output_pointer=pointer - pointer[0],
        output_node=program.output_node[pointer[0] : pointer[-1]],
        output_weight=program.output_weight[pointer[0] : pointer[-1]],
        output_constant=program.output_constant[start:stop],
    )


def linearise(program: Program, partial: Floats) -> Program:
    """The program that multiplies by the Jacobian, at the point with these local derivatives."""
    steps = program.steps.copy()
    steps[:, 0] = LINEAR
    return program._replace(steps=steps, scale=partial, output_constant=np.zeros(len(program.output_constant)))


def new_state(program: Program, partial: Floats | None = None) -> State:
    """Working memory for one thread. `partial` lets the caller choose where that array lives."""
    size = len(program.power)
    partial = np.empty(len(program.scale)) if partial is None else partial
    partial[:] = program.scale
    state = State(np.zeros(size), np.zeros(size), partial, np.zeros(size), np.zeros(size), np.zeros(size + 1))
    for code, start, stop in program.steps:
        if code == PRODUCT:
            scale = program.scale[program.pointer[start] : program.pointer[stop]]
            state.second[start:stop] = scale[::2] * scale[1::2]
    return state


@kernel
def ancestors(pointer: Index, source: Index, nodes: Index) -> NDArray[np.bool_]:
    """Mark the given nodes and all that they read."""
    marked = np.zeros(len(pointer) - 1, dtype=np.bool_)
    for node in nodes:
        marked[node] = True
    for i in range(len(marked) - 1, -1, -1):
        if marked[i]:
            for e in range(pointer[i], pointer[i + 1]):
                marked[source[e]] = True
    return marked


@lean_kernel
def forward(program: Program, state: State) -> None:
    """Compute every node and its local derivatives, from the inputs at the start of `state.value`."""
    value, pointer = state.value, program.pointer
    for step in range(len(program.steps)):
        code, start, stop = program.steps[step, 0], program.steps[step, 1], program.steps[step, 2]
        if code == LINEAR:
            _sum_rows(pointer[start : stop + 1], program.source, program.scale, value, value[start:stop])
            continue
        low, high = pointer[start], pointer[stop]
        source, scale, shift = program.source[low:high], program.scale[low:high], program.shift[low:high]
        out, partial = value[start:stop], state.partial[low:high]
        if code == PRODUCT:
            for i in range(len(out)):
                left = scale[2 * i] * value[source[2 * i]] + shift[2 * i]
                right = scale[2 * i + 1] * value[source[2 * i + 1]] + shift[2 * i + 1]
                out[i] = left * right
                partial[2 * i], partial[2 * i + 1] = scale[2 * i] * right, scale[2 * i + 1] * left
            continue
        operand, second, third = state.scratch[: len(out)], state.second[start:stop], state.third[start:stop]
        for i in range(len(out)):
            operand[i] = scale[i] * value[source[i]] + shift[i]
        apply_function(code, operand, program.power[start:stop], out, partial, second, third)
        for i in range(len(out)):
            partial[i] *= scale[i]
            second[i] *= scale[i] * scale[i]
            third[i] *= scale[i] * scale[i] * scale[i]


@lean_kernel
def _sum_rows(pointer: Index, source: Index, weight: Floats, value: Floats, out: Floats) -> None:
    for i in range(len(out)):
        total = 0.0
        e, end = np.uint64(pointer[i]), np.uint64(pointer[i + 1])
        while e < end:
            total += weight[e] * value[source[e]]
            e += np.uint64(1)
        out[i] = total


@lean_kernel
def read_outputs(program: Program, state: State, out: Floats) -> None:
    _sum_rows(program.output_pointer, program.output_node, program.output_weight, state.value, out)
    for i in range(len(out)):
        out[i] += program.output_constant[i]


@lean_kernel
def backward(program: Program, state: State, seeds: Floats) -> None:
    """Leave in `state.adjoint` the gradient of the sum of the outputs, each times its seed."""
    adjoint, pointer = state.adjoint, program.pointer
    adjoint[:] = 0.0
    for i in range(len(seeds)):
        for e in range(program.output_pointer[i], program.output_pointer[i + 1]):
            adjoint[program.output_node[e]] += seeds[i] * program.output_weight[e]
    for step in range(len(program.steps) - 1, -1, -1):
        code, start, stop = program.steps[step, 0], program.steps[step, 1], program.steps[step, 2]
        own = adjoint[start:stop]
        if code == LINEAR:
            _spread_rows(pointer[start : stop + 1], program.source, program.scale, own, adjoint)
            continue
        source, partial = program.source[pointer[start] : pointer[stop]], state.partial[pointer[start] : pointer[stop]]
        halve = 1 if code == PRODUCT else 0
        for e in range(len(source)):
            adjoint[source[e]] += partial[e] * own[np.uint64(e >> halve)]


@lean_kernel
def _spread_rows(pointer: Index, source: Index, weight: Floats, own: Floats, adjoint: Floats) -> None:
    for i in range(len(own)):
        amount = own[i]
        e, end = np.uint64(pointer[i]), np.uint64(pointer[i + 1])
        while e < end:
            adjoint[source[e]] += weight[e] * amount
            e += np.uint64(1)


@lean_kernel
def value_and_gradient(program: Program, state: State) -> float:
    """Both sweeps of a program with one output."""
    out = state.scratch[:1]
    forward(program, state)
    read_outputs(program, state, out)
    total = out[0]
    out[0] = 1.0
    backward(program, state, out)
    return total


@lean_kernel
def second_order_sweep(
    program: Program, state: State, direction: Floats, partial_seed: Floats, curvature_seed: Floats, result: Floats
) -> None:
    """Add to `result` the gradient of `direction . gradient + partial_seed . partial + curvature_seed . curvature`.

    A node's curvature is its adjoint times its second derivative. With zero seeds this is a Hessian-vector product.
    """
    pointer, source, partial = program.pointer, program.source, state.partial
    tangent = state.scratch
    for i in range(len(direction)):
        tangent[i] = direction[i]
    for step in range(len(program.steps)):
        start, stop = program.steps[step, 1], program.steps[step, 2]
        _sum_rows(pointer[start : stop + 1], source, partial, tangent, tangent[start:stop])
        for i in range(np.uint64(start), np.uint64(stop)):
            tangent[i] += curvature_seed[i] * state.second[i]
    for step in range(len(program.steps) - 1, -1, -1):
        code, start, stop = program.steps[step, 0], program.steps[step, 1], program.steps[step, 2]
        _spread_rows(pointer[start : stop + 1], source, partial, result[start:stop], result)
        if code == LINEAR:
            continue
        for i in range(np.uint64(start), np.uint64(stop)):
            first, last = pointer[i], np.uint32(pointer[i + np.uint64(1)] - 1)
            adjoint = state.adjoint[i]
            result[source[last]] += (partial_seed[first] + adjoint * tangent[source[first]]) * state.second[i]
            if code == PRODUCT:
                result[source[first]] += (partial_seed[last] + adjoint * tangent[source[last]]) * state.second[i]
            else:
                result[source[first]] += curvature_seed[i] * adjoint * state.third[i]


@lean_kernel
def _run_many(program: Program, state: State, points: Floats, out: Floats) -> None:
    for row in range(len(points)):
        for i in range(points.shape[1]):
            state.value[i] = points[row, i]
        forward(program, state)
        read_outputs(program, state, out[row])


def run_many(program: Program, points: Floats) -> Floats:
    """The outputs at each row of inputs."""
    out = np.empty((len(points), len(program.output_constant)))
    _run_many(program, new_state(program), np.require(points, np.float64, ["C", "W"]), out)
    return out


@lean_kernel
def _gradients_many(program: Program, state: State, points: Floats, values: Floats, gradients: Floats) -> None:
    for row in range(len(points)):
        for i in range(points.shape[1]):
            state.value[i] = points[row, i]
        values[row] = value_and_gradient(program, state)
        for i in range(points.shape[1]):
            gradients[row, i] = state.adjoint[i]


def gradients_many(program: Program, state: State, points: Floats) -> tuple[Floats, Floats]:
    """The one output, and its gradient, at each row of inputs."""
    values, gradients = np.empty(len(points)), np.empty(points.shape)
    _gradients_many(program, state, np.require(points, np.float64, ["C", "W"]), values, gradients)
    return values, gradients
