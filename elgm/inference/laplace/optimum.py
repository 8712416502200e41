"""The hyperparameters' mode, the curvature there, and the verdict on both."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from elgm.engine.arrays import Floats
from elgm.errors import FitError
from elgm.inference.laplace.approximation import Laplace
from elgm.inference.laplace.ascent import EXACT, STAGE, Iterate, Spike, begin, climb, escape
from elgm.inference.laplace.curvature import invert, measure_curvature
from elgm.inference.laplace.quasi_newton import QuasiNewton
from elgm.inference.laplace.rehearsal import rehearse
from elgm.inference.laplace.spikes import find_centre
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
    spike: str = ""  # If the density has a spike in place of a mode, the latent values that cause it.


def find_optimum(runner: Runner, start: Floats, max_iter: int, tolerance: float) -> Optimum:
    """Quasi-Newton steps on the exact gradient. `tolerance` is in posterior standard deviations."""
    search = partial(_search, runner, max_iter=max_iter, tolerance=tolerance)
    try:
        return search(start, None, watch=True)
    except Spike as spike:
        centre = find_centre(runner.problem, spike.at, max_iter, tolerance)
    if centre is None:
        return search(start, None, watch=False)
    # There may be a true mode beyond the spike.
    with suppress(FitError, Spike):
        if (optimum := search(centre.iterate.point.theta, centre.iterate.point.mode, watch=True)).converged:
            return optimum
    verdict = (
        f"The latent field has two modes along {centre.names}, which gives the Laplace approximation a spike in place "
        "of a mode. The fit is centred beside it."
    )
    optimum = _optimum(runner.problem, centre.iterate, centre.curvature, False, verdict, centre.n_steps)
    return replace(optimum, spike=centre.names)


def _optimum(problem: Problem, end: Iterate, curvature: Floats, converged: bool, verdict: str, steps: int) -> Optimum:
    place = end.point.theta, end.point.mode, end.point.log_density, end.gradient
    return Optimum(*place, curvature, invert(problem, curvature).covariance, converged, verdict, steps)


def _search(
    runner: Runner, start: Floats, latent: Floats | None, max_iter: int, tolerance: float, watch: bool
) -> Optimum:
    problem, laplace = runner.problem, Laplace(runner.problem)
    rehearsal = rehearse(problem, start, max_iter, tolerance)
    if rehearsal is None:
        (current, quasi_newton), iterations = begin(laplace, start, latent), 0
    else:
        theta, mode = rehearsal.end.point.theta, rehearsal.end.point.mode
        current, iterations = Iterate.at(laplace, laplace.evaluate(theta, mode, STAGE, None, EXACT)), rehearsal.n_steps
        quasi_newton = QuasiNewton(rehearsal.covariance, problem.has_units, measured=True)
    for attempt in range(6):
        first_gradient = current.gradient
        current, steps = climb(laplace, current, quasi_newton, max_iter - iterations, tolerance, watch)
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
    return _optimum(problem, current, curvature, converged, verdict, iterations)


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
