"""The sparse Hessian of a program, and its reverse derivative.

With B the second derivatives of the pointwise nodes, times their adjoints,

    H = J' (K' B K) J

K is the Jacobian of those nodes in the nearest linear nodes, and J that of the linear nodes in the inputs. Stopping
at linear nodes keeps sums of many inputs as single terms for as long as possible. Every pattern is fixed, so all but
the last product become one list of `work[target] += work[left] * work[right]`, which is trivial to run backwards.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Floats, Index, Ints, as_index, pointers, ranges
from elgm.engine.evaluation.program import Program
from elgm.engine.functions import LINEAR, PRODUCT
from elgm.engine.jit import kernel

_ONE = 0  # The work array holds 1, then the partials, then the curvatures, then all that is computed from them.


class HessianPlan(NamedTuple):
    """The index work for one program. H's lower triangle is stored by columns, in `pointer` and `row`."""

    size: Ints  # Where the curvatures, the computed values and the work array end or start: see `_ONE`.
    target: Index
    left: Index
    right: Index
    term_pointer: Index  # Column i of H sums the terms `term_pointer[i]:term_pointer[i + 1]`.
    term_factor: Index  # A term is this entry of J times a run of entries of K'BKJ, which sit at the work array's end.
    term_start: Index
    term_stop: Index
    run_row: Index
    pointer: Index
    row: Index


class _Entries(NamedTuple):
    """A sparse matrix whose values are places in the work array."""

    row: Ints
    column: Ints
    slot: Ints

    def select(self, which: np.ndarray) -> "_Entries":
        return _Entries(self.row[which], self.column[which], self.slot[which])

    def transpose(self) -> "_Entries":
        return _Entries(self.column, self.row, self.slot)


def _join(*parts: _Entries) -> _Entries:
    return _Entries(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


class _RowStore:
    """Rows of a matrix, each added once, with their entries side by side."""

    def __init__(self, n_rows: int, entries: _Entries) -> None:
        self.start, self.count = np.zeros((2, n_rows), dtype=np.int64)
        self.entries = entries.select(np.zeros(0, dtype=np.int64))
        self.add(entries)

    def add(self, entries: _Entries) -> None:
        first = np.flatnonzero(np.diff(entries.row, prepend=-1))
        self.start[entries.row[first]] = len(self.entries.row) + first
        self.count[entries.row[first]] = np.diff(first, append=len(entries.row))
        self.entries = _join(self.entries, entries)


class _Planner:
    def __init__(self, n_nodes: int, first_free: int) -> None:
        self.n_nodes = n_nodes
        self.free = first_free
        self.updates = [np.zeros((3, 0), dtype=np.uint32)]

    def multiply(self, a: _Entries, b: _RowStore, lower: bool = False, fresh: bool = False) -> _Entries:
        """Plan `a @ b`, sorted by row and column. `fresh` gives every entry a new place, in that order."""
        counts = b.count[a.column]
        picked = ranges(b.start[a.column], counts)
        key = np.repeat(a.row * self.n_nodes, counts) + b.entries.column[picked]
        left, right = np.repeat(a.slot, counts), b.entries.slot[picked]
        if lower:
            below = np.repeat(a.row, counts) >= b.entries.column[picked]
            key, left, right = key[below], left[below], right[below]
        order = np.argsort(key, kind="stable")
        is_first = np.diff(key[order], prepend=-1) != 0
        entry = np.empty(len(key), dtype=np.int64)
        entry[order] = np.cumsum(is_first) - 1
        first = order[is_first]
        # A lone product with 1 needs no work: it is read where its other factor lies.
        copied = (np.bincount(entry) == 1) & (np.minimum(left[first], right[first]) == _ONE) & (not fresh)
        slot = np.where(copied, np.maximum(left[first], right[first]), self.free + np.cumsum(~copied) - 1)
        self.free += int((~copied).sum())
        needed = ~copied[entry]
        self.updates.append(np.array([slot[entry[needed]], left[needed], right[needed]], dtype=np.uint32))
        return _Entries(key[first] // self.n_nodes, key[first] % self.n_nodes, slot)


def _identity(nodes: Ints) -> _Entries:
    return _Entries(nodes, nodes, np.full(len(nodes), _ONE))


def _jacobians(program: Program, n_variables: int, planner: _Planner) -> tuple[_RowStore, _RowStore, _Entries]:
    """K, J and B of the module's formula."""
    n_nodes, n_entries = len(program.power), len(program.source)
    pointer, source = program.pointer.astype(np.int64), program.source.astype(np.int64)
    local = _Entries(np.repeat(np.arange(n_nodes), np.diff(pointer)), source, 1 + np.arange(n_entries))
    is_read = np.bincount(source, minlength=n_nodes) > 0
    near, far = (_RowStore(n_nodes, _identity(np.arange(n_variables))) for _ in range(2))
    curvature = [local.select(np.zeros(0, dtype=np.int64))]
    for code, start, stop in program.steps:
        step = local.select(np.arange(pointer[start], pointer[stop]))
        reached = planner.multiply(step.select(is_read[step.row]), near)
        if code == LINEAR:
            far.add(planner.multiply(reached, far))
            near.add(_identity(start + np.flatnonzero(far.count[start:stop])))
            continue
        near.add(reached)
        partner = step.column.reshape(-1, 2)[:, ::-1].ravel() if code == PRODUCT else step.column
        pairs = _Entries(step.column, partner, 1 + n_entries + step.row)
        curvature.append(pairs.select(near.count[step.column] > 0))
    return near, far, _join(*curvature)


def _ones(entries: _Entries, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(entries.row), dtype=bool), (entries.row, entries.column)), shape=shape)


