"""The Laplace density along lines through the hyperparameters' mode."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from elgm.engine.arrays import Floats
from elgm.errors import FitError
from elgm.inference.laplace.approximation import Laplace, Point
from elgm.inference.laplace.optimum import Optimum
from elgm.inference.parallel.runner import Runner, evaluation_seconds

_DISTANCES = (1.5, 3.0, 6.0, 12.0, 24.0)
_ENOUGH_DROP = 4.0
_TOLERANCE = 1e-2
_CLEARLY_HIGHER = 0.05  # In log density: well beyond a node's own error.
_LOOSE, _SECONDS_FOR_PROBES = 0.5, 0.03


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
        # The signed root of the drop is straight for a Gaussian, and gently curved for most else.
        monotone = (np.diff(y[x <= 0]) > 0).all() and (np.diff(y[x >= 0]) < 0).all()
        root = CubicSpline(x, np.sign(x) * np.sqrt(-2 * y), bc_type="natural") if monotone else None
        inner = np.linspace(x[0], x[-1], size - 100)
        values = PchipInterpolator(x, y)(inner) if root is None else -0.5 * root(inner) ** 2
        steps = np.linspace(0, 1, 51)[1:]
        tails = []
        for end, inside in ((0, 1), (-1, -2)):
            slope = max((values[inside] - values[end]) / (inner[1] - inner[0]), 0.3)
            length = max(tail_drop + values[end], 1.0) / slope
            tails.append((length * steps, values[end] - slope * length * steps))
        grid = np.concatenate([x[0] - tails[0][0][::-1], inner, x[-1] + tails[1][0]])
        return grid, np.concatenate([tails[0][1][::-1], values, tails[1][1]])


def trace_profiles(runner: Runner, optimum: Optimum, directions: Floats) -> list[Profile]:
    """One profile for each column of `directions`, which should each be about one standard deviation long."""
    tasks = [(optimum.theta, optimum.mode, direction) for direction in directions.T]
    return runner.map(_trace, tasks, 5 * len(tasks), "Profiling the hyperparameters")


def _trace(laplace: Laplace, theta: Floats, mode: Floats, direction: Floats) -> Profile:
    centre = laplace.restore(theta, mode)
    found = {0.0: (0.0, mode)}
    for sign in (-1.0, 1.0):
        last, reached, pending = centre, 0.0, list(_DISTANCES)
        for _ in range(2 * len(_DISTANCES)):
            distance = pending[0]
            point = try_point(laplace, theta + sign * distance * direction, last)
            # A failure, or a fall too steep to interpolate, is replaced by a point half as far on.
            if point is None or not point.log_density > centre.log_density - 6 * _ENOUGH_DROP:
                pending = [(reached + distance) / 2]
                continue
            last, reached, pending = point, distance, pending[1:]
            found[sign * distance] = point.log_density - centre.log_density, point.mode
            if not pending or point.log_density < centre.log_density - _ENOUGH_DROP:
                break
    distances = sorted(found)
    return Profile(np.array(distances), *(np.array([found[d][k] for d in distances]) for k in range(2)))


def try_point(laplace: Laplace, theta: Floats, near: Point) -> Point | None:
    """The point at `theta`, roughly, or None if it cannot be found."""
    try:
        return laplace.evaluate(theta, near.mode, "a profile of the hyperparameters", near.factor, _TOLERANCE)
    except FitError:
        return None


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
