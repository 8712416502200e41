"""The log determinant of a weighted sum of sparse matrices."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Floats, as_index
from elgm.engine.blocks.base import Block
from elgm.engine.linalg.solvers import Analysis, Solver, best_solver


class _Terms:
    """The matrices' lower triangles on one pattern. Threads share this, and it is analysed only if it is used."""

    def __init__(self, matrices: Sequence[sparse.csr_array]) -> None:
        whole = sum((abs(matrix) for matrix in matrices), sparse.eye_array(matrices[0].shape[0]))
        self._pattern = sparse.csc_array(sparse.tril(whole))
        self._pattern.sort_indices()
        row, column = self._pattern.indices, np.repeat(np.arange(whole.shape[0]), np.diff(self._pattern.indptr))
        self.values = np.array([matrix[row, column] for matrix in matrices])
        self.copies = np.where(row == column, 1.0, 2.0)

    @cached_property
    def analysis(self) -> Analysis:
        return Analysis(as_index(self._pattern.indptr), as_index(self._pattern.indices), best_solver())


class LogDeterminant(Block):
    """log det Σ (input + shift) M, or NaN where the sum is not positive definite."""

    n_outputs = 1

    def __init__(self, matrices: Sequence[sparse.csr_array], shift: Floats) -> None:
        self._terms, self._shift = _Terms(matrices), shift

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self._terms.analysis)

    def forward(self, inputs: Floats) -> float:
        self._factor = self._solver.factorise((inputs + self._shift) @ self._terms.values)
        self._gradient: Floats | None = None
        return np.nan if self._factor is None else self._factor.log_determinant

    def backward(self, seeds: Floats, whole: bool) -> Floats | float:
        if self._factor is None:
            return np.nan
        if self._gradient is None:
            self._gradient = self._terms.values @ (self._terms.copies * self._factor.selected_inverse())
        return seeds[0] * self._gradient
