"""The nodes of a tape, in arrays that grow. Equal nodes are kept once."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elgm.engine.arithmetic import bits
from elgm.engine.arrays import Bools, Floats, Ints
from elgm.engine.blocks.base import Block
from elgm.engine.blocks.maps import RunningSum
from elgm.engine.functions import BLOCK, INPUT, RUNNING_SUM
from elgm.engine.jit import lean_kernel, strict_kernel
from elgm.engine.lanes import prefetch

# The depth of a variable. Nodes of less depth read parameters alone, and stay fixed while the variables move.
MOVING = 1 << 40

Hashes = NDArray[np.uint64]


class Operand(NamedTuple):
    """`scale * node + shift`, element by element. A scale of zero marks a constant."""

    node: Ints
    scale: Floats
    shift: Floats

    def select(self, which: Ints | Bools | slice) -> "Operand":
        return Operand(self.node[which], self.scale[which], self.shift[which])


class Nodes:
    """Node i reads `entries[pointer[i]:pointer[i + 1]]`. A block's first node reads all of its inputs."""

    def __init__(self) -> None:
        self.size = 0
        self.code, self.depth, self.pointer = np.zeros((3, 1), dtype=np.int64)
        self.power = np.zeros(1)
        self.entries = Operand(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))
        self.blocks: dict[int, Block] = {}  # By first node.
        self._key: Hashes = np.zeros(1, dtype=np.uint64)
        self._table = np.zeros(0, dtype=np.int64)

    def add_inputs(self, count: int, moving: bool) -> Ints:
        return self._add_run(INPUT, count, MOVING * moving, np.zeros(0, dtype=np.int64))

    def add_block(self, block: Block, inputs: Ints) -> Ints:
        self.blocks[self.size] = block
        return self._add_run(BLOCK, block.n_outputs, 1 + int(self.depth[inputs].max(initial=0)), inputs)

    def add_running_sum(self, inputs: Ints) -> Ints:
        """A block to the Hessian, but so simple that the sweeps run it themselves. Each node reads one input."""
        low, nodes = self.pointer[self.size], self.add_block(RunningSum(len(inputs)), inputs)
        self.code[nodes], self.pointer[nodes] = RUNNING_SUM, low + np.arange(len(nodes))
        self.entries.scale[low : low + len(nodes)] = 1.0
        return nodes

    def inputs_of(self, head: int) -> Ints:
        """Those of the block that starts at this node."""
        return self.entries.node[self.pointer[head] : self.pointer[head + self.blocks[head].n_outputs]]

    def record(self, code: int, pointer: Ints, entries: Operand, power: Floats) -> Ints:
        """For each row of entries, the node of this kind that reads them."""
        found = np.empty(len(power), dtype=np.int64)
        self._reserve(len(found), len(entries.node))
        if 2 * (self.size + len(found)) > len(self._table):
            self._table = np.full(2 << (self.size + len(found)).bit_length(), -1)
            _index(self._key[: self.size], self._table)
        own = self.code, self.depth, self.power, self.pointer, *self.entries, self._key, self._table
        self.size = _record(*own, self.size, code, power, pointer, *entries, found)
        return found

    def moves(self, nodes: Ints) -> Bools:
        return self.depth[nodes] >= MOVING

    def ancestors(self, nodes: Ints) -> Bools:
        """Marks on the given nodes and on all that they read."""
        marked, stop = np.zeros(self.size, dtype=bool), self.size
        marked[nodes] = True
        for start, block in reversed(self.blocks.items()):
            _mark(self.pointer, self.entries.node, marked, start + block.n_outputs, stop)
            stop = start
            if marked[start : start + block.n_outputs].any():
                marked[self.inputs_of(start)] = True
        _mark(self.pointer, self.entries.node, marked, 0, stop)
        return marked

    def _add_run(self, code: int, count: int, depth: int, inputs: Ints) -> Ints:
        self._reserve(count, len(inputs))
        start, low = self.size, self.pointer[self.size]
        self.size += count
        self.code[start : self.size], self.depth[start : self.size] = code, depth
        self.pointer[start + 1 : self.size + 1] = low + len(inputs)
        self.entries.node[low : low + len(inputs)] = inputs
        return np.arange(start, self.size)

    def _reserve(self, n_nodes: int, n_entries: int) -> None:
        if (wanted := self.size + n_nodes + 1) > len(self.code):
            for name in ("code", "depth", "pointer", "power", "_key"):
                setattr(self, name, _grown(getattr(self, name), self.size + 1, wanted))
        used = self.pointer[self.size]
        if used + n_entries > len(self.entries.node):
            self.entries = Operand._make(_grown(column, used, used + n_entries) for column in self.entries)


def _grown(array: np.ndarray, used: int, wanted: int) -> np.ndarray:
    larger = np.zeros(2 * wanted + 1024, dtype=array.dtype)
    larger[:used] = array[:used]
    return larger


@lean_kernel
def _stir(state: np.uint64, word: int) -> np.uint64:
    mixed = (state ^ np.uint64(word)) + np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))


@lean_kernel
def _home(table: Ints, key: np.uint64) -> int:
    return np.int64(key >> np.uint64(1)) & (len(table) - 1)  # type: ignore[return-value]


@lean_kernel
def _place(keys: Hashes, table: Ints, key: np.uint64) -> int:
    place = _home(table, key)
    while table[place] >= 0 and keys[table[place]] != key:
        place = (place + 1) & (len(table) - 1)
    return place


@lean_kernel
def _index(keys: Hashes, table: Ints) -> None:
    for node in range(len(keys)):
        table[_place(keys, table, keys[node])] = node


@strict_kernel
def _record(
    codes: Ints,
    depths: Ints,
    powers: Floats,
    pointers: Ints,
    sources: Ints,
    scales: Floats,
    shifts: Floats,
    keys: Hashes,
    table: Ints,
    size: int,
    code: int,
    power: Floats,
    pointer: Ints,
    source: Ints,
    scale: Floats,
    shift: Floats,
    found: Ints,
) -> int:
    """Nodes are known by a 64-bit digest, which does not depend on the order of their entries."""
    for i in range(len(found)):
        key = _stir(_stir(np.uint64(0), code), bits(power[i]))
        for e in range(pointer[i], pointer[i + 1]):
            key += _stir(_stir(_stir(np.uint64(1), source[e]), bits(scale[e])), bits(shift[e] + 0.0))
        found[i] = key
    for i in range(len(found)):
        # A large table is far from the processor, so later nodes' places in it are fetched now.
        prefetch(table, _home(table, np.uint64(found[min(i + 16, len(found) - 1)])))
        prefetch(keys, table[_home(table, np.uint64(found[min(i + 8, len(found) - 1)]))])
        key, depth, end = np.uint64(found[i]), 0, pointers[size]
        for e in range(pointer[i], pointer[i + 1]):
            sources[end], scales[end], shifts[end] = source[e], scale[e], shift[e]
            depth, end = max(depth, depths[source[e]]), end + 1
        place = _place(keys, table, key)
        if table[place] < 0:
            table[place], codes[size], depths[size], powers[size], keys[size] = size, code, depth + 1, power[i], key
            size += 1
            pointers[size] = end
        found[i] = table[place]
    return size


@lean_kernel
def _mark(pointer: Ints, source: Ints, marked: Bools, start: int, stop: int) -> None:
    for i in range(stop - 1, start - 1, -1):
        if marked[i]:
            for e in range(pointer[i], pointer[i + 1]):
                marked[source[e]] = True
