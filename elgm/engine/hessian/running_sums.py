"""The Hessian's term from a running sum whose outputs are read one by one, at a cost that is linear in its length.

With g the rows of G and s their running sums, the term is T = Σ d s s', or Σ c[max(i, j)] g[i] g[j]', where c sums d
from each place to the end. Two passes with a running vector give any chosen entries of T exactly.

T is dense. Where that is too large, and the sums are read by logarithms as in Cox's partial likelihood, the vectors
s / sum change slowly. The entries between two variables that are each in few rows, and that nothing else ties together,
then come from the mean of those vectors over each of some stretches, which is a matrix of low rank.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Floats, Ints, pointers, ranges
from elgm.engine.blocks.base import LinearMap
from elgm.engine.hessian.stages import Origin, Removal, Stage, Triangle, refuse_dense, row_products
from elgm.engine.hessian.stretches import Stretches
from elgm.engine.jit import lean_kernel
from elgm.engine.linalg.vectors import add_multiple, dot

MOST_EXACT = 1500
# A variable in more than this share of the rows has all its entries exact.
_WIDE = 0.01


class _Pairs(NamedTuple):
    """G by rows, and for each variable its partners in T, as runs of consecutive variables."""

    pointer: Ints
    variable: Ints
    run_pointer: Ints
    partner: Ints  # The first of each run.
    place: Ints  # Where each run starts among the entries of T, and where the last one ends.


class RunningSumStage(Stage):
    def __init__(self, triangle: Triangle, origin: Origin, outputs: slice, n_wide: int, by_logs: bool) -> None:
        """The first `n_wide` of the remaining variables are the outputs of other maps."""
        self.origin, self._outputs, rest = origin, outputs, triangle.without(origin.n_rows)
        support, place, counts = np.unique(origin.column, return_inverse=True, return_counts=True)
        narrow = (support >= n_wide) & (counts <= _WIDE * origin.n_rows)
        narrow &= by_logs and narrow.sum() > MOST_EXACT
        order = np.lexsort((counts, ~narrow))
        support, n_narrow = support[order], int(narrow.sum())
        refuse_dense(len(support), 4 * (len(support) - n_narrow))
        first, second = _wanted(rest, support, n_narrow)
        starts = np.flatnonzero((np.diff(first, prepend=-1) != 0) | (np.diff(second, prepend=-1) != 1))
        by_row = pointers(np.bincount(origin.row, minlength=origin.n_rows))
        by_variable = pointers(np.bincount(first[starts], minlength=len(support)))
        self._pairs = _Pairs(
            by_row, np.argsort(order)[place], by_variable, second[starts], np.append(starts, len(first))
        )
        self.triangle, (self._kept, self._places) = rest.widened((support[first], support[second]))
        self._both_narrow = np.flatnonzero(second < n_narrow)
        self._narrow_pairs = first[self._both_narrow], second[self._both_narrow]
        self._stretches = Stretches(origin.row, self._pairs.variable, origin.n_rows, n_narrow) if n_narrow else None
        self.has_low_rank_term = n_narrow > 0
        self._columns = support[:n_narrow] - n_wide
        self._n_variables = rest.size - n_wide

    def remove(self, hessian: Floats, jacobian: Floats, block: LinearMap, adjoint: Floats) -> Removal:
        curvature = hessian[: self.origin.n_rows]
        later = block.transposed_times(curvature)[self.origin.row]
        entries = np.zeros(len(self._places))
        self._pass(_accumulate, jacobian * later, jacobian, entries, True)
        self._pass(_accumulate, jacobian, jacobian * later, entries, False)
        low_rank, means = None, None
        if self._stretches is not None:
            means = self._stretches.means(-curvature, adjoint[self._outputs], jacobian)
            entries[self._both_narrow] += row_products(means.vectors.T, means.vectors.T, *self._narrow_pairs)
            low_rank = np.zeros((len(means.vectors), self._n_variables))
            low_rank[:, self._columns] = means.vectors
        values = np.zeros(len(self.triangle.row))
        values[self._kept] = hessian[self.origin.n_rows :]
        values[self._places] += entries

        def backward(seeds: Floats, low_rank_seeds: Floats) -> tuple[Floats, Floats]:
            in_curvature, in_jacobian = self._backward(seeds[self._places], jacobian, later)
            if self._stretches is not None and means is not None:
                weights = seeds[self._places[self._both_narrow]]
                paired = sparse.coo_array((weights, self._narrow_pairs), shape=(len(self._columns),) * 2)
                in_vectors = low_rank_seeds[:, self._columns] + means.vectors @ (paired + paired.T)
                in_strength, more = self._stretches.backward(means, in_vectors, jacobian)
                in_curvature, in_jacobian = in_curvature - in_strength, in_jacobian + more
            return np.concatenate([in_curvature, seeds[self._kept]]), in_jacobian

        return Removal(values, low_rank, backward)

    def _backward(self, seeds: Floats, jacobian: Floats, later: Floats) -> tuple[Floats, Floats]:
        in_weighted, in_plain = np.zeros((2, len(jacobian)))
        self._pass(_contract, in_weighted, jacobian, seeds, True)
        self._pass(_contract, in_plain, jacobian * later, seeds, False)
        self._pass(_spread, in_plain, jacobian * later, seeds, False)
        self._pass(_spread, in_weighted, jacobian, seeds, True)
        in_later = np.bincount(self.origin.row, in_weighted * jacobian, self.origin.n_rows)
        return in_later.cumsum(), in_plain + in_weighted * later

    def _pass(self, kernel: Callable[..., None], own: Floats, running: Floats, entries: Floats, forwards: bool) -> None:
        """Forwards, a row meets those up to and with itself. Backwards, it meets those after it."""
        kernel(self._pairs, own, running, entries, forwards, np.zeros(len(self._pairs.run_pointer)))


def _wanted(rest: Triangle, support: Ints, n_narrow: int) -> tuple[Ints, Ints]:
    """The pairs, in order and by their places in `support`, for which T is computed."""
    size, rank = len(support), np.full(rest.size, len(support))
    rank[support] = np.arange(size)
    low, high = np.sort([rank[rest.row], rank[rest.column]], axis=0)
    starts = np.maximum(np.arange(size), n_narrow)
    with_wide = ranges(np.arange(size) * size + starts, size - starts)
    keys = np.sort(np.concatenate([(low * size + high)[high < n_narrow], with_wide]), kind="stable")
    return np.divmod(keys, max(size, 1))


@lean_kernel
def _accumulate(pairs: _Pairs, own: Floats, running: Floats, entries: Floats, forwards: bool, sums: Floats) -> None:
    pointer, variable, run_pointer, partner, place = pairs
    for k in range(len(pointer) - 1):
        j = k if forwards else len(pointer) - 2 - k
        added = j if forwards else j + 1
        for e in range(pointer[added], pointer[min(added + 1, len(pointer) - 1)]):
            sums[variable[e]] += running[e]
        for e in range(pointer[j], pointer[j + 1]):
            for run in range(run_pointer[variable[e]], run_pointer[variable[e] + 1]):
                add_multiple(entries[place[run] : place[run + 1]], own[e], sums[partner[run] :])


@lean_kernel
def _contract(pairs: _Pairs, in_own: Floats, running: Floats, seeds: Floats, forwards: bool, sums: Floats) -> None:
    """The derivative of `_accumulate` in `own`."""
    pointer, variable, run_pointer, partner, place = pairs
    for k in range(len(pointer) - 1):
        j = k if forwards else len(pointer) - 2 - k
        added = j if forwards else j + 1
        for e in range(pointer[added], pointer[min(added + 1, len(pointer) - 1)]):
            sums[variable[e]] += running[e]
        for e in range(pointer[j], pointer[j + 1]):
            for run in range(run_pointer[variable[e]], run_pointer[variable[e] + 1]):
                in_own[e] += dot(seeds[place[run] : place[run + 1]], sums[partner[run] :])


@lean_kernel
def _spread(pairs: _Pairs, in_running: Floats, own: Floats, seeds: Floats, forwards: bool, sums: Floats) -> None:
    """The derivative in `running` of `_accumulate` in the other direction."""
    pointer, variable, run_pointer, partner, place = pairs
    for k in range(len(pointer) - 1):
        j = k if forwards else len(pointer) - 2 - k
        for e in range(pointer[j], pointer[j + 1]):
            in_running[e] += sums[variable[e]] if forwards else 0.0
        for e in range(pointer[j], pointer[j + 1]):
            for run in range(run_pointer[variable[e]], run_pointer[variable[e] + 1]):
                add_multiple(sums[partner[run] :][: place[run + 1] - place[run]], own[e], seeds[place[run] :])
        for e in range(pointer[j], pointer[j + 1]):
            in_running[e] += 0.0 if forwards else sums[variable[e]]
