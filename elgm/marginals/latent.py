"""Marginals of latent values: one density for each node, mixed by the nodes' weights."""

import numpy as np

from elgm.engine.arrays import Floats, Ints
from elgm.inference.curves import Curve
from elgm.inference.laplace.latent_marginals import node_curves
from elgm.inference.laplace.mixture import Mixture
from elgm.inference.quadrature.grid import MOST_LEVEL
from elgm.marginals.fits import Fit, Names, posterior_of, select
from elgm.marginals.marginal import Marginal
from elgm.posterior.base import Posterior
from elgm.validation import check_count

_METHODS = ("gaussian", "simplified", "laplace")
_ELEMENTS_PER_TASK = 32
_GRID_SIZE = 601
_STANDARD = np.linspace(-6.5, 6.5, _GRID_SIZE)
_NORMAL = Curve.of(_STANDARD, -0.5 * _STANDARD**2)


def latent_marginals(
    fit: Fit, names: Names = None, *, method: str = "simplified", n_values: int = 5, max_nodes: int = 32
) -> dict[str, Marginal]:
    """The marginal posteriors of latent values, over the fit's nodes and on its `n_jobs` workers.

    Parameters
    ----------
    fit : Estimator or Pipeline
        The nodes of NUTS are 400 of its draws of the hyperparameters.
    names : str or list of str, optional
        Latent values, such as "herd[3]", or whole blocks, such as "herd". By default all.
    method : {"simplified", "laplace", "gaussian"}
        "gaussian" is the mixture that the fit draws from. "laplace" holds the value at a few points, and integrates
        out the others by Laplace's formula. "simplified" (Wood 2020) does so on the Hessian at the mode alone.
    n_values : int, default 5
        The Gauss-Hermite points at which a value is held, at least 4. More are added in a long or a steep tail.
    max_nodes : int, default 32
        The most nodes at which to do that. Any other node keeps its own Gaussian's location and scale, and takes the
        shape that was found at the nearest of these.

    Returns
    -------
    dict of Marginal
        By name. A latent value's natural scale is its unconstrained one.

    Examples
    --------
    >>> import pandas as pd
    >>> from elgm import Binomial, EmpiricalBayes, Intercept, Model, expit
    >>> fit = EmpiricalBayes(Model(Binomial(expit(Intercept()), trials=5))).fit(pd.DataFrame(index=[0]), [1])
    >>> marginal = latent_marginals(fit)["intercept"]
    >>> bool(marginal.mean < marginal.quantile(0.5))
    True
    """
    posterior = posterior_of(fit)
    if method not in _METHODS:
        raise ValueError(f"method must be one of {_METHODS}, not {method!r}.")
    if check_count("n_values", n_values, least=4) > MOST_LEVEL:
        raise ValueError(f"n_values must be at most {MOST_LEVEL}, not {n_values}.")
    check_count("max_nodes", max_nodes)
    known = posterior.problem.latent_names
    elements, mixture = select(names, known, "latent value"), posterior.as_mixture()
    nodes, weight, means, variances = mixture.components(posterior.runner)
    means, sds = means[:, elements].T, np.sqrt(variances[:, elements]).T
    if method == "gaussian":
        nearest, shapes = np.zeros(len(nodes), dtype=np.int64), [[_NORMAL]] * len(elements)
    else:
        chosen, nearest = _representatives(mixture.theta[nodes], weight, posterior.optimum.covariance, max_nodes)
        curves = _laplace_curves(posterior, mixture, nodes[chosen], elements, n_values, method == "simplified")
        shapes = [
            [curve.moved(-mean[k] / sd[k], 1 / sd[k]) for curve, k in zip(own, chosen, strict=True)]
            for own, mean, sd in zip(curves, means, sds, strict=True)
        ]
    return {
        known[element]: Marginal(known[element], _mix(weight, mean, sd, own, nearest))
        for element, mean, sd, own in zip(elements, means, sds, shapes, strict=True)
    }


def _representatives(theta: Floats, weight: Floats, covariance: Floats, most: int) -> tuple[Ints, Ints]:
    """Nodes chosen one by one to be near most weight, and for every node the number of the nearest of them."""
    if len(weight) <= most:
        return np.arange(len(weight)), np.arange(len(weight))
    from scipy.spatial.distance import cdist

    standard = theta / np.sqrt(np.diag(covariance))
    distance = cdist(standard, standard) if theta.shape[1] else np.zeros((len(theta), len(theta)))
    chosen, least = [], np.full(len(weight), np.inf)
    for _ in range(most):
        chosen.append(int((np.minimum(distance, least) @ weight).argmin()))
        least = np.minimum(least, distance[chosen[-1]])
    distinct = np.unique(chosen)
    return distinct, distance[distinct].argmin(axis=0)


def _laplace_curves(
    posterior: Posterior, mixture: Mixture, nodes: Ints, elements: Ints, n_values: int, simplified: bool
) -> list[list[Curve]]:
    """By element, and then by node."""
    parts = [elements[i : i + _ELEMENTS_PER_TASK] for i in range(0, len(elements), _ELEMENTS_PER_TASK)]
    tasks = [
        (mixture.theta[node], mixture.mode[node], part, n_values, simplified, mixture.correction)
        for node in nodes
        for part in parts
    ]
    results = posterior.runner.map(node_curves, tasks, len(nodes) * len(elements) * n_values, "Latent marginals")
    curves = [curve for result in results for curve in result]
    return [curves[i :: len(elements)] for i in range(len(elements))]


def _mix(weight: Floats, mean: Floats, sd: Floats, shapes: list[Curve], nearest: Ints) -> Curve:
    """Node k has the standardised density `shapes[nearest[k]]`."""
    if len(weight) == 1:
        return shapes[0].moved(mean[0], sd[0])
    # The nodes' widths may differ a hundredfold, so the grid is fine wherever many of them have points.
    outlines = np.array([shape.grid[np.linspace(0, len(shape.grid) - 1, 41).astype(int)] for shape in shapes])
    points = np.sort(mean[:, None] + sd[:, None] * outlines[nearest], axis=None)
    dense = np.interp(np.linspace(0, len(points) - 1, _GRID_SIZE), np.arange(len(points)), points)
    grid = np.union1d(dense, np.linspace(points[0], points[-1], _GRID_SIZE // 3))
    density = np.zeros(len(grid))
    for number, shape in enumerate(shapes):
        own = nearest == number
        density += (weight / sd)[own] @ shape((grid - mean[own, None]) / sd[own, None])
    return Curve(grid, density)
