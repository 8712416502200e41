"""Lets the noise's mean and spread follow theta, where the transport has not foreseen how they do."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Floats, Index, Ints, as_index
from elgm.engine.jit import lean_kernel
from elgm.engine.linalg.vectors import add_dense, add_dense_transposed, add_multiple, dot

# Successive draws are alike, so a regression on them is about this many times noisier than its residuals suggest.
_DEPENDENCE = 2.0
_DRAWS_PER_TERM = 4
# A spread is dropped unless its square is this many times its sampling variance.
_DOUBT = 2.0


class Shear(NamedTuple):
    """Takes noise z to centre + t @ slope + exp(spread @ t)[part] * z, where t is theta before its warp."""

    centre: Floats
    slope: Floats
    part: Index
    spread: Floats


def no_shear(part: Ints, n_hyper: int) -> Shear:
    size, n_parts = len(part), part.max(initial=-1) + 1
    return Shear(np.zeros(size), np.zeros((n_hyper, size)), as_index(part), np.zeros((n_parts, n_hyper)))


@lean_kernel
def apply_shear(shear: Shear, vector: Floats, factor: Floats, scaled: Floats) -> float:
    """Returns the log Jacobian, and leaves each part's `factor` and the `scaled` noise for the way back."""
    size, part, log_jacobian = len(shear.centre), shear.part, 0.0
    for k in range(len(shear.spread)):
        scaled[k] = dot(shear.spread[k], vector[size:])
    for i in range(size):
        log_jacobian += scaled[part[i]]
    for k in range(len(shear.spread)):
        factor[k] = np.exp(scaled[k])
    for i in range(size):
        scaled[i] = factor[part[i]] * vector[i]
        vector[i] = shear.centre[i] + scaled[i]
    add_dense_transposed(shear.slope, vector[size:], vector[:size])
    return log_jacobian


@lean_kernel
def shear_backward(shear: Shear, gradient: Floats, factor: Floats, scaled: Floats) -> None:
    """Carry a gradient back through the shear, and take off that of its log Jacobian."""
    size, part = len(shear.centre), shear.part
    add_dense(shear.slope, gradient[:size], gradient[size:])
    total = 0.0
    for i in range(size):
        total += gradient[i] * scaled[i] - 1.0
        gradient[i] *= factor[part[i]]
        if i + 1 == size or part[i + 1] != part[i]:
            add_multiple(gradient[size:], total, shear.spread[part[i]])
            total = 0.0


def invert_shear(shear: Shear, rows: Floats) -> Floats:
    noise, theta = np.hsplit(rows, [len(shear.centre)])
    return np.hstack([(noise - shear.centre - theta @ shear.slope) / _factors(shear, theta), theta])


def shear_gradients(shear: Shear, rows: Floats, gradients: Floats) -> Floats:
    """`shear_backward` for many gradients, at rows that the shear has yet to move."""
    (noise, theta), (in_noise, in_theta) = (np.hsplit(both, [len(shear.centre)]) for both in (rows, gradients))
    scaled = in_noise * _factors(shear, theta)
    return np.hstack([scaled, in_theta + in_noise @ shear.slope.T + (scaled * noise - 1) @ shear.spread[shear.part]])


def learn_shear(part: Ints, draws: Floats, gradients: Floats) -> Shear:
    """By regression on theta, shrunk as far as chance explains it. A part's values share their spread."""
    (noise, theta), size = np.hsplit(draws, [len(part)]), len(part)
    shear = no_shear(part, theta.shape[1])._replace(centre=noise.mean(axis=0))
    if not size or len(draws) < _DRAWS_PER_TERM * (theta.shape[1] + 1):
        return shear
    means = sparse.csr_array((1 / np.bincount(part)[part], (np.arange(size), part)))
    # A value's gradient is uncorrelated with theta, and shares most of the value's own randomness.
    steepness = gradients[:, :size] - gradients[:, :size].mean(axis=0)
    share = np.maximum((noise * steepness).sum(axis=0), 0) / (steepness**2).sum(axis=0)
    slope, error = _regress(theta, noise - share * steepness)
    signal = np.maximum((slope**2 / error) @ means - 1, 0)[:, part]
    slope *= signal / (1 + signal)
    noise = noise - theta @ slope
    centre = noise.mean(axis=0)
    spread, error = _regress(theta, 0.5 * ((noise - centre) ** 2 / noise.var(axis=0)) @ means)
    spread *= np.maximum(1 - _DOUBT * error / (spread**2 + 1e-300), 0)
    return shear._replace(centre=centre, slope=np.ascontiguousarray(slope), spread=spread.T.copy())


def _regress(theta: Floats, responses: Floats) -> tuple[Floats, Floats]:
    """The coefficients for each column, and their sampling variances."""
    theta, responses = theta - theta.mean(axis=0), responses - responses.mean(axis=0)
    inverse = np.linalg.pinv(theta.T @ theta)
    coefficients = inverse @ (theta.T @ responses)
    variance = ((responses - theta @ coefficients) ** 2).sum(axis=0) / (len(theta) - theta.shape[1] - 1)
    return coefficients, _DEPENDENCE * np.outer(inverse.diagonal(), variance) + 1e-300


def _factors(shear: Shear, theta: Floats) -> Floats:
    return np.exp(theta @ shear.spread.T)[:, shear.part]
