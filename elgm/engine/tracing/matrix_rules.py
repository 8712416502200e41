"""Factors and determinants of traced matrices."""

import numpy as np
from scipy import linalg, sparse

from elgm.engine.tracing.traced import FUNCTIONS, Traced, concatenate, join


def cholesky(matrix: Traced) -> Traced:
    columns = []
    for j in range(len(matrix)):
        column = matrix[:, 0] * matrix[0, 0] ** -0.5
        columns.append(concatenate([Traced.of(matrix.tape, np.zeros(j)), column]))
        matrix = matrix[1:, 1:] - column[1:, None] * column[1:]
    return concatenate(columns).reshape(len(columns), -1).T


def whiten(values: Traced, covariance: Traced) -> tuple[Traced, Traced]:
    """Rows with unit covariance, and the diagonal of the covariance's factor."""
    factor, white = cholesky(covariance), []
    for j in range(len(factor)):
        white.append(values[..., :1] / factor[j, j])
        values = values[..., 1:] - white[-1] * factor[j + 1 :, j]
    return join(np.hstack, white), factor[np.diag_indices(len(factor))]


def log_determinant(weights: list[Traced], matrices: list[sparse.csr_array]) -> Traced:
    dense = [matrix.toarray() for matrix in matrices]
    if len(dense) == 2 and np.linalg.eigvalsh(dense[0])[0] > 0:
        pivots = weights[0].ravel() + weights[1].ravel() * linalg.eigvalsh(dense[1], dense[0])
        return np.log(pivots).sum() + np.linalg.slogdet(dense[0])[1]
    total = concatenate(weights).mix(np.reshape(dense, (len(dense), -1)).T).reshape(dense[0].shape)
    return 2 * np.log(cholesky(total)[np.diag_indices(len(total))]).sum()


FUNCTIONS["cholesky"] = cholesky
