"""The Laplace marginal of one latent value at one node, in full or as Wood (2020) simplifies it.

A latent value is a'z for a row a of the basis. With it held, the log determinant of the other coordinates' Hessian is
log det H + log a'H^-1 a, up to a constant.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from elgm.engine.arrays import Floats, Ints
from elgm.engine.linalg.solvers import Factor
from elgm.errors import FitError
from elgm.inference.curves import Curve, trace_curve
from elgm.inference.laplace.approximation import Laplace, Point

# The Newton step that is left at a conditional mode, in standard deviations.
_TOLERANCE = 0.01
_STEPS_PER_FACTOR = 15
_MOST_FACTORS = 12
# Of a central difference, in standard deviations.
_SLOPE_STEP = 1e-3


def node_curves(
    laplace: Laplace, theta: Floats, mode: Floats, elements: Ints, n_values: int, simplified: bool, correction: bool
) -> list[Curve]:
    """The marginal of each of these latent values, given theta."""
    point = laplace.restore(theta, mode)
    hessian = laplace.workspace.hessian_map()
    shift = laplace.expand(point).shift if simplified and correction else None
    curves = []
    for element in elements:
        held = _Simplified(laplace, point, element, hessian, shift) if simplified else _Full(laplace, point, element)
        curve = trace_curve(held.log_density, n_values)
        if curve is None:
            raise FitError(
                f"The Laplace marginal of {laplace.problem.latent_names[element]} failed, as the other latent values "
                f"have no single mode when it is held, at {laplace.problem.describe(theta)}. Use NUTS."
            )
        curves.append(curve.moved(float(held.row @ mode), held.sd))
    return curves


@dataclass(frozen=True, eq=False)
class _Guide:
    """The inverse of a Hessian, conditioned on a'z: its steps leave the held value where it is."""

    factor: Factor
    covariance: Floats
    variance: float

    @classmethod
    def of(cls, factor: Factor, row: Floats) -> "_Guide":
        covariance = factor.solve(row)
        return cls(factor, covariance, float(row @ covariance))

    @property
    def log_determinant(self) -> float:
        return self.factor.log_determinant + float(np.log(self.variance))

    def solve(self, gradient: Floats) -> Floats:
        return self.factor.solve(gradient) - self.covariance * (self.covariance @ gradient / self.variance)


class _Held:
    """One latent value, to be held at distances from its mode that are measured in its Gaussian's sds."""

    def __init__(self, laplace: Laplace, point: Point, element: int) -> None:
        self.laplace, self.point = laplace, point
        basis = laplace.problem.basis
        entries = slice(*basis.indptr[element : element + 2])
        self.row = np.zeros(len(point.mode))
        self.row[basis.indices[entries]] = basis.data[entries]
        self.guide = _Guide.of(point.factor, self.row)
        self.sd = float(np.sqrt(self.guide.variance))
        self.line = self.guide.covariance / self.sd
        self._bends: dict[float, Floats] = {}

    def log_density(self, distance: float) -> float:
        """Less that at the mode. NaN where the other values have no mode."""
        found = self._conditional_mode(distance)
        if found is None:
            return np.nan
        place, energy = found
        self._bends[distance] = (place - self.point.mode - distance * self.line) / distance**2
        return self.point.energy - energy - 0.5 * self._log_determinant_change(distance, place)

    def _log_determinant_change(self, distance: float, place: Floats) -> float:
        """Called with the workspace at `place`."""
        raise NotImplementedError

    def _evaluate(self, place: Floats) -> tuple[float, Floats]:
        energy = self.laplace.energy(place, self.point.theta)
        gradient = self.laplace.workspace.slope
        return (energy if np.isfinite(gradient @ gradient) else np.inf), gradient

    def _conditional_mode(self, distance: float) -> tuple[Floats, float] | None:
        place, guide = self.point.mode + distance * self.line, self.guide
        if self._bends:
            place += distance**2 * self._bends[min(self._bends, key=lambda known: abs(known - distance))]
        for _ in range(_MOST_FACTORS):
            place, energy, arrived = _descend(self._evaluate, guide, place)
            if arrived:
                return place, energy
            if not np.isfinite(energy):
                return None
            # The Hessian at the mode has stopped being a useful guide.
            self._evaluate(place)
            guide = self._guide_here(dampings=(0.0, 1e-4, 1e-2, 1.0)) or guide
        return None

    def _guide_here(self, dampings: tuple[float, ...] = (0.0,)) -> _Guide | None:
        """From the Hessian at the workspace's point, which need be positive definite only with the value held."""
        workspace, analysis = self.laplace.workspace, self.laplace.problem.objective.analysis
        # Adding a multiple of aa' changes nothing that is conditioned on a'z.
        stiffness = 1e4 / self.guide.variance
        hessian = workspace.hessian() + stiffness * self.row[analysis.row] * self.row[analysis.column]
        diagonal = hessian[analysis.diagonal]
        for damping in dampings:
            hessian[analysis.diagonal] = diagonal + damping * abs(diagonal)
            if (factor := workspace.solver.factorise(hessian)) is not None:
                return _Guide.of(factor, self.row)
        return None


