"""Marginals of hyperparameters."""

import numpy as np
from scipy import special

from elgm.domains import DOMAINS
from elgm.engine.arrays import Floats
from elgm.errors import FitError
from elgm.inference.curves import Curve, trace_curve
from elgm.inference.laplace.nodes import evaluate_near
from elgm.inference.quadrature.grid import MOST_LEVEL, check_grid_size, principal_axes
from elgm.marginals.fits import Fit, Names, posterior_of, select
from elgm.marginals.marginal import Marginal
from elgm.posterior.base import Posterior
from elgm.posterior.chains import ChainPosterior
from elgm.posterior.correlations import correlation_draws
from elgm.posterior.mixture import MixturePosterior
from elgm.validation import check_count

# The Gauss-Hermite values of a hyperparameter at which the others are summed out.
_VALUES = 7


def hyperparameter_marginals(
    fit: Fit, names: Names = None, *, scale: str = "natural", k: int | None = None, n_components: int = 3
) -> dict[str, Marginal]:
    """The marginal posteriors of hyperparameters, whether or not the fit's nodes vary them.

    Parameters
    ----------
    fit : Estimator or Pipeline
    names : str or list of str, optional
        As they are named on `scale`. By default all.
    scale : {"natural", "unconstrained"}
    k : int, optional
        By default the marginals are those that `summary` describes (for NUTS, kernel estimates from its draws). With
        `k`, the other hyperparameters are summed out of the Laplace approximation with that many points on each of
        their leading principal components, which costs about `9 * k**n_components` nodes for each marginal.
    n_components : int, default 3
        The most such components.

    Returns
    -------
    dict of Marginal
        By name.
    """
    posterior = posterior_of(fit)
    parameters = posterior.binding.parameters
    known = list(parameters.names(scale)[parameters.n_latent :])
    columns = select(names, known, f"hyperparameter on the {scale} scale named")
    if k is not None:
        if check_count("k", k) > MOST_LEVEL:
            raise ValueError(f"k must be at most {MOST_LEVEL}, not {k}.")
        levels = [k] * min(check_count("n_components", n_components), len(known) - 1)
        check_grid_size(levels, parameters.n_latent)
        curves = [_sum_out_others(posterior, j, levels) for j in columns]
    elif isinstance(posterior, MixturePosterior):
        curves = [Curve.of(*posterior.hyper_marginals()[j]) for j in columns]
    else:
        assert isinstance(posterior, ChainPosterior)
        curves = [_kernel_estimate(draws) for draws in posterior.pooled.T[parameters.n_latent + columns]]
    # Of three or more correlated terms, the unconstrained values are partial correlations.
    if scale == "natural" and any(j in parameters.conditioned for j in columns):
        plain, to_line = correlation_draws(posterior), DOMAINS["correlation"].unconstrained
        pairs = zip(columns, curves, strict=True)
        curves = [_kernel_estimate(to_line(plain[j])) if j in plain else curve for j, curve in pairs]
    domains = [
        one.domain if j not in parameters.conditioned else "correlation" for j, one in enumerate(parameters.hypers)
    ]
    return {
        known[j]: Marginal(known[j], curve, domains[j] if scale == "natural" else "real")
        for j, curve in zip(columns, curves, strict=True)
    }


def _kernel_estimate(draws: Floats) -> Curve:
    """A Gaussian kernel estimate that keeps the draws' mean and variance."""
    from scipy.stats import gaussian_kde

    if not np.ptp(draws) > 0:
        raise ValueError("The draws are all equal, so they have no density.")
    quartiles = np.quantile(draws, [0.25, 0.75])
    spread = min(np.ptp(quartiles) / 1.349 / draws.std(), 1.0) or 1.0
    width = 0.9 * spread * len(draws) ** -0.2
    shrunk = draws.mean() + (draws - draws.mean()) / np.sqrt(1 + width**2)
    margin = 5 * width * draws.std()
    grid = np.union1d(
        np.linspace(shrunk.min() - margin, shrunk.max() + margin, 301), np.quantile(shrunk, np.linspace(0, 1, 101))
    )
    return Curve(grid, gaussian_kde(shrunk, width)(grid))


def _sum_out_others(posterior: Posterior, j: int, levels: list[int]) -> Curve:
    """At a few values of one hyperparameter, quadrature over the others about their conditional mean."""
    optimum, size = posterior.optimum, posterior.problem.n_hyper
    sd, others = np.sqrt(optimum.covariance[j, j]), np.arange(size) != j
    line = optimum.covariance[j] / sd
    conditional = (optimum.covariance - np.outer(line, line))[np.ix_(others, others)]
    axes = np.zeros((size, len(levels)))
    axes[others] = principal_axes(conditional, posterior.problem.isolated[others], False)[0][:, : len(levels)]
    z, log_weight = _product_rule(levels)

    def summed(distance: float) -> float:
        theta = optimum.theta + distance * line + z @ axes.T
        nodes = evaluate_near(posterior.runner, theta, optimum.mode, True, "Summing out")
        failed = len(nodes.failures) > 0.05 * len(theta)
        return np.nan if failed else float(special.logsumexp(nodes.log_density + log_weight))

    centre = summed(0.0)
    curve = trace_curve(lambda distance: summed(distance) - centre, _VALUES)
    if curve is None:
        raise FitError(
            f"Too many nodes failed in the marginal of {posterior.problem.hyper_names[j]}. Lower k, or use NUTS."
        )
    return curve.moved(optimum.theta[j], sd)


def _product_rule(levels: list[int]) -> tuple[Floats, Floats]:
    """Points, and log weights for integrating a density, up to a constant."""
    z, log_weight = np.zeros((1, 0)), np.zeros(1)
    for level in levels:
        points, weights = np.polynomial.hermite_e.hermegauss(level)
        z = np.column_stack([np.repeat(z, level, axis=0), np.tile(points, len(z))])
        log_weight = np.add.outer(log_weight, np.log(weights) + points**2 / 2).ravel()
    return z, log_weight
