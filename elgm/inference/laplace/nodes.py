"""The Laplace approximation at many values of the hyperparameters."""

from dataclasses import dataclass

import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.linalg.solvers import Factor
from elgm.errors import FitError
from elgm.inference.laplace.approximation import Laplace, Point
from elgm.inference.parallel.runner import Runner

# A node's log density is then right to about 0.002, which moves its weight by 0.2%.
NODE_TOLERANCE = 5e-3


@dataclass(frozen=True, eq=False)
class Nodes:
    """Values of theta, with the mode and the log Laplace density at each. A node that failed has density zero."""

    theta: Floats
    mode: Floats
    log_density: Floats
    failures: list[str]

    def __add__(self, other: "Nodes") -> "Nodes":
        return Nodes(
            np.vstack([self.theta, other.theta]),
            np.vstack([self.mode, other.mode]),
            np.concatenate([self.log_density, other.log_density]),
            self.failures + other.failures,
        )


@dataclass(frozen=True, eq=False)
class ModeGuess:
    """Predicts the mode at a node as the central mode plus one learned move for each axis."""

    centre: Floats
    moves: Floats  # A row for each term.

    def __call__(self, terms: Floats) -> Floats:
        return self.centre + terms @ self.moves


def evaluate_nodes(runner: Runner, theta: Floats, guess: ModeGuess, terms: Floats, chained: bool, label: str) -> Nodes:
    """Start node i from `guess(terms[i])`. If `chained`, consecutive nodes are close, and each helps the next."""
    size = 16 if len(theta) < 2000 else 128
    tasks = [(theta[i : i + size], guess, terms[i : i + size], chained) for i in range(0, len(theta), size)]
    parts = runner.map(_evaluate_run, tasks, len(theta), label)
    return Nodes(
        theta,
        np.vstack([part.mode for part in parts]),
        np.concatenate([part.log_density for part in parts]),
        [failure for part in parts for failure in part.failures],
    )


def evaluate_near(runner: Runner, theta: Floats, mode: Floats, chained: bool, label: str) -> Nodes:
    """`evaluate_nodes`, with one start for all."""
    return evaluate_nodes(runner, theta, ModeGuess(mode, np.zeros((0, len(mode)))), theta[:, :0], chained, label)


def _evaluate_run(laplace: Laplace, thetas: Floats, guess: ModeGuess, terms: Floats, chained: bool) -> Nodes:
    starts = guess(terms)
    modes, log_density, failures = np.tile(guess.centre, (len(thetas), 1)), np.full(len(thetas), -np.inf), []
    guide, miss = None, 0.0
    for i, theta in enumerate(thetas):
        try:
            point = evaluate_node(laplace, theta, starts[i] + miss, guess.centre, guide)
        except FitError as error:
            failures.append(str(error))
            guide, miss = None, 0.0
            continue
        modes[i], log_density[i] = point.mode, point.log_density
        if chained:
            guide, miss = point.factor, point.mode - starts[i]
    return Nodes(thetas, modes, log_density, failures)


def evaluate_node(laplace: Laplace, theta: Floats, start: Floats, fallback: Floats, guide: Factor | None) -> Point:
    """The point at a node. A failure from the guessed start is tried again from a safe one."""
    stage = "the integration over the hyperparameters"
    try:
        return laplace.evaluate(theta, start, stage, guide, NODE_TOLERANCE)
    except FitError:
        return laplace.evaluate(theta, fallback, stage, None, NODE_TOLERANCE)
