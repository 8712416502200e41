"""What a block provides, and the two kinds that have second derivatives."""

import copy
from typing import Self

from elgm.engine.arrays import Bools, Floats, Ints

_ROWS_AT_ONCE = 4096


class Block:
    """A step with many inputs and outputs. Each thread works on a copy, which remembers its last point.

    The Hessian takes a plain block for a constant, so its inputs must be parameters, or its derivatives zero.
    """

    n_outputs: int
    cost = 0  # Of its part in a Hessian, roughly, in scattered multiply-adds.

    def fresh(self) -> Self:
        return copy.copy(self)

    def restricted(self, needed: Bools) -> "Block":
        """The block with only the needed outputs, if that is cheaper, or else itself."""
        return self

    def forward(self, inputs: Floats) -> Floats | float:
        """The outputs. The other methods answer for this point."""
        raise NotImplementedError

    def backward(self, seeds: Floats, whole: bool) -> Floats | float:
        """The gradient of `seeds . outputs`. Unless `whole`, that in inputs which are parameters may be left out."""
        return 0.0

    def tangent(self, direction: Floats) -> Floats | float:
        """The Jacobian times a direction, which is zero in the parameters."""
        return 0.0

    def forget(self) -> None:
        """Drop whatever waits for a whole `backward`."""


class LinearMap(Block):
    """Its outputs are M v, for each of `n_parts` vectors v that make up its first inputs. M reads parameters alone."""

    shape: tuple[int, int]
    n_parts = 1
    is_constant = True

    @property
    def matrix(self) -> Floats:
        raise NotImplementedError

    def times(self, columns: Floats) -> Floats:
        return self.matrix @ columns

    def transposed_times(self, columns: Floats) -> Floats:
        return self.matrix.T @ columns

    def gram(self, weights: Floats) -> Floats:
        """M' diag(weights) M, of which only the lower triangle is read."""
        return weighted_gram(self.matrix, weights)

    def bend(self, adjoint: Floats, direction: Floats) -> None:
        """Let the next whole `backward` add the gradient of `adjoint . tangent(direction)`."""

    def seed_matrix(self, seeds: Floats) -> None:
        """Let the next whole `backward` add the gradient of `sum(seeds * M)`."""


class Term(Block):
    """One output, whose Hessian has entries at some `pairs` of inputs, each pair given once."""

    n_outputs = 1
    gradient: Floats

    @property
    def pairs(self) -> tuple[Ints, Ints]:
        raise NotImplementedError

    def tangent(self, direction: Floats) -> float:
        return float(self.gradient @ direction)

    def backward(self, seeds: Floats, whole: bool) -> Floats:
        return seeds[0] * self.gradient

    def hessian(self, adjoint: float, convex: bool) -> Floats:
        """The entries of the Hessian, or only of its parts that curve upwards, for `adjoint` times the output."""
        raise NotImplementedError

    def third_order(self, direction: Floats, seeds: Floats) -> Floats:
        """The gradient of `direction . gradient + seeds . hessian`."""
        raise NotImplementedError


class Linearised(Block):
    """Multiplies by another block's Jacobian, for as long as that block stays at its point."""

    def __init__(self, block: Block) -> None:
        self._block, self.n_outputs = block, block.n_outputs

    def forward(self, inputs: Floats) -> Floats | float:
        return self._block.tangent(inputs)

    def backward(self, seeds: Floats, whole: bool) -> Floats | float:
        return self._block.backward(seeds, False)


def weighted_gram(matrix: Floats, weights: Floats) -> Floats:
    """M' diag(weights) M, a few rows at a time so that no copy of a tall M is made."""
    total = matrix[:0].T @ matrix[:0]
    for start in range(0, len(matrix), _ROWS_AT_ONCE):
        rows, own = matrix[start : start + _ROWS_AT_ONCE], weights[start : start + _ROWS_AT_ONCE, None]
        if own.min() >= 0:
            scaled = rows * own**0.5
            total += scaled.T @ scaled  # NumPy sees that this is symmetric, and halves the work.
        else:
            total += rows.T @ (rows * own)
    return total