class _Full(_Held):
    def _log_determinant_change(self, distance: float, place: Floats) -> float:
        here = self._guide_here()
        return np.nan if here is None else here.log_determinant - self.guide.log_determinant


class _Simplified(_Held):
    """One BFGS update sees the Hessian change in one direction. Given the mean's `shift`, its slope is made exact."""

    def __init__(
        self, laplace: Laplace, point: Point, element: int, hessian: Callable[[Floats], Floats], shift: Floats | None
    ) -> None:
        super().__init__(laplace, point, element)
        self._hessian = hessian
        self._missed_slope = 0.0 if shift is None else self._slope_error(shift)

    def _log_determinant_change(self, distance: float, place: Floats) -> float:
        return self._bfgs_change(place) + self._missed_slope * distance

    def _bfgs_change(self, place: Floats) -> float:
        """An update along s multiplies the determinant by s'y / s'Hs, where y is the change in the gradient."""
        step = place - self.point.mode
        step -= self.row * (self.row @ step / (self.row @ self.row))
        before = step @ self._hessian(step)
        return float(np.log(self._curvature(step) / before)) if before > 1e-20 else 0.0

    def _curvature(self, step: Floats) -> float:
        """s'y for a vanishing step from the workspace's point. It costs about as much as a gradient."""
        change = self.laplace.workspace.hessian_times(step)
        return float(step @ change[: len(step)])

    def _slope_error(self, shift: Floats) -> float:
        """The slope of log det H comes from the shift, and that of log a'H^-1 a from the curvature along the line."""
        error = -2 * (self.row @ shift) / self.sd
        for distance in (_SLOPE_STEP, -_SLOPE_STEP):
            self._evaluate(place := self.point.mode + distance * self.line)
            error -= (self._curvature(self.line) + self._bfgs_change(place)) / (2 * distance)
        return float(error) if np.isfinite(error) else 0.0


def _descend(
    evaluate: Callable[[Floats], tuple[float, Floats]], guide: _Guide, place: Floats
) -> tuple[Floats, float, bool]:
    """Newton steps on a fixed Hessian, sped up by L-BFGS. The flag says whether they arrived."""
    energy, gradient = evaluate(place)
    history: list[tuple[Floats, Floats, float]] = []
    for _ in range(_STEPS_PER_FACTOR if np.isfinite(energy) else 0):
        direction = _direction(guide, gradient, history)
        slope = gradient @ direction
        if slope <= _TOLERANCE**2:
            return place, energy, True
        for stride in 0.3 ** np.arange(20):
            trial, new_gradient = evaluate(place - stride * direction)
            if trial <= energy - 1e-4 * stride * slope:
                break
        else:
            break
        move, change = -stride * direction, new_gradient - gradient
        place, energy, gradient = place + move, trial, new_gradient
        if (curvature := float(move @ change)) > 0:
            history.append((move, change, curvature))
    return place, energy, False


def _direction(guide: _Guide, gradient: Floats, history: list[tuple[Floats, Floats, float]]) -> Floats:
    weights = []
    for move, change, curvature in reversed(history):
        weights.append(move @ gradient / curvature)
        gradient = gradient - weights[-1] * change
    direction = guide.solve(gradient)
    for (move, change, curvature), weight in zip(history, reversed(weights), strict=True):
        direction += (weight - change @ direction / curvature) * move
    return direction
