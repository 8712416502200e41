"""A quasi-Newton estimate of the hyperparameters' covariance, from the steps of the search for their mode."""

import numpy as np

from elgm.engine.arrays import Floats

_MEMORY = 50
# Curvature changes along the way, so each older step counts for less in the diagonal.
_FADING = 0.7
# On a log or logit scale, a larger variance would only send the line search too far.
_LARGEST_VARIANCE = 4.0


class QuasiNewton:
    """BFGS, replayed after each step from a diagonal that is fitted to the steps so far.

    Plain BFGS is slow to forget its first guess, where the data inform some hyperparameters a thousand times as well
    as others. A `measured` covariance is better than any such diagonal, and is only updated.
    """

    def __init__(self, covariance: Floats, has_units: np.ndarray, measured: bool) -> None:
        self.covariance = covariance
        self._diagonal = None if measured else np.diag(covariance)
        self._limit = np.where(has_units, np.inf, _LARGEST_VARIANCE)
        self._steps: list[tuple[Floats, Floats]] = []

    def learn(self, move: Floats, change: Floats) -> None:
        """Take in one step, and the fall in the gradient over it."""
        if not move @ change > 1e-10 * np.linalg.norm(move) * np.linalg.norm(change):
            # The density does not curve downwards here, so the step was too short.
            self.covariance = 2 * self.covariance
        elif self._diagonal is None:
            shortfall = np.clip(move @ change / (change @ self.covariance @ change), 1.0, 2.0)
            self.covariance = _bfgs(shortfall * self.covariance, move, change)
        else:
            self._steps = [*self._steps[1 - _MEMORY :], (move, change)]
            self._diagonal = self._fit_diagonal(self._diagonal)
            self.covariance = np.diag(self._diagonal)
            for step in self._steps:
                self.covariance = _bfgs(self.covariance, *step)

    def _fit_diagonal(self, previous: Floats) -> Floats:
        moves, changes = np.array(self._steps).transpose(1, 0, 2)
        weight = _FADING ** np.arange(len(moves))[::-1] / (moves * changes).sum(axis=1)
        moved, changed = weight @ moves**2, weight @ changes**2
        squares = np.divide(moved, changed, out=previous**2, where=(moved > 0) & (changed > 0))
        return np.minimum(np.sqrt(squares), self._limit)


def _bfgs(covariance: Floats, move: Floats, change: Floats) -> Floats:
    bend, expected = move @ change, covariance @ change
    half = np.outer(move, (0.5 * (1 + change @ expected / bend) * move - expected) / bend)
    return covariance + half + half.T
