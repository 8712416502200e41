"""Draws of all parameters from their prior."""

from collections.abc import Mapping

import numpy as np

from elgm import priors
from elgm.domains import DOMAINS
from elgm.effects.base import Effect
from elgm.effects.fixed import Fixed
from elgm.engine.arrays import Floats
from elgm.inference.laplace.approximation import Laplace
from elgm.maths import normal_log_density
from elgm.model.binding import Binding
from elgm.model.compilation import as_problem, latent_basis
from elgm.model.tracing import Tracer

# Far out in a prior's tail, a correlation or a mixing share is 1 to within rounding, and its precision is singular.
_LARGEST_LOGIT = 15.0


def draw_prior(binding: Binding, n_draws: int, held: Mapping[str, float], rng: np.random.Generator) -> Floats:
    """Rows of unconstrained parameters. The hyperparameters in `held` take the given natural values."""
    theta = _draw_hypers(binding, n_draws, held, rng)
    basis = latent_basis(binding)
    tracer = Tracer(binding, binding.tables, basis.matrix)
    fixed = {name: effect for name, effect in binding.structure.effects.items() if isinstance(effect, Fixed)}
    fields = {name: x for name, x in binding.structure.effects.items() if isinstance(x, Effect) and x._draws_itself}
    # These are drawn apart, whatever their prior, so any Gaussian can stand in for it here.
    terms = [
        normal_log_density(tracer.parts[n], 1.0) if n in fixed | fields else tracer.latent_log_prior(n)
        for n in binding.layouts
    ]
    # The draws depend on the factor's ordering, so they use the solver that every installation has.
    laplace = Laplace(as_problem(tracer, terms, basis, "scipy"))
    latent, point = np.empty((n_draws, binding.parameters.n_latent)), None
    for row in range(n_draws):
        if point is None or (point.theta != theta[row]).any():
            point = laplace.evaluate(theta[row], np.zeros(latent.shape[1]), "a draw from the prior")
        noise = rng.standard_normal((1, latent.shape[1]))
        draw = point.mode + point.factor.correlate(noise)[0]
        if row == 0 and not np.isclose(
            laplace.energy(draw, point.theta) - point.energy, (noise**2).sum() / 2, rtol=1e-3
        ):
            raise ValueError("Prior draws need every effect to be Gaussian given its hyperparameters, and one is not.")
        latent[row] = basis.matrix @ draw
    for name, effect in fixed.items():
        latent[:, binding.slices[name]] = effect._draw(binding.layouts[name], n_draws, rng)
    for name, field in fields.items():
        layout, own = binding.layouts[name], binding.slots[name]
        hypers = {key: binding.natural(hyper, theta)[:, None, None] for key, hyper in own.items()}
        draws = field._draw_replicates((n_draws, layout.shape[1]), layout, rng, hypers)
        latent[:, binding.slices[name]] = draws.reshape(n_draws, -1)
    return np.hstack([latent, theta])


def _draw_hypers(binding: Binding, n_draws: int, held: Mapping[str, float], rng: np.random.Generator) -> Floats:
    hypers, given = binding.parameters.hypers, binding.parameters.unconstrain(held)
    theta = np.empty((n_draws, len(hypers)))
    for column, hyper in enumerate(hypers):
        if column in given:
            theta[:, column] = given[column]
        else:
            limit = _LARGEST_LOGIT if np.isfinite(DOMAINS[hyper.domain].high) else np.inf
            theta[:, column] = np.clip(priors.draw(hyper.prior, hyper.domain, n_draws, rng), -limit, limit)
    return theta
