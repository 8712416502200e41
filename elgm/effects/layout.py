"""What an effect tells its model: its elements, its hyperparameters, and its prior as a sum of squares."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
import pandas as pd
from scipy import sparse

from elgm.engine.arrays import Floats, Ints
from elgm.engine.tracing.traced import Array, Numeric, Traced
from elgm.hyperparameters import Block, PriorOrNumber
from elgm.maths import LOG_2PI
from elgm.matrices import times

# Each hyperparameter's draws, shaped to broadcast over draws, replicates and levels.
Draws = dict[str, Floats]


@dataclass(frozen=True, eq=False)
class Layout:
    """The elements that an effect has for some data: each of its parts has every level in every replicate."""

    levels: pd.Index
    replicates: pd.Index | None = None
    n_parts: int = 1
    unit: float = 1.0  # The size of an element that has a typical effect on the response.

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.n_parts, 1 if self.replicates is None else len(self.replicates), len(self.levels)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Slot(NamedTuple):
    """One hyperparameter of a block: what it is given, its range and its typical size."""

    prior: PriorOrNumber
    domain: str
    unit: float
    is_default: bool
    # For a partial correlation of i and j: for each term that it is conditioned on, that term's slots with i and j.
    given: tuple[tuple[str, str], ...] = ()

    @classmethod
    def of(cls, block: Block, argument: str, unit: float) -> "Slot":
        return cls(block._prior(argument, unit), block.domains[argument], unit, getattr(block, argument) is None)


class Contrasts(NamedTuple):
    """A prior whose precision matrix is D' diag(precision) D, where `values` is D applied to each replicate."""

    values: Array
    precision: Array
    log_determinant: Numeric

    def log_density(self, size: int) -> Array:
        """Of all the replicates, each of which has `size` elements."""
        squares = anp.sum(self.values**2 * self.precision, axis=-1)
        return 0.5 * anp.sum(self.log_determinant - size * LOG_2PI - squares)


def indicators(positions: Ints, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(positions)), positions, np.arange(len(positions) + 1)), (len(positions), size))


def contrast(values: Array, matrix: sparse.csr_array) -> Array:
    """`matrix` applied along the last axis. Unshared, so that a constraint's sum folds down to its one coordinate."""
    return values.mix(matrix, share=False) if isinstance(values, Traced) else times(values, matrix.T)
