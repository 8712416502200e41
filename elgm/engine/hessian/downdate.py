"""Factors of S - V'V, where S is sparse and V has few rows."""

import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.hessian.stages import row_products
from elgm.engine.linalg.solvers import Factor, Solver

# What V'V leaves of S along a direction is rounding error below this.
_LEAST_SHARE = 1e-13


class DowndatedFactor(Factor):
    """With S = L L' and W = V L⁻ᵀ, the matrix is L (I - W'W) L', whose middle is diagonal along W's axes."""

    def __init__(self, sparse: Factor, whitened: Floats, taken: Floats, turn: Floats) -> None:
        """`taken` and `turn` are the eigenvalues and eigenvectors of W W'."""
        super().__init__(sparse.analysis, sparse.values, sparse.log_determinant + float(np.log1p(-taken).sum()))
        self.sparse, self.least_share = sparse, 1 - float(taken.max())
        self._root, self._turn, self.axes = np.sqrt(1 - taken), turn, turn.T @ whitened
        self.stretches = 1 / (self._root * (1 + self._root))
        self._extra = np.asfortranarray(sparse.correlate(self.axes / self._root[:, None]))

    def solve(self, right: Floats) -> Floats:
        return self.sparse.solve(right) + (self._extra @ right) @ self._extra

    def correlate(self, noise: Floats) -> Floats:
        return self.sparse.correlate(self._stretch(noise))

    def whiten(self, gradients: Floats) -> Floats:
        return self._stretch(self.sparse.whiten(gradients))

    def selected_inverse(self) -> Floats:
        analysis = self.analysis
        return self.sparse.selected_inverse() + row_products(
            self._extra.T, self._extra.T, analysis.row, analysis.column
        )

    def solved(self) -> Floats:
        """V times the matrix's inverse."""
        return (self._turn / self._root) @ self._extra

    def _stretch(self, rows: Floats) -> Floats:
        return rows + (rows @ self.axes.T * self.stretches) @ self.axes


class DowndatingSolver(Solver):
    """Factorises a matrix less V'V, where V is `low_rank`."""

    low_rank: Floats | None = None

    def factorise(self, values: Floats) -> Factor | None:
        sparse = super().factorise(values)
        if sparse is None or self.low_rank is None:
            return sparse
        whitened = sparse.whiten(self.low_rank)
        gram = whitened @ whitened.T
        if not np.isfinite(gram).all():
            return None
        taken, turn = np.linalg.eigh(gram)
        return DowndatedFactor(sparse, whitened, taken, turn) if 1 - taken[-1] > _LEAST_SHARE else None
