"""The metric: a scale for each coordinate, and a stretch along the few directions that those leave wrong."""

from typing import NamedTuple

import numpy as np

from elgm.engine.arrays import Bools, Floats
from elgm.engine.jit import lean_kernel
from elgm.engine.linalg.vectors import add_dense, add_dense_transposed

_MOST_AXES = 24
# How far the metric goes from the geometric mean, at 0, to the draws' covariance, at 0.5.
_BOLDNESS = 0.125
# The product of a coordinate's sd and its gradient's is 1 for a normal target, and up to this by chance.
_SAMPLING_NOISE = 1.16
# A direction whose variance is within this factor of 1 is not worth its cost, or is sampling noise.
_WORTH_AN_AXIS = 1.7


class Metric(NamedTuple):
    """Takes a position w to scale * (w + axes' @ (stretch * (axes @ w))), for orthonormal axes."""

    scale: Floats
    axes: Floats
    stretch: Floats


@lean_kernel
def _stretch(metric: Metric, vector: Floats, scratch: Floats) -> None:
    along = scratch[: len(metric.stretch)]
    for k in range(len(along)):
        along[k] = 0.0
    add_dense(metric.axes, vector, along)
    for k in range(len(along)):
        along[k] *= metric.stretch[k]
    add_dense_transposed(metric.axes, along, vector)


@lean_kernel
def apply_metric(metric: Metric, vector: Floats, scratch: Floats) -> None:
    _stretch(metric, vector, scratch)
    for i in range(len(vector)):
        vector[i] *= metric.scale[i]


@lean_kernel
def apply_transposed_metric(metric: Metric, vector: Floats, scratch: Floats) -> None:
    for i in range(len(vector)):
        vector[i] *= metric.scale[i]
    _stretch(metric, vector, scratch)


def unit_metric(size: int) -> Metric:
    return Metric(np.ones(size), np.zeros((0, size)), np.zeros(0))


def laplace_metric(n_components: int, covariance: Floats) -> Metric:
    """Unit variance for the noise, and the correlations of this covariance for theta."""
    scale = np.sqrt(np.diag(covariance))
    variances, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    axes = np.hstack([np.zeros((len(scale), n_components)), vectors.T])
    return _metric(np.ones(n_components + len(scale)), axes, variances, _MOST_AXES)


def learn_metric(draws: Floats, gradients: Floats) -> Metric:
    """Near the geometric mean of the draws' covariance and the inverse of the gradients' (Seyboldt and others' nutpie).

    For a normal target the two agree, and their mean has little noise. Where they differ the target is curved, and
    the chains cross it sooner with a metric nearer the draws' own covariance.
    """
    draws, gradients = draws - draws.mean(axis=0), gradients - gradients.mean(axis=0)
    spread, steepness = draws.std(axis=0), gradients.std(axis=0)
    # The covariance of a value and its gradient is 1, so a larger one tells how far chance has widened these draws.
    excess = spread * steepness / np.maximum((draws * gradients).mean(axis=0), 1.0)
    scale = np.sqrt(spread / steepness) * np.maximum(excess / _SAMPLING_NOISE, 1.0) ** _BOLDNESS
    draws, gradients = draws / scale, gradients * scale
    # Among many directions some look wrong by chance, so half the draws must confirm those that the others find.
    half = len(draws) // 2
    axes = _spectrum(draws[:half], gradients[:half])[0]
    spread, steepness = ((rows[half:] @ axes.T).var(axis=0) for rows in (draws, gradients))
    n_real = int(_is_worthwhile((spread * steepness) ** (0.5 + _BOLDNESS) / steepness).sum())
    return _metric(scale, *_spectrum(draws, gradients), n_real)


def _spectrum(draws: Floats, gradients: Floats) -> tuple[Floats, Floats]:
    """Axes along which the draws and their gradients disagree most, and the metric's variance for each."""
    misfit = draws - gradients * (np.maximum((draws * gradients).sum(axis=0), 0) / (gradients**2).sum(axis=0))
    span = _leading_axes(misfit, min(_MOST_AXES, 1 + len(draws) // 8))
    covariance, stiffness = (np.atleast_2d(np.cov((rows @ span).T)) for rows in (draws, gradients))
    root, inverse_root = _power(stiffness, 0.5), _power(stiffness, -0.5)
    variances, vectors = np.linalg.eigh(inverse_root @ _power(root @ covariance @ root, 0.5 + _BOLDNESS) @ inverse_root)
    return (span @ vectors).T, variances


def _leading_axes(rows: Floats, count: int) -> Floats:
    """Orthonormal columns near the first principal components, by subspace iteration."""
    span = rows[:: max(len(rows) // (2 * count), 1)][: 2 * count].T
    for _ in range(4):
        span = np.linalg.qr(rows.T @ (rows @ span))[0]
    return span @ np.linalg.svd(rows @ span, full_matrices=False)[2][:count].T


def to_positions(metric: Metric, noise: Floats) -> Floats:
    """The inverse of the metric, for rows of (z, theta)."""
    scaled = noise / metric.scale
    return scaled - (scaled @ metric.axes.T * (metric.stretch / (1 + metric.stretch))) @ metric.axes


def _is_worthwhile(variances: Floats) -> Bools:
    return (variances > _WORTH_AN_AXIS) | (variances < 1 / _WORTH_AN_AXIS)


def _metric(scale: Floats, axes: Floats, variances: Floats, most: int) -> Metric:
    variances = np.maximum(variances, 1e-16)
    kept = np.argsort(-abs(np.log(variances)), kind="stable")[: min(most, _is_worthwhile(variances).sum())]
    return Metric(scale, np.ascontiguousarray(axes[kept]), np.sqrt(variances[kept]) - 1)


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-16) ** exponent) @ vectors.T
