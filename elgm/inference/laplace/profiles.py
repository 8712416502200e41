"""The Laplace density along lines through the hyperparameters' mode."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from elgm.engine.arrays import Floats
from elgm.inference.laplace.approximation import Laplace, Point
from elgm.inference.laplace.explorers import Explorer, Place, explore
from elgm.inference.laplace.optimum import Optimum
from elgm.inference.parallel.runner import Runner, evaluation_seconds
from elgm.inference.problem import Problem

_COSTLY_SECONDS = 0.1
_NEARLY_NORMAL = 0.45  # How far the root of twice the fall may be from the distance.
_FURTHEST, _MOST_TRIALS, _STEEPEST_DROP = 24.0, 10, 24.0
_CLEARLY_HIGHER = 0.05  # In log density: well beyond a node's own error.
_LOOSE = 0.5  # An sd, on a log or logit scale, beyond which a hyperparameter is seldom nearly normal.
_SECONDS_FOR_PROBES = 0.03

Lift = Callable[[Floats], Floats]


class _Strides(NamedTuple):
    """A walk starts at the `first` distance, and ends when the root of twice the fall is `enough`."""

    first: float
    enough: float
    is_aimed: bool  # Whether a stride aims just beyond that. Otherwise it doubles the distance.

    def after(self, distance: float, root: float) -> float:
        return distance * (float(np.clip(1.25 * self.enough / max(root, 1e-9), 1.3, 3.0)) if self.is_aimed else 2.0)


_THOROUGH, _SPARING, _TIGHT = _Strides(1.5, 8**0.5, False), _Strides(1.7, 2.5, True), _Strides(3.0, 2.4, True)


@dataclass(frozen=True, eq=False)
class Profile:
    """The log density, less that at the mode, at some multiples of a direction, and the latent mode there."""

    distance: Floats
    log_density: Floats
    mode: Floats

    def tabulate(self, size: int = 601, tail_drop: float = 14.0) -> tuple[Floats, Floats]:
        """A fine grid of distances and the log density there: a spline, continued by straight tails."""
        x, y = self.distance, self.log_density
        grid: Floats
        if len(x) < 3 or x[0] == 0 or x[-1] == 0:
            grid = np.linspace(-5, 5, size)
            return grid, -0.5 * grid**2
        inner = np.linspace(x[0], x[-1], size - 100)
        values = _interpolate(x, y, inner)
        steps = np.linspace(0, 1, 51)[1:]
        tails = []
        for end, inside in ((0, 1), (-1, -2)):
            slope = max((values[inside] - values[end]) / (inner[1] - inner[0]), 0.3)
            length = max(tail_drop + values[end], tail_drop / 2) / slope
            tails.append((length * steps, values[end] - slope * length * steps))
        grid = np.concatenate([x[0] - tails[0][0][::-1], inner, x[-1] + tails[1][0]])
        return grid, np.concatenate([tails[0][1][::-1], values, tails[1][1]])


def _interpolate(x: Floats, y: Floats, grid: Floats) -> Floats:
    """The signed root of the drop is the distance for a Gaussian, and far out a power of it for most else."""
    if (np.diff(y[x <= 0]) > 0).all() and (np.diff(y[x >= 0]) < 0).all():
        root = CubicSpline(np.arcsinh(x / 2), np.arcsinh(np.sign(x) * np.sqrt(-y / 2)))(np.arcsinh(grid / 2))
        if (np.diff(root) > 0).all():
            return -2 * np.sinh(root) ** 2
    return PchipInterpolator(x, y)(grid)


def _level(theta: Floats) -> Floats:
    return np.zeros(theta.shape[:-1])


def trace_profiles(runner: Runner, optimum: Optimum, directions: Floats, lift: Lift = _level) -> list[Profile]:
    """One profile for each column of `directions`, which should each be about one standard deviation long.

    They reach as far as the density would if `lift` were added to its log.
    """
    arguments = [(optimum.theta, optimum.mode, direction, lift) for direction in directions.T]
    return explore(runner, _trace, arguments, "Profiling the hyperparameters")


def is_costly(problem: Problem) -> bool:
    """Whether evaluations must be spared. So much data also leaves most hyperparameters nearly normal."""
    return evaluation_seconds(problem) > _COSTLY_SECONDS


def _trace(laplace: Laplace, theta: Floats, mode: Floats, direction: Floats, lift: Lift) -> Explorer[Profile]:
    centre = laplace.restore(theta, mode)
    is_spared = is_costly(laplace.problem) and lift is _level
    strides = _THOROUGH if not is_spared else _TIGHT if abs(direction).max() < _LOOSE else _SPARING
    found = {0.0: (0.0, centre.mode)}
    found |= yield from _walk(laplace, centre, direction, strides, 0.0 * centre.mode, lift)
    nearest = min(filter(None, found), default=np.inf)
    drop, mode = found.get(nearest, found[0.0])
    excess = np.sqrt(max(-2 * drop, 0.0)) - nearest
    if strides is _TIGHT and abs(excess) < _NEARLY_NORMAL:
        # The cubic term is all that is left, so one side gives the other.
        found[-nearest] = -0.5 * (nearest - excess) ** 2, 2 * centre.mode - mode
    else:
        other = yield from _walk(laplace, centre, -direction, strides, (centre.mode - mode) / nearest, lift)
        found |= {-distance: value for distance, value in other.items()}
    return Profile(np.array(sorted(found)), *(np.array([found[d][k] for d in sorted(found)]) for k in range(2)))


def _walk(
    laplace: Laplace, centre: Point, direction: Floats, strides: _Strides, drift: Floats, lift: Lift
) -> Explorer[dict[float, tuple[float, Floats]]]:
    """The fall in log density, and the mode, at some distances on one side. `drift` guesses how the mode moves."""
    found, last, reached, distance, has_failed = {}, centre, 0.0, strides.first, False
    top = centre.log_density + lift(centre.theta)
    for _ in range(_MOST_TRIALS):
        theta = centre.theta + distance * direction
        point = yield from _step(laplace, theta, last, (distance - reached) * drift)
        # A failure, or a fall too steep to interpolate, is replaced by a point half as far on.
        if point is None or not (height := point.log_density + lift(theta)) > top - _STEEPEST_DROP:
            distance, has_failed = (reached + distance) / 2, True
            continue
        drift = (point.mode - last.mode) / (distance - reached)
        last, reached, root = point, distance, float(np.sqrt(np.maximum(2 * (top - height), 0.0)))
        found[distance] = point.log_density - centre.log_density, point.mode
        if has_failed or root > strides.enough or distance >= _FURTHEST:
            break
        distance = strides.after(distance, root)
    return found


def _step(laplace: Laplace, theta: Floats, last: Point, move: Floats) -> Explorer[Point | None]:
    if (theta == last.theta)[~laplace.problem.isolated].all():
        return replace(last, theta=theta, energy=laplace.energy(last.mode, theta))
    start = (
        min(last.mode, last.mode + move, key=lambda start: laplace.energy(start, theta)) if move.any() else last.mode
    )
    sight = yield Place(theta, start, last.factor)
    return None if sight is None else sight.point


def higher_than(optimum: Optimum, theta: Floats, log_density: Floats) -> Floats | None:
    """The highest of these rows of theta, if it shows that the optimum is a false one."""
    is_higher = log_density.max(initial=-np.inf) > optimum.log_density + _CLEARLY_HIGHER
    return theta[log_density.argmax()] if is_higher and optimum.converged else None


def probe_for_higher(runner: Runner, optimum: Optimum) -> Floats | None:
    """Look for a higher point along each hyperparameter that the data leave loose, where that costs next to nothing."""
    sd = np.sqrt(np.diag(optimum.covariance))
    loose = np.flatnonzero((sd > _LOOSE) & ~runner.problem.isolated)
    if not len(loose) or 5 * len(loose) * evaluation_seconds(runner.problem) > _SECONDS_FOR_PROBES:
        return None
    directions = (optimum.covariance / sd)[:, loose]
    profiles = trace_profiles(runner, optimum, directions)
    theta = [optimum.theta + np.outer(one.distance, line) for one, line in zip(profiles, directions.T, strict=True)]
    return higher_than(optimum, np.vstack(theta), optimum.log_density + np.hstack([p.log_density for p in profiles]))


def hyper_marginals(runner: Runner, optimum: Optimum) -> list[tuple[Floats, Floats]]:
    """For each hyperparameter, a grid of its values and its log density, with the others at their conditional mean."""
    sd = np.sqrt(np.diag(optimum.covariance))
    tables = [profile.tabulate() for profile in trace_profiles(runner, optimum, optimum.covariance / sd)]
    return [(optimum.theta[j] + sd[j] * grid, log_density) for j, (grid, log_density) in enumerate(tables)]


def cumulative(grid: Floats, log_density: Floats) -> Floats:
    """The distribution function on the grid, by the trapezium rule."""
    density = np.exp(log_density - log_density.max())
    total = np.concatenate([[0.0], np.cumsum(np.diff(grid) * (density[1:] + density[:-1]))])
    return total / total[-1]
