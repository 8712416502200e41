"""Bases in which a large block's prior is nearly diagonal at every theta."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from elgm.engine.arrays import Floats
from elgm.inference.mcmc.transport.quadratic import MOST_TERMS, BlockPrior, Family
from elgm.inference.problem import Problem

# Up to this many values that a prior ties together are cheaper to factorise than to rotate.
_LARGEST_GROUP = 24


def suits_rotation(block: BlockPrior) -> bool:
    labels = csgraph.connected_components(block.family.pattern)[1]
    return np.bincount(labels).max() > _LARGEST_GROUP and len(block.family.outputs) <= MOST_TERMS


def find_rotation(problem: Problem, block: BlockPrior, weights: Floats, known: Sequence[Floats]) -> Floats:
    """Columns of levels, in single precision: eigenvectors of the last part's precision at two unlike values of theta.

    They are exact where all its precisions are functions of one matrix, as for ICAR, BYM2, the walks and Matern.
    One that is `known` serves again if it can, since fields on one map then share it in the processor's cache.
    """
    levels = block.elements[-1, -1]
    own = slice(levels[0], levels[-1] + 1)
    inverse = problem.inverse_basis[own, own].toarray()
    first, second = (inverse.T @ (block.family.at(row).hessian[own, own] @ inverse) for row in _unlike(block, weights))
    first, second = first / first.diagonal().mean(), second / second.diagonal().mean()
    for vectors in known:
        if len(vectors) == len(levels) and all(_is_diagonal(vectors.T @ own @ vectors) for own in (first, second)):
            return vectors
    if abs(first - second).max() < 1e-6:
        vectors = np.linalg.eigh(first)[1]
    else:
        vectors = linalg.eigh(first, first + second + 1e-10 * np.eye(len(levels)))[1]
    return (vectors / np.linalg.norm(vectors, axis=0)).astype(np.float32).astype(np.float64)


def _is_diagonal(matrix: Floats) -> bool:
    root = np.sqrt(abs(matrix.diagonal()))
    return bool((abs(matrix - np.diag(matrix.diagonal())) <= 1e-3 * np.outer(root, root)).all())


def _unlike(block: BlockPrior, weights: Floats) -> Floats:
    """The two rows of weights at which the last part's precision differs most in shape."""
    entries = block.family.mix[block.family.column >= block.elements[-1, -1, 0]]
    products = weights @ ((entries.T @ entries) @ weights.T)
    cosines = products / np.sqrt(np.outer(products.diagonal(), products.diagonal()))
    return weights[list(np.unravel_index(np.nanargmin(cosines), cosines.shape))]


def rotate(problem: Problem, block: BlockPrior, vectors: Floats) -> Family:
    """The prior of the components, less all that couples two different columns of `vectors`."""
    family, count = block.family, len(vectors)
    copies = block.elements.reshape(-1, count)
    places = [slice(levels[0], levels[-1] + 1) for levels in copies]
    bases = [problem.inverse_basis[place, place] @ vectors for place in places]
    pairs = np.unique((np.array([family.row, family.column])[:, family.column >= 0] - copies[0, 0]) // count, axis=1)
    mix = np.zeros((count * (pairs.shape[1] + len(copies)), family.mix.shape[1]))
    for output, (hessian, information) in zip(family.outputs, family.terms(), strict=True):
        diagonals = [(bases[a] * (hessian[places[a], places[b]] @ bases[b])).sum(axis=0) for a, b in pairs.T]
        mix[:, output] = np.ravel(diagonals + [information[p] @ basis for p, basis in zip(places, bases, strict=True)])
    row, column = np.append(copies[pairs[0]], copies), np.append(copies[pairs[1]], np.full(copies.size, -1))
    return Family(family.size, row, column, sparse.csr_array(mix))
