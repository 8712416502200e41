"""A finished tape as flat arrays, and the working memory for running it."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from elgm.engine.arrays import Bools, Floats, Index, Ints, as_index, pointers, ranges
from elgm.engine.blocks.base import Block
from elgm.engine.evaluation.callbacks import Caller, Handle, Placed
from elgm.engine.functions import BLOCK, INPUT, LINEAR
from elgm.engine.lanes import zeros
from elgm.engine.tracing.nodes import MOVING, Nodes
from elgm.engine.tracing.rows import Rows
from elgm.engine.tracing.tape import Tape

# Functions are applied to this many numbers at a time, so that their arguments stay in the nearest cache.
CHUNK = 512


class Program(NamedTuple):
    """Nodes in order of evaluation: inputs, nodes that read parameters alone, and then those that move.

    Node i reads the entries `pointer[i]:pointer[i + 1]`.
    """

    steps: Ints  # One row (code, first node, end node) for each run of nodes of one kind and depth, and each block.
    first_moving: int  # The first step that depends on a variable.
    pointer: Index
    source: Index
    scale: Floats
    shift: Floats
    power: Floats
    output_pointer: Index
    output_node: Index
    output_weight: Floats
    output_constant: Floats
    handle: Handle

    @property
    def first_moving_node(self) -> int:
        return int(self.steps[self.first_moving, 1]) if self.first_moving < len(self.steps) else len(self.power)

    @property
    def calls_python(self) -> bool:
        return bool(self.blocks) and BLOCK in self.steps[:, 0]

    @property
    def blocks(self) -> Sequence[Placed]:
        return cast(Sequence[Placed], self.handle.target)


class State(NamedTuple):
    """What the sweeps leave behind at one point, or at one in each lane."""

    value: Floats
    adjoint: Floats
    partial: Floats  # For each entry of a product or a function, the derivative of its node in its source.
    second: Floats  # For a product, the mixed derivative.
    third: Floats
    scratch: Floats
    caller: Handle

    @property
    def blocks(self) -> Sequence[Placed]:
        """This state's own copies."""
        return list(cast(Caller, self.caller.target).blocks.values())

    def sharing(self, value: Floats, adjoint: Floats) -> "State":
        """The same derivatives and blocks, for sweeps over other arrays."""
        return self._replace(value=value, adjoint=adjoint, caller=Handle(Caller(self.blocks, value, adjoint)))


def compile_program(tape: Tape, inputs: Ints, outputs: Rows) -> Program:
    """Keep the nodes that the outputs need, and group those that can be computed together."""
    nodes = tape.nodes
    marked = nodes.ancestors(outputs.node)
    heads, blocks = _keep_blocks(nodes, marked)
    needed = np.flatnonzero(marked & (nodes.code[: nodes.size] != INPUT))
    needed, firsts = _sort(nodes, needed, heads)
    kept = np.concatenate([inputs, needed])
    renumber = np.zeros(nodes.size, dtype=np.uint32)
    renumber[kept] = np.arange(len(kept))
    counts = np.where(nodes.code[kept] == BLOCK, 0, nodes.pointer[kept + 1] - nodes.pointer[kept])
    entries, bounds = ranges(nodes.pointer[kept], counts), len(inputs) + np.append(firsts, len(needed))
    placed = []
    for head, block in zip(heads, blocks, strict=True):
        start = int(renumber[head + marked[head:].argmax()])
        read = renumber[nodes.inputs_of(head)]
        placed.append(Placed(block, read.astype(np.int64), slice(start, start + block.n_outputs)))
    return Program(
        np.column_stack([nodes.code[needed[firsts]], bounds[:-1], bounds[1:]]),
        int((nodes.depth[needed[firsts]] < MOVING).sum()),
        as_index(pointers(counts)),
        renumber[nodes.entries.node[entries]],
        nodes.entries.scale[entries],
        nodes.entries.shift[entries],
        nodes.power[kept],
        as_index(outputs.pointer),
        renumber[outputs.node],
        np.array(outputs.weight),
        np.array(outputs.constant),
        Handle(sorted(placed, key=lambda one: one.outputs.start)),
    )


def _keep_blocks(nodes: Nodes, marked: Bools) -> tuple[Ints, list[Block]]:
    """The first node of each block that is needed, and the block. All its remaining outputs are marked."""
    heads, blocks = [], []
    for head, block in nodes.blocks.items():
        needed = marked[head : head + block.n_outputs]
        if needed.any():
            heads.append(head)
            blocks.append(block if needed.all() else block.restricted(needed))
            needed |= blocks[-1] is block
    return np.array(heads, dtype=np.int64), blocks


def _sort(nodes: Nodes, needed: Ints, heads: Ints) -> tuple[Ints, Ints]:
    """The nodes step by step, and where each step starts."""
    code = nodes.code[needed]
    group = nodes.depth[needed] * 32 + code
    # A processor predicts the ends of sums far better when those of one length are together.
    within = np.where(code == LINEAR, nodes.pointer[needed + 1] - nodes.pointer[needed], 0)
    within[code < LINEAR] = np.searchsorted(heads, needed[code < LINEAR], side="right")
    order = np.lexsort((within, group))
    changes = np.diff(group[order], prepend=-1) | np.diff((within * (code < LINEAR))[order], prepend=0)
    return needed[order], np.flatnonzero(changes)


def select_outputs(program: Program, which: Ints) -> Program:
    """The same nodes with some of the outputs, so that either program can read the other's state."""
    starts = program.output_pointer[which].astype(np.int64)
    counts = program.output_pointer[which + 1] - starts
    entries = ranges(starts, counts)
    return program._replace(
        output_pointer=as_index(pointers(counts)),
        output_node=program.output_node[entries],
        output_weight=program.output_weight[entries],
        output_constant=program.output_constant[which],
    )


def join_outputs(first: Program, second: Program) -> Program:
    """Of two programs on the same nodes."""
    return first._replace(
        output_pointer=np.append(first.output_pointer[:-1], first.output_pointer[-1] + second.output_pointer),
        output_node=np.append(first.output_node, second.output_node),
        output_weight=np.append(first.output_weight, second.output_weight),
        output_constant=np.append(first.output_constant, second.output_constant),
    )


def new_state(program: Program, width: int = 1, order: int = 1) -> State:
    """Working memory for one thread, with room for derivatives up to this order, which is 0, 1 or 3."""
    size = len(program.power)
    value, adjoint = zeros(size, width), zeros(size * (order > 0), width)
    partial = zeros(len(program.scale) if order else 2 * CHUNK, width)
    second, third = zeros(size * (order > 1), width), zeros(size * (order > 1), width)
    caller = Caller([placed._replace(block=placed.block.fresh()) for placed in program.blocks], value, adjoint)
    return State(value, adjoint, partial, second, third, zeros(CHUNK, width), Handle(caller))
