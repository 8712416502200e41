"""Hamiltonian steps on the exact density of the latent field, given the hyperparameters.

A walker's position z is the noise that its node's Gaussian turns into coordinates. That Gaussian's part of the motion
is an exact rotation, and only what it leaves of the energy gives kicks (Shahbaba and others 2014). So where the
Gaussian is good, a few long steps reach an independent point. Walkers move together, a row each.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from elgm.engine.arrays import Bools, Floats, Ints
from elgm.inference.laplace.approximation import Laplace, Point
from elgm.inference.laplace.leaps import CENTRE, MOMENTUM, N_LAYERS, SLOPE, Z, gather_roots, leap
from elgm.inference.problem import Problem

_QUARTER_TURN = np.pi / 2
_MOST_HALVINGS = 5
_STEP_COUNTS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)


class Pace(NamedTuple):
    n_steps: int  # In a trajectory.
    n_trajectories: int


def step_seconds(problem: Problem) -> float:
    """A rough cost of one walker's step: a gradient, and a pass each way through the factor."""
    objective = problem.objective
    in_blocks = sum(2e-5 + 2e-9 * placed.block.cost for placed in objective.program.blocks)
    return 4e-7 + 2.5e-9 * len(objective.program.source) + 1e-9 * objective.analysis.factor_size + in_blocks


@dataclass(eq=False)
class Places:
    """Where walkers are, and the energy and its gradient in z there."""

    z: Floats
    coordinates: Floats
    energy: Floats
    slope: Floats

    def put(self, rows: Ints, other: "Places", chosen: Bools) -> None:
        for name, values in vars(self).items():
            values[rows[chosen]] = getattr(other, name)[chosen]


class Walkers:
    """A walker for each row of `starts[k]` at `points[k]`, whose Gaussian has the mean `centres[k]`."""

    def __init__(
        self, laplace: Laplace, points: list[Point], centres: Floats, starts: list[Floats], rng: np.random.Generator
    ) -> None:
        self.laplace, self.points, self.rng = laplace, points, rng
        self.node = np.repeat(np.arange(len(points)), [len(z) for z in starts])
        self.everyone = np.arange(len(self.node))
        self.centres, self.theta = centres[self.node], np.array([point.theta for point in points])[self.node]
        self._roots = gather_roots([point.factor for point in points])
        self.at = self.evaluate(np.vstack(starts), self.everyone)
        self._reach = np.ones(len(points))
        self._retreat_from_walls()

    def noise(self, rows: Ints) -> Floats:
        return self.rng.standard_normal((len(rows), self.centres.shape[1]))

    def correlate(self, z: Floats, rows: Ints) -> Floats:
        """Each of these walkers' moves in the coordinates, for its move in z."""
        by_node = zip(self.points, np.split(z, self._ends(rows)[1:-1]), strict=True)
        return np.vstack([point.factor.correlate(own) for point, own in by_node if len(own)])

    def evaluate(self, z: Floats, rows: Ints) -> Places:
        return self._leap(rows, z, z, np.zeros_like(z), np.zeros((len(rows), 1)), 1)[0]

    def propose(self, rows: Ints, momentum: Floats, duration: Floats, n_steps: int) -> tuple[Bools, Floats]:
        """One trajectory for each of these walkers, with Metropolis's test. Returns who moved, and with what chance."""
        before = self.at.energy[rows] + 0.5 * (momentum**2).sum(axis=1)
        there, momentum = self._leap(rows, self.at.z[rows], self.at.slope[rows], momentum, duration / n_steps, n_steps)
        gain = before - there.energy - 0.5 * (momentum**2).sum(axis=1)
        chance = np.exp(np.minimum(np.nan_to_num(gain, nan=-np.inf), 0.0))
        moved = self.rng.random(len(rows)) < chance
        self.at.put(rows, there, moved)
        return moved, chance

    def advance(self, pace: Pace) -> None:
        """Go on to the next draw. A walker that has not moved at all tries again with ever shorter steps."""
        rows, stuck = self.everyone, np.ones(len(self.everyone), dtype=bool)
        for _ in range(pace.n_trajectories):
            stuck &= ~self.propose(rows, self.noise(rows), self.duration(rows), pace.n_steps)[0]
        rows = rows[stuck]
        for halving in range(_MOST_HALVINGS):
            if len(rows):
                rows = rows[
                    ~self.propose(rows, self.noise(rows), self.duration(rows) / 2**halving, 2 * pace.n_steps)[0]
                ]

    def count_steps(self, acceptance: float, most: int) -> int:
        """The fewest steps in which a trajectory is accepted about this often."""
        rows, least = self.everyone, 0
        for n_steps in (count for count in _STEP_COUNTS if count <= max(most, _STEP_COUNTS[0])):
            if n_steps >= least:
                chance = self.propose(rows, self.noise(rows), self.duration(rows), n_steps)[1]
                if chance.mean() >= acceptance:
                    break
                least = n_steps * (3 if chance.mean() < 0.01 else 2 if chance.mean() < 0.2 else 0)
        return n_steps

    def duration(self, rows: Ints) -> Floats:
        """A column. A fixed duration could be a whole period of some direction, which would then never move."""
        return _QUARTER_TURN * (self._reach[self.node[rows]] * self.rng.uniform(0.85, 1.15, len(rows)))[:, None]

    def ease(self, chance: Floats) -> None:
        """Given everyone's last chance of moving, shorten the trajectories at nodes that are stiffer than the rest."""
        self._reach *= np.clip(0.4 + np.bincount(self.node, chance) / np.bincount(self.node), 0.5, 1.0)

    def _leap(
        self, rows: Ints, z: Floats, slope: Floats, momentum: Floats, step: Floats, n_steps: int
    ) -> tuple[Places, Floats]:
        """Where these walkers end, and with what momentum."""
        motion, inputs = np.empty((N_LAYERS, *z.shape)), np.hstack([z, self.theta[rows]])
        motion[Z], motion[SLOPE], motion[MOMENTUM], motion[CENTRE] = z, slope, momentum, self.centres[rows]
        notes = np.hstack([step, np.cos(step), np.sin(step), step]).T.copy()
        program, state = self.laplace.problem.objective.program, self.laplace.lend(len(rows))
        leap(program, state, self._roots, self._ends(rows), motion, inputs, notes, n_steps)
        energy = np.where(np.isfinite(notes[3] + motion[SLOPE].sum(axis=1)), notes[3], np.inf)
        there = Places(motion[Z], inputs[:, : z.shape[1]], energy, motion[SLOPE])
        return there, motion[MOMENTUM] - step / 2 * (there.slope - there.z)

    def _ends(self, rows: Ints) -> Ints:
        return np.searchsorted(self.node[rows], np.arange(len(self.points) + 1))

    def _retreat_from_walls(self) -> None:
        """No step leads back from where the energy is far beyond any typical one, so start nearer the mode."""
        modes = np.array([point.mode for point in self.points])[self.node]
        ceiling = np.array([point.energy for point in self.points])[self.node] + 2 * modes.shape[1] + 20
        for _ in range(30):
            rows = np.flatnonzero(~(self.at.energy < ceiling))
            if not len(rows):
                return
            self.centres[rows] = modes[rows] + 0.7 * (self.centres[rows] - modes[rows])
            self.at.put(rows, self.evaluate(0.7 * self.at.z[rows], rows), np.ones(len(rows), dtype=bool))
