"""The index work for a program's Hessian, which is done once.

With B the second derivatives of the pointwise nodes, times their adjoints,

    H = J' (K' B K) J

K is the Jacobian of those nodes in the nearest linear nodes, and J that of the linear nodes in the variables. Stopping
at linear nodes keeps sums of many variables as single terms for as long as possible. Every pattern is fixed, so all
but the last product become one list of multiply-adds, which is trivial to run backwards.

The outputs of a dense map count as variables of their own, which come first. A `Stage` for each then removes them.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Bools, Index, Ints, as_index, pointers
from elgm.engine.blocks.base import LinearMap, Term
from elgm.engine.blocks.maps import RunningSum
from elgm.engine.evaluation.callbacks import Placed
from elgm.engine.evaluation.program import Program
from elgm.engine.functions import LINEAR, LOG, PRODUCT
from elgm.engine.hessian.assembly import Assembly
from elgm.engine.hessian.products import NOTHING, ONES, Entries, Planner, RowStore, join, order_of
from elgm.engine.hessian.running_sums import RunningSumStage
from elgm.engine.hessian.stages import DenseStage, Origin, Stage, Triangle
from elgm.engine.jit import lean_kernel


class Places(NamedTuple):
    """Where values lie in the work array. All that is computed comes last."""

    partials: slice
    curvatures: slice
    blocks: dict[int, slice]  # By block: a term's gradient and then its Hessian, or a matrix that is written out.
    computed: slice


class Plan(NamedTuple):
    places: Places
    assembly: Assembly
    direct_slots: Ints  # Entries of terms that need no chain rule, and where they lie in the assembled triangle.
    direct_places: Ints
    stages: list[Stage]


def plan_hessian(program: Program, n_variables: int, also: sparse.sparray) -> tuple[Plan, Triangle]:
    """Plan the Hessian in the first `n_variables` inputs. Its pattern includes the diagonal and that of `also`."""
    jacobians = _Jacobians(program, n_variables)
    direct, corner = join(*jacobians.direct), jacobians.n_columns - n_variables
    low, high = (bound(direct.row, direct.column).astype(np.int64) + corner for bound in (np.minimum, np.maximum))
    also = sparse.coo_array(also)
    assembly = _assemble(jacobians, np.append(low, also.row + corner), np.append(high, also.col + corner))
    places = jacobians.places._replace(computed=slice(jacobians.places.computed.start, jacobians.planner.free))
    triangle, removed = Triangle(assembly.pointer.astype(np.int64), assembly.row.astype(np.int64)), 0
    direct_places = triangle.find(low, high)
    stages: list[Stage] = []
    for origin, outputs in jacobians.origins[::-1]:
        removed += outputs.stop - outputs.start
        origin = origin._replace(column=origin.column - removed)
        block = program.blocks[origin.block].block
        stage: Stage
        if isinstance(block, RunningSum) and triangle.starts_diagonal(block.n_outputs):
            n_wide = jacobians.n_columns - n_variables - removed
            stage = RunningSumStage(triangle, origin, outputs, n_wide, _only_logs_read(program, outputs))
        else:
            stage = DenseStage(triangle, origin, outputs.stop - outputs.start, not isinstance(block, RunningSum))
        stages.append(stage)
        triangle = stage.triangle
    return Plan(places, assembly, direct.slot.astype(np.int64), direct_places, stages), triangle


def _only_logs_read(program: Program, nodes: slice) -> bool:
    read = (program.source >= nodes.start) & (program.source < nodes.stop)
    if any(((one.inputs >= nodes.start) & (one.inputs < nodes.stop)).any() for one in program.blocks):
        return False
    ends = program.pointer[program.steps[:, 1:]]
    return all(
        code == LOG or not read[low:high].any() for code, (low, high) in zip(program.steps[:, 0], ends, strict=True)
    )


def _lay_out(program: Program) -> Places:
    """A constant matrix is written out as linear nodes where a running sum may read it, to keep the sum sparse."""
    partials = slice(ONES, ONES + len(program.source))
    curvatures = slice(partials.stop, partials.stop + len(program.power))
    last_sum = max((i for i, one in enumerate(program.blocks) if isinstance(one.block, RunningSum)), default=0)
    blocks, end = {}, curvatures.stop
    for i, (block, inputs, outputs) in enumerate(program.blocks):
        if outputs.start < program.first_moving_node:
            continue
        if isinstance(block, Term):
            blocks[i] = slice(end, end + len(inputs) + len(block.pairs[0]))
        elif i < last_sum and isinstance(block, LinearMap) and block.is_constant and not isinstance(block, RunningSum):
            blocks[i] = slice(end, end + block.matrix.size)
        end = blocks[i].stop if i in blocks else end
    return Places(partials, curvatures, blocks, slice(end, None))


class _Jacobians:
    """K, J and B of the module's formula, as `near`, `far` and `curvatures`."""

    def __init__(self, program: Program, n_variables: int) -> None:
        n_nodes, self._program = len(program.power), program
        self.places = _lay_out(program)
        moving = {
            start: i
            for i, one in enumerate(program.blocks)
            if (start := one.outputs.start) >= program.first_moving_node
        }
        maps = (program.blocks[i].block for i in moving.values() if i not in self.places.blocks)
        self._unused = sum(block.n_parts * block.shape[0] for block in maps if isinstance(block, LinearMap))
        self.n_columns = self._unused + n_variables
        self.planner = Planner(n_nodes, self.places.computed.start)
        self.near, self.far = RowStore(n_nodes, NOTHING), RowStore(n_nodes, NOTHING)
        self.curvatures, self.direct, self.n_variables = [NOTHING], [NOTHING], n_variables
        self.origins: list[tuple[Origin, slice]] = []
        self._is_read = np.zeros(n_nodes, dtype=bool)
        self._is_read[program.source] = True
        for placed in program.blocks:
            self._is_read[placed.inputs] = True
        self._add_variables(np.arange(n_variables), self._unused)
        for code, start, stop in program.steps[program.first_moving :].tolist():
            if code < LINEAR:
                self._add_block(moving[start], program.blocks[moving[start]])
            else:
                self._add_step(code, start, stop)

    def _add_variables(self, nodes: Ints, first_column: int) -> None:
        self.near.add(Entries.of(nodes, nodes, 0 * nodes))
        self.far.add(Entries.of(nodes, first_column + np.arange(len(nodes)), 0 * nodes))

    def _add_step(self, code: int, start: int, stop: int) -> None:
        program, pointer = self._program, self._program.pointer[start : stop + 1]
        own = slice(pointer[0], pointer[-1])
        row = np.arange(start, stop, dtype=np.uint32).repeat(pointer[1:] - pointer[:-1])
        step = Entries(row, program.source[own], np.arange(ONES + own.start, ONES + own.stop, dtype=np.uint32))
        if code == LINEAR:
            self._add_sums(step._replace(slot=step.slot * (program.scale[own] != 1)), start, stop)
            return
        self.near.add(self.planner.multiply(step.select(self._is_read[row]), self.near))
        partner = step.column.reshape(-1, 2)[:, ::-1].ravel() if code == PRODUCT else step.column
        pairs = Entries.of(step.column, partner, self.places.curvatures.start + row)
        self.curvatures.append(pairs.select(self.near.count[step.column] > 0))

    def _reach(self, sums: Entries) -> Entries:
        return self.planner.multiply(self.planner.multiply(sums, self.near), self.far)

    def _add_sums(self, sums: Entries, start: int, stop: int) -> None:
        reached = self.planner.multiply(sums.select(self._is_read[sums.row]), self.near)
        stops = self._is_worth_stopping(reached, start, stop)
        self.near.add(reached.select(~stops[reached.row - start]))
        self.far.add(self.planner.multiply(reached.select(stops[reached.row - start]), self.far))
        nodes = start + stops.nonzero()[0]
        self.near.add(Entries.of(nodes, nodes, 0 * nodes))

    def _is_worth_stopping(self, reached: Entries, start: int, stop: int) -> Bools:
        """A stop costs half the square of its row of J. Without one, each of its terms meets the others' rows."""
        row, lengths, longest = reached.row - start, self.far.count[reached.column], np.zeros(stop - start)
        count, total = np.bincount(row, minlength=stop - start), np.bincount(row, lengths, stop - start)
        np.maximum.at(longest, row, lengths.astype(np.float64))
        return (count > 0) & (count * total >= longest**2 / 2)

    def _add_entries(self, triangle: Entries) -> None:
        """Those between two variables go straight into the Hessian."""
        is_direct = np.maximum(triangle.row, triangle.column) < self.n_variables
        self.direct.append(triangle.select(is_direct))
        self.curvatures.append(triangle.select(~is_direct).mirrored())

    def _add_block(self, number: int, placed: Placed) -> None:
        block, inputs, outputs = placed
        if number in self.places.blocks:
            slots = np.arange(self.places.blocks[number].start, self.places.blocks[number].stop)
            rows = np.arange(outputs.start, outputs.stop).repeat(len(inputs))
            sums = Entries.of(rows, np.tile(inputs, block.n_outputs), slots[: len(rows)])
            self._add_sums(sums, outputs.start, outputs.stop)
            if isinstance(block, Term):
                first, second = block.pairs
                self._add_entries(Entries.of(inputs[first], inputs[second], slots[len(rows) :]))
        elif isinstance(block, LinearMap):
            height, width = block.shape
            for part in range(block.n_parts):
                place, start = np.arange(width), outputs.start + part * height
                reached = self._reach(Entries.of(place, inputs[part * width + place], 0 * place))
                origin = Origin(number, width, *(column.astype(np.int64) for column in reached))
                self.origins.append((origin, slice(start, start + height)))
                self._unused -= height
                self._add_variables(start + np.arange(height), self._unused)


