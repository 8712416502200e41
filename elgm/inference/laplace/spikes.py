"""A centre for the fit where the Laplace approximation has a spike in place of a mode.

If the latent field has two modes, one of them vanishes at some values of the hyperparameters. Its Hessian is singular
there, so the approximation rises without bound, though the true density is smooth. A search cannot end, and the
curvature means nothing. With the latent values that separate the two modes held still, the approximation is smooth
again. Its mode and curvature then tell later stages where to look, and those use the whole model, with nothing held.
"""

from typing import NamedTuple

import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.hessian.downdate import DowndatingSolver
from elgm.engine.linalg.solvers import Analysis, Factor
from elgm.errors import FitError
from elgm.inference.laplace.approximation import Laplace, Point
from elgm.inference.laplace.ascent import EXACT, STAGE, Iterate, Spike, begin, climb
from elgm.inference.laplace.curvature import curvature_alone, invert
from elgm.inference.problem import Problem, name_direction

_MOST_HELD = 8
# On the Hessian's diagonal, this stops every step in that coordinate, and adds a constant to the log determinant.
_STIFFNESS = 1e40
# A spike this near, as a Newton step in standard deviations, would distort the Gaussian at the centre.
_TOO_NEAR = 1.5


class Centre(NamedTuple):
    iterate: Iterate  # Of the whole model.
    curvature: Floats
    n_steps: int
    names: str  # Of the latent values that were held.


class _HoldingSolver(DowndatingSolver):
    def __init__(self, analysis: Analysis) -> None:
        super().__init__(analysis)
        self.held = np.zeros(analysis.size, dtype=bool)

    def factorise(self, values: Floats) -> Factor | None:
        stiffened = values.copy()
        stiffened[self.analysis.diagonal[self.held]] = _STIFFNESS
        return super().factorise(stiffened)


def find_centre(problem: Problem, caught: Iterate, max_iter: int, tolerance: float) -> Centre | None:
    """None if holding a few latent values does not lead to a clear mode."""
    laplace, holding = Laplace(problem), Laplace(problem)
    solver = holding.workspace.solver = _HoldingSolver(problem.objective.analysis)
    for _ in range(_MOST_HELD):
        solver.held[np.argmax(_flatness(holding, caught) * ~solver.held)] = True
        try:
            end, quasi_newton = begin(holding, caught.point.theta, caught.point.mode)
            caught, steps = climb(holding, end, quasi_newton, max_iter, tolerance, watch=True)
            if _distance(caught, quasi_newton.covariance) > tolerance:
                continue
            curvature = curvature_alone(holding, caught, quasi_newton.covariance)
        except Spike as spike:
            caught = spike.at
            continue
        except FitError:
            return None
        covariance, weak, _ = invert(problem, curvature)
        if not weak and _distance(caught, covariance) < 0.1 and (whole := _let_go(laplace, caught.point, covariance)):
            names = name_direction(problem.latent_names, problem.to_latent(solver.held.astype(np.float64)))
            return Centre(whole, curvature, steps, names)
    return None


def _flatness(holding: Laplace, caught: Iterate) -> Floats:
    """Near a spike the shift runs along the flat direction. It is measured against the spread without the dip."""
    workspace = holding.workspace
    holding.energy(caught.point.mode, caught.point.theta)
    convex = workspace.solver.factorise(workspace.convex_hessian())
    inverse = caught.expansion.inverse if convex is None else convex.selected_inverse()
    return caught.expansion.shift**2 / inverse[workspace.solver.analysis.diagonal]


def _distance(iterate: Iterate, covariance: Floats) -> float:
    return float(np.sqrt(iterate.gradient @ covariance @ iterate.gradient))


def _let_go(laplace: Laplace, held: Point, covariance: Floats) -> Iterate | None:
    """The whole model at the held point or, if that is on the side of a spike, a little way downhill from it."""
    found: list[Iterate] = []
    theta, mode = held.theta, held.mode
    for _ in range(5):
        try:
            found.append(Iterate.at(laplace, laplace.evaluate(theta, mode, STAGE, None, EXACT)))
        except FitError:
            break
        if not (distance := _distance(found[-1], covariance)) > _TOO_NEAR:
            break
        theta, mode = theta - 0.2 * covariance @ found[-1].gradient / distance, found[-1].point.mode
    usable = [iterate for iterate in found if np.isfinite(iterate.gradient).all()]
    return min(usable, key=lambda iterate: _distance(iterate, covariance), default=None)
