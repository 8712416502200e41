"""Checks of the nodes over the hyperparameters. All are on the unconstrained scale."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import special

from elgm.diagnostics.between import as_draws
from elgm.engine.arrays import Floats
from elgm.estimators.base import Estimator
from elgm.estimators.quadrature import PCAAGHQ
from elgm.inference.quadrature.grid import MOST_LEVEL, check_grid_size, integrate, principal_axes
from elgm.marginals import hyperparameter_marginals
from elgm.marginals.fits import Fit, FitOrTable, fitted
from elgm.posterior.mixture import MixturePosterior
from elgm.validation import check_count


def explained_variance(fit: Fit) -> pd.DataFrame:
    """Each principal component's `variance`, its `share` of the total and the `cumulative` share.

    The components are those that `PCAAGHQ` takes: of the hyperparameters' covariance at the mode, or of their
    correlation if the fit says so. Hyperparameters on which nothing depends come last, and have no share.
    """
    fit = fitted(fit)
    variance = components_of(fit)[1]
    counted = np.where(np.arange(len(variance)) < (~fit.posterior_.problem.isolated).sum(), variance, 0.0)
    share = counted / (counted.sum() or 1.0)
    return pd.DataFrame({"variance": variance, "share": share, "cumulative": share.cumsum()}, _numbers(len(share)))


def loadings(fit: Fit) -> pd.DataFrame:
    """The unit vector of each component in `explained_variance`, as a column with a row for each hyperparameter."""
    fit = fitted(fit)
    axes, variance = components_of(fit)
    scale = np.sqrt(np.diag(fit.posterior_.optimum.covariance))[:, None] if _by_correlation(fit) else 1.0
    return pd.DataFrame(axes / np.sqrt(variance) / scale, _names(fit), _numbers(len(variance)))


def node_coverage(fit: Fit, reference: FitOrTable | None = None) -> pd.DataFrame:
    """How much of each hyperparameter's marginal the nodes reach.

    Parameters
    ----------
    fit : Estimator or Pipeline
    reference : Estimator, Pipeline or DataFrame of draws, optional
        Gives the marginals, as NUTS can. By default they are the fit's own.

    Returns
    -------
    DataFrame
        The `lowest` and `highest` node, the marginal's `mass` between them, and `sd_ratio`: the weighted nodes' sd
        over the marginal's. Both of the last two are near 1 if the nodes cover it, and near 0 if they do not vary it.
    """
    fit = fitted(fit)
    theta, weight = nodes_of(fit)
    names, lowest, highest = _names(fit), theta.min(axis=0), theta.max(axis=0)
    if reference is None:
        marginals = list(hyperparameter_marginals(fit, scale="unconstrained").values())
        mass = np.array([np.ptp(m.cdf([low, high])) for m, low, high in zip(marginals, lowest, highest, strict=True)])
        sd = np.array([marginal.sd for marginal in marginals])
    else:
        draws = as_draws(reference, "reference", list(names)).to_numpy()
        mass, sd = ((draws > lowest) & (draws < highest)).mean(axis=0), draws.std(axis=0, ddof=1)
    spread = np.sqrt(weight @ (theta - weight @ theta) ** 2)
    return pd.DataFrame({"lowest": lowest, "highest": highest, "mass": mass, "sd_ratio": spread / sd}, names)


def evidence_grid(
    fit: Fit, n_components: int | Iterable[int] = (0, 1, 2, 3), k: int | Iterable[int] = (3, 5)
) -> pd.DataFrame:
    """PCA-AGHQ's log evidence for each number of components and each `k`, about the fit's mode.

    With an odd `k`, every grid lies inside the largest, so only that is evaluated. If it is the fit's own, none is.

    Returns
    -------
    DataFrame
        A row for each grid: `k`, `n_components`, `n_nodes`, `failed_nodes` and `log_evidence`. Numbers of components
        above the number of hyperparameters are reduced to it.
    """
    fit = fitted(fit)
    size = fit.posterior_.problem.n_hyper
    counts = sorted({min(count, size) for count in _counts("n_components", n_components, 0)})
    levels = _counts("k", k, 1)
    if levels[-1] > MOST_LEVEL:
        raise ValueError(f"k must be at most {MOST_LEVEL}, not {levels[-1]}.")
    check_grid_size([levels[-1]] * counts[-1], fit.posterior_.problem.n_latent)
    rows = []
    for level in levels:
        largest = _grid(fit, level, counts[-1]) if level % 2 else None
        for count in counts:
            terms = _inner_terms(*(largest or _grid(fit, level, count, exact=True)), level, count)
            rows.append([level, count, len(terms), int(np.isinf(terms).sum()), special.logsumexp(terms)])
    return pd.DataFrame(rows, columns=["k", "n_components", "n_nodes", "failed_nodes", "log_evidence"])


def components_of(fit: Estimator) -> tuple[Floats, Floats]:
    """Axes P whose product PP' is the covariance, and their eigenvalues."""
    return principal_axes(fit.posterior_.optimum.covariance, fit.posterior_.problem.isolated, _by_correlation(fit))


