"""The posterior of the methods that are built on Laplace approximations."""

from dataclasses import dataclass

import numpy as np

from elgm.domains import DOMAINS
from elgm.engine.arrays import Floats
from elgm.inference.checking.rounds import find_errors
from elgm.inference.laplace.mixture import Mixture
from elgm.inference.laplace.profiles import cumulative, hyper_marginals
from elgm.inference.parallel.workers import one_blas_thread
from elgm.posterior.base import LIMITS, Posterior
from elgm.posterior.check import Check, describe, fitted_means
from elgm.validation import Seed, as_seed


@dataclass(eq=False, repr=False)
class MixturePosterior(Posterior):
    """A Gaussian for the latent field at each of some weighted nodes."""

    mixture: Mixture
    hyper_tables: list[tuple[Floats, Floats]] | None = None  # `hyper_marginals`, once they are known.

    def as_mixture(self) -> Mixture:
        return self.mixture

    def hyper_marginals(self) -> list[tuple[Floats, Floats]]:
        """Each hyperparameter's log density on a grid of unconstrained values, whether or not the nodes vary it."""
        if self.hyper_tables is None:
            self.hyper_tables = hyper_marginals(self.runner, self.optimum)
        return self.hyper_tables

    def check(self, random_state: Seed = None, is_patient: bool = True) -> Check:
        """Test the Gaussians, and the nodes' weights, against the exact density."""
        if not self.problem.n_latent:
            return Check(True, "With no latent field, the fit rests on no Laplace approximation.")
        seed, is_tilted = self.seed if random_state is None else as_seed(random_state), bool(np.any(self.mixture.tilt))
        seeds = [seed, len(self.mixture.weight), int(is_tilted)]
        with one_blas_thread(), np.errstate(all="ignore"):
            program, names = fitted_means(self.binding)
            errors = find_errors(self.runner, self.mixture, self.optimum, program, seeds, is_patient and not is_tilted)
        return describe(errors, self.problem.latent_names, names, self.problem.hyper_names)

    def _draw(self, n_draws: int, seed: int, averaged: bool) -> Floats:
        return self.mixture.sample(self.runner, n_draws, seed, balanced=averaged)

    def _summarise(self, scale: str) -> dict[str, Floats]:
        mean, sd, (lower, upper) = self.mixture.summarise(self.runner, LIMITS)
        if self.mixture.has_ridges(self.problem):
            mean, sd, lower, upper = _reconcile(self._draws_for_summary(), mean, sd, lower, upper)
        rows = []
        for hyper, (grid, log_density) in zip(self.binding.parameters.hypers, self.hyper_marginals(), strict=True):
            to_scale = DOMAINS[hyper.domain if scale == "natural" else "real"].natural
            cdf = cumulative(grid, log_density)
            mass, values = np.diff(cdf), to_scale(np.clip((grid[1:] + grid[:-1]) / 2, *_finite_range(hyper.domain)))
            centre = mass @ values
            limits = to_scale(np.clip(np.interp(LIMITS, cdf, grid), *_finite_range(hyper.domain)))
            rows.append([centre, np.sqrt(mass @ (values - centre) ** 2), *limits])
        table = np.vstack([np.column_stack([mean, sd, lower, upper]), np.reshape(rows, (-1, 4))])
        return dict(zip(("mean", "sd", "lower", "upper"), table.T, strict=True))

    def _draws_for_summary(self) -> Floats:
        """The default draws, which a caller may well want next, or more for a model small enough for exact steps."""
        return self.draws(3000 if self.mixture.pace(self.runner) else 1000)[:, : self.problem.n_latent]


def _reconcile(draws: Floats, mean: Floats, sd: Floats, lower: Floats, upper: Floats) -> Floats:
    """Draws that follow ridges are not quite the Gaussians'. Their figures prevail where chance cannot explain that."""
    gaussians = np.array([mean, sd, lower, upper])
    gaps = np.array([draws.mean(axis=0), draws.std(axis=0), *np.quantile(draws, LIMITS, axis=0)]) - gaussians
    kurtosis = np.mean(np.square(((draws - mean - gaps[0]) / (sd + gaps[1])) ** 2), axis=0)
    spread = np.sqrt(np.maximum(kurtosis, 3.0) - 1) / 2
    noise = np.array([sd, sd * spread, 3.8 * sd * spread, 3.8 * sd * spread]) / np.sqrt(len(draws))
    return gaussians + gaps * np.clip(2 - (3.5 * noise) ** 2 / np.maximum(gaps**2, 1e-300), 0.0, 1.0)


def _finite_range(domain: str) -> tuple[float, float]:
    """Where the square of a scale does not overflow. Only a fit that has not converged reaches the ends."""
    return (-300.0, 300.0) if domain == "positive" else (-np.inf, np.inf)
