"""Adaptive Gauss-Hermite quadrature over the hyperparameters."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from elgm.engine.arrays import Floats, Ints
from elgm.inference.laplace.nodes import Nodes, evaluate_nodes
from elgm.inference.laplace.optimum import Optimum
from elgm.inference.parallel.runner import Runner

MOST_NODES = 200_000
MOST_STORED_VALUES = 500_000_000
MOST_LEVEL = 150
_MOST_AXES_IN_A_BOX = 5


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

    nodes = _evaluate_grid(runner, optimum, optimum.theta + z @ axes[:, varied].T, index)
    return nodes, nodes.log_density + log_weight + 0.5 * (z**2).sum(axis=1) + log_volume


def _evaluate_grid(runner: Runner, optimum: Optimum, theta: Floats, index: Ints) -> Nodes:
    """Work outwards, by the number of axes on which a node is off centre, so that earlier modes predict later ones."""
    shape = index.max(axis=0) + 1
    row_at = np.argsort(np.ravel_multi_index(tuple(index.T), shape)).reshape(shape)
    nodes, n_off = Nodes.failed(theta, optimum.mode), np.maximum((index != shape // 2).sum(axis=1), 1)
    for count in np.unique(n_off):
        rows = np.flatnonzero(n_off == count)
        starts = nodes.mode[rows] if count == 1 else _corners(index[rows], row_at, count) @ nodes.mode
        label = f"Quadrature nodes, stage {count} of {len(shape)}"
        found = evaluate_nodes(runner, theta[rows], starts, optimum.mode, count > 1, label)
        nodes.mode[rows], nodes.log_density[rows] = found.mode, found.log_density
        nodes.failures.extend(found.failures)
    return nodes


def _corners(index: Ints, row_at: Ints, count: int) -> sparse.csr_array:
    """Weights that give a function at these nodes from its values at the other corners of a box towards the centre.

    On two axes that is f(x, 0) + f(0, y) - f(0, 0). It is exact unless all the box's axes interact.
    """
    centre, used = np.array(row_at.shape) // 2, min(count, _MOST_AXES_IN_A_BOX)
    off = (index != centre).nonzero()[1].reshape(len(index), count)[:, -used:]
    subsets = np.array(list(itertools.product([False, True], repeat=used))[1:])
    columns = []
    for subset in subsets:
        corner = index.copy()
        np.put_along_axis(corner, off[:, subset], centre[off[:, subset]], axis=1)
        columns.append(row_at[tuple(corner.T)])
    signs = np.tile(np.where(subsets.sum(axis=1) % 2, 1.0, -1.0), len(index))
    entries = signs, np.column_stack(columns).ravel(), np.arange(len(index) + 1) * len(subsets)
    return sparse.csr_array(entries, shape=(len(index), row_at.size))


def _snake(levels: list[int]) -> np.ndarray:
    """Every combination of indices, in an order where each differs from the one before by one step on one axis."""
    index = np.zeros((1, 0), dtype=np.int64)
    for level in levels:
        last = np.tile(np.arange(level), (len(index), 1))
        last[1::2] = last[1::2, ::-1]
        index = np.column_stack([np.repeat(index, level, axis=0), last.ravel()])
    return index
