"""The Laplace approximation at several values of the hyperparameters at once, each in a lane of its own.

Only the plain course of a search is taken here, where every Hessian is positive definite. A point that needs more is
left to `Laplace`.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.lanes import WIDTH
from elgm.engine.linalg.solvers import Factor
from elgm.errors import FitError
from elgm.inference.laplace.approximation import Expansion, Laplace, Point, aim, finish

# The Hessians of all the lanes cost about as much as this many of one point.
_FEWEST = 4
_MOST_ROUNDS = 6


def batch_size(laplace: Laplace, count: int) -> int:
    return 1 if count < _FEWEST or laplace.workspace.lanes is None else WIDTH


def batches(laplace: Laplace, count: int) -> Iterator[slice]:
    size = batch_size(laplace, count)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


class Batch:
    """At most `WIDTH` searches. `points` holds those that have ended, and `modes` and `guides` how far the rest are."""

    def __init__(self, laplace: Laplace, thetas: Floats, starts: Floats, guides: Sequence[Factor | None] = ()) -> None:
        self._laplace, self.thetas = laplace, np.array(thetas)
        self.modes, self.guides = np.array(starts), list(guides) or [None] * len(thetas)
        self.points: list[Point | None] = [None] * len(thetas)
        self.steps: dict[int, Floats] = {}  # Newton's, from each point.
        self._was_indefinite: set[int] = set()
        self._lanes = laplace.workspace.lanes if len(thetas) >= _FEWEST else None

    def guide_from_afar(self) -> "Batch":
        """Guide each search by its convex Hessian, as the true one is often indefinite so far from the mode."""
        workspace = self._laplace.workspace
        if self._lanes is None:
            for lane, (theta, start) in enumerate(zip(self.thetas, self.modes, strict=True)):
                if np.isfinite(self._laplace.energy(start, theta)):
                    self.guides[lane] = workspace.solver.factorise(workspace.convex_hessian())
        else:
            self._move()
            hessians = self._lanes.convex_hessian().T[: len(self.thetas)]
            self.guides = [workspace.solver.factorise(hessian.copy()) for hessian in hessians]
        return self

    def search(self, tolerance: float, stage: str, fallback: Floats | None = None) -> list[Point | FitError]:
        """Each point, or why there is none. A search that fails may start again from a `fallback`."""
        going = list(range(len(self.points)))
        for _ in range(_MOST_ROUNDS):
            if self._lanes is None or len(going) < _FEWEST // 2:
                break
            self._descend(going, tolerance)
            going = self._factorise(going, tolerance)
        return [point or self._finish(lane, tolerance, stage, fallback) for lane, point in enumerate(self.points)]

    def restored(self) -> list[Point]:
        """The points, where the starts are modes that were found before."""
        if self._lanes is not None:
            self._factorise(range(len(self.points)), np.inf)
        known = zip(self.points, self.thetas, self.modes, strict=True)
        return [point or self._laplace.restore(theta, mode.copy()) for point, theta, mode in known]

    def expansions(self) -> list[Expansion | None]:
        """Those of `points`, if there are enough to share the work. Nothing else may have used the lanes since."""
        found = {lane: point for lane, point in enumerate(self.points) if point is not None}
        if self._lanes is None or len(found) < _FEWEST:
            return [None] * len(self.points)
        inverses = {lane: point.factor.selected_inverse() for lane, point in found.items()}
        pulls, slopes = self._lanes.half_log_determinant_slope(_in_lanes(inverses)), self._lanes.slope
        ends = {lane: finish(point, slopes[:, lane], pulls[:, lane]) for lane, point in found.items()}
        offsets = self._lanes.mean_offsets(self._laplace.problem.ridge_means).T.copy()
        gradients = -self._lanes.total_gradient(_in_lanes({lane: shift for lane, (shift, _) in ends.items()})).T
        expansions = {
            lane: Expansion(gradients[lane].copy(), shift, inverses[lane], offsets[lane], gain)
            for lane, (shift, gain) in ends.items()
        }
        return [expansions.get(lane) for lane in range(len(self.points))]

    def _finish(self, lane: int, tolerance: float, stage: str, fallback: Floats | None) -> Point | FitError:
        theta = self.thetas[lane]
        try:
            return self._laplace.evaluate(theta, self.modes[lane], stage, self.guides[lane], tolerance)
        except FitError as error:
            if fallback is None:
                return error
        try:
            return self._laplace.evaluate(theta, fallback, stage, None, tolerance)
        except FitError as error:
            return error

    def _move(self) -> Floats:
        assert self._lanes is not None
        rows = np.minimum(np.arange(WIDTH), len(self.points) - 1)
        return self._lanes.move(self.modes[rows].T, self.thetas[rows].T)

    def _descend(self, going: Sequence[int], tolerance: float) -> None:
        assert self._lanes is not None
        if any(self.guides[lane] is not None for lane in going):
            energies = self._move()
            guides = [
                self.guides[lane] if lane in going and np.isfinite(energies[lane]) else None for lane in range(WIDTH)
            ]
            self._lanes.descend_each(energies, guides, aim(tolerance))
            self.modes[:] = self._lanes.variables.T[: len(self.modes)]

    def _convex_guide(self, lane: int) -> Factor | None:
        """Once for each search, as a start is often just outside the region where the Hessian is positive definite."""
        if lane in self._was_indefinite:
            return None
        self._was_indefinite.add(lane)
        self._laplace.energy(self.modes[lane], self.thetas[lane])
        return self._laplace.workspace.solver.factorise(self._laplace.workspace.convex_hessian())

    def _factorise(self, going: Sequence[int], tolerance: float) -> list[int]:
        """Returns the lanes that can go on."""
        assert self._lanes is not None
        energies = self._move()
        slopes, hessians = self._lanes.slope.T.copy(), self._lanes.hessian().T
        for lane in going:
            factor = self.guides[lane] = self._laplace.workspace.solver.factorise(hessians[lane].copy())
            if not np.isfinite(energies[lane] + slopes[lane].sum()):
                self.guides[lane] = None
            elif factor is None:
                self.guides[lane] = self._convex_guide(lane)
            else:
                self._judge(lane, float(energies[lane]), slopes[lane], factor, tolerance)
        return [lane for lane in going if self.points[lane] is None and self.guides[lane] is not None]

    def _judge(self, lane: int, energy: float, slope: Floats, factor: Factor, tolerance: float) -> None:
        step = factor.solve(slope)
        if (length := float(np.sqrt(abs(slope @ step)))) <= tolerance:
            self.points[lane] = Point(self.thetas[lane], self.modes[lane].copy(), energy, factor, length)
            self.steps[lane] = step


def _in_lanes(vectors: dict[int, Floats]) -> Floats:
    nothing = 0 * next(iter(vectors.values()))
    return np.array([vectors.get(lane, nothing) for lane in range(WIDTH)]).T.copy()
