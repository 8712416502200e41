"""The posterior of correlations that are functions of several hyperparameters."""

from typing import TYPE_CHECKING, cast

import numpy as np
from scipy import special

from elgm.engine.arrays import Floats
from elgm.inference.laplace.profiles import cumulative

if TYPE_CHECKING:
    from elgm.posterior.base import Posterior
    from elgm.posterior.mixture import MixturePosterior

_DRAWS = 20_000


def correlation_draws(posterior: "Posterior") -> dict[int, Floats]:
    """Draws of each correlation in `Parameters.conditioned`, by its place among the hyperparameters."""
    parameters = posterior.binding.parameters
    if not parameters.conditioned:
        return {}
    if np.isfinite(posterior.most_draws):
        theta = posterior.draws(int(posterior.most_draws))[:, parameters.n_latent :]
    else:
        theta = _copula(cast("MixturePosterior", posterior))
    natural = parameters.natural_hypers(theta)
    return {column: natural[:, column] for column in parameters.conditioned}


def _copula(posterior: "MixturePosterior") -> Floats:
    """A mixture's nodes need not vary the hyperparameters, so these join their marginals by the mode's curvature."""
    covariance = posterior.optimum.covariance
    sd = np.sqrt(np.diag(covariance))
    normal = posterior.rng().multivariate_normal(0 * sd, covariance / np.outer(sd, sd), _DRAWS, check_valid="ignore")
    marginals = zip(special.ndtr(normal).T, posterior.hyper_marginals(), strict=True)
    return np.column_stack([np.interp(level, cumulative(*table), table[0]) for level, table in marginals])
