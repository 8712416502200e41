"""The hyperparameters' mode, the curvature there, and the verdict on both."""

from dataclasses import dataclass

import numpy as np

from elgm.engine.arrays import Floats
from elgm.errors import FitError
from elgm.inference.laplace.approximation import TIGHT, Laplace, Point
from elgm.inference.laplace.quasi_newton import QuasiNewton
from elgm.inference.parallel.runner import Runner, progress_bar
from elgm.inference.problem import Problem, name_direction

_STAGE = "the search for the hyperparameters' mode"
_LONGEST_STEP = 2.0
# Far from the optimum, an inner mode this rough is enough.
_ROUGH = 1e-2
# Differences of gradients divide the inner error by their small step.
_EXACT = 1e-9
# On a log or logit scale, a standard deviation above this means that the density is all but flat.
_WEAK_SD = 10.0


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where the search ended. `covariance` inverts `curvature`, with weak directions limited so that it is usable."""

    theta: Floats
    mode: Floats
    log_density: float
    gradient: Floats
    curvature: Floats
    covariance: Floats
    converged: bool
    verdict: str
    n_iterations: int


@dataclass(frozen=True, eq=False)
class _Iterate:
    point: Point
    gradient: Floats


def find_optimum(runner: Runner, start: Floats, max_iter: int, tolerance: float) -> Optimum:
    """BFGS on the exact gradient, finished with Newton steps. `tolerance` is in posterior standard deviations."""
    problem = runner.problem
    laplace = Laplace(problem)
    point = laplace.evaluate(start, problem.latent_start, f"the start of {_STAGE}", tolerance=_ROUGH)
    current = _Iterate(point, laplace.expand(point).gradient)
    if not np.isfinite(current.gradient).all():
        raise FitError(f"The gradient is not finite at the start of {_STAGE}, at {problem.describe(start)}.")
    covariance, iterations = np.diag(1 / np.maximum(abs(current.gradient), 1.0)), 0
    for attempt in range(6):
        quasi_newton = QuasiNewton(covariance, problem.has_units, measured=attempt > 0)
        current, steps = _climb(laplace, current, quasi_newton, max_iter - iterations, tolerance)
        iterations += steps
        if current.point.error > _EXACT:
            point = laplace.evaluate(current.point.theta, current.point.mode, _STAGE, current.point.factor, _EXACT)
            current = _Iterate(point, laplace.expand(point).gradient)
        curvature = _curvature(runner, current, quasi_newton.covariance)
        covariance, weak, lowest = _invert(problem, curvature)
        distance = float(np.sqrt(current.gradient @ covariance @ current.gradient))
        if iterations >= max_iter:
            break
        if lowest is not None and distance < 10 * tolerance:
            if (escape := _escape(laplace, current, lowest)) is None:
                break
            current = escape
        elif distance < 10 * tolerance or steps == 0:
            break
    converged, verdict = _judge(problem, current.gradient, covariance, weak, distance > max(0.01, 10 * tolerance))
    if iterations >= max_iter and not converged:
        verdict += f" The search used all of max_iter={max_iter}: raise it."
    point = current.point
    return Optimum(
        point.theta,
        point.mode,
        point.log_density,
        current.gradient,
        curvature,
        covariance,
        converged,
        verdict,
        iterations,
    )


def _climb(
    laplace: Laplace, current: _Iterate, quasi_newton: QuasiNewton, max_iter: int, tolerance: float
) -> tuple[_Iterate, int]:
    with progress_bar("Finding the mode") as bar:
        for iteration in range(max_iter):
            direction = quasi_newton.covariance @ current.gradient
            distance = float(np.sqrt(abs(current.gradient @ direction)))
            following = _line_search(laplace, current, direction, distance) if distance > tolerance else None
            if following is None:
                return current, iteration
            quasi_newton.learn(following.point.theta - current.point.theta, current.gradient - following.gradient)
            current = following
            bar.update()
    return current, max_iter


def _line_search(laplace: Laplace, current: _Iterate, direction: Floats, distance: float) -> _Iterate | None:
    """The first point along the direction that is better. Where the inner search fails, it backs off."""
    origin, slope = current.point, current.gradient @ direction
    longest = abs(direction[~laplace.problem.has_units]).max(initial=0.0)
    stride = min(1.0, _LONGEST_STEP / longest) if longest else 1.0
    tolerance = float(np.clip(1e-3 * distance**2, TIGHT, _ROUGH))
    noise = 1e-12 * abs(origin.log_density) + 10 * (tolerance + origin.error)
    for _ in range(20):
        try:
            point = laplace.evaluate(origin.theta + stride * direction, origin.mode, _STAGE, origin.factor, tolerance)
        except FitError:
            stride *= 0.25
            continue
        gain = point.log_density - origin.log_density
        if gain >= 1e-4 * stride * slope - noise:
            gradient = laplace.expand(point).gradient
            if np.isfinite(gradient).all():
                return _Iterate(point, gradient)
        stride *= float(np.clip(np.nan_to_num(0.5 * stride * slope / (stride * slope - gain)), 0.1, 0.5))
    return None


def _curvature(runner: Runner, current: _Iterate, covariance: Floats) -> Floats:
    """Minus the Hessian, by differences of the exact gradient."""
    size = len(current.gradient)
    steps = 2e-5 * np.minimum(np.sqrt(np.diag(covariance)), np.where(runner.problem.has_units, np.inf, 1.0))
    steps = np.maximum(steps, 2e-6 * ~runner.problem.has_units)
    groups = np.array_split(np.diag(steps), min(size, 2 * (1 + size // 24))) if size else []
    tasks = [(current.point.theta, current.point.mode, current.gradient, moves) for moves in groups]
    changes = np.vstack([np.zeros((0, size)), *runner.map(_gradient_changes, tasks, size, "Measuring the curvature")])
    slopes = -changes / steps[:, None]
    return (slopes + slopes.T) / 2


def _gradient_changes(laplace: Laplace, theta: Floats, mode: Floats, gradient: Floats, moves: Floats) -> Floats:
    stage = "the measurement of the curvature at the mode"
    centre = laplace.restore(theta, mode)
    points = (laplace.evaluate(theta + move, centre.mode, stage, centre.factor, _EXACT) for move in moves)
    changes = np.array([laplace.expand(point).gradient - gradient for point in points])
    if not np.isfinite(changes).all():
        raise FitError(f"The gradient is not finite during {stage}, at {laplace.problem.describe(theta)}.")
    return changes


def _invert(problem: Problem, curvature: Floats) -> tuple[Floats, list[Floats], Floats | None]:
    """A covariance, the weak directions, and the direction of negative curvature if there is one."""
    own = np.diag(curvature)
    scale = np.where(problem.has_units & (own > 0), 1 / np.sqrt(np.where(own > 0, own, 1.0)), 1.0)
    # Parameters with units are measured in their own conditional sd, with room for strong correlation.
    scale = scale * np.where(problem.has_units, 30.0, 1.0)
    values, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
    axes = scale[:, None] * vectors
    covariance = (axes / np.maximum(abs(values), _WEAK_SD**-2)) @ axes.T
    weak = list(vectors.T[values < _WEAK_SD**-2])
    return covariance, weak, axes[:, 0] if len(values) and values[0] < -1e-4 else None


def _escape(laplace: Laplace, current: _Iterate, direction: Floats) -> _Iterate | None:
    """Leave a saddle along its direction of negative curvature."""
    origin = current.point
    for stride in np.outer(0.3 ** np.arange(16), [1, -1]).ravel():
        try:
            point = laplace.evaluate(origin.theta + stride * direction, origin.mode, _STAGE, origin.factor)
        except FitError:
            continue
        if point.log_density > origin.log_density + 1e-6:
            return _Iterate(point, laplace.expand(point).gradient)
    return None


def _judge(
    problem: Problem, gradient: Floats, covariance: Floats, weak: list[Floats], unfinished: bool
) -> tuple[bool, str]:
    faults = []
    if unfinished:
        step = covariance @ gradient
        rising = name_direction(problem.hyper_names, step / np.sqrt(np.diag(covariance)))
        faults.append(
            f"the mode is still about {np.sqrt(gradient @ step):.2g} standard deviations away, along {rising}"
        )
    if weak:
        directions = "; ".join(name_direction(problem.hyper_names, direction) for direction in weak)
        faults.append(
            f"the density is flat or curves upwards along {directions}. The data do not determine these weak "
            "directions, so give them an informative prior, or fix them"
        )
    if faults:
        return False, f"Not converged: {', and '.join(faults)}."
    return True, "Converged: the gradient is zero and the density curves downwards in every direction."
