"""A quasi-Newton estimate of the hyperparameters' covariance, from the steps of the search for their mode."""

import numpy as np

from elgm.engine.arrays import Floats

_MEMORY = 50
# Curvature changes along the way, so each older step counts for less in the diagonal.
_FADING = 0.7
# On a log or logit scale, a larger variance would only send the line search too far.
_LARGEST_VARIANCE = 4.0
_MANY = 6
# The regression reads this many of the latest steps, as long as they make no more than so many equations.
_FEWEST_STEPS, _MOST_STEPS, _MOST_EQUATIONS = 3, 10, 400
# In units of the diagonal: the prior sd of its own error, that of a coupling at first, and the least that it becomes.
_DIAGONAL_SD, _COUPLING_SD, _LEAST_SD = 0.7, 0.1, 0.03


class QuasiNewton:
    """BFGS, replayed after each step from a diagonal that is fitted to the steps so far.

    Plain BFGS is slow to forget its first guess, where the data inform some hyperparameters a thousand times as well
    as others. It is also slow to learn that most pairs of them are all but independent. So in many dimensions, a
    regression that expects a sparse curvature stands for all but the last two steps. A `measured` covariance is better
    than either, and is only updated.
    """

    def __init__(self, covariance: Floats, has_units: np.ndarray, measured: bool) -> None:
        self.covariance = covariance
        self._diagonal = None if measured else np.diag(covariance)
        self._limit = np.where(has_units, np.inf, _LARGEST_VARIANCE)
        self._steps: list[tuple[Floats, Floats]] = []
        self._position, self._midpoints = np.zeros(len(covariance)), np.zeros((0, len(covariance)))
        self._prior = np.full(covariance.shape, _COUPLING_SD**2)

    def learn(self, move: Floats, change: Floats) -> None:
        """Take in one step, and the fall in the gradient over it."""
        self._position = self._position + move
        if not move @ change > 1e-10 * np.linalg.norm(move) * np.linalg.norm(change):
            # The density does not curve downwards here, so the step was too short.
            self.covariance = 2 * self.covariance
        elif self._diagonal is None:
            shortfall = np.clip(move @ change / (change @ self.covariance @ change), 1.0, 2.0)
            self.covariance = _bfgs(shortfall * self.covariance, move, change)
        else:
            self._steps = [*self._steps[1 - _MEMORY :], (move, change)]
            self._diagonal = self._fit_diagonal(self._diagonal)
            self._midpoints = np.vstack([self._midpoints, self._position - move / 2])
            count = min(len(self._steps), _MOST_STEPS, _MOST_EQUATIONS // len(move))
            regresses = count >= _FEWEST_STEPS and len(move) >= _MANY
            self.covariance = self._regress(np.sqrt(self._diagonal), count) if regresses else np.diag(self._diagonal)
            for step in self._steps[-2:] if regresses else self._steps:
                self.covariance = _bfgs(self.covariance, *step)

    def _regress(self, sd: Floats, count: int) -> Floats:
        """The symmetric curvature that best explains the latest steps. Each entry's prior follows its last estimate."""
        moves, changes = np.array(self._steps[-count:]).transpose(1, 0, 2)
        # A step tells less of the curvature here, the further away it was: most so in each parameter's own direction.
        away = abs(self._midpoints[-count:] - self._position) + abs(moves) / 4
        away /= np.where(np.isinf(self._limit), 10 * sd, 1.0)
        moves, changes, size = moves / sd, changes * sd, len(sd)
        noise = (away * moves) ** 2 + ((0.01 * (away**2).mean(axis=1) + 1e-8) * (moves**2).sum(axis=1))[:, None]
        own, same = np.arange(size), np.eye(size, dtype=bool)
        coupling, prior = self._prior * ~same, np.where(same, _DIAGONAL_SD**2, self._prior)
        gram = coupling[:, None, :] * moves[:, None, None, :] * moves.T[:, :, None]
        gram[:, own, :, own] += (prior[:, None, :] * moves) @ moves.T
        gram = gram.reshape(moves.size, moves.size) + np.diag(noise.ravel())
        pull = np.linalg.solve(gram, (changes - moves).ravel()).reshape(moves.shape).T @ moves
        excess = prior * pull + coupling * pull.T
        self._prior = _LEAST_SD**2 + 1.5 * excess**2
        values, vectors = np.linalg.eigh(same + excess)
        return (vectors / np.maximum(abs(values), 0.1)) @ vectors.T * np.outer(sd, sd)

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
