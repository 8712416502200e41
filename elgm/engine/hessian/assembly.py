"""Runs a plan forwards, for the Hessian, and backwards, at one point or at one in each lane."""

from typing import NamedTuple

import numpy as np

from elgm.engine.arrays import Floats, Index
from elgm.engine.jit import strict_kernel
from elgm.engine.lanes import cells, prefetch

_NEXT = np.uint64(1)
# A column's terms lie far apart. In a work array too large for the caches, each is fetched some terms ahead.
_CACHED, _AHEAD = 2_000_000, 6


class Assembly(NamedTuple):
    """The index work for one program. H's lower triangle is stored by columns, in `pointer` and `row`."""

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


@strict_kernel
def _fetch(factors: Floats, runs: Floats, run_row: Index, factor: int, start: int) -> None:
    prefetch(factors, factor)
    for offset in range(0, 32, 8):
        prefetch(runs, start + offset)
    for offset in range(0, 32, 16):
        prefetch(run_row, start + offset)


@strict_kernel
def assemble(plan: Assembly, places: Floats, zeros: Floats, out: Floats) -> None:
    """The lower triangle of H, from the given values at the start of the work array. Its other places must be 0."""
    work, column, hessian = cells(places), cells(zeros), cells(out)
    target, left, right, run_row = plan.target, plan.left, plan.right, plan.run_row
    for k in range(len(target)):
        work[target[k]] += work[left[k]] * work[right[k]]
    runs = work[len(work) - len(run_row) :]
    n_fetched = len(plan.term_start) if places.size > _CACHED else 0
    for i in range(len(column)):
        for term in range(plan.term_pointer[i], plan.term_pointer[i + 1]):
            later = term + _AHEAD
            if later < n_fetched:
                _fetch(work, runs, run_row, plan.term_factor[later], plan.term_start[later])
            factor, q, stop = work[plan.term_factor[term]], np.uint64(plan.term_start[term]), plan.term_stop[term]
            while q < stop:
                column[run_row[q]] += factor * runs[q]
                q += _NEXT
        for entry in range(plan.pointer[i], plan.pointer[i + 1]):
            hessian[entry], column[plan.row[entry]] = column[plan.row[entry]], 0.0


@strict_kernel
def assemble_backward(plan: Assembly, places: Floats, seeds: Floats, scratch: Floats, adjoints: Floats) -> None:
    """Add to each place's adjoint the derivative of `seeds . hessian`, straight after `assemble`."""
    work, seed, column, adjoint = cells(places), cells(seeds), cells(scratch), cells(adjoints)
    target, left, right, run_row = plan.target, plan.left, plan.right, plan.run_row
    runs, runs_adjoint = work[len(work) - len(run_row) :], adjoint[len(work) - len(run_row) :]
    n_fetched = len(plan.term_start) if places.size > _CACHED else 0
    for i in range(len(column)):
        for entry in range(plan.pointer[i], plan.pointer[i + 1]):
            column[plan.row[entry]] = seed[entry]
        for term in range(plan.term_pointer[i], plan.term_pointer[i + 1]):
            later = term + _AHEAD
            if later < n_fetched:
                _fetch(work, runs, run_row, plan.term_factor[later], plan.term_start[later])
                _fetch(adjoint, runs_adjoint, run_row, plan.term_factor[later], plan.term_start[later])
            factor, q, stop = work[plan.term_factor[term]], np.uint64(plan.term_start[term]), plan.term_stop[term]
            total = 0.0
            while q < stop:
                weight = column[run_row[q]]
                total += weight * runs[q]
                runs_adjoint[q] += weight * factor
                q += _NEXT
            adjoint[plan.term_factor[term]] += total
    k = np.uint64(len(target))
    while k:
        k -= _NEXT
        amount = adjoint[target[k]]
        adjoint[left[k]] += amount * work[right[k]]
        adjoint[right[k]] += amount * work[left[k]]
