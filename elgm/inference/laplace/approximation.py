"""The Laplace approximation over the latent field, at one value of the hyperparameters."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.evaluation.objective import Workspace
from elgm.engine.evaluation.program import State
from elgm.engine.linalg.solvers import Factor
from elgm.errors import FitError
from elgm.inference.problem import Problem, name_direction

# Tolerances are lengths of the Newton step, in posterior standard deviations.
TIGHT = 1e-8
# Rounding error may keep a badly scaled problem from TIGHT. A search that stalls below this has converged.
_STALLED = 1e-4
# Where the Hessian is indefinite, its convex part guides. The true one is tried again when the step has halved and is
# within _FAR. Within _NEAR only the true one can tell a mode from a saddle.
_FAR, _NEAR = 5.0, 0.1
_MOST_FACTORISATIONS = 100


@dataclass(frozen=True, eq=False)
class Point:
    """The mode of the coordinates at `theta`, with the energy and the factor of its exact Hessian there."""

    theta: Floats
    mode: Floats
    energy: float
    factor: Factor
    error: float = 0.0  # The length of the Newton step that remains.

    @property
    def log_density(self) -> float:
        """The log of the Laplace approximation to p(y, theta)."""
        return -self.energy - 0.5 * self.factor.log_determinant + 0.5 * len(self.mode) * float(np.log(2 * np.pi))


@dataclass(frozen=True, eq=False)
class Expansion:
    """What the third derivatives add to a `Point`."""

    gradient: Floats  # Of the log density, in theta.
    shift: Floats  # The mean of the coordinates less the point's, to second order.
    inverse: Floats  # The inverse Hessian, on the Hessian's pattern.
    ridge_offset: Floats  # What curvature adds, on average, to each of the problem's `ridge_means`.
    gain: float  # In log density, from the point to the very mode.


# Just what `restore` and `expand` would compute, so that no result depends on whether it is here.
_remembered: WeakKeyDictionary[Problem, tuple[Point, Expansion]] = WeakKeyDictionary()


class Laplace:
    """Finds modes for one thread. A result depends only on the arguments, so a failure harms no later call."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.workspace = Workspace(problem.objective)
        self._assembled: Point | None = None

    def evaluate(
        self, theta: Floats, start: Floats, stage: str, guide: Factor | None = None, tolerance: float = TIGHT
    ) -> Point:
        """Search from `start`, at first guided by the factor from a nearby `theta` if there is one."""
        workspace, theta = self.workspace, np.array(theta, dtype=np.float64)
        self._assembled = None
        energy = self._begin(start, theta, stage)
        previous, damping, far, retry_within = np.inf, 1e-3, False, _FAR
        for _ in range(_MOST_FACTORISATIONS):
            if guide is not None:
                energy = workspace.descend(energy, guide, aim(tolerance))
            gradient = workspace.slope
            guide = None if far else workspace.solver.factorise(workspace.hessian())
            if guide is not None:
                length = _length(guide, gradient)
                if length <= tolerance or 0.5 * previous < length <= _STALLED:
                    self._assembled = Point(theta, workspace.variables, energy, guide, length)
                    return self._assembled
                previous = length
                continue
            guide, previous, was_far = workspace.solver.factorise(workspace.convex_hessian()), np.inf, far
            length = 0.0 if guide is None else _length(guide, gradient)
            if not was_far:
                retry_within = float(np.clip(length / 2, _NEAR, _FAR))
            far = length > retry_within
            if guide is not None and (was_far or length > _NEAR):
                continue
            hessian = workspace.hessian()
            guide, damping = self._damp(hessian, damping / 100, theta, stage)
            if _length(guide, gradient) < max(_STALLED, tolerance):
                energy = self._leave_saddle(hessian, guide, energy, theta, stage)
        direction = guide.solve(gradient) if guide is not None else gradient
        raise self._failure(stage, theta, f"did not converge, and was still moving in {self._name(direction)}")

    def restore(self, theta: Floats, mode: Floats) -> Point:
        """The point at a mode that was found before."""
        energy, self._assembled = self.workspace.value(mode, theta), None
        known = _remembered.get(self.problem)
        if known and np.array_equal(known[0].theta, theta) and np.array_equal(known[0].mode, mode):
            return known[0]
        factor = self.workspace.solver.factorise(self.workspace.hessian())
        if factor is None:
            raise self._failure("a return to a known mode", theta, "found that the Hessian there is indefinite")
        self._assembled = Point(theta, mode, energy, factor)
        return self._assembled

    def expand(self, point: Point) -> Expansion:
        """The exact gradient of the log density, and the mean correction, which share all their work."""
        workspace, known = self.workspace, _remembered.get(self.problem)
        if known and point is known[0]:
            self.energy(point.mode, point.theta)
            return known[1]
        if point is not self._assembled:
            workspace.value(point.mode, point.theta)
            workspace.hessian()
        self._assembled = None
        inverse = point.factor.selected_inverse()
        shift, gain = finish(point, workspace.slope, workspace.half_log_determinant_slope(inverse, point.factor))
        ridge_offset = workspace.mean_offsets(self.problem.ridge_means)
        return Expansion(-workspace.total_gradient(shift), shift, inverse, ridge_offset, gain)

    def remember(self, point: Point, expansion: Expansion) -> None:
        """Keep this one point for as long as the problem lives, as every later stage returns to the optimum."""
        _remembered[self.problem] = replace(point, error=0.0), expansion

    def energy(self, coordinates: Floats, theta: Floats) -> float:
        """The energy anywhere, or infinity. `workspace.gradient` is then its gradient."""
        self._assembled = None
        energy = self.workspace.value(coordinates, theta)
        return energy if np.isfinite(energy) else np.inf

    def gradients(self, coordinates: Floats, theta: Floats, in_theta: bool = True) -> tuple[Floats, Floats]:
        """The energy, and its gradient in the coordinates and perhaps theta, at each row of both."""
        self._assembled = None
        return self.workspace.gradients(np.hstack([coordinates, theta]), in_theta)

    def lend(self, n_points: int) -> State:
        """For a kernel that finds the gradients at so many points by itself."""
        self._assembled = None
        return self.workspace.lend(n_points)

    def _begin(self, start: Floats, theta: Floats, stage: str) -> float:
        """Move to `start` or, where the density has no derivative there (as for log(x) at 0), to a point nearby."""
        for offset in (0.0, 1e-2, 0.3, 1.0, -1e-2, -0.3, -1.0):
            energy = self.energy(start + offset, theta)
            if np.isfinite(energy) and np.isfinite(self.workspace.slope).all():
                return energy
        raise self._failure(
            stage,
            theta,
            "could not start, as the density is not finite. Check that each mean is in its likelihood's range, "
            "as with exp for a rate and expit for a probability",
        )

    def _damp(self, hessian: Floats, damping: float, theta: Floats, stage: str) -> tuple[Factor, float]:
        """The factor of the Hessian with just enough added to its diagonal."""
        if not np.isfinite(hessian).all():
            raise self._failure(stage, theta, "reached a point where the Hessian is not finite")
        diagonal, damped = self.problem.objective.analysis.diagonal, hessian.copy()
        scale = np.where(hessian[diagonal] == 0, 1.0, abs(hessian[diagonal]))
        damping = max(damping, 1e-10)
        while damping < 1e30:
            damped[diagonal] = hessian[diagonal] + damping * scale
            if (factor := self.workspace.solver.factorise(damped)) is not None:
                return factor, damping
            damping *= 10
        raise self._failure(stage, theta, "reached a Hessian that no damping makes positive definite")

    def _leave_saddle(self, hessian: Floats, damped: Factor, energy: float, theta: Floats, stage: str) -> float:
        """Step along the direction of least curvature, which inverse iteration finds."""
        diagonal = abs(hessian[self.problem.objective.analysis.diagonal])
        scale = np.where(diagonal == 0, 1.0, diagonal)
        direction = np.random.default_rng(0).uniform(0.5, 1.5, len(scale)) / np.sqrt(scale)
        for _ in range(100):
            direction = damped.solve(scale * direction)
            direction /= np.sqrt(direction @ (scale * direction))
        origin = self.workspace.variables
        for stride in 0.5 ** np.arange(-2, 12):
            for sign in (1, -1):
                trial = self.energy(origin + sign * stride * direction, theta)
                if trial < energy - 1e-9 * (1 + abs(energy)):
                    return trial
        raise self._failure(
            stage,
            theta,
            f"found no single mode: the density is flat in the direction of {self._name(direction * np.sqrt(scale))}. "
            "These are confounded, or no data inform them. Give them a proper prior, or remove one",
        )

    def _name(self, direction: Floats) -> str:
        return name_direction(self.problem.latent_names, self.problem.to_latent(direction))

    def _failure(self, stage: str, theta: Floats, what: str) -> FitError:
        return FitError(
            f"During {stage}, the search for the latent field's mode {what}. "
            f"The hyperparameters were {self.problem.describe(theta)}."
        )


def aim(tolerance: float) -> float:
    """How far to descend. A guide misjudges the distance left, and a few more steps cost less than another factor."""
    return min(0.5 * tolerance, 0.02)


def finish(point: Point, slope: Floats, pull: Floats) -> tuple[Floats, float]:
    """An expansion's shift and gain, from what is left of the energy's gradient, and from that of log det H / 2."""
    step = point.factor.solve(slope)
    return -step - point.factor.solve(pull), float(step @ (0.5 * slope + pull))


def _length(factor: Factor, gradient: Floats) -> float:
    return float(np.sqrt(abs(gradient @ factor.solve(gradient))))
