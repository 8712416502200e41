"""Matrices that depend on hyperparameters, for traced, plain and autograd arrays alike."""

from collections.abc import Sequence
from typing import TypeAlias

import autograd.numpy as anp
import numpy as np
from autograd.tracer import isbox
from scipy import sparse

from elgm.engine.arrays import Floats
from elgm.engine.tracing import matrix_rules
from elgm.engine.tracing.traced import Array, Numeric, Traced, concatenate, on_one_tape
from elgm.maths import LOG_2PI

Matrix: TypeAlias = Floats | sparse.sparray


def times(values: Array, matrix: Matrix) -> Array:
    """`values @ matrix`, for a constant matrix that may be sparse."""
    if isinstance(values, Traced):
        return values.mix(matrix.T)
    return anp.dot(values, _dense(matrix)) if isbox(values) else values @ matrix


def log_determinant(weights: Sequence[Numeric], matrices: Sequence[Matrix]) -> Numeric:
    """The log determinant of a weighted sum of matrices, or NaN where that sum is not positive definite.

    Parameters
    ----------
    weights : list
        One number for each matrix. They may depend on hyperparameters, but not on the latent field.
    matrices : list
        Constant symmetric matrices of one size. Sparse ones stay sparse.

    Examples
    --------
    >>> round(float(log_determinant([2.0, 1.0], [np.eye(2), np.ones((2, 2))])), 4)
    2.0794
    """
    matrices = [sparse.csr_array(matrix, dtype=np.float64) for matrix in matrices]
    _check_terms(weights, matrices)
    if any(isinstance(weight, Traced) for weight in weights):
        return matrix_rules.log_determinant(concatenate(on_one_tape(weights)), matrices)
    total = sum(anp.reshape(weight, ()) * _dense(matrix) for weight, matrix in zip(weights, matrices, strict=True))
    try:
        return 2 * anp.sum(anp.log(anp.diag(anp.linalg.cholesky(total))))
    except np.linalg.LinAlgError:
        return np.nan


def multivariate_normal_log_density(values: Array, covariance: Array) -> Array:
    """The log density of each row of `values`, under a normal distribution with mean zero.

    The covariance is dense. It may depend on hyperparameters, but not on the latent field.

    Examples
    --------
    >>> multivariate_normal_log_density(np.zeros((1, 2)), np.eye(2)).round(4)
    array([-1.8379])
    """
    size = np.shape(values)[-1]
    if np.shape(covariance) != (size, size):
        raise ValueError(f"`covariance` must have shape {(size, size)}, to match `values`, not {np.shape(covariance)}.")
    if isinstance(values, Traced) or isinstance(covariance, Traced):
        white, half_log_determinant = matrix_rules.whiten(*on_one_tape([values, covariance]))
    else:
        factor = anp.linalg.cholesky(covariance)
        white, half_log_determinant = anp.linalg.solve(factor, values.T).T, anp.sum(anp.log(anp.diag(factor)))
    return -0.5 * anp.sum(white**2, axis=-1) - half_log_determinant - 0.5 * size * LOG_2PI


def _dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _check_terms(weights: Sequence[Numeric], matrices: Sequence[sparse.csr_array]) -> None:
    if not len(matrices) or len(weights) != len(matrices) or any(anp.size(weight) != 1 for weight in weights):
        raise ValueError("log_determinant takes a list of single numbers, and a list with one matrix for each.")
    for i, matrix in enumerate(matrices):
        if matrix.shape != (matrices[0].shape[0],) * 2:
            raise ValueError(f"`matrices` must be square and of one size, but matrices[{i}] has shape {matrix.shape}.")
        if not abs(matrix - matrix.T).max() <= 1e-10 * abs(matrix).max():
            raise ValueError(f"matrices[{i}] must be finite and symmetric. Give both of its triangles.")