def _assemble(jacobians: _Jacobians, more_columns: Ints, more_rows: Ints) -> Assembly:
    planner, near, far, size = jacobians.planner, jacobians.near, jacobians.far, jacobians.n_columns
    n_nodes = len(near.count)
    half = RowStore(n_nodes, planner.multiply(join(*jacobians.curvatures).by_rows(), near))
    middle = planner.multiply(near.entries.transpose().by_rows(), half, lower=True).mirrored()
    del half
    first_run, first_update = planner.free, len(planner.updates)
    runs = planner.multiply(middle.by_rows(), far, fresh=True)
    del middle
    order = order_of(runs.column)
    order = order[order_of(runs.row[order])]
    run_node, run_row, rank = runs.row[order], runs.column[order], np.empty_like(order)
    rank[order] = runs.slot
    for updates in planner.updates[first_update:]:
        updates[0] = rank[updates[0] - first_run]

    run_pointer = pointers(np.bincount(run_node, minlength=n_nodes))
    terms = far.entries.select(order_of(far.entries.column))
    term_start = np.empty(len(terms.row), dtype=np.uint32)
    _find_starts(terms.row, terms.column, run_row, as_index(run_pointer[:-1]), as_index(run_pointer[1:]), term_start)
    term_stop = as_index(run_pointer)[terms.row + 1]
    live = term_start < term_stop
    terms, term_start, term_stop = terms.select(live), term_start[live], term_stop[live]
    term_pointer = pointers(np.bincount(terms.column, minlength=size))
    pattern = _ones(terms.row, term_pointer, n_nodes) @ _ones(run_row, run_pointer, size)
    lower = _lower_triangle(pattern, more_columns, more_rows)
    target, left, right = planner.finish()
    return Assembly(target, left, right, as_index(term_pointer), terms.slot, term_start, term_stop, run_row, *lower)


