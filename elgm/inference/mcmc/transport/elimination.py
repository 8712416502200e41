"""Dense elimination of the values that the data read: what each group is told by the data, and by the later groups."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from elgm.engine.arrays import Floats, Ints
from elgm.inference.mcmc.transport.quadratic import Quadratic

# An entry of the coupling is dropped if it moves its component by less than this many standard deviations.
_NEGLIGIBLE = 0.002
_ROWS_AT_ONCE = 512
# The coupling of a larger turn is kept in its values, where it is sparse, and not in its components.
LARGE = 100


class Turn(NamedTuple):
    """A run of values that are `vectors` times their components."""

    place: slice
    vectors: Floats


class Conditionals(NamedTuple):
    own: Quadratic  # The data's part, within the groups.
    coupling: sparse.csr_array  # To later components of the same turn, and otherwise to later values.
    pulls: sparse.csr_array  # On a large turn's values, in place of its coupling to the rest.
    spreads: list[Turn]  # From each such turn's pulls to its components.


def eliminate(data: Quadratic, prior: Quadratic, starts: Ints, turns: list[Turn]) -> Conditionals | None:
    """`data` is in the values, and `prior` in the components, where it ties none together but those of a group."""
    hessian, information = _in_components(data, turns)
    entries = sparse.coo_array(prior.hessian)
    hessian[entries.row, entries.col] += entries.data
    lower, failure = linalg.lapack.dpotrf(hessian, lower=True, overwrite_a=True)
    if failure:
        return None
    thinner = _Thinner(lower, information + prior.information, turns)
    spreads = [_spread(lower, turn) for turn in turns if len(turn.vectors) > LARGE]
    precision, diagonal = _split_groups(lower, prior.hessian, starts)
    large = {turn.place.start: turn.vectors for turn in spreads}
    cuts = np.unique([0, len(lower), *(end for place, _ in turns for end in (place.start, place.stop))])
    pieces = []
    for low, high in zip(cuts, cuts[1:], strict=False):
        step = high - low if low in large else _ROWS_AT_ONCE
        for start in range(low, high, step):
            rows = slice(start, min(start + step, high))
            pieces.append(thinner.thin(diagonal[rows] @ lower.T, rows, diagonal.diagonal()[rows], large.get(start)))
    coupling, pulls, central = zip(*pieces, strict=True)
    information = (precision + prior.hessian) @ thinner.centre + np.concatenate(central) - prior.information
    return Conditionals(Quadratic(precision, information), sparse.vstack(coupling), sparse.vstack(pulls), spreads)


def _in_components(data: Quadratic, turns: list[Turn]) -> tuple[Floats, Floats]:
    """Only the Hessian's lower triangle is right."""
    hessian, information = data.hessian.toarray(order="F"), data.information.copy()
    for place, vectors in turns:
        hessian[:, place] = data.hessian[:, place] @ vectors
        information[place] = information[place] @ vectors
    for place, vectors in turns:
        hessian[place, : place.stop] = vectors.T @ hessian[place, : place.stop]
    return hessian, information


def _spread(lower: Floats, turn: Turn) -> Turn:
    """A pull on the values is rotated, and each component then passes some of its share on to the later ones."""
    own = lower[turn.place, turn.place]
    spread = own.diagonal()[:, None] * linalg.solve_triangular(own, turn.vectors.T, lower=True)
    return Turn(turn.place, spread.astype(np.float32).astype(np.float64))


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


class _Thinner:
    """Moves rows of the coupling from other turns' components to their values, and drops what matters little."""

    def __init__(self, lower: Floats, information: Floats, turns: list[Turn]) -> None:
        self.centre = linalg.cho_solve((lower, True), information, check_finite=False)
        noise = np.random.default_rng(0).standard_normal((len(lower), 16))
        self._draws = linalg.solve_triangular(lower, noise, trans="T", lower=True, check_finite=False)
        self._turns = [(turn, np.linalg.inv(turn.vectors)) for turn in turns]

    def thin(
        self, coupling: Floats, rows: slice, roots: Floats, spread: Floats | None
    ) -> tuple[sparse.csr_array, sparse.csr_array, Floats]:
        """The coupling, the pulls, and what both give at the centre. `roots` are those of the rows' precisions."""
        sd, centre, pulls = self._draws.std(axis=1), self.centre.copy(), np.zeros(coupling.shape)
        for (place, vectors), inverse in self._turns:
            if place.start >= rows.stop:
                coupling[:, place] = coupling[:, place] @ inverse
                sd[place], centre[place] = (vectors @ self._draws[place]).std(axis=1), vectors @ centre[place]
        if spread is not None:
            pulls[:, rows.stop :], coupling[:, rows.stop :] = np.linalg.solve(spread, coupling[:, rows.stop :]), 0.0
            pulls[abs(pulls) * sd * np.linalg.norm(spread / roots[:, None], axis=0)[:, None] < _NEGLIGIBLE] = 0.0
        coupling[abs(coupling) * sd < _NEGLIGIBLE * roots[:, None]] = 0.0
        central = coupling @ centre + (0.0 if spread is None else spread @ (pulls @ centre))
        return sparse.csr_array(coupling), sparse.csr_array(pulls), central
