"""A map of each hyperparameter that shortens its long tails, so that a trajectory crosses them in a few steps.

With u = arcsinh(w / 2), theta = centre + scale * (exp(right * u) - exp(-left * u)). Each tail grows as its own power
of w, and the map is linear when both are 1 (after Jones and Pewsey 2009).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from elgm.engine.arrays import Floats
from elgm.engine.jit import lean_kernel

_POWERS = np.array([1.0, 1.5, 2.0, 2.5, 3.0, 4.0])
_TEMPER = 1.0
_SCORES = np.linspace(-2.4, 2.4, 25)


class Warp(NamedTuple):
    centre: Floats
    scale: Floats
    left: Floats
    right: Floats


def linear_warp(centre: Floats, scale: Floats) -> Warp:
    return Warp(np.array(centre), np.array(scale), np.ones(len(centre)), np.ones(len(centre)))


@lean_kernel
def apply_warp(warp: Warp, w: Floats, theta: Floats, slope: Floats, log_slope_gradient: Floats) -> float:
    """Fill the last three arrays, and return the log Jacobian."""
    total = 0.0
    for j in range(len(warp.centre)):
        left, right, u, root = warp.left[j], warp.right[j], np.arcsinh(0.5 * w[j]), np.sqrt(4.0 + w[j] * w[j])
        up, down = np.exp(right * u), np.exp(-left * u)
        rise = right * up + left * down
        theta[j] = warp.centre[j] + warp.scale[j] * (up - down)
        slope[j] = warp.scale[j] * rise / root
        log_slope_gradient[j] = ((right * right * up - left * left * down) / rise - w[j] / root) / root
        total += np.log(slope[j])
    return total


def invert_warp(warp: Warp, theta: Floats) -> Floats:
    """For rows of theta, by bisection."""
    wanted = (theta - warp.centre) / warp.scale
    stride = np.log1p(abs(wanted)) / np.minimum(warp.left, warp.right)
    u = np.zeros_like(wanted)
    for _ in range(54):
        stride = stride / 2
        u -= stride * np.sign(np.exp(warp.right * u) - np.exp(-warp.left * u) - wanted)
    return 2 * np.sinh(u)


def fit_warp(theta: Floats) -> Warp:
    """For each column of draws, go part of the way to the powers that make its quantiles a standard normal's."""
    pairs = np.array(np.meshgrid(_POWERS, _POWERS)).reshape(2, -1)
    rows = []
    for quantiles in np.quantile(theta, special.ndtr(_SCORES), axis=0).T:
        powers = 1 + _TEMPER * (pairs[:, [_match(quantiles, *pairs)[2].argmin()]] - 1)
        rows.append(np.concatenate([*_match(quantiles, *powers)[:2], *powers]))
    return Warp(*np.reshape(rows, (-1, 4)).T.copy())


def _match(quantiles: Floats, left: Floats, right: Floats) -> tuple[Floats, Floats, Floats]:
    """For each pair of powers: the centre and the scale that fit the quantiles best, and their squared error in w."""
    u = np.arcsinh(_SCORES / 2)[:, None]
    up, down = np.exp(right * u), np.exp(-left * u)
    weight = (np.cosh(u) / (right * up + left * down)) ** 2
    shape, value = up - down, quantiles[:, None]
    mean_shape, mean_value = ((weight * x).sum(axis=0) / weight.sum(axis=0) for x in (shape, value))
    shape, value = shape - mean_shape, value - mean_value
    scale = (weight * shape * value).sum(axis=0) / (weight * shape**2).sum(axis=0)
    return mean_value - scale * mean_shape, scale, (weight * (value / scale - shape) ** 2).sum(axis=0)
