"""A search with no factorisation, for models such as large crossed effects, whose sparse Hessian has a dense factor.

The rehearsal finds each latent mode exactly, and only estimates the log determinant. The exact search starts where it
ends, and so needs about two gradients. What the estimate misses, the defect, is small and smooth, so its curvature
takes fewer factorisations to measure than the density's would. No result rests on the estimate.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.linalg.iterative import SeriesFactor
from elgm.engine.linalg.solvers import Factor
from elgm.errors import FitError
from elgm.inference.laplace.approximation import TIGHT, Laplace, Point
from elgm.inference.laplace.ascent import EXACT, STAGE, Iterate, begin, climb
from elgm.inference.laplace.curvature import curvature_alone, invert
from elgm.inference.problem import Problem

# A factorisation must take this many operations for each entry of the Hessian before iterations are the cheaper.
_WORTH_REHEARSING = 15_000
# Beyond this coupling in a typical row, the estimate is too poor to help.
_MOST_COUPLING = 0.25
_MOST_NEWTON_STEPS = 40
# In standard deviations: the step of the defect's differences, and the range of the search's own step that serves too.
_STEP, _SHORTEST, _LONGEST = 0.02, 1e-4, 0.1
# With more hyperparameters, differences of gradients are cheaper than differences of values.
_MOST_FOR_VALUES = 6


class StandIn(Laplace):
    """Newton's method by conjugate gradients. It gives up wherever the density is not log-concave enough for that."""

    def evaluate(
        self, theta: Floats, start: Floats, stage: str, guide: Factor | None = None, tolerance: float = TIGHT
    ) -> Point:
        workspace, previous = self.workspace, np.inf
        energy = self.energy(start, theta)
        for _ in range(_MOST_NEWTON_STEPS):
            mode, slope = workspace.variables, workspace.slope
            factor = SeriesFactor(self.problem.objective.analysis, workspace.hessian())
            if workspace.solver.low_rank is not None or not np.median(factor.coupling) < _MOST_COUPLING:
                break
            step = factor.solve(slope, 1e-4)
            length = float(np.sqrt(slope @ step))
            if length <= tolerance or 0.5 * previous < length < 1e-6:
                self._assembled = Point(theta, mode, energy, factor, min(length, tolerance))
                return self._assembled
            trials = (self.energy(mode - 0.5**k * step, theta) for k in range(20))
            energy, previous = next((trial for trial in trials if trial < energy + 1e-12 * abs(energy)), np.inf), length
            if energy == np.inf:
                break
        raise FitError("The rehearsal has failed.")


@dataclass(frozen=True, eq=False)
class Rehearsal:
    stand_in: StandIn
    end: Iterate
    covariance: Floats
    n_steps: int

    def curvature(self, laplace: Laplace, first_gradient: Floats, last: Iterate) -> Floats | None:
        """The exact curvature at the `last` point of an exact search, which began at the rehearsal's end."""
        if not 0 < len(self.covariance) <= _MOST_FOR_VALUES:
            return None
        root, point = np.linalg.cholesky(self.covariance), last.point
        path = np.linalg.solve(root, self.end.point.theta - point.theta)
        if np.linalg.norm(path) > _LONGEST:
            return None
        try:
            centre = Iterate.at(self.stand_in, self._near(point, 0.0))
            # Axes of unit length, of which the first runs along the path.
            axes = root @ np.linalg.qr(np.column_stack([path, np.eye(len(path))]))[0]
            slope, bend = last.gradient - centre.gradient, np.full(root.shape, np.nan)
            if np.linalg.norm(path) > _SHORTEST:
                along = np.linalg.solve(axes, self.end.point.theta - point.theta)[0]
                bend[0] = bend[:, 0] = (slope - first_gradient + self.end.gradient) @ axes / along
            for i, j in sorted(combinations_with_replacement(range(len(path)), 2), key=lambda pair: pair[1] - pair[0]):
                if np.isnan(bend[i, j]):
                    move = _STEP * (axes[:, i] + axes[:, j])
                    rough = self._near(point, move)
                    rise = _defect(laplace.restore(rough.theta, rough.mode), rough) - _defect(point, centre.point)
                    total = -2 * (rise - slope @ move) / _STEP**2
                    bend[i, j] = bend[j, i] = total / 4 if i == j else (total - bend[i, i] - bend[j, j]) / 2
            inverse = np.linalg.inv(axes)
            return curvature_alone(self.stand_in, centre, self.covariance) + inverse.T @ bend @ inverse
        except FitError:
            return None

    def _near(self, point: Point, move: Floats | float) -> Point:
        return self.stand_in.evaluate(point.theta + move, point.mode, STAGE, None, EXACT)


def _defect(exact: Point, rough: Point) -> float:
    return 0.5 * (rough.factor.log_determinant - exact.factor.log_determinant)


def rehearse(problem: Problem, start: Floats, max_iter: int, tolerance: float) -> Rehearsal | None:
    """None where it would not pay, or does not end at a clear mode."""
    analysis = problem.objective.analysis
    if analysis.operations <= _WORTH_REHEARSING * len(analysis.row):
        return None
    stand_in = StandIn(problem)
    try:
        end, quasi_newton = begin(stand_in, start)
        end, steps = climb(stand_in, end, quasi_newton, max_iter, 10 * tolerance)
        shape = invert(problem, curvature_alone(stand_in, end, quasi_newton.covariance))
    except FitError:
        return None
    return None if shape.weak else Rehearsal(stand_in, end, shape.covariance, steps)
