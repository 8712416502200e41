"""Bends Gaussian draws along the curved ridges that observations of sums and products make.

Observing f(x) with precision W ties x to a surface, of which a Gaussian knows only the tangent. With J the Jacobian of
f at the mode, a draw x0 moves to the x that solves

    x = x0 - inverse(H) J' W u,    u = f(x) - f(mode) - J (x - mode) - offset

which gives f(x) the spread of its linear part. The offset is the mean of the rest of u, as the mean correction has
made that much of the move already. A draw that the move leaves where the exact density is negligible, because the
ridge does not reach so far, starts again nearer the centre.
"""

import copy
from collections.abc import Callable

import numpy as np

from elgm.engine.arrays import Floats, Ints
from elgm.engine.evaluation.program import join_outputs, select_outputs
from elgm.inference.laplace.approximation import Laplace, Point

_MOST_STEPS = 8
# A draw is left where it is when its squared distance from the ridges is this share of their squared width.
_TOLERANCE = 0.03
_STRIDES = (0.05, 2.0)
_VALUES_PER_CHUNK = 2_000_000
# Among many observations and values, draws follow only the observations that make up all but this share of the misses.
_FEW_ROWS, _FEW_VALUES, _NEGLIGIBLE = 500, 100_000, 0.002
_RETREAT, _MOST_RETREATS = 0.8, 20

Pull = Callable[[Floats], tuple[Floats, Floats, Floats]]


def follow_ridges(
    laplace: Laplace, point: Point, centre: Floats, offset: Floats, noise: Floats
) -> tuple[Floats, Floats]:
    """Rows of noise after the move, and the coordinates that they give."""
    ridges, moved = _Ridges(laplace, point, offset), noise.copy()
    pull = ridges.tabulated_pull() if len(offset) <= min(2 * len(noise), _FEW_ROWS) else None
    draws, size = np.empty_like(noise), noise.shape[1]
    # How far the exact energy may pass the Gaussian's. Draws that reach their ridges stay well within this.
    ceiling = point.energy + 0.5 * (noise**2).sum(axis=1) + 0.5 * np.sqrt(size) + 0.05 * size
    for rows in np.array_split(np.arange(len(noise)), 1 + len(noise) * max(len(offset), size) // _VALUES_PER_CHUNK):
        for retreat in range(_MOST_RETREATS):
            if len(rows):
                z = noise[rows] * _RETREAT**retreat
                moved[rows], draws[rows], energy = _solve(ridges, pull, z, centre + point.factor.correlate(z))
                rows = rows[~(energy < ceiling[rows])]
    return moved, draws


class _Ridges:
    """The observations' means near one mode. Every method takes a row for each draw."""

    def __init__(self, laplace: Laplace, point: Point, offset: Floats) -> None:
        self._point, self._problem, self._workspace = point, laplace.problem, laplace.workspace
        self._outputs = join_outputs(self._problem.objective.program, self._problem.ridge_means)
        laplace.energy(point.mode, point.theta)
        self._tangent = laplace.workspace.linearise(self._problem.ridge_means)
        self._centre = laplace.workspace.read(self._problem.ridge_means) + offset
        [precision] = self._workspace.run(self._problem.ridge_precisions, self._inputs(point.mode[None]))
        live = np.isfinite(self._centre + precision) & (precision > 0)
        self._dead = np.flatnonzero(~live)
        self.weight, self.offset = np.where(live, precision, 0.0), np.where(live, offset, 0.0)

    def only(self, rows: Ints) -> "_Ridges":
        some = copy.copy(self)
        some._outputs, some._tangent = (
            select_outputs(self._outputs, np.append(0, rows + 1)),
            select_outputs(self._tangent, rows),
        )
        some._centre, some._dead = self._centre[rows], np.flatnonzero(self.weight[rows] == 0)
        some.weight, some.offset = self.weight[rows], self.offset[rows]
        return some

    def deviation(self, draws: Floats) -> tuple[Floats, Floats]:
        """And the energy, which comes from the same nodes."""
        values = self._workspace.run(self._outputs, self._inputs(draws))
        deviation = np.subtract(values[:, 1:], self._centre, order="C")
        deviation[:, self._dead] = 0.0
        return deviation, values[:, 0]

    def linear_deviation(self, draws: Floats) -> Floats:
        return self._along(draws - self._point.mode)

    def pull(self, misses: Floats) -> tuple[Floats, Floats, Floats]:
        """The moves inverse(H) J' W u as noise, the same in the coordinates, and J times them."""
        forces = self._workspace.transposed(self._tangent, misses * self.weight)
        noise = self._point.factor.whiten(forces)
        moves = self._point.factor.correlate(noise)
        return noise, moves, self._along(moves)

    def tabulated_pull(self) -> Pull:
        """The same, for one solve an observation instead of one a step."""
        noise, moves, changes = self.pull(np.eye(len(self.weight)))
        return lambda misses: (misses @ noise, misses @ moves, misses @ changes)

    def product(self, first: Floats, second: Floats) -> Floats:
        return (first * second) @ self.weight

    def _along(self, moves: Floats) -> Floats:
        return np.ascontiguousarray(self._workspace.run(self._tangent, moves))

    def _inputs(self, draws: Floats) -> Floats:
        return np.hstack([draws, np.broadcast_to(self._point.theta, (len(draws), len(self._point.theta)))])


def _solve(ridges: _Ridges, table: Pull | None, noise: Floats, draws: Floats) -> tuple[Floats, Floats, Floats]:
    """Iterate on u with secant strides, and keep only the steps that help. The energy comes last."""
    target = ridges.linear_deviation(draws)
    tolerance = _TOLERANCE * max(1.0, ridges.product(target + ridges.offset, target + ridges.offset).mean())
    miss, energy = ridges.deviation(draws)
    miss, stride = miss - target, np.ones((len(draws), 1))
    if len(ridges.weight) > _FEW_ROWS and miss.size > _FEW_VALUES:
        kept = _that_matter(np.fmax.reduce(miss**2) * ridges.weight)
        ridges, target, miss = ridges.only(kept), target[:, kept], miss[:, kept]
    pull = table or ridges.pull
    for _ in range(_MOST_STEPS):
        error = ridges.product(miss, miss)
        rows = np.flatnonzero(np.isfinite(error) & (error > tolerance))
        if not len(rows):
            break
        step = stride[rows] * miss[rows]
        noise_move, move, change = pull(step)
        trial, trial_target = draws[rows] - move, target[rows] + step - change
        trial_miss, trial_energy = ridges.deviation(trial)
        trial_miss -= trial_target
        gain = miss[rows] - trial_miss
        ratio = np.nan_to_num(ridges.product(miss[rows], gain) / ridges.product(gain, gain), nan=0.25)
        stride[rows] = np.clip(stride[rows] * ratio[:, None], *_STRIDES)
        better = ridges.product(trial_miss, trial_miss) < error[rows]
        for state, new in (noise, noise[rows] - noise_move), (draws, trial), (target, trial_target), (miss, trial_miss):
            state[rows[better]] = new[better]
        energy[rows[better]] = trial_energy[better]
    return noise, draws, energy


def _that_matter(squares: Floats) -> Ints:
    """Most observations' means are all but linear over the posterior, and pull on nothing."""
    ordered = np.sort(squares[np.isfinite(squares)])
    totals = ordered.cumsum()
    if not len(totals):
        return np.arange(len(squares))
    return np.flatnonzero(~(squares < ordered[np.searchsorted(totals, _NEGLIGIBLE * totals[-1])]))
