"""What the Laplace density misses of the true slope in theta, as exact chains on the latent field show it."""

import numpy as np

from elgm.engine.arrays import Floats
from elgm.inference.laplace.drawing import Gaussian
from elgm.inference.laplace.hamiltonian import Walkers

_DIFFERENCE = 3e-3  # As a share of a walker's distance from the mode.


class Slopes:
    """By Fisher's identity, the true slope of the log density of theta is the mean of -f, f = dU/dtheta.

    f is very noisy, but nearly quadratic: about the mode it is f0 + b.d + d'Ad / 2. With u = inverse(H) dU/dx, Stein's
    identity gives b.u + d'Au / 2 the mean tr(inverse(H) A) / 2 under the exact density, so it serves as a control.
    That trace comes from the Gaussians' expansions, which they must have.
    """

    def __init__(self, walkers: Walkers, gaussians: list[Gaussian]) -> None:
        self._walkers, laplace = walkers, walkers.laplace
        self.total = np.zeros((len(walkers.theta), 5, walkers.theta.shape[1]))
        if not self.total.size:
            return
        self._mode = np.array([one.point.mode for one in gaussians])[walkers.node]
        self._at_mode = laplace.gradients(self._mode, walkers.theta)[1][:, self._mode.shape[1] :]
        expansions = [one.expansion for one in gaussians if one.expansion]
        assert len(expansions) == len(gaussians)
        self._laplace_slope = np.array([expansion.gradient for expansion in expansions])[walkers.node]
        to_mean = [expansions[k].shift for k in walkers.node]
        # The Laplace slope is made of f0, that trace and b times the way to the mean, so it gives the trace.
        self._trace = -self._laplace_slope - self._at_mode - self._derivatives(np.array(to_mean))[0]

    def add(self) -> None:
        if self.total.size:
            walkers = self._walkers
            d, u = walkers.at.coordinates - self._mode, walkers.correlate(walkers.at.slope, walkers.everyone)
            (slope, bend), (other_slope, other_bend) = self._derivatives((u + d) / 2), self._derivatives((u - d) / 2)
            control = slope + other_slope + (bend - other_bend) / 2 - self._trace
            f = walkers.laplace.gradients(walkers.at.coordinates, walkers.theta)[1][:, d.shape[1] :]
            control, error = np.where(np.isfinite(control), control, 0.0), -f - self._laplace_slope
            self.total += np.stack([error, control, error**2, error * control, control**2], axis=1)

    def _derivatives(self, v: Floats) -> tuple[Floats, Floats]:
        """b.v and v'Av."""
        ends = np.vstack([self._mode + _DIFFERENCE * v, self._mode - _DIFFERENCE * v])
        gradient = self._walkers.laplace.gradients(ends, np.tile(self._walkers.theta, (2, 1)))[1]
        above, below = np.split(gradient[:, v.shape[1] :], 2)
        return (above - below) / (2 * _DIFFERENCE), (above + below - 2 * self._at_mode) / _DIFFERENCE**2
