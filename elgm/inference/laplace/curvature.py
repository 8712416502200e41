"""The curvature of the log Laplace density, by differences of its exact gradient."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from elgm.engine.arrays import Floats
from elgm.errors import FitError
from elgm.inference.laplace.approximation import Laplace, Point
from elgm.inference.laplace.ascent import EXACT, Iterate
from elgm.inference.parallel.runner import Runner
from elgm.inference.problem import Problem

Gradients = Callable[[Floats], Floats]  # At each row of moves from a centre.

# On a log or logit scale, a standard deviation above this means that the density is all but flat.
_WEAK_SD = 10.0


class Shape(NamedTuple):
    covariance: Floats  # With the weak directions limited, so that it is usable.
    weak: list[Floats]
    upward: Floats | None  # The direction of negative curvature, if there is one.


def measure_curvature(runner: Runner, centre: Iterate, covariance: Floats) -> Floats:
    """Minus the Hessian. `covariance` only scales the steps."""

    def gradients(moves: Floats) -> Floats:
        tasks = [(centre.point.theta, centre.point.mode, part) for part in np.array_split(moves, min(len(moves), 12))]
        return np.vstack(runner.map(_gradients_task, tasks, len(moves), "Measuring the curvature"))

    return _curvature_by(gradients, runner.problem, centre, covariance)


def curvature_alone(laplace: Laplace, centre: Iterate, covariance: Floats) -> Floats:
    """`measure_curvature` in this thread, for a `laplace` that no worker has."""
    return _curvature_by(partial(_gradients_near, laplace, centre.point), laplace.problem, centre, covariance)


def _curvature_by(gradients: Gradients, problem: Problem, centre: Iterate, covariance: Floats) -> Floats:
    steps = 2e-5 * np.minimum(np.sqrt(np.diag(covariance)), np.where(problem.has_units, np.inf, 1.0))
    steps = np.maximum(steps, 2e-6 * ~problem.has_units)
    if not len(steps):
        return np.zeros((0, 0))
    # The isolated hyperparameters affect nothing but their own slopes, so they all join in the first probe.
    coupled, alone = np.flatnonzero(~problem.isolated), np.flatnonzero(problem.isolated)
    moves = np.diag(steps)[coupled] if len(coupled) else np.zeros((1, len(steps)))
    moves[0, alone] = steps[alone]
    falls = centre.gradient - gradients(moves)
    slopes = np.zeros((len(steps), len(steps)))
    slopes[np.ix_(coupled, coupled)] = falls[: len(coupled), coupled] / steps[coupled, None]
    slopes[alone, alone] = falls[0, alone] / steps[alone]
    return (slopes + slopes.T) / 2


def _gradients_task(laplace: Laplace, theta: Floats, mode: Floats, moves: Floats) -> Floats:
    return _gradients_near(laplace, laplace.restore(theta, mode), moves)


def _gradients_near(laplace: Laplace, centre: Point, moves: Floats) -> Floats:
    stage, theta = "the measurement of the curvature at the mode", centre.theta
    points = (laplace.evaluate(theta + move, centre.mode, stage, centre.factor, EXACT) for move in moves)
    gradients = np.array([laplace.expand(point).gradient for point in points])
    if not np.isfinite(gradients).all():
        raise FitError(f"The gradient is not finite during {stage}, at {laplace.problem.describe(theta)}.")
    return gradients


def invert(problem: Problem, curvature: Floats) -> Shape:
    own = np.diag(curvature)
    scale = np.where(problem.has_units & (own > 0), 1 / np.sqrt(np.where(own > 0, own, 1.0)), 1.0)
    # Parameters with units are measured in their own conditional sd, with room for strong correlation.
    scale = scale * np.where(problem.has_units, 30.0, 1.0)
    values, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
    axes = scale[:, None] * vectors
    covariance = (axes / np.maximum(abs(values), _WEAK_SD**-2)) @ axes.T
    weak = list(vectors.T[values < _WEAK_SD**-2])
    return Shape(covariance, weak, axes[:, 0] if len(values) and values[0] < -1e-4 else None)
