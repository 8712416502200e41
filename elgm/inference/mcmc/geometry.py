"""Fits the whole change of variables, first to the Laplace approximation and then to draws."""

from typing import NamedTuple

import numpy as np

from elgm.engine.arrays import Floats
from elgm.inference.laplace.optimum import Optimum
from elgm.inference.mcmc.density import Target, evaluate_rows, to_noise
from elgm.inference.mcmc.metric import laplace_metric, learn_metric, to_positions, unit_metric
from elgm.inference.mcmc.transport.choice import Fitted, choose_transport, refit_transport
from elgm.inference.mcmc.transport.quadratic import Scales
from elgm.inference.mcmc.warp import fit_warp, linear_warp

_MOST_DRAWS, _MOST_HESSIANS, _DRAWS_FOR_SHEAR = 1500, 32, 16
_FEWEST_DRAWS = 10
_WIDEST_SD = 2.0


class Geometry(NamedTuple):
    target: Target
    fitted: Fitted

    def noise(self, points: Floats) -> Floats:
        size = len(self.fitted.order)
        return to_noise(self.target, self.fitted.components(points[:, :size]), points[:, size:])

    def positions(self, points: Floats) -> Floats:
        return to_positions(self.target.metric, self.noise(points))


def geometry_at_mode(scales: Scales, optimum: Optimum, rng: np.random.Generator) -> Geometry:
    problem, sd = scales.problem, np.sqrt(np.diag(optimum.covariance))
    moves = rng.standard_normal((_MOST_HESSIANS, len(sd))) @ np.linalg.cholesky(optimum.covariance).T
    moves *= np.where(problem.has_units, 1.0, np.minimum(_WIDEST_SD / sd, 1.0))
    fitted = choose_transport(scales, optimum.mode, np.vstack([optimum.theta, optimum.theta + moves]))
    warp, metric = linear_warp(optimum.theta, sd), laplace_metric(problem.n_latent, optimum.covariance)
    return Geometry(Target(problem.objective.program, scales.weights, fitted.transport, warp, metric), fitted)


def geometry_from_draws(scales: Scales, before: Geometry, points: Floats) -> tuple[Geometry, int]:
    """Also the number of gradients that it took. Chains that have not moved teach nothing, and change nothing."""
    points, size = _spaced(points, _MOST_DRAWS), scales.problem.n_latent
    if len(np.unique(points[:, 0])) < _FEWEST_DRAWS:
        return before, 0
    fitted = refit_transport(scales, before.fitted, *np.hsplit(_spaced(points, _MOST_HESSIANS), [size]))
    warp, metric = fit_warp(points[:, size:]), unit_metric(points.shape[1])
    target = before.target._replace(transport=fitted.transport, warp=warp, metric=metric)
    noise = Geometry(target, fitted).noise(points)
    energies, gradients, _ = evaluate_rows(target, noise)
    shear = _shear(target, _spaced(noise, _DRAWS_FOR_SHEAR), _spaced(gradients, _DRAWS_FOR_SHEAR), size)
    n_gradients = len(noise) + len(shear) * len(_spaced(noise, _DRAWS_FOR_SHEAR))
    noise[:, :size] -= noise[:, size:] @ shear
    gradients[:, size:] += gradients[:, :size] @ shear.T
    if not (np.isfinite(energies).all() and (gradients.std(axis=0) > 0).all() and (noise.std(axis=0) > 0).all()):
        return before, n_gradients
    return Geometry(target._replace(metric=learn_metric(noise, gradients)._replace(shear=shear)), fitted), n_gradients


def _shear(target: Target, noise: Floats, gradients: Floats, size: int) -> Floats:
    """How the noise's mean moves with each hyperparameter: minus the mean Hessian between them, less its noise."""
    shear, step = np.zeros((noise.shape[1] - size, size)), 1e-5
    for j, row in enumerate(shear if size else []):
        moved = evaluate_rows(target, noise + step * np.eye(1, noise.shape[1], size + j))[1]
        slopes = (gradients - moved)[:, :size] / step
        row[:] = slopes.mean(axis=0)
        row *= np.clip(np.nan_to_num(1 - slopes.var(axis=0, ddof=1).sum() / len(slopes) / (row @ row)), 0, 1)
    return shear


def _spaced(rows: Floats, most: int) -> Floats:
    return rows[:: -(-len(rows) // most)]
