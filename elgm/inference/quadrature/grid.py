"""Adaptive Gauss-Hermite quadrature over the hyperparameters."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from elgm.engine.arrays import Floats
from elgm.inference.laplace.nodes import ModeGuess, Nodes, evaluate_near, evaluate_nodes
from elgm.inference.laplace.optimum import Optimum
from elgm.inference.parallel.runner import Runner

MOST_NODES = 200_000
MOST_STORED_VALUES = 500_000_000
MOST_LEVEL = 150


def check_grid_size(levels: Sequence[int], n_latent: int) -> None:
    count = math.prod(levels)
    if count > MOST_NODES or count * n_latent > MOST_STORED_VALUES:
        limit = min(MOST_NODES, MOST_STORED_VALUES // max(n_latent, 1))
        varied = sum(level > 1 for level in levels)
        raise ValueError(
            f"A grid over {varied} hyperparameter directions with up to {max(levels)} points each has {count:,} nodes, "
            f"and the limit for this model is {limit:,}. Use LaplaceImportance, which covers every hyperparameter "
            "with a few hundred nodes, or PCAAGHQ with few components."
        )


def principal_axes(covariance: Floats, isolated: NDArray[np.bool_], correlation: bool) -> tuple[Floats, Floats]:
    """Axes P with covariance = P P', and each one's eigenvalue, largest first. Isolated hyperparameters come last."""
    scale = np.sqrt(np.diag(covariance)) if correlation else np.ones(len(covariance))
    matrix = covariance / np.outer(scale, scale)
    coupled, alone = np.flatnonzero(~isolated), np.flatnonzero(isolated)
    values, vectors = np.linalg.eigh(matrix[np.ix_(coupled, coupled)])
    directions = np.zeros_like(matrix)
    directions[coupled, : len(coupled)] = vectors[:, ::-1]
    directions[alone, len(coupled) + np.arange(len(alone))] = 1.0
    values = np.concatenate([values[::-1], matrix[alone, alone]])
    if len(values):
        directions *= np.sign(directions[abs(directions).argmax(axis=0), np.arange(len(values))])
    return scale[:, None] * directions * np.sqrt(values), values


def integrate(runner: Runner, optimum: Optimum, axes: Floats, levels: Sequence[int]) -> tuple[Nodes, Floats]:
    """The nodes of the product rule along the columns of `axes`, and log weights whose total is the evidence."""
    log_volume = np.linalg.slogdet(axes)[1] + 0.5 * len(levels) * np.log(2 * np.pi)
    varied = [axis for axis, level in enumerate(levels) if level > 1]
    if not varied:
        nodes = Nodes(optimum.theta[None], optimum.mode[None], np.array([optimum.log_density]), [])
        return nodes, nodes.log_density + log_volume
    rules = [np.polynomial.hermite_e.hermegauss(levels[axis]) for axis in varied]
    index = _snake([levels[axis] for axis in varied])
    z = np.column_stack([points[index[:, j]] for j, (points, _) in enumerate(rules)])
    log_weight = sum(np.log(weights / weights.sum())[index[:, j]] for j, (_, weights) in enumerate(rules))

    # The mode's move at each point of each axis, added up, is a good start for every node.
    singles = np.vstack([np.outer(points, axes[:, axis]) for axis, (points, _) in zip(varied, rules, strict=True)])
    along = evaluate_near(runner, optimum.theta + singles, optimum.mode, False, "Probing axes")
    terms = np.hstack([np.eye(levels[axis], dtype=bool)[index[:, j]] for j, axis in enumerate(varied)])
    guess = ModeGuess(optimum.mode, along.mode - optimum.mode)
    nodes = evaluate_nodes(runner, optimum.theta + z @ axes[:, varied].T, guess, terms, True, "Quadrature nodes")
    return nodes, nodes.log_density + log_weight + 0.5 * (z**2).sum(axis=1) + log_volume


def _snake(levels: list[int]) -> np.ndarray:
    """Every combination of indices, in an order where each differs from the one before by one step on one axis."""
    index = np.zeros((1, 0), dtype=np.int64)
    for level in levels:
        last = np.tile(np.arange(level), (len(index), 1))
        last[1::2] = last[1::2, ::-1]
        index = np.column_stack([np.repeat(index, level, axis=0), last.ravel()])
    return index
