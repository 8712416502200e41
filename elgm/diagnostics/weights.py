"""A fit's Gaussians against the exact posterior, by Pareto-smoothed importance sampling."""

import numpy as np
import pandas as pd
from scipy import special

from elgm.diagnostics.between import moment_errors
from elgm.engine.arrays import Floats
from elgm.inference.importance.pareto import smooth
from elgm.inference.laplace.approximation import Laplace
from elgm.inference.laplace.correction import node_moments
from elgm.marginals.fits import Fit, FitOrTable, fitted, posterior_of
from elgm.posterior.mixture import MixturePosterior
from elgm.validation import Seed, as_seed, check_count

_NODES_PER_TASK = 16


def psis(fit: Fit, reference: FitOrTable | None = None, *, n_draws: int = 2000, random_state: Seed = None) -> pd.Series:
    """Weigh draws by the exact joint density over the fit's. It judges the latent field at the nodes, not the nodes.

    Parameters
    ----------
    fit : Estimator or Pipeline
        Any but NUTS, whose draws need no weights.
    reference : Estimator, Pipeline or DataFrame, optional
        As for `moment_errors`.
    n_draws : int, default 2000
    random_state : int or numpy generator, optional
        By default the fit's.

    Returns
    -------
    Series
        `pareto_k` (over 0.7, the weights are not to be trusted) and their effective sample size `ess`. With a
        reference, the RMSE of the latent means before (`mean_rmse`) and after (`weighted_mean_rmse`) weighting.
    """
    posterior = posterior_of(fit)
    if not isinstance(posterior, MixturePosterior):
        raise ValueError(f"{type(fitted(fit)).__name__} draws from the exact posterior. Pass it as the `reference`.")
    if not posterior.problem.n_latent:
        raise ValueError("The model has no latent values, so there is no Gaussian to judge.")
    seed = posterior.seed if random_state is None else as_seed(random_state)
    latent, log_weight = _weighed_draws(posterior, check_count("n_draws", n_draws, least=25), seed)
    log_weight, pareto_k = smooth(log_weight.round(9))
    weight = special.softmax(log_weight)
    result = {"pareto_k": pareto_k, "ess": 1 / (weight @ weight)}
    if reference is not None:
        names = posterior.problem.latent_names
        for label, mean in (("mean_rmse", latent.mean(axis=0)), ("weighted_mean_rmse", weight @ latent)):
            summary = pd.DataFrame({"kind": "latent", "mean": mean, "sd": 0.0}, names)
            result[label] = moment_errors(summary, reference, names)["mean_rmse"].iloc[-1]
    return pd.Series(result)


def _weighed_draws(posterior: MixturePosterior, n_draws: int, seed: int) -> tuple[Floats, Floats]:
    mixture = posterior.mixture
    counts = np.random.default_rng([seed, 4]).multinomial(n_draws, mixture.weight / mixture.weight.sum())
    visits = [(mixture.theta[k], mixture.mode[k], counts[k], [seed, 5, k]) for k in np.flatnonzero(counts)]
    tasks = [(visits[i : i + _NODES_PER_TASK], mixture.correction) for i in range(0, len(visits), _NODES_PER_TASK)]
    parts = [part for task in posterior.runner.map(_weigh_nodes, tasks, len(visits), "Weighing") for part in task]
    return np.vstack([latent for latent, _ in parts]), np.concatenate([log_weight for _, log_weight in parts])


def _weigh_nodes(laplace: Laplace, visits: list[tuple], correction: bool) -> list[tuple[Floats, Floats]]:
    results, problem = [], laplace.problem
    for theta, mode, count, seed in visits:
        point = laplace.restore(theta, mode)
        centre = problem.to_coordinates(node_moments(laplace, point, correction).mean)
        noise = np.random.default_rng(seed).standard_normal((count, len(mode)))
        draws = centre + point.factor.correlate(noise)
        energy = np.array([laplace.energy(draw, theta) for draw in draws])
        # The determinant in the Gaussian's density cancels that in the node's weight.
        results.append((problem.to_latent(draws), point.energy - energy + 0.5 * (noise**2).sum(axis=1)))
    return results
