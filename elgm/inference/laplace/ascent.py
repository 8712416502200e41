"""Steps uphill on the log Laplace density."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from elgm.engine.arrays import Floats
from elgm.errors import FitError
from elgm.inference.laplace.approximation import Expansion, Laplace, Point
from elgm.inference.laplace.quasi_newton import QuasiNewton
from elgm.inference.parallel.runner import progress_bar

STAGE = "the search for the hyperparameters' mode"
# Differences of gradients divide the inner error by their small step.
EXACT = 1e-9
_LONGEST_STEP = 2.0
# A step from this close, in standard deviations, may be the last. Finding its point twice would waste a gradient.
_NEARLY_THERE = 0.05
# Where large terms cancel, the log density may be this far out while its gradient is still good.
_ROUNDING = 1e-5
# A start whose energy has risen by this much for each latent value is far up a wall, such as that of exp.
_WALL, _LONG_MOVE = 100.0, 0.1
# In this many dimensions or fewer, the next step will lie near the line of the last ones.
_FEW = 3
_MOST_CRAMPED = 4


@dataclass(frozen=True, eq=False)
class Iterate:
    point: Point
    expansion: Expansion
    height: float  # The log density, allowing for what is left of the search for the latent mode.

    @classmethod
    def at(cls, laplace: Laplace, point: Point) -> "Iterate":
        expansion = laplace.expand(point)
        return cls(point, expansion, point.log_density + expansion.gain)

    @property
    def gradient(self) -> Floats:
        return self.expansion.gradient


class Spike(Exception):
    """The search is creeping towards a singular Hessian, where the density has no top. See spikes.py."""

    def __init__(self, at: Iterate) -> None:
        self.at = at


def _rough(laplace: Laplace) -> float:
    """The inner tolerance far from the optimum. It is a length over the whole latent field, so it grows with that."""
    return float(np.clip(4e-4 * np.sqrt(laplace.problem.n_latent), 0.01, 0.08))


def begin(laplace: Laplace, start: Floats, latent: Floats | None = None) -> tuple[Iterate, QuasiNewton]:
    problem = laplace.problem
    latent = problem.latent_start if latent is None else latent
    first = Iterate.at(laplace, laplace.evaluate(start, latent, f"the start of {STAGE}", None, _rough(laplace)))
    if not np.isfinite(first.gradient).all():
        raise FitError(f"The gradient is not finite at the start of {STAGE}, at {problem.describe(start)}.")
    return first, QuasiNewton(np.diag(1 / np.maximum(abs(first.gradient), 1.0)), problem.has_units, measured=False)


def climb(
    laplace: Laplace, current: Iterate, quasi_newton: QuasiNewton, max_iter: int, tolerance: float, watch: bool = False
) -> tuple[Iterate, int]:
    """The last point, whose inner mode is exact, and the number of steps to it. With `watch` it may raise `Spike`."""
    steps, cramped, trail = 0, 0, _Trail(len(current.gradient))
    with progress_bar("Finding the mode") as bar:
        while steps < max_iter:
            direction = quasi_newton.covariance @ current.gradient
            distance = float(np.sqrt(abs(current.gradient @ direction)))
            following = _line_search(laplace, current, trail, direction, distance) if distance > tolerance else None
            if following is None:
                if watch and distance > tolerance and (cramped or distance > 1):
                    raise Spike(current)
                break
            move, change = _secant(current, following)
            # On a smooth density, a step after which the slope is steeper was too short, and needed no cutting.
            cramped += bool(move @ change < 0 and abs(move).max() < 0.2 * min(abs(direction).max(), _LONGEST_STEP))
            if watch and cramped >= _MOST_CRAMPED:
                raise Spike(following)
            quasi_newton.learn(move, change)
            trail.add(current.point)
            current, steps = following, steps + 1
            bar.update()
    if (point := current.point).error > EXACT:
        current = Iterate.at(laplace, laplace.evaluate(point.theta, point.mode, STAGE, point.factor, EXACT))
    return current, steps


def _secant(before: Iterate, after: Iterate) -> tuple[Floats, Floats]:
    """The step, and the fall in the gradient over it, scaled to point to the peak of a cubic through both ends."""
    move, change = after.point.theta - before.point.theta, before.gradient - after.gradient
    slope, bend = after.gradient @ move, change @ move
    noise = 1e-13 * abs(after.height) + before.point.error**2 + after.point.error**2
    if len(move) > _FEW or not bend > 1e3 * noise:
        return move, change
    # Beyond the step, by t of it, the cubic's slope is `slope - end * t - 3 * skew * t**2`.
    skew = 2 * (after.height - before.height) - 2 * slope - bend
    end = bend + 3 * skew
    discriminant = end**2 + 12 * skew * slope
    scale = (end + np.sqrt(discriminant)) / (2 * bend) if discriminant > 0 else 1.0
    return move, change * np.clip(scale, 0.5, 2.0)


class _Trail:
    """The last few latent modes, from which a search in few dimensions predicts the next."""

    def __init__(self, size: int) -> None:
        self._past: deque[tuple[Floats, Floats]] = deque(maxlen=size if size <= _FEW else 0)

    def add(self, point: Point) -> None:
        self._past.append((point.theta, point.mode))

    def predict(self, origin: Point, move: Floats) -> Floats:
        if not self._past:
            return origin.mode
        thetas, modes = (np.array(part) for part in zip(*self._past, strict=True))
        weights = np.linalg.lstsq((thetas - origin.theta).T, move)[0]
        return origin.mode + weights @ (modes - origin.mode) if abs(weights).sum() < 1.5 else origin.mode


def _line_search(
    laplace: Laplace, current: Iterate, trail: _Trail, direction: Floats, distance: float
) -> Iterate | None:
    """The first point along the direction that is better. Where the inner search fails, it backs off."""
    origin, slope = current.point, current.gradient @ direction
    longest = abs(direction[~laplace.problem.has_units]).max(initial=0.0)
    stride = min(1.0, _LONGEST_STEP / longest) if longest else 1.0
    tolerance = EXACT if distance < _NEARLY_THERE else min(1e-3 * distance**2, _rough(laplace))
    noise = _ROUNDING + 1e-12 * abs(origin.log_density) + 10 * (tolerance + origin.error)
    for _ in range(20):
        move = stride * direction
        start = trail.predict(origin, move)
        if abs(move).max() > _LONG_MOVE:
            start = _off_the_wall(laplace, origin, move, start)
        try:
            point = laplace.evaluate(origin.theta + move, start, STAGE, origin.factor, tolerance)
        except FitError:
            stride *= 0.25
            continue
        gain = point.log_density - origin.log_density
        if gain >= 1e-4 * stride * slope - noise:
            following = Iterate.at(laplace, point)
            if np.isfinite(following.gradient).all():
                return following
        stride *= float(np.clip(np.nan_to_num(0.5 * stride * slope / (stride * slope - gain)), 0.1, 0.5))
    return None


def _off_the_wall(laplace: Laplace, origin: Point, move: Floats, start: Floats) -> Floats:
    """The start or, where the move leaves that far up a wall, the best point on the mode's tangent."""
    theta, size = origin.theta + move, len(origin.mode)
    if laplace.energy(start, theta) < origin.energy + _WALL * size:
        return start
    slopes = laplace.gradients(np.tile(origin.mode, (2, 1)), origin.theta + np.outer([0, 1e-6], move), False)[1]
    tangent = origin.factor.solve(slopes[0] - slopes[1]) / 1e-6
    starts = origin.mode + np.outer([0, 0.5, 0.75, 1, 1.3, 1.7, 2.3, 3.2], tangent)
    return starts[np.argmin([laplace.energy(start, theta) for start in starts])]


def escape(laplace: Laplace, current: Iterate, direction: Floats) -> Iterate | None:
    """Leave a saddle along its direction of negative curvature."""
    origin = current.point
    for stride in np.outer(0.3 ** np.arange(16), [1, -1]).ravel():
        try:
            point = laplace.evaluate(origin.theta + stride * direction, origin.mode, STAGE, origin.factor)
        except FitError:
            continue
        if point.log_density > origin.log_density + 1e-6:
            return Iterate.at(laplace, point)
    return None