def plan_hessian(program: Program, n_variables: int, also: sparse.sparray) -> HessianPlan:
    """Plan the Hessian in the first `n_variables` inputs. Its pattern includes the diagonal and that of `also`."""
    n_nodes, n_entries = len(program.power), len(program.source)
    planner = _Planner(n_nodes, 1 + n_entries + n_nodes)
    near, far, curvature = _jacobians(program, n_variables, planner)
    half = _RowStore(n_nodes, planner.multiply(curvature, near))
    middle = planner.multiply(near.entries.transpose(), half, lower=True)
    middle = _join(middle, middle.select(middle.row != middle.column).transpose())
    runs = planner.multiply(middle, far, fresh=True)

    terms = far.entries.select(np.argsort(far.entries.column, kind="stable"))
    term_start = np.searchsorted(runs.row * n_nodes + runs.column, terms.row * n_nodes + terms.column)
    term_stop = pointers(np.bincount(runs.row, minlength=n_nodes))[terms.row + 1]
    live = term_start < term_stop
    terms = terms.select(live)
    shape = (n_nodes, n_variables)
    pattern = _ones(terms, shape).T @ _ones(runs, shape) + (also != 0) + sparse.eye_array(n_variables, dtype=bool)
    pattern = sparse.csr_array(sparse.triu(pattern))
    pattern.sort_indices()
    updates = np.concatenate(planner.updates, axis=1)
    indices = (
        *updates,
        pointers(np.bincount(terms.column, minlength=n_variables)),
        terms.slot,
        term_start[live],
        term_stop[live],
        runs.column,
        pattern.indptr,
        pattern.indices,
    )
    return HessianPlan(np.array([1 + n_entries, 1 + n_entries + n_nodes, planner.free]), *map(as_index, indices))


@kernel
def assemble(plan: HessianPlan, work: Floats) -> Floats:
    """The lower triangle of H, from the partials and curvatures at the start of `work`."""
    work[plan.size[1] :] = 0.0
    target, left, right = plan.target, plan.left, plan.right
    for k in range(len(target)):
        work[target[k]] += work[left[k]] * work[right[k]]

    run_row = plan.run_row
    runs = work[len(work) - len(run_row) :]
    hessian, column = np.empty(len(plan.row)), np.zeros(len(plan.pointer) - 1)
    for i in range(len(column)):
        for term in range(plan.term_pointer[i], plan.term_pointer[i + 1]):
            factor = work[plan.term_factor[term]]
            q, stop = np.uint64(plan.term_start[term]), np.uint64(plan.term_stop[term])
            while q < stop:
                column[run_row[q]] += factor * runs[q]
                q += np.uint64(1)
        for entry in range(plan.pointer[i], plan.pointer[i + 1]):
            hessian[entry] = column[plan.row[entry]]
            column[plan.row[entry]] = 0.0
    return hessian


@kernel
def assemble_backward(plan: HessianPlan, work: Floats, seed: Floats, adjoint: Floats) -> None:
    """Fill `adjoint` with the derivative of `seed . hessian` in each place of `work`, straight after `assemble`."""
    adjoint[:] = 0.0
    run_row = plan.run_row
    runs, runs_adjoint = work[len(work) - len(run_row) :], adjoint[len(work) - len(run_row) :]
    column = np.zeros(len(plan.pointer) - 1)
    for i in range(len(column)):
        for entry in range(plan.pointer[i], plan.pointer[i + 1]):
            column[plan.row[entry]] = seed[entry]
        for term in range(plan.term_pointer[i], plan.term_pointer[i + 1]):
            factor, total = work[plan.term_factor[term]], 0.0
            q, stop = np.uint64(plan.term_start[term]), np.uint64(plan.term_stop[term])
            while q < stop:
                weight = column[run_row[q]]
                total += weight * runs[q]
                runs_adjoint[q] += weight * factor
                q += np.uint64(1)
            adjoint[plan.term_factor[term]] += total

    target, left, right = plan.target[::-1], plan.left[::-1], plan.right[::-1]
    for k in range(len(target)):
        amount = adjoint[target[k]]
        adjoint[left[k]] += amount * work[right[k]]
        adjoint[right[k]] += amount * work[left[k]]
