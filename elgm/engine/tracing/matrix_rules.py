"""Products, factors and determinants of traced matrices. Small ones become scalar nodes, and large ones blocks."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from elgm.engine.arrays import Floats, Ints, pointers
from elgm.engine.blocks.base import Block
from elgm.engine.blocks.covariance import FactorProduct
from elgm.engine.blocks.determinant import LogDeterminant
from elgm.engine.blocks.maps import SparseProduct
from elgm.engine.tracing import tabulation
from elgm.engine.tracing.deferred import Deferred
from elgm.engine.tracing.rows import Rows, stack
from elgm.engine.tracing.traced import FUNCTIONS, Array, Traced, concatenate, join, unsupported

# Up to these sizes, scalar nodes are faster than a call to Python.
SMALL_FACTOR, SHORT_SUM, SMALL_PENCIL = 12, 32, 600
_LARGEST_SCALAR_FACTOR = 150


class Factor(Traced):
    """A Cholesky factor, or its transpose. Its entries are traced only if more is asked of it than a product."""

    def __init__(self, covariance: Traced, transposed: bool = False) -> None:
        if covariance.ndim != 2 or len(covariance) != covariance.shape[1]:
            raise ValueError(f"cholesky needs one square matrix, not an array of shape {covariance.shape}.")
        self.tape, self.shape, self.covariance, self.transposed = (
            covariance.tape,
            covariance.shape,
            covariance,
            transposed,
        )

    @property
    def T(self) -> "Factor":
        return Factor(self.covariance, not self.transposed)

    @property
    def is_constant(self) -> bool:
        return False

    @cached_property
    def form(self) -> Rows:  # type: ignore[override]
        if len(self) > _LARGEST_SCALAR_FACTOR:
            raise TypeError(
                f"A Cholesky factor of order {len(self):,} may only multiply an array, as in `z @ L.T`, and its matrix "
                "may depend only on hyperparameters. For a density, use multivariate_normal_log_density."
            )
        factor = _scalar_cholesky(self.covariance)
        return (factor.T if self.transposed else factor).rows


def cholesky(matrix: Traced) -> Array:
    return np.linalg.cholesky(np.asarray(matrix)) if matrix.is_constant else Factor(matrix)


def _scalar_cholesky(matrix: Traced) -> Traced:
    columns = []
    for j in range(len(matrix)):
        column = matrix[:, 0] * matrix[0, 0] ** -0.5
        columns.append(concatenate([Traced.of(matrix.tape, np.zeros(j)), column]))
        matrix = matrix[1:, 1:] - column[1:, None] * column[1:]
    return concatenate(columns).reshape(len(columns), -1).T


def _suits_block(covariance: Traced) -> bool:
    return len(covariance) > SMALL_FACTOR and not covariance.moves


def _as_block(array: Traced) -> tuple[Block, Ints]:
    if isinstance(array.form, Deferred):
        return tabulation.values(array.form)
    operand = array.tape.operand(array.form)
    inputs, index = np.unique(operand.node[operand.scale != 0], return_inverse=True)
    weights = sparse.csr_array((operand.scale[operand.scale != 0], index, pointers(operand.scale != 0)))
    return SparseProduct(weights, operand.shift), inputs


def _through_factor(values: Traced, covariance: Traced, inverse: bool) -> tuple[Traced, Traced]:
    """The factor or its inverse times each row, and the log of the factor's determinant."""
    tape, (entries, parameters) = values.tape, _as_block(covariance)
    block = FactorProduct(entries, values.rows.constant.reshape(-1, len(covariance)), inverse)
    outputs = Traced(tape, tape.block(block, np.concatenate([tape.variable_part(values.rows), parameters])))
    return outputs[:-1].reshape(values.shape), outputs[-1]


