"""A stand-in for the factor of a matrix whose entries off the diagonal are many and small."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from elgm.engine.arrays import Floats
from elgm.engine.linalg.solvers import Analysis, Factor

_MOST_ITERATIONS = 500


class SeriesFactor(Factor):
    """It solves exactly, by conjugate gradients. Its log determinant is the start of a series, and it cannot draw.

    Scale H to a unit diagonal, and let s be each row's sum of squares off it. The walks of two and four steps that
    close no cycle then take (s + s²) / 2 a row from the log determinant. `selected_inverse` is the exact derivative of
    that estimate, so that a search sees a density and a gradient that agree.
    """

    def __init__(self, analysis: Analysis, values: Floats) -> None:
        self._scale = 1 / np.sqrt(values[analysis.diagonal])
        self._scaled = values * self._scale[analysis.row] * self._scale[analysis.column]
        self._scaled[analysis.diagonal] = 0.0
        self.coupling = s = _row_sums(analysis, self._scaled**2)
        # The last term is damped for the few rows, such as an intercept's, where the series would not converge.
        estimate = -2 * np.log(self._scale).sum() - 0.5 * (s + (s / (1 + s)) ** 2).sum()
        super().__init__(analysis, np.zeros(0), float(estimate))
        self._lower = analysis.lower(self._scaled)

    def solve(self, right: Floats, precision: float = 1e-10) -> Floats:
        """NaN if the iterations do not converge."""
        lower, upper = self._lower, self._lower.T
        matrix = LinearOperator(lower.shape, lambda x: x + lower @ x + upper @ x, dtype=np.float64)
        solution, failed = cg(matrix, self._scale * right, rtol=precision, maxiter=_MOST_ITERATIONS)
        return self._scale * (np.nan if failed else solution)

    def selected_inverse(self) -> Floats:
        analysis, s = self.analysis, self.coupling
        slope = 0.5 + s / (1 + s) ** 3
        entries = -(slope[analysis.row] + slope[analysis.column]) * self._scaled
        entries[analysis.diagonal] = 1 - _row_sums(analysis, entries * self._scaled)
        return entries * self._scale[analysis.row] * self._scale[analysis.column]


def _row_sums(analysis: Analysis, lower: Floats) -> Floats:
    """Of the symmetric matrix with these entries below an empty diagonal."""
    return np.add(*(np.bincount(index, lower, analysis.size) for index in (analysis.row, analysis.column)))
