"""Very short exact chains at many nodes, which measure only the error in the slope in theta.

That error varies much from node to node, so many nodes tell more than long chains would.
"""

from typing import NamedTuple

import numpy as np

from elgm.engine.arrays import Floats
from elgm.inference.checking.slopes import Slopes
from elgm.inference.checking.walks import ACCEPTANCE, MOST_STEPS
from elgm.inference.laplace.approximation import Laplace
from elgm.inference.laplace.drawing import Node, restore, start_walkers
from elgm.inference.laplace.hamiltonian import step_seconds
from elgm.inference.laplace.mixture import Mixture
from elgm.inference.parallel.runner import Runner

_FEWEST_NODES, _MOST_NODES = 8, 64
_FEWEST_WALKERS, _MOST_WALKERS = 2, 8  # At each node. Several share each pass through its factor.
_SECONDS_FOR_A_STEP = 0.03  # Of all the walkers.
_NODES_PER_TASK = 8


class _Course(NamedTuple):
    warm_up: tuple[int, ...]  # The length of each trajectory, in quarter turns.
    length: int


# A long trajectory crosses the few directions that are several times wider than the Gaussians say, where short ones
# would wander. What a brief course leaves unseen is a small share of the bias, and a large bias is surveyed again.
_BRIEF, _THOROUGH = _Course((1,), 4), _Course((3, 1, 1, 1), 6)


class Survey(NamedTuple):
    theta: Floats  # A row for each node.
    slopes: Floats  # For each node, the means that `Slopes` collects.
    n_steps: int  # In a trajectory.


def take_survey(runner: Runner, mixture: Mixture, seed: list[int], n_steps: int | None) -> Survey:
    """The chains choose their `n_steps`, unless an earlier survey has."""
    n_walkers = _SECONDS_FOR_A_STEP / step_seconds(runner.problem)
    n_nodes = int(np.clip(n_walkers // 16 * 8, _FEWEST_NODES, _MOST_NODES))
    each = int(np.clip(n_walkers // n_nodes, _FEWEST_WALKERS, _MOST_WALKERS))
    course = _BRIEF if n_steps is None and each < _MOST_WALKERS else _THOROUGH
    nodes = mixture.spread_nodes(n_nodes, np.random.default_rng(seed).random())
    n_tasks = max(n_nodes // _NODES_PER_TASK, 2)
    tasks = [([mixture.node(k) for k in nodes[i::n_tasks]], each, course, n_steps, [*seed, i]) for i in range(n_tasks)]
    theta, slopes, counts = zip(*runner.map(_survey, tasks, 5 * n_nodes, "Measuring the bias"), strict=True)
    return Survey(np.vstack(theta), np.concatenate(slopes), int(np.median(counts)))


def _survey(
    laplace: Laplace, nodes: list[Node], each: int, course: _Course, n_steps: int | None, seed: list[int]
) -> Survey:
    rng, gaussians = np.random.default_rng(seed), list(restore(laplace, nodes, expanded=True))
    noises = [rng.standard_normal((each, laplace.problem.n_latent)) for _ in nodes]
    walkers = start_walkers(laplace, gaussians, noises, rng)
    n_steps, everyone = n_steps or walkers.count_steps(ACCEPTANCE, MOST_STEPS), walkers.everyone
    for turns in course.warm_up:
        duration = turns * walkers.duration(everyone)
        walkers.ease(walkers.propose(everyone, walkers.noise(everyone), duration, turns * n_steps)[1])
    slopes = Slopes(walkers, gaussians)
    for _ in range(course.length):
        walkers.propose(everyone, walkers.noise(everyone), walkers.duration(everyone), n_steps)
        slopes.add()
    by_node = slopes.total.reshape(len(nodes), each, *slopes.total.shape[1:]).mean(axis=1) / course.length
    return Survey(walkers.theta[::each], by_node, n_steps)
