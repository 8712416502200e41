"""The map from noise to the latent field, built from a quadratic approximation to what the data say."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from elgm.engine.arrays import Floats, Index, Ints, as_index
from elgm.engine.evaluation.many import run_many
from elgm.engine.evaluation.objective import Objective, Workspace
from elgm.engine.evaluation.program import Program
from elgm.inference.laplace.approximation import Laplace
from elgm.inference.laplace.optimum import Optimum
from elgm.inference.mcmc.density import Matrix, Transport
from elgm.inference.mcmc.slack import fit_slack, no_slack
from elgm.inference.mcmc.warp import Warp, invert_warp
from elgm.inference.problem import Problem

_MOST_HESSIANS = 48


@dataclass(frozen=True, eq=False)
class Frame:
    """Components of the latent field whose priors are nearly independent, with precisions that follow theta.

    A point is a vector of the components and then theta.
    """

    problem: Problem
    energy: Program  # Like the problem's, but with any coordinates that no component reaches integrated out.
    rotation: sparse.csr_array  # From the components to the problem's coordinates.
    precisions: Program  # From theta. A component whose prior is not followed has 0.
    prior: Objective | None  # The energy of the priors that are followed. Without it, the transport is sparse.

    @property
    def size(self) -> int:
        return self.rotation.shape[1]

    def to_inputs(self, points: Floats) -> tuple[Floats, Floats]:
        """Rows of the problem's coordinates, and of theta."""
        return (self.rotation @ points[:, : self.size].T).T, points[:, self.size :]


def as_matrix(matrix: sparse.sparray) -> Matrix:
    rows = sparse.csr_array(matrix, dtype=np.float32)
    rows.sort_indices()
    counts, ends = np.diff(rows.indptr), np.append(rows.indices, 0).astype(np.int64)
    first, last = ends[rows.indptr[:-1]], ends[rows.indptr[1:] - 1]
    consecutive = (counts == 0) | (last - first == counts - 1)
    return Matrix(as_index(rows.indptr), np.where(consecutive, first, -1), as_index(rows.indices), rows.data)


def _as_sparse(matrix: Matrix) -> sparse.csr_array:
    return sparse.csr_array((matrix.value, matrix.column, matrix.pointer), shape=(len(matrix.first),) * 2)


def to_noise(frame: Frame, transport: Transport, warp: Warp, points: Floats) -> Floats:
    """The inverse of the transport and the warp, for rows of points."""
    theta, ordered = points[:, frame.size :], points[:, transport.component]
    prior, slack = run_many(frame.precisions, theta), transport.slack
    weight = 1 - slack.share + slack.share / (1 + (slack.reference / prior[:, slack.leader] - 1) @ slack.elasticity)
    precision = weight * transport.data_precision + prior[:, transport.component]
    gain = weight * transport.reference / precision
    mean = gain * (transport.offset - (_as_sparse(transport.coupling) @ ordered.T).T)
    return np.hstack([(ordered - mean) * np.sqrt(precision), invert_warp(warp, theta)])


def transport_at_mode(frame: Frame, optimum: Optimum, rng: np.random.Generator) -> Transport:
    """From the Laplace approximation, whose draws of theta show which scales are uncertain."""
    prior = run_many(frame.precisions, optimum.theta[None])[0]
    if frame.prior is None:
        return _sparse_transport(frame, optimum, prior)
    thetas = optimum.theta + rng.standard_normal((200, len(optimum.theta))) @ _cholesky(optimum.covariance).T
    hessian, information = _data_quadratic(frame, optimum.mode[None], optimum.theta)
    return _dense_transport(hessian, information, prior, _log_precisions(frame, thetas))


