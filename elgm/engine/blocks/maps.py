"""Constant linear maps."""

from scipy import sparse

from elgm.engine.arrays import Bools, Floats
from elgm.engine.blocks.base import Block, LinearMap


class DenseProduct(LinearMap):
    """A dense matrix times the inputs."""

    def __init__(self, matrix: Floats) -> None:
        self._matrix = matrix
        self.shape = len(matrix), matrix.shape[1]
        self.n_outputs, self.cost = len(matrix), matrix.size * matrix.shape[1] // 30

    @property
    def matrix(self) -> Floats:
        return self._matrix

    def forward(self, inputs: Floats) -> Floats:
        return self.times(inputs)

    def tangent(self, direction: Floats) -> Floats:
        return self.times(direction)

    def backward(self, seeds: Floats, whole: bool) -> Floats:
        return self.transposed_times(seeds)

    def restricted(self, needed: Bools) -> "DenseProduct":
        return DenseProduct(self._matrix[needed])


class RunningSum(LinearMap):
    """Each output is the sum of the inputs up to its own place. Only the Hessian calls this."""

    def __init__(self, length: int) -> None:
        self.shape = length, length
        self.n_outputs, self.cost = length, 30 * length

    def times(self, columns: Floats) -> Floats:
        return columns.cumsum(axis=0)

    def transposed_times(self, columns: Floats) -> Floats:
        return columns[::-1].cumsum(axis=0)[::-1]


class SparseProduct(Block):
    """`matrix @ inputs + shift`."""

    def __init__(self, matrix: sparse.csr_array, shift: Floats) -> None:
        self._matrix, self._transposed, self._shift = matrix, matrix.T, shift
        self.n_outputs = len(shift)

    def forward(self, inputs: Floats) -> Floats:
        return self._matrix @ inputs + self._shift

    def backward(self, seeds: Floats, whole: bool) -> Floats:
        return self._transposed @ seeds
