"""Exact chains at some nodes, each beside a twin that draws as the fit does, and the sums that compare them.

A twin takes its chain's momenta under the Gaussian alone. Where the fit is good the two stay close, so their
differences have far less noise than either has.
"""

from dataclasses import dataclass

import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.evaluation.many import run_many
from elgm.engine.evaluation.program import Program
from elgm.inference.checking.slopes import Slopes
from elgm.inference.laplace.approximation import Laplace
from elgm.inference.laplace.drawing import Gaussian, Node, draw, restore, start_walkers
from elgm.inference.laplace.hamiltonian import Pace, Walkers

WALKERS_A_NODE = 4
ACCEPTANCE, MOST_STEPS = 0.8, 48


@dataclass(frozen=True, eq=False)
class Quantities:
    """The latent field and then some fitted means, as distances from `pivot`, which keeps sums of powers precise."""

    fitted: Program  # Of the latent field and theta.
    pivot: Floats | float = 0.0

    def __call__(self, latent: Floats, theta: Floats) -> Floats:
        return np.hstack([latent, run_many(self.fitted, np.hstack([latent, theta]))]) - self.pivot


@dataclass(frozen=True, eq=False)
class Walk:
    """Means over each walker's iterations. The first axis is the walker."""

    theta: Floats
    exact: Floats  # The first three powers of the quantities, along the second axis.
    drawn: Floats
    slopes: Floats  # Of e, c, ee, ec and cc: e is the error in the log density's slope in theta, and c a control.
    tilt: Floats  # The part of e that the node's weight allows for.
    n_steps: int


def walk(
    laplace: Laplace, nodes: list[Node], quantities: Quantities, pace: Pace | None, length: int, seed: list[int]
) -> Walk:
    """`pace` is that of the fit's own draws."""
    problem, rng = laplace.problem, np.random.default_rng(seed)
    gaussians = list(restore(laplace, nodes, expanded=problem.n_hyper > 0))
    twins = rng.standard_normal((WALKERS_A_NODE * len(nodes), problem.n_latent))
    walkers = start_walkers(laplace, gaussians, np.split(twins, len(nodes)), rng)
    n_steps = walkers.count_steps(ACCEPTANCE, MOST_STEPS)
    exact, noises, slopes = _Powers(quantities, walkers), [], Slopes(walkers, gaussians)
    for iteration in range(-2 - length // 16, length):
        momentum, duration = walkers.noise(walkers.everyone), walkers.duration(walkers.everyone)
        chance = walkers.propose(walkers.everyone, momentum, duration, n_steps)[1]
        twins = np.cos(duration) * twins + np.sin(duration) * momentum
        if iteration < 0:
            walkers.ease(chance)
        else:
            exact.add(walkers.at.coordinates[None])
            slopes.add()
            noises.append(twins.astype(np.float32))
    drawn = _Powers(quantities, walkers)
    for part in np.array_split(noises, 1 + length * twins.size // 1_000_000):
        if len(part):
            drawn.add(_draw_as_the_fit_does(laplace, gaussians, part.astype(float), pace, rng))
    tilt = np.array([node.tilt for node in nodes])[walkers.node]
    return Walk(walkers.theta, exact.total / length, drawn.total / length, slopes.total / length, tilt, n_steps)


def _draw_as_the_fit_does(
    laplace: Laplace, gaussians: list[Gaussian], noise: Floats, pace: Pace | None, rng: np.random.Generator
) -> Floats:
    """From noise by iteration and walker, to coordinates in the same shape."""
    by_node = [own.reshape(-1, noise.shape[2]) for own in np.split(noise, len(gaussians), axis=1)]
    draws = draw(laplace, gaussians, by_node, pace, rng)
    return np.concatenate([own.reshape(len(noise), WALKERS_A_NODE, -1) for own in draws], axis=1)


class _Powers:
    def __init__(self, quantities: Quantities, walkers: Walkers) -> None:
        self._quantities, self._walkers = quantities, walkers
        self.total = np.zeros((len(walkers.theta), 3, np.size(quantities.pivot)))

    def add(self, coordinates: Floats) -> None:
        """By iteration and walker."""
        latent = self._walkers.laplace.problem.to_latent(coordinates.reshape(-1, coordinates.shape[2]))
        values = self._quantities(latent, np.tile(self._walkers.theta, (len(coordinates), 1)))
        power = values = values.reshape(*coordinates.shape[:2], -1)
        for k in range(3):
            self.total[:, k] += power.sum(axis=0)
            power = power * values
