"""Products with the Cholesky factor of a dense covariance, or with its inverse."""

from typing import Self

import numpy as np
from scipy.linalg import blas, lapack

from elgm.engine.arrays import Floats
from elgm.engine.blocks.base import Block, LinearMap


class FactorProduct(LinearMap):
    """M (v + shift) for each row of `shift`, and then log det L. M is L or its inverse, where L L' is the covariance.

    The inputs are the vectors v, and then those of `covariance`, whose outputs are the matrix row by row. Only its
    lower triangle is read. Everything is NaN where it is not positive definite.
    """

    is_constant = False

    def __init__(self, covariance: Block, shift: Floats, inverse: bool) -> None:
        self._covariance, self._shift, self._inverse = covariance, shift, inverse
        self.n_parts, size = shift.shape
        self.shape, self.n_outputs = (size, size), shift.size + 1
        self.cost = shift.size * size**2 // 30
        self._parameters: Floats | None = None
        self.forget()

    def fresh(self) -> Self:
        return type(self)(self._covariance.fresh(), self._shift, self._inverse)

    def forget(self) -> None:
        self._pairs: list[tuple[Floats, Floats]] = []
        self._seeds: Floats | None = None

    @property
    def matrix(self) -> Floats:
        return self._matrix

    def times(self, columns: Floats) -> Floats:
        return blas.dtrmm(1.0, self._matrix, columns.T, side=1, lower=1, trans_a=1).T

    def transposed_times(self, columns: Floats) -> Floats:
        return blas.dtrmm(1.0, self._matrix, columns.T, side=1, lower=1).T

    def gram(self, weights: Floats) -> Floats:
        if weights.min() >= 0:
            return lapack.dlauum(self._matrix * np.sqrt(weights)[:, None], lower=1, overwrite_c=1)[0]
        return self.transposed_times(self._matrix * weights[:, None])

    def forward(self, inputs: Floats) -> Floats:
        parameters = inputs[self._shift.size :]
        if self._parameters is None or (parameters != self._parameters).any():
            self._parameters = None
            self._factorise(np.reshape(self._covariance.forward(parameters), self.shape))
            self._parameters = parameters
        self._vectors = self._rows(inputs) + self._shift
        return np.append(self._vectors @ self._matrix.T, np.log(self._factor.diagonal()).sum())

    def tangent(self, direction: Floats) -> Floats:
        return np.append(self._rows(direction) @ self._matrix.T, 0.0)

    def bend(self, adjoint: Floats, direction: Floats) -> None:
        self._pairs.append((self._rows(adjoint).copy(), self._rows(direction)))

    def seed_matrix(self, seeds: Floats) -> None:
        self._seeds = seeds if self._seeds is None else self._seeds + seeds

    def backward(self, seeds: Floats, whole: bool) -> Floats:
        assert self._parameters is not None
        gradient = np.zeros(self._shift.size + len(self._parameters))
        gradient[: self._shift.size] = (self._rows(seeds) @ self._matrix).ravel()
        if whole:
            gradient[self._shift.size :] = self._covariance.backward(self._in_covariance(seeds).ravel(), True)
            self.forget()
        return gradient

    def _rows(self, values: Floats) -> Floats:
        return values[: self._shift.size].reshape(self._shift.shape)

    def _factorise(self, covariance: Floats) -> None:
        self._factor, failed = lapack.dpotrf(covariance, lower=1)
        if failed or not np.isfinite(self._factor.diagonal()).all():
            self._factor = self._matrix = np.full(self.shape, np.nan, order="F")
        else:
            self._matrix = lapack.dtrtri(self._factor, lower=1)[0] if self._inverse else self._factor

    def _in_covariance(self, seeds: Floats) -> Floats:
        """A change dK moves L by L Φ(L⁻¹ dK L⁻ᵀ), where Φ takes the lower triangle and halves its diagonal."""
        left, right = map(np.vstack, zip((self._rows(seeds), self._vectors), *self._pairs, strict=True))
        inner = -left.T @ (right @ self._matrix.T) if self._inverse else (left @ self._matrix).T @ right
        if self._seeds is not None:
            inner += -self.times(self._seeds.T).T if self._inverse else self.transposed_times(self._seeds)
        diagonal, lower = np.diag_indices(len(inner)), np.tri(len(inner), dtype=bool)
        inner *= lower
        inner[diagonal] = (inner[diagonal] + seeds[-1]) / 2
        half = blas.dtrsm(1.0, self._factor, inner.T, lower=1, trans_a=1, overwrite_b=1)
        outer = blas.dtrsm(1.0, self._factor, half, side=1, lower=1, overwrite_b=1)
        folded = np.add(outer, outer.T, np.zeros(self.shape), where=lower)
        folded[diagonal] /= 2
        return folded
