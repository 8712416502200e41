"""Arms of the hyperparameters' posterior: narrow branches that leave the axes, and that random nodes would miss.

One opens where two variances can explain the same thing. As either shrinks to nothing, the other must take a precise
value. Each arm gets a proposal of its own.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from elgm.engine.arrays import Floats
from elgm.inference.importance.grid_density import GridDensity
from elgm.inference.laplace.approximation import Laplace, Point
from elgm.inference.laplace.explorers import Explorer, Place, Sight, explore
from elgm.inference.laplace.optimum import Optimum
from elgm.inference.laplace.profiles import Profile, is_costly
from elgm.inference.parallel.runner import Runner

_LEAST_GAIN = 2.0  # In log density, from leaving the axis.
_LOWEST = -5.0
_LONG_TAIL = 1.25  # A distance, over that at which a normal density would have fallen as far.
_LEAST_SHARE, _MOST_SHARE = 0.03, 0.4
_WIDTH = 0.5  # Across an arm, in standard deviations at the mode.


@dataclass(frozen=True, eq=False)
class Arm:
    """Points along an arm, in order along coordinate `axis`, with their log density less that at the mode."""

    axis: int
    points: Floats
    log_density: Floats
    share: float  # Of a round's nodes.

    def proposal(self, main: GridDensity) -> GridDensity:
        """The main proposal, with the coordinates that the arm moves made to follow it."""
        middles, along = (main.edges[:, 1:] + main.edges[:, :-1]) / 2, self.points[:, self.axis]
        moved = [k for k in np.flatnonzero(abs(self.points).max(axis=0) > 0.7) if k != self.axis]
        single = main.single.copy()
        paired = {pair: table for pair, table in main.paired.items() if not {*moved, self.axis} & set(pair)}
        z = middles[self.axis]
        single[self.axis] = np.interp(z, along, self.log_density) - abs(z - np.clip(z, along[0], along[-1]))
        for k in moved:
            gap = (middles[k] - np.interp(z, along, self.points[:, k])[:, None]) / _WIDTH
            single[k], paired[self.axis, int(k)] = 0.0, -3 * np.log1p(gap**2 / 5)
        return GridDensity(main.edges, single, paired)


def find_arms(runner: Runner, optimum: Optimum, axes: Floats, profiles: list[Profile]) -> list[Arm]:
    """Climb sideways from each end of each profile, and follow the arm wherever that regains much density."""
    # Where evaluations are costly, only a tail longer than a normal one is worth the search.
    least = _LONG_TAIL if is_costly(runner.problem) else 0.0
    arguments = [
        (optimum, axes, j, profile, end)
        for j, profile in enumerate(profiles)
        for end in (0, -1)
        if profile.distance[end] ** 2 >= -2 * least**2 * profile.log_density[end]
        and axes[~runner.problem.isolated, j].any()
    ]
    found = explore(runner, _follow, arguments, "Looking for arms", gradients=True)
    arms = [arm for arm in found if arm is not None and arm.share >= _LEAST_SHARE]
    total = sum(arm.share for arm in arms)
    return [replace(arm, share=arm.share * min(1.0, _MOST_SHARE / total)) for arm in arms]


def _follow(_: Laplace, optimum: Optimum, axes: Floats, j: int, profile: Profile, end: int) -> Explorer[Arm | None]:
    inverse, distance = np.linalg.inv(axes), profile.distance[end]
    shared = optimum.covariance @ inverse[j]
    sideways = optimum.covariance - np.outer(shared, shared) / (inverse[j] @ shared)
    start = yield Place(optimum.theta + distance * axes[:, j], profile.mode[end])
    if start is None:
        return None
    path = [(yield from _climb(start, sideways, _LEAST_GAIN))]
    if path[0].log_density < max(start.point.log_density + _LEAST_GAIN, optimum.log_density + _LOWEST):
        return None
    for stride in (0.5, 1.0, 1.5):
        if path[-1].log_density < optimum.log_density + _LOWEST:
            break
        if (further := (yield _beside(path[-1], stride * distance * axes[:, j]))) is None:
            break
        path.append((yield from _climb(further, sideways, 0.3)))
    if (nearer := (yield _beside(path[0], -0.3 * distance * axes[:, j]))) is not None:
        path.insert(0, (yield from _climb(nearer, sideways, 0.3)))
    path = path if distance > 0 else path[::-1]
    points = np.array([inverse @ (point.theta - optimum.theta) for point in path])
    log_density = np.array([point.log_density - optimum.log_density for point in path])
    grid, own = profile.tabulate()
    share = _WIDTH * np.trapezoid(np.exp(log_density), points[:, j]) / np.trapezoid(np.exp(own), grid)
    return Arm(j, points, log_density, 2 * float(share))


def _beside(point: Point, move: Floats) -> Place:
    return Place(point.theta + move, point.mode, point.factor)


def _climb(sight: Sight, covariance: Floats, least_promise: float) -> Explorer[Point]:
    """A few gradient steps, scaled by the covariance and then by the curvature that they meet."""
    scale, (point, gradient) = 1.0, sight
    if not gradient @ covariance @ gradient > 2 * least_promise:
        return point
    for _ in range(6):
        step = scale * covariance @ gradient
        promise = float(gradient @ step)
        if not promise > 0.4:
            break
        stride = min(1.0, 1.5 / math.sqrt(scale * promise))
        trial = yield _beside(point, stride * step)
        if trial is None or not trial.point.log_density > point.log_density:
            scale *= stride / 3
            continue
        point, gradient = trial
        scale *= float(np.clip(stride * promise / max(promise - float(gradient @ step), 1e-9), 0.1, 2.0))
    return point
