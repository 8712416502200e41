"""Fits the whole change of variables, first to the Laplace approximation and then to draws."""

from typing import NamedTuple

import numpy as np

from elgm.engine.arrays import Floats, Ints
from elgm.inference.laplace.optimum import Optimum
from elgm.inference.mcmc.density import Target, evaluate_rows, to_noise
from elgm.inference.mcmc.metric import laplace_metric, learn_metric, to_positions, unit_metric
from elgm.inference.mcmc.shear import invert_shear, learn_shear, no_shear, shear_gradients
from elgm.inference.mcmc.transport.choice import Fitted, choose_transport, refit_transport
from elgm.inference.mcmc.transport.quadratic import Scales
from elgm.inference.mcmc.warp import fit_warp, linear_warp

_MOST_DRAWS, _MOST_HESSIANS = 1500, 32
_FEWEST_DRAWS = 10
_WIDEST_SD = 2.0


class Geometry(NamedTuple):
    target: Target
    fitted: Fitted
    width: int  # How many positions are evaluated at once.

    def evaluate(self, positions: Floats) -> tuple[Floats, Floats, Floats]:
        """The energy, the gradient and the point at each."""
        return evaluate_rows(self.target, positions, self.width)

    def noise(self, points: Floats) -> Floats:
        size = len(self.fitted.order)
        return to_noise(self.target, self.fitted.components(points[:, :size]), points[:, size:])

    def positions(self, points: Floats) -> Floats:
        return to_positions(self.target.metric, invert_shear(self.target.shear, self.noise(points)))


def geometry_at_mode(scales: Scales, optimum: Optimum, width: int, rng: np.random.Generator) -> Geometry:
    problem, sd = scales.problem, np.sqrt(np.diag(optimum.covariance))
    moves = rng.standard_normal((_MOST_HESSIANS, len(sd))) @ np.linalg.cholesky(optimum.covariance).T
    moves *= np.where(problem.has_units, 1.0, np.minimum(_WIDEST_SD / sd, 1.0))
    fitted = choose_transport(scales, optimum.mode, np.vstack([optimum.theta, optimum.theta + moves]))
    warp, metric = linear_warp(optimum.theta, sd), laplace_metric(problem.n_latent, optimum.covariance)
    shear = no_shear(_parts(scales, fitted), len(sd))
    return Geometry(
        Target(problem.objective.program, scales.weights, fitted.transport, warp, shear, metric), fitted, width
    )


def geometry_from_draws(scales: Scales, before: Geometry, points: Floats) -> tuple[Geometry, int]:
    """Also the number of gradients that it took. Chains that have not moved teach nothing, and change nothing."""
    points, size = _spaced(points, _MOST_DRAWS), scales.problem.n_latent
    if len(np.unique(points[:, 0])) < _FEWEST_DRAWS:
        return before, 0
    fitted = refit_transport(scales, before.fitted, *np.hsplit(_spaced(points, _MOST_HESSIANS), [size]))
    warp, metric, parts = fit_warp(points[:, size:]), unit_metric(points.shape[1]), _parts(scales, fitted)
    shear = no_shear(parts, scales.problem.n_hyper)
    target = before.target._replace(transport=fitted.transport, warp=warp, shear=shear, metric=metric)
    plain = Geometry(target, fitted, before.width)
    noise = plain.noise(points)
    energies, gradients, _ = plain.evaluate(noise)
    if not (np.isfinite(energies).all() and (gradients.std(axis=0) > 0).all() and (noise.std(axis=0) > 0).all()):
        return before, len(points)
    shear = learn_shear(parts, noise, gradients)
    noise = invert_shear(shear, noise)
    metric = learn_metric(noise, shear_gradients(shear, noise, gradients))
    return plain._replace(target=target._replace(shear=shear, metric=metric)), len(points)


def _parts(scales: Scales, fitted: Fitted) -> Ints:
    """A label for each of the transport's components: one for each part of each block, and one for all the rest."""
    labels = np.zeros(len(fitted.order), dtype=np.int64)
    for number, part in enumerate(part for block in scales.blocks for part in block.elements):
        labels[part] = 1 + number
    return np.unique(labels[fitted.order], return_inverse=True)[1]


def _spaced(rows: Floats, most: int) -> Floats:
    return rows[:: -(-len(rows) // most)]
