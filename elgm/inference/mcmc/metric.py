"""The metric: a scale for each coordinate, and a stretch along the few directions that those leave wrong."""

import numpy as np

from elgm.engine.arrays import Floats
from elgm.inference.mcmc.density import Metric

_MOST_AXES = 12
# A direction whose variance is within this factor of 1 is not worth its cost, or is sampling noise.
_WORTH_AN_AXIS = 1.6


def unit_metric(size: int) -> Metric:
    return Metric(np.ones(size), np.zeros((0, size)), np.zeros(0))


def laplace_metric(n_components: int, covariance: Floats) -> Metric:
    """Unit variance for the noise, and the correlations of this covariance for theta."""
    scale = np.sqrt(np.diag(covariance))
    variances, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    axes = np.hstack([np.zeros((len(scale), n_components)), vectors.T])
    return _metric(np.ones(n_components + len(scale)), axes, variances)


def learn_metric(draws: Floats, gradients: Floats) -> Metric:
    """The geometric mean of the draws' covariance and the inverse of the gradients' (Seyboldt and others' nutpie).

    For a normal target it is exact in the span of the draws, however few they are.
    """
    draws, gradients = draws - draws.mean(axis=0), gradients - gradients.mean(axis=0)
    scale = np.sqrt(draws.std(axis=0) / gradients.std(axis=0))
    draws, gradients = draws / scale, gradients * scale
    span = np.eye(len(scale))
    if len(scale) > 2 * len(draws):
        span = np.linalg.qr(np.vstack([draws, gradients]).T)[0]
    spread, steepness = (_shrunk_covariance(rows @ span) for rows in (draws, gradients))
    root, inverse_root = _power(steepness, 0.5), _power(steepness, -0.5)
    variances, vectors = np.linalg.eigh(inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root)
    return _metric(scale, (span @ vectors).T, variances)


def to_positions(metric: Metric, noise: Floats) -> Floats:
    """The inverse of the metric, for rows of (z, theta)."""
    scaled = noise / metric.scale
    return scaled - (scaled @ metric.axes.T * (metric.stretch / (1 + metric.stretch))) @ metric.axes


def _metric(scale: Floats, axes: Floats, variances: Floats) -> Metric:
    variances = np.maximum(variances, 1e-16)
    misfit = abs(np.log(variances))
    kept = np.argsort(-misfit, kind="stable")[: min(_MOST_AXES, (misfit > np.log(_WORTH_AN_AXIS)).sum())]
    return Metric(scale, np.ascontiguousarray(axes[kept]), np.sqrt(variances[kept]) - 1)


def _shrunk_covariance(rows: Floats) -> Floats:
    """Pulled towards the identity, the more so the fewer the rows are beside the columns."""
    count, size = rows.shape
    return rows.T @ rows / count + np.eye(size) * (0.5 * size / count)


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-16) ** exponent) @ vectors.T
