"""The Laplace approximation at many values of the hyperparameters."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.linalg.solvers import Factor
from elgm.errors import FitError
from elgm.inference.laplace.approximation import Expansion, Laplace, Point
from elgm.inference.laplace.batches import Batch, batch_size, batches
from elgm.inference.parallel.runner import Runner

# A node's log density is then right to about 0.002, which moves its weight by 0.2%.
NODE_TOLERANCE = 5e-3
# Enough where an expansion follows, as it allows for the step that is left.
ROUGH_TOLERANCE = 0.1
_STAGE = "the integration over the hyperparameters"


@dataclass(frozen=True, eq=False)
class Nodes:
    """Values of theta, with the mode and the log Laplace density at each. A node that failed has density zero."""

    theta: Floats
    mode: Floats
    log_density: Floats
    failures: list[str]

    @classmethod
    def failed(cls, theta: Floats, mode: Floats) -> "Nodes":
        """Nodes as they stand until a point is recorded for each."""
        return cls(theta, np.tile(mode, (len(theta), 1)), np.full(len(theta), -np.inf), [])

    def record(self, row: int, point: Point | FitError) -> None:
        if isinstance(point, FitError):
            self.failures.append(str(point))
        else:
            self.mode[row], self.log_density[row] = point.mode, point.log_density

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


def evaluate_nodes(runner: Runner, theta: Floats, starts: Floats, safe: Floats, chained: bool, label: str) -> Nodes:
    """Search from each start, or failing that from `safe`. If `chained`, each node's factor guides the next."""
    size = int(np.clip(len(theta) // 128 * 16, 16, 128))
    tasks = [(theta[i : i + size], starts[i : i + size], safe, chained) for i in range(0, len(theta), size)]
    parts = runner.map(_evaluate_run, tasks, len(theta), label)
    return Nodes(
        theta,
        np.vstack([part.mode for part in parts]),
        np.concatenate([part.log_density for part in parts]),
        [failure for part in parts for failure in part.failures],
    )


def evaluate_near(runner: Runner, theta: Floats, mode: Floats, chained: bool, label: str) -> Nodes:
    """`evaluate_nodes` from one start. If `chained`, consecutive nodes are close, and each starts from the last."""
    return evaluate_nodes(runner, theta, np.broadcast_to(mode, (len(theta), len(mode))), mode, chained, label)


def _evaluate_run(laplace: Laplace, thetas: Floats, starts: Floats, safe: Floats, chained: bool) -> Nodes:
    """Where there are lanes, each takes a stretch of the run, so that it too goes from one node to the next."""
    nodes, n_chains = Nodes.failed(thetas, safe), batch_size(laplace, len(thetas))
    guides: list[Factor | None] = [None] * n_chains
    length, has_one_start = -(-len(thetas) // n_chains), (starts == starts[0]).all()
    for step in range(length):
        rows = np.arange(step, len(thetas), length)
        own = nodes.mode[rows - 1] if chained and has_one_start and step else starts[rows]
        batch = Batch(laplace, thetas[rows], own, guides[: len(rows)])
        points = batch.search(NODE_TOLERANCE, _STAGE, safe)
        for chain, (row, point) in enumerate(zip(rows.tolist(), points, strict=True)):
            nodes.record(row, point)
            guides[chain] = point.factor if chained and isinstance(point, Point) else None
            if isinstance(point, Point):
                # The last Newton step is all but free, and starts that are built from many modes need its digits.
                nodes.mode[row] -= batch.steps[chain] if chain in batch.steps else _last_step(laplace, point)
    return nodes


def _last_step(laplace: Laplace, point: Point) -> Floats:
    laplace.energy(point.mode, point.theta)
    return point.factor.solve(laplace.workspace.slope)


def expand_nodes(
    laplace: Laplace, thetas: Floats, starts: Floats, fallback: Floats, tolerance: float = NODE_TOLERANCE
) -> Iterator[tuple[Point, Expansion] | FitError]:
    """The point and its expansion at each of some nodes that are far apart, or why there is none."""
    for rows in batches(laplace, len(thetas)):
        batch = Batch(laplace, thetas[rows], starts[rows]).guide_from_afar()
        points = batch.search(tolerance, _STAGE, fallback)
        for point, expansion in zip(points, batch.expansions(), strict=True):
            yield point if isinstance(point, FitError) else (point, expansion or laplace.expand(point))
