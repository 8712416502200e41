"""Dense elimination of the values that the data read: what each group is told by the data, and by the later groups."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from elgm.engine.arrays import Floats, Ints
from elgm.inference.mcmc.transport.quadratic import Quadratic

# A run of values that are a matrix times their components.
Turn = tuple[slice, Floats]
# An entry of the coupling is dropped if it moves its component by less than this many standard deviations.
_NEGLIGIBLE = 0.002
_ROWS_AT_ONCE = 512


class Conditionals(NamedTuple):
    own: Quadratic  # The data's part, within the groups.
    coupling: sparse.csr_array  # To later components of the same turn, and otherwise to later values.


def eliminate(data: Quadratic, prior: Quadratic, starts: Ints, turns: list[Turn]) -> Conditionals:
    """`data` is in the values, and `prior` in the components, where it ties none together but those of a group."""
    hessian, information = _in_components(data, turns)
    entries = sparse.coo_array(prior.hessian)
    hessian[entries.row, entries.col] += entries.data
    lower = linalg.cholesky(hessian, lower=True, overwrite_a=True, check_finite=False)
    centre = linalg.cho_solve((lower, True), information + prior.information, check_finite=False)
    noise = np.random.default_rng(0).standard_normal((len(centre), 16))
    draws = linalg.solve_triangular(lower, noise, trans="T", lower=True, check_finite=False)
    precision, diagonal = _split_groups(lower, prior.hessian, starts)
    parts, pulls = [], []
    for start in range(0, len(centre), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        coupling, pull = _thin(diagonal[rows] @ lower.T, start, diagonal.diagonal()[rows], centre, draws, turns)
        parts.append(sparse.csr_array(coupling))
        pulls.append(pull)
    information = (precision + prior.hessian) @ centre + np.concatenate(pulls) - prior.information
    return Conditionals(Quadratic(precision, information), sparse.vstack(parts, format="csr"))


def _in_components(data: Quadratic, turns: list[Turn]) -> tuple[Floats, Floats]:
    hessian, information = data.hessian.toarray(order="F"), data.information.copy()
    for place, vectors in turns:
        hessian[:, place] = data.hessian[:, place] @ vectors
        information[place] = information[place] @ vectors
    for place, vectors in turns:
        # Only the lower triangle is read.
        hessian[place, : place.stop] = vectors.T @ hessian[place, : place.stop]
    return hessian, information


def _split_groups(lower: Floats, prior: sparse.csr_array, starts: Ints) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The data's precision within the groups, kept from being negative, and the factor there, which is taken out."""
    sizes = np.diff(starts, append=len(lower))
    precision, diagonal = sparse.csr_array(lower.shape), sparse.csr_array(lower.shape)
    for size in np.unique(sizes):
        members = starts[sizes == size, None] + np.arange(size)
        places = tuple(index.ravel() for index in np.broadcast_arrays(members[:, :, None], members[:, None, :]))
        roots, lower[places] = lower[places].reshape(-1, size, size), 0.0
        values, vectors = np.linalg.eigh(roots @ roots.mT - prior[places].reshape(roots.shape))
        blocks = (vectors * np.maximum(values, 0.0)[:, None, :]) @ vectors.mT
        precision += sparse.csr_array((blocks.ravel(), places), shape=lower.shape)
        diagonal += sparse.csr_array((roots.ravel(), places), shape=lower.shape)
    return precision, diagonal


def _thin(
    coupling: Floats, start: int, roots: Floats, centre: Floats, draws: Floats, turns: list[Turn]
) -> tuple[Floats, Floats]:
    """Rows from `start` on, moved from other turns' components to their values and thinned, and their central pull."""
    sd, middle = np.tile(draws.std(axis=1), (len(coupling), 1)), np.tile(centre, (len(coupling), 1))
    for place, vectors in turns:
        if (earlier := place.start - start) > 0:
            coupling[:earlier, place] = np.linalg.solve(vectors.T, coupling[:earlier, place].T).T
            sd[:earlier, place], middle[:earlier, place] = (vectors @ draws[place]).std(axis=1), vectors @ centre[place]
    coupling[abs(coupling) * sd < _NEGLIGIBLE * roots[:, None]] = 0.0
    return coupling, (coupling * middle).sum(axis=1)
