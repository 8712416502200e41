"""Bends Gaussian draws along the curved ridges that precise normal observations make.

Observing f(x) with variance v ties x to a surface, of which a Gaussian knows only the tangent. With J the Jacobian of
f at the mode, a draw x0 moves to the x that solves

    x = x0 - inverse(H) J' u / v,    u = f(x) - f(mode) - J (x - mode) - offset

which gives f(x) the spread of its linear part. The offset is the mean of the rest of u, as the mean correction has
made that much of the move already.
"""

from collections.abc import Callable

import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.evaluation.program import backward, linearise, new_state, run_many
from elgm.inference.laplace.approximation import Laplace, Point

_MOST_STEPS = 8
# A draw is left where it is when its squared distance from the ridges is this share of their squared width.
_TOLERANCE = 0.03
_STRIDES = (0.05, 2.0)
_VALUES_PER_CHUNK = 2_000_000

Pull = Callable[[Floats], tuple[Floats, Floats]]


def follow_ridges(laplace: Laplace, point: Point, offset: Floats, draws: Floats) -> None:
    """Move rows of coordinates in place. The Laplace object must be at the point."""
    ridges = _Ridges(laplace, point, offset)
    if not (np.isfinite(ridges.weight).all() and np.isfinite(offset).all()):
        return
    pull = ridges.tabulated_pull() if len(offset) <= 2 * len(draws) else ridges.pull
    size = max(1, _VALUES_PER_CHUNK // max(len(offset), len(point.mode)))
    for start in range(0, len(draws), size):
        _solve(ridges, pull, draws[start : start + size])


class _Ridges:
    """The observations' means near one mode. Every method takes a row for each draw."""

    def __init__(self, laplace: Laplace, point: Point, offset: Floats) -> None:
        self._point, self._means = point, laplace.problem.ridge_means
        self._tangent = linearise(self._means, laplace.workspace.partials)
        self._state = new_state(self._tangent)
        self._centre = laplace.workspace.read(self._means) + offset
        self.weight = 1 / laplace.workspace.read(laplace.problem.ridge_variances)

    def deviation(self, draws: Floats) -> Floats:
        theta = np.broadcast_to(self._point.theta, (len(draws), len(self._point.theta)))
        return run_many(self._means, np.hstack([draws, theta])) - self._centre

    def linear_deviation(self, draws: Floats) -> Floats:
        return run_many(self._tangent, draws - self._point.mode)

    def pull(self, misses: Floats) -> tuple[Floats, Floats]:
        """The moves inverse(H) J' u / v, and J times them."""
        moves = np.empty((len(misses), len(self._point.mode)))
        for move, miss in zip(moves, misses, strict=True):
            backward(self._tangent, self._state, miss * self.weight)
            move[:] = self._point.factor.solve(self._state.adjoint[: len(move)])
        return moves, run_many(self._tangent, moves)

    def tabulated_pull(self) -> Pull:
        """The same, for one solve an observation instead of one a step."""
        moves, changes = self.pull(np.eye(len(self.weight)))
        return lambda misses: (misses @ moves, misses @ changes)

    def product(self, first: Floats, second: Floats) -> Floats:
        return (first * second) @ self.weight


def _solve(ridges: _Ridges, pull: Pull, draws: Floats) -> None:
    """Iterate on u with secant strides, and keep only the steps that help."""
    target = ridges.linear_deviation(draws)
    tolerance = _TOLERANCE * max(1.0, ridges.product(target, target).mean())
    miss, stride = ridges.deviation(draws) - target, np.ones((len(draws), 1))
    for _ in range(_MOST_STEPS):
        error = ridges.product(miss, miss)
        rows = np.flatnonzero(np.isfinite(error) & (error > tolerance))
        if not len(rows):
            return
        step = stride[rows] * miss[rows]
        move, change = pull(step)
        trial, trial_target = draws[rows] - move, target[rows] + step - change
        trial_miss = ridges.deviation(trial) - trial_target
        gain = miss[rows] - trial_miss
        ratio = np.nan_to_num(ridges.product(miss[rows], gain) / ridges.product(gain, gain), nan=0.25)
        stride[rows] = np.clip(stride[rows] * ratio[:, None], *_STRIDES)
        better = ridges.product(trial_miss, trial_miss) < error[rows]
        for state, new in ((draws, trial), (target, trial_target), (miss, trial_miss)):
            state[rows[better]] = new[better]
