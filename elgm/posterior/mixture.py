"""The posterior of the methods that are built on Laplace approximations."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from elgm.domains import DOMAINS
from elgm.engine.arrays import Floats
from elgm.inference.checking.rounds import find_errors
from elgm.inference.laplace.mixture import Mixture
from elgm.inference.laplace.profiles import cumulative, hyper_marginals
from elgm.inference.parallel.workers import one_blas_thread
from elgm.posterior.base import LIMITS, Posterior
from elgm.posterior.check import Check, describe, fitted_means
from elgm.validation import Seed, as_seed

# A hyperparameter's error, in sds, is mended between these. Beyond the second, one slope no longer describes it.
_LEAST_MENDED, _MOST_MENDED = 0.2, 1.0
_MOST_LOSS = 3.0  # The factor by which mending may cut the nodes' effective number.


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

    def check(self, random_state: Seed = None) -> Check:
        """Test the Gaussians, and the nodes' weights, against the exact density."""
        return self._check(random_state)[0]

    def check_and_mend(self) -> tuple["MixturePosterior", Check]:
        """Where the check finds a moderate bias in the hyperparameters, reweigh the nodes, if they then pass it."""
        check, tilt = self._check(None)
        if not tilt.any():
            return self, check
        theta, weight = self.mixture.theta, self.mixture.weight
        covariance = np.atleast_2d(np.cov(theta.T, aweights=weight))
        if not _LEAST_MENDED < abs(covariance @ tilt / np.sqrt(np.diag(covariance))).max() < _MOST_MENDED:
            return self, check
        mended = self._tilted(tilt, covariance)
        if mended.mixture.weight @ mended.mixture.weight > _MOST_LOSS * (weight @ weight):
            return self, check
        again = mended.check()
        return (mended, again) if again.passed else (self, check)

    def _check(self, random_state: Seed) -> tuple[Check, Floats]:
        if not self.problem.n_latent:
            return Check(True, "With no latent field, the fit rests on no Laplace approximation."), np.zeros(0)
        # Mended weights are tested by other chains than those that they came from.
        seed = [self.seed if random_state is None else as_seed(random_state), int(np.any(self.mixture.tilt))]
        with one_blas_thread(), np.errstate(all="ignore"):
            program, names = fitted_means(self.binding)
            errors = find_errors(self.runner, self.mixture, self.optimum, program, seed)
        return describe(errors, self.problem.latent_names, names, self.problem.hyper_names), errors.tilt

    def _tilted(self, tilt: Floats, covariance: Floats) -> "MixturePosterior":
        weight = self.mixture.weight * special.softmax(self.mixture.theta @ tilt)
        mixture = replace(self.mixture, weight=weight / weight.sum(), tilt=tilt)
        # Each marginal is tilted as far as moves its mean, to first order, with the nodes'.
        slopes = covariance @ tilt / np.diag(covariance)
        tables = [
            (grid, log_density + slope * (grid - grid.mean()))
            for (grid, log_density), slope in zip(self.hyper_marginals(), slopes, strict=True)
        ]
        return replace(self, mixture=mixture, hyper_tables=tables)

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
    kurtosis = np.mean(((draws - mean - gaps[0]) / (sd + gaps[1])) ** 4, axis=0)
    spread = np.sqrt(np.maximum(kurtosis, 3.0) - 1) / 2
    noise = np.array([sd, sd * spread, 3.8 * sd * spread, 3.8 * sd * spread]) / np.sqrt(len(draws))
    return gaussians + gaps * np.clip(2 - (3.5 * noise) ** 2 / np.maximum(gaps**2, 1e-300), 0.0, 1.0)


def _finite_range(domain: str) -> tuple[float, float]:
    """Where the square of a scale does not overflow. Only a fit that has not converged reaches the ends."""
    return (-300.0, 300.0) if domain == "positive" else (-np.inf, np.inf)
