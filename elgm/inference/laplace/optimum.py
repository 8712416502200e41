"""The hyperparameters' mode, the curvature there, and the verdict on both."""

from dataclasses import dataclass

import numpy as np

from elgm.engine.arrays import Floats
from elgm.inference.laplace.approximation import Laplace
from elgm.inference.laplace.ascent import EXACT, STAGE, Iterate, begin, climb, escape
from elgm.inference.laplace.curvature import invert, measure_curvature
from elgm.inference.laplace.quasi_newton import QuasiNewton
from elgm.inference.laplace.rehearsal import rehearse
from elgm.inference.parallel.runner import Runner
from elgm.inference.problem import Problem, name_direction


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


def find_optimum(runner: Runner, start: Floats, max_iter: int, tolerance: float) -> Optimum:
    """BFGS on the exact gradient, finished with Newton steps. `tolerance` is in posterior standard deviations."""
    problem, laplace = runner.problem, Laplace(runner.problem)
    rehearsal = rehearse(problem, start, max_iter, tolerance)
    if rehearsal is None:
        (current, quasi_newton), iterations = begin(laplace, start), 0
    else:
        theta, mode = rehearsal.end.point.theta, rehearsal.end.point.mode
        current, iterations = Iterate.at(laplace, laplace.evaluate(theta, mode, STAGE, None, EXACT)), rehearsal.n_steps
        quasi_newton = QuasiNewton(rehearsal.covariance, problem.has_units, measured=True)
    for attempt in range(6):
        first_gradient = current.gradient
        current, steps = climb(laplace, current, quasi_newton, max_iter - iterations, tolerance)
        iterations += steps
        laplace.remember(current.point, current.expansion)
        known = None if rehearsal is None or attempt else rehearsal.curvature(laplace, first_gradient, current)
        curvature = measure_curvature(runner, current, quasi_newton.covariance) if known is None else known
        covariance, weak, lowest = invert(problem, curvature)
        distance = float(np.sqrt(current.gradient @ covariance @ current.gradient))
        if iterations >= max_iter:
            break
        if lowest is not None and distance < 10 * tolerance:
            if (away := escape(laplace, current, lowest)) is None:
                break
            current = away
        elif distance < 10 * tolerance or steps == 0:
            break
        quasi_newton = QuasiNewton(covariance, problem.has_units, measured=True)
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