def nodes_of(fit: Estimator) -> tuple[Floats, Floats]:
    """The hyperparameters and the weight of each node that has any."""
    if not isinstance(fit.posterior_, MixturePosterior):
        raise ValueError(f"{type(fit).__name__} has no nodes. Pass it as the `reference` of a fit that has.")
    mixture = fit.posterior_.mixture
    return mixture.theta[mixture.weight > 0], mixture.weight[mixture.weight > 0]


def _grid(fit: Estimator, level: int, count: int, exact: bool = False) -> tuple[Floats, Floats]:
    """The standardised nodes on at least (or exactly) `count` components, and log terms that sum to the evidence."""
    axes = components_of(fit)[0]
    if isinstance(fit, PCAAGHQ) and _holds(fit.diagnostics_["levels"], level, count, exact):
        mixture = fit.posterior_.as_mixture()
        theta, count = mixture.theta, sum(own > 1 for own in fit.diagnostics_["levels"])
        with np.errstate(divide="ignore"):
            terms = np.log(mixture.weight) + fit.log_evidence_
    else:
        nodes, terms = integrate(
            fit.posterior_.runner, fit.posterior_.optimum, axes, [level] * count + [1] * (len(axes) - count)
        )
        theta = nodes.theta
    return np.asarray(np.linalg.solve(axes, (theta - fit.posterior_.optimum.theta).T), float).T[:, :count], terms


def _holds(levels: list[int], level: int, count: int, exact: bool) -> bool:
    """Whether a grid with these levels contains the one that is wanted."""
    varied = levels.count(level) if level > 1 else 0
    uniform = levels == [level] * varied + [1] * (len(levels) - varied)
    return uniform and (varied == count if exact else varied >= count)


def _inner_terms(z: Floats, terms: Floats, level: int, count: int) -> Floats:
    """The terms of the grid on the first `count` components: the nodes at the centre of the others, reweighted."""
    points, weights = np.polynomial.hermite_e.hermegauss(level)
    at_centre = (abs(z[:, count:]) < np.diff(points).min(initial=1.0) / 2).all(axis=1)
    return terms[at_centre] - (z.shape[1] - count) * np.log(weights[level // 2] / weights.sum())


def _counts(argument: str, given: int | Iterable[int], least: int) -> list[int]:
    values = list(given) if isinstance(given, Iterable) else [given]
    if not values:
        raise ValueError(f"{argument} is empty. Give at least one number.")
    return sorted({check_count(argument, value, least) for value in values})


def _by_correlation(fit: Estimator) -> bool:
    return isinstance(fit, PCAAGHQ) and fit.components == "correlation"


def _names(fit: Estimator) -> pd.Index:
    return pd.Index(fit.posterior_.problem.hyper_names, name="name")


def _numbers(count: int) -> pd.Index:
    return pd.RangeIndex(1, count + 1, name="component")
