"""Draws of the latent field at some nodes: from their Gaussians, bent along ridges, and then stepped exactly."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from elgm.engine.arrays import Floats
from elgm.inference.laplace.approximation import Expansion, Laplace, Point
from elgm.inference.laplace.batches import Batch, batches
from elgm.inference.laplace.correction import Moments, node_moments
from elgm.inference.laplace.hamiltonian import Pace, Walkers, step_seconds
from elgm.inference.laplace.ridges import follow_ridges
from elgm.inference.problem import Problem

# Exact steps may add this much to 1,000 draws: in seconds of arithmetic, and in steps over all the nodes.
_SECONDS_FOR_STEPS = 0.5
_MOST_NODE_STEPS = 40_000
_FEWEST_TRAJECTORIES, _FEWEST_STEPS = 3, 32
_PILOT_WALKERS = 32


@dataclass(frozen=True, eq=False)
class Gaussian:
    """One node's, ready to draw from."""

    point: Point
    centre: Floats
    moments: Moments
    expansion: Expansion | None = None

    def bend(self, laplace: Laplace, noise: Floats) -> tuple[Floats, Floats]:
        """Rows of noise after any move along ridges, and the coordinates that they give."""
        if len(self.moments.ridge_offset) and len(noise):
            return follow_ridges(laplace, self.point, self.centre, self.moments.ridge_offset, noise)
        return noise, self.centre + self.point.factor.correlate(noise)


@dataclass(frozen=True, eq=False)
class Node:
    """What a mixture keeps of one node."""

    theta: Floats
    mode: Floats
    correction: bool
    moments: Moments | None
    tilt: Floats


def restore(laplace: Laplace, nodes: Sequence[Node], expanded: bool = False) -> Iterator[Gaussian]:
    """Each node's Gaussian, with its expansion if it is to be `expanded`. Only a few are held at a time."""
    for rows in batches(laplace, len(nodes)):
        some = nodes[rows]
        batch = Batch(laplace, np.array([node.theta for node in some]), np.array([node.mode for node in some]))
        points, expansions = batch.restored(), [None] * len(some)
        wanted = expanded or any(node.correction and node.moments is None for node in some)
        for node, point, expansion in zip(some, points, batch.expansions() if wanted else expansions, strict=True):
            expansion = (expansion or laplace.expand(point)) if expanded else expansion
            moments = node.moments or node_moments(laplace, point, node.correction, expansion)
            yield Gaussian(
                point, laplace.problem.to_coordinates(moments.mean), moments, expansion if expanded else None
            )


def start_walkers(
    laplace: Laplace, gaussians: list[Gaussian], noises: list[Floats], rng: np.random.Generator
) -> Walkers:
    starts = [gaussian.bend(laplace, noise)[0] for gaussian, noise in zip(gaussians, noises, strict=True)]
    return Walkers(laplace, [one.point for one in gaussians], np.array([one.centre for one in gaussians]), starts, rng)


def draw(
    laplace: Laplace, gaussians: list[Gaussian], noises: list[Floats], pace: Pace | None, rng: np.random.Generator
) -> list[Floats]:
    """For each Gaussian, a row of coordinates for each row of its noise."""
    if pace is None or not any(map(len, noises)):
        return [gaussian.bend(laplace, noise)[1] for gaussian, noise in zip(gaussians, noises, strict=True)]
    walkers = start_walkers(laplace, gaussians, noises, rng)
    walkers.advance(pace)
    return np.split(walkers.at.coordinates, np.cumsum([len(noise) for noise in noises])[:-1])


def affordable_steps(problem: Problem, n_nodes: int) -> int:
    """How many steps each draw may take, or 0. The cost is counted and not timed, so every run agrees."""
    steps = min(int(_SECONDS_FOR_STEPS / (1000 * step_seconds(problem))), _MOST_NODE_STEPS // min(n_nodes, 1000))
    return steps if steps >= _FEWEST_STEPS else 0


def find_pace(laplace: Laplace, gaussians: list[Gaussian], most_steps: int) -> Pace:
    """The more a ridge curves, the shorter the steps must be, and the further there is to go along it."""
    rng, shape = np.random.default_rng(0), (_PILOT_WALKERS // len(gaussians), laplace.problem.n_latent)
    walkers = start_walkers(laplace, gaussians, [rng.standard_normal(shape) for _ in gaussians], rng)
    n_steps = walkers.count_steps(0.9, most_steps)
    return Pace(n_steps, max(min(max(n_steps**2 // 16, _FEWEST_TRAJECTORIES), most_steps // n_steps), 1))