@lean_kernel
def _find_starts(node: Index, column: Index, run_row: Index, place: Index, end: Index, starts: Index) -> None:
    """For each term, in order of column, where its node's run reaches the diagonal."""
    for term in range(len(node)):
        while place[node[term]] < end[node[term]] and run_row[place[node[term]]] < column[term]:
            place[node[term]] += 1
        starts[term] = place[node[term]]


def _ones(columns: Index, pointer: Ints, width: int) -> sparse.csr_array:
    indices = columns.view(np.int32), pointer.astype(np.int32)
    return sparse.csr_array((np.ones(len(columns), dtype=bool), *indices), shape=(len(pointer) - 1, width))


def _lower_triangle(pattern: sparse.csr_array, more_columns: Ints, more_rows: Ints) -> tuple[Index, Index]:
    """The pointers and sorted rows, from a pattern by columns, with the diagonal and some more entries."""
    size = pattern.shape[0]
    diagonal = np.arange(size, dtype=np.int32)
    parts = (diagonal.repeat(np.diff(pattern.indptr)), pattern.indices), (more_columns, more_rows), (diagonal, diagonal)
    keys = np.concatenate([(column * np.int64(size) + row)[row >= column] for column, row in parts])
    keys.sort()
    keys = keys[np.diff(keys, prepend=-1) != 0]
    starts = np.searchsorted(keys, np.arange(size + 1) * size)
    return as_index(starts), as_index(keys - (np.arange(size) * size).repeat(np.diff(starts)))