def transport_from_draws(frame: Frame, optimum: Optimum, points: Floats) -> Transport:
    """From the data's mean curvature over some draws. Only for a dense frame."""
    log_prior = _log_precisions(frame, points[:, frame.size :])
    coordinates = frame.to_inputs(points[:: -(-len(points) // _MOST_HESSIANS)])[0]
    hessian, information = _data_quadratic(frame, coordinates, optimum.theta)
    return _dense_transport(hessian, information, np.exp(np.median(log_prior, axis=0)), log_prior)


def _log_precisions(frame: Frame, thetas: Floats) -> Floats:
    return np.log(np.clip(np.nan_to_num(run_many(frame.precisions, thetas)), 1e-300, 1e300))


def _data_quadratic(frame: Frame, coordinates: Floats, theta: Floats) -> tuple[Floats, Floats]:
    """C and b, where e'Ce / 2 - b'e approximates the energy, less the priors that are followed, near these rows.

    Theta stays at its mode: in its tails a prior can be so sharp that subtracting it would leave only rounding error.
    """
    assert frame.prior is not None
    centre = coordinates.mean(axis=0)
    hessian, gradient = _mean_derivatives(frame.problem.objective, coordinates, theta)
    prior_hessian, prior_gradient = _mean_derivatives(frame.prior, centre[None], theta)
    hessian, gradient, rotation = hessian - prior_hessian, gradient - prior_gradient, frame.rotation
    return rotation.T @ (hessian @ rotation.toarray()), rotation.T @ (hessian @ centre - gradient)


def _mean_derivatives(objective: Objective, coordinates: Floats, theta: Floats) -> tuple[sparse.csc_matrix, Floats]:
    workspace, hessian, gradient = Workspace(objective), np.zeros(len(objective.analysis.row)), 0 * coordinates[0]
    for row in coordinates:
        workspace.value(row, theta)
        gradient += workspace.gradient[: len(row)]
        hessian += workspace.hessian()
    return objective.analysis.symmetric(hessian / len(coordinates)), gradient / len(coordinates)


def _dense_transport(hessian: Floats, information: Floats, prior: Floats, log_prior: Floats) -> Transport:
    """Components with the least certain scales come first, so that the others absorb their moves."""
    elimination = np.argsort(log_prior.std(axis=0).round(9), kind="stable")
    factor = _cholesky((hessian + np.diag(prior))[np.ix_(elimination, elimination)])
    centre = linalg.cho_solve((factor, True), information[elimination])
    pivots, order = np.diag(factor), elimination[::-1]
    coupling = np.tril((factor / pivots).T[::-1, ::-1], -1)
    rows, columns = np.tril_indices(len(order), -1)
    # Zeros are stored too, so that every row is consecutive.
    full = sparse.csr_array((coupling[rows, columns], (rows, columns)), shape=coupling.shape)
    transport = _assemble(full, centre[::-1], pivots[::-1] ** 2, prior[order], order)
    return transport._replace(slack=fit_slack(transport, coupling, prior[order], log_prior[:, order]))


def _cholesky(matrix: Floats) -> Floats:
    """The factor of the matrix or, if it is not positive definite, of that with its eigenvalues' absolute values."""
    try:
        return np.asarray(np.linalg.cholesky(matrix), dtype=np.float64)
    except np.linalg.LinAlgError:
        scale = np.sqrt(abs(np.diag(matrix)))
        values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        return scale[:, None] * np.linalg.cholesky((vectors * np.maximum(abs(values), 1e-10)) @ vectors.T)


def _sparse_transport(frame: Frame, optimum: Optimum, prior: Floats) -> Transport:
    """The components are the problem's coordinates, in the order of its sparse factor."""
    factor = Laplace(frame.problem).restore(optimum.theta, optimum.mode).factor
    lower, size = factor.lower().tocoo(), frame.size
    pivots, order, column = lower.diagonal(), factor.analysis.pattern.order[::-1], lower.col
    places = size - 1 - column, size - 1 - lower.row
    coupling = sparse.tril(sparse.coo_array((lower.data / pivots[column], places), shape=(size, size)), -1)
    return _assemble(coupling, optimum.mode[order], pivots[::-1] ** 2, prior[order], order)


def _assemble(
    coupling: sparse.sparray, centre: Floats, precision: Floats, prior: Floats, order: Ints | Index
) -> Transport:
    matrix, data_precision = as_matrix(coupling), np.maximum(precision - prior, 0.0)
    offset = centre + _as_sparse(matrix) @ centre
    return Transport(matrix, offset, data_precision + prior, data_precision, as_index(order), no_slack(len(order)))