def whiten(values: Traced, covariance: Traced) -> tuple[Array, Array]:
    """Rows with unit covariance, and half of the covariance's log determinant."""
    if covariance.is_constant:
        known = np.linalg.cholesky(np.asarray(covariance))
        inverse = linalg.solve_triangular(known, np.eye(len(known)), lower=True)
        return values.mix(inverse), np.log(known.diagonal()).sum()
    if _suits_block(covariance):
        return _through_factor(values, covariance, inverse=True)
    factor, white = Factor(covariance), []
    for j in range(len(factor)):
        white.append(values[..., :1] / factor[j, j])
        values = values[..., 1:] - white[-1] * factor[j + 1 :, j]
    return join(np.concatenate, white, axis=-1), np.log(factor[np.diag_indices(len(factor))]).sum()


def log_determinant(weights: Traced, matrices: Sequence[sparse.csr_array]) -> Array:
    tape, size = weights.tape, matrices[0].shape[0]
    if len(matrices) == 2 and size <= SMALL_PENCIL and (known := _pencil(*matrices)) is not None:
        return np.log(weights[0] + weights[1] * known[0]).sum() + known[1]
    if size > SMALL_FACTOR and not weights.moves:
        block = LogDeterminant(matrices, weights.rows.constant)
        return Traced(tape, tape.block(block, tape.variable_part(weights.rows)), ())
    if size > _LARGEST_SCALAR_FACTOR:
        raise TypeError("The weights of log_determinant may depend on hyperparameters, but not on the latent field.")
    total = weights.mix(sparse.vstack([matrix.reshape((1, -1)) for matrix in matrices]).T).reshape(size, size)
    return 2 * np.log(_scalar_cholesky(total)[np.diag_indices(size)]).sum()


def _pencil(first: sparse.csr_array, second: sparse.csr_array) -> tuple[Floats, float] | None:
    """If the first matrix is diagonal and positive, the second's eigenvalues beside it, and its own log determinant."""
    diagonal = first.diagonal()
    if first.count_nonzero() > len(diagonal) or diagonal.min() <= 0:
        return None
    return np.linalg.eigvalsh(second.toarray() / np.sqrt(np.outer(diagonal, diagonal))), np.log(diagonal).sum()


def _dot(a: Array, b: Array) -> Array:
    if isinstance(b, Factor) and b.transposed and _suits_block(b.covariance) and np.shape(a)[-1] == len(b):
        return _through_factor(Traced.of(b.tape, a), b.covariance, inverse=False)[0]
    if isinstance(a, Factor) and not a.transposed and _suits_block(a.covariance):
        return _dot(Traced.of(a.tape, b).T, a.T).T
    if isinstance(b, Traced) and b.ndim in (1, 2) and _is_constant_matrix(a):
        return b.T.mix(_plain(a)).T
    if isinstance(a, Traced) and _is_constant_matrix(b):
        return a.mix(_plain(b).T)
    if np.ndim(b) == 1:
        return (a * b).sum(axis=-1)
    if np.ndim(b) == 2:
        return (a[..., None] * b).sum(axis=-2)
    raise unsupported("this matrix product")


def _plain(matrix: Array) -> Floats:
    return matrix if sparse.issparse(matrix) else np.asarray(matrix)  # type: ignore[return-value]


def _is_constant_matrix(a: Array) -> bool:
    return np.ndim(a) == 2 and (not isinstance(a, Traced) or a.is_constant)


def _cumulative_sum(a: Traced, axis: int | None = None) -> Traced:
    if axis is None:
        a, axis = a.ravel(), 0
    a, length = a.gather(a.positions().swapaxes(axis, -1)), a.shape[axis]
    if length <= SHORT_SUM or not a.size:
        sums = a.mix(np.tri(length))
    else:
        sums = Traced(a.tape, stack([_running_sum(row) for row in a.reshape(-1, length)]), a.shape)
    return sums.gather(sums.positions().swapaxes(axis, -1))


def _running_sum(a: Traced) -> Rows:
    constant = Rows.of_constants(a.rows.constant.cumsum())
    if a.is_constant:
        return constant
    return Rows.plain(a.tape.nodes.add_running_sum(a.tape.variable_part(a.rows))).add(constant)


FUNCTIONS |= {"cholesky": cholesky, "cumsum": _cumulative_sum, "dot": _dot, "matmul": _dot}
