"""What the exact log density of the hyperparameters adds to the Laplace one, as a curve in each that needs it.

The approximation's error grows steeply with a variance, so no one slope describes it.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from elgm.engine.arrays import Bools, Floats

_GRID = 200
# A curve counts for nothing while its mean is within the first of these standard errors, and in full from the second.
_DOUBTFUL, _SURE = 1.7, 3.0
# In sds: an error that all the nodes may share, as their chains have not quite forgotten their starts.
_DRIFT = 0.03
# A node counts for less once its variance is this many times its neighbours'.
_TOO_NOISY = 12.0


@dataclass(frozen=True, eq=False)
class Bias:
    """For some hyperparameters, a grid and the slope on it. Beyond the grid the slope stays as it is at the end."""

    curves: dict[int, tuple[Floats, Floats]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.curves)

    def __call__(self, theta: Floats) -> Floats:
        """Up to a constant, for one vector or for each row."""
        total = np.zeros(theta.shape[:-1])
        for j, (grid, slope) in self.curves.items():
            integral = np.append(0.0, np.cumsum(np.diff(grid) * (slope[1:] + slope[:-1]) / 2))
            beyond = theta[..., j] - np.clip(theta[..., j], grid[0], grid[-1])
            total += np.interp(theta[..., j], grid, integral) + beyond * np.interp(theta[..., j], grid, slope)
        return total

    def slope(self, theta: Floats) -> Floats:
        slopes = np.zeros(theta.shape)
        for j, curve in self.curves.items():
            slopes[..., j] = np.interp(theta[..., j], *curve)
        return slopes

    def is_guessed(self, theta: Floats) -> Bools:
        """Which values lie beyond their curve's grid."""
        beyond = np.zeros(theta.shape, dtype=bool)
        for j, (grid, _) in self.curves.items():
            beyond[..., j] = (theta[..., j] < grid[0]) | (theta[..., j] > grid[-1])
        return beyond


def fit_bias(theta: Floats, slopes: Floats) -> Bias:
    """From the means that `Slopes` collects at each of these nodes."""
    usable = np.isfinite(slopes).all(axis=(1, 2))
    curves = {j: _curve(theta[usable, j], slopes[usable, :, j]) for j in range(theta.shape[1]) if usable.sum() > 4}
    return Bias({j: curve for j, curve in curves.items() if curve[1].any()})


def _curve(theta: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """Local straight lines. Neighbours are chosen by rank, so that a long tail does not blur the rest."""
    order, count = np.argsort(theta, kind="stable"), len(theta)
    scores = special.ndtri((np.arange(count) + 0.5) / count)
    ranks_apart, gaps = scores - scores[:, None], theta[order] - theta[order, None]
    kernel = np.exp(-0.5 * (ranks_apart / (1.5 * count**-0.2)) ** 2)
    e, c, ee, ec, cc = slopes[order].T
    plain = _smoother(kernel, gaps)
    # A node has too few draws to choose the control's coefficient, so its neighbours do.
    others = kernel * (1 - np.eye(count)) * _trust(cc, plain)
    share = (others @ ec) / np.maximum(others @ cc, 1e-300)
    missed = e - share * c
    weight = _trust(ee - 2 * share * ec + share**2 * cc - missed**2, plain)
    smoother = _smoother(kernel * weight, gaps)
    fitted = smoother @ missed
    scatter = np.linalg.norm(weight * (missed - fitted) / (1 - np.diag(smoother)))
    noise = np.hypot(scatter, _DRIFT * weight.sum() / max(theta.std(), 1e-300))
    sureness = np.interp(abs(weight @ missed) / max(noise, 1e-300), [_DOUBTFUL, _SURE], [0.0, 1.0])
    grid = np.linspace(theta.min(), theta.max(), _GRID)
    return grid, sureness * np.interp(grid, theta[order], fitted)


def _smoother(kernel: Floats, gaps: Floats) -> Floats:
    total, first, second = ((kernel * gaps**power).sum(axis=1, keepdims=True) for power in range(3))
    second = second * (1 + 0.5 / total) + 1e-300  # The lines at the ends rest on few nodes.
    return kernel * (second - first * gaps) / (total * second - first**2)


def _trust(variance: Floats, smoother: Floats) -> Floats:
    """Another hyperparameter can make a prior very stiff, and the slope at that node hundreds of times noisier.

    Noise that grows along the curve is another matter, as the bias grows with it.
    """
    log_variance = np.log(np.maximum(variance, 1e-12 * abs(variance).max() + 1e-300))
    return np.exp(np.minimum(smoother @ log_variance + np.log(_TOO_NOISY) - log_variance, 0.0))
