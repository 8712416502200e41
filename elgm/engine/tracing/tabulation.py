"""From a deferred array to the blocks that run its formula row by row."""

from collections.abc import Hashable

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Floats, Index, Ints, as_index, pointers
from elgm.engine.rowwise.blocks import RowSum, RowValues, Table
from elgm.engine.rowwise.columns import Columns
from elgm.engine.rowwise.formula import DATA, PARAMETER, PREDICTOR, Formula
from elgm.engine.rowwise.parts import Dense, Part, Sparse
from elgm.engine.tracing.deferred import Applied, Atom, Column, Deferred, Design, Multiplied, Shared
from elgm.engine.tracing.rows import Rows, add_all

Linear = dict[Design | Shared, Column]

# The work of a Hessian grows with the square of this, and for sparse parts that is not BLAS's work.
_MOST_SLOTS = 24
_VALUES_PER_BATCH, _BATCH_ROWS = 240_000, (1000, 25_000)
# A design is stored by rows, and is turned to columns this many rows at a time, within the cache.
_TRANSPOSED_ROWS = 1000


def total(array: Deferred) -> Rows:
    """The sum of the rows. Its linear terms are added up at once, and those that stay fixed have a block apart."""
    tape, parts = array.tape, [Rows.of_constants(np.array([_sum(array, array.constant)]))]
    curved: dict[bool, dict[Shared | Atom, Column]] = {}
    for atom, weight in array.terms.items():
        if isinstance(atom, Shared):
            parts.append(atom.expand(tape, 1).scale(np.array([_sum(array, weight)])))
        elif isinstance(atom, Design):
            weights = array.full(weight) if atom.matrix is None else array.full(weight) @ atom.matrix
            parts.append(atom.source.scale(weights).sum())
        else:
            curved.setdefault(atom.moves, {})[atom] = weight
    for terms in curved.values():
        rest = Deferred(tape, len(array), 0.0, terms)
        reader = _Reader(rest)
        parts.append(rest.rows.sum() if reader.n_slots > _MOST_SLOTS else tape.block(*reader.as_sum()))
    return add_all(parts)


def values(array: Deferred) -> tuple[RowValues, Ints]:
    """A block whose outputs are the rows, and its inputs."""
    table, nodes = _Reader(array).tabulate()
    return RowValues(table), nodes


def _sum(array: Deferred, column: Column) -> float:
    return column * len(array) if isinstance(column, float) else float(column.sum())


class _Reader:
    """Writes an array's formula, and collects the data, parameters and linear predictors that it reads."""

    def __init__(self, array: Deferred) -> None:
        self._array, self._formula = array, Formula()
        self._data: list[Floats] = []
        self._parameters: dict[int, int] = {}
        self._predictors: dict[Hashable, Linear] = {}
        self._done: dict[Deferred, int] = {}
        self._root = self._read(array)

    @property
    def n_slots(self) -> int:
        designs = [atom for terms in self._predictors.values() for atom in terms if isinstance(atom, Design)]
        return len(self._predictors) + sum(_n_slots(design.matrix) for design in designs if design.moves)

    def as_sum(self) -> tuple[RowSum, Ints]:
        table, nodes = self.tabulate()
        return RowSum(table, nodes), nodes

    def tabulate(self) -> tuple[Table, Ints]:
        predictors, length = list(self._predictors.values()), len(self._array)
        dense = [atom.source for terms in predictors for atom in terms if isinstance(atom, Design) and _is_dense(atom)]
        size = int(np.clip(_VALUES_PER_BATCH // (1 + sum(len(source) for source in dense)), *_BATCH_ROWS))
        batches = [slice(start, min(start + size, length)) for start in range(0, length, size)]
        gathered = _Gathered(length, np.array(list(self._parameters), dtype=np.int64), self._data)
        parts = [self._parts(terms, gathered) for terms in predictors]
        moving = [k for k, terms in enumerate(predictors) if any(atom.moves for atom in terms)]
        table = Table(self._formula, self._root, len(self._parameters), parts, moving, gathered.columns(parts), batches)
        return table, np.concatenate(gathered.nodes)

    def _read(self, array: Deferred) -> int:
        if array not in self._done:
            formula, result = self._formula, self._column(array.constant)
            linear: dict[bool, Linear] = {}
            for atom, weight in array.terms.items():
                if isinstance(atom, Design) or (isinstance(atom, Shared) and atom.moves):
                    linear.setdefault(atom.moves, {})[atom] = weight
                else:
                    result = formula.add(result, formula.multiply(self._column(weight), self._atom(atom)))
            for terms in linear.values():
                result = formula.add(result, self._predictor(terms))
            self._done[array] = result
        return self._done[array]

    def _atom(self, atom: Shared | Atom) -> int:
        if isinstance(atom, Shared):
            return self._formula.leaf(PARAMETER, self._parameters.setdefault(atom.node, len(self._parameters)))
        if isinstance(atom, Applied):
            return self._formula.function(atom.code, self._read(atom.argument), self._column(atom.power))
        assert isinstance(atom, Multiplied)
        return self._formula.multiply(self._read(atom.left), self._read(atom.right), masked=False)

    def _column(self, column: Column) -> int:
        if isinstance(column, float):
            return self._formula.number(column)
        same = (k for k, old in enumerate(self._data) if (old[:64] == column[:64]).all() and (old == column).all())
        if (which := next(same, len(self._data))) == len(self._data):
            self._data.append(column)
        return self._formula.leaf(DATA, which)

    def _predictor(self, terms: Linear) -> int:
        """A common factor stays outside, so that multiples of one predictor share it."""
        weights, factor = list(terms.values()), next(iter(terms.values()))
        if all(isinstance(weight, float) for weight in weights):
            terms = {atom: weight / factor for atom, weight in terms.items()}
        elif all(weight is factor for weight in weights):
            terms = dict.fromkeys(terms, 1.0)
        else:
            factor = 1.0
        key = frozenset((atom, w if isinstance(w, float) else (id(w),)) for atom, w in terms.items())
        self._predictors.setdefault(key, terms)
        return self._formula.multiply(
            self._column(factor), self._formula.leaf(PREDICTOR, list(self._predictors).index(key))
        )

    def _parts(self, terms: Linear, gathered: "_Gathered") -> list[Part]:
        """One dense part, and a sparse one for each sparse design."""
        tape, length = self._array.tape, len(self._array)
        parts: list[Part] = []
        columns, dense_nodes = [], []
        for atom, weight in terms.items():
            if isinstance(atom, Shared):
                columns.append(np.broadcast_to(weight, length)[:, None])
                dense_nodes.append(np.array([atom.node]))
            elif _is_dense(atom):
                matrix = atom.matrix.toarray() if isinstance(atom.matrix, sparse.csr_array) else np.asarray(atom.matrix)
                columns.append(matrix if np.all(weight == 1.0) else matrix * np.reshape(weight, (-1, 1)))
                dense_nodes.append(tape.variable_part(atom.source))
            else:
                index, weights = _slots(atom.matrix, length)
                weights = weights if np.all(weight == 1.0) else weights * weight
                parts.append(gathered.sparse(tape.variable_part(atom.source), index, weights))
        return [*parts, gathered.dense(np.concatenate(dense_nodes), columns)] if columns else parts


class _Gathered:
    """A table's inputs and columns, as its parts are added."""

    def __init__(self, length: int, parameters: Ints, data: list[Floats]) -> None:
        self._length, self.nodes = length, [parameters]
        self._values = [column[None] for column in data]
        self._index = [np.zeros((0, length), dtype=np.uint32)]

    def dense(self, nodes: Ints, matrices: list[Floats]) -> Dense:
        return Dense(_append(self.nodes, [nodes]), _append(self._values, [matrix.T for matrix in matrices]))

    def sparse(self, nodes: Ints, index: Index, weights: Floats) -> Sparse:
        slots, own = _append(self._index, [index]), _append(self._values, [] if (weights == 1).all() else [weights])
        return Sparse(_append(self.nodes, [nodes]), range(slots.start, slots.stop), range(own.start, own.stop))

    def columns(self, predictors: list[list[Part]]) -> Columns:
        # Columns a power of two apart would compete for places in the cache.
        values = np.zeros((sum(map(len, self._values)), (self._length + 7) // 16 * 16 + 8))
        for start in range(0, self._length if self._values else 0, _TRANSPOSED_ROWS):
            rows = slice(start, min(start + _TRANSPOSED_ROWS, self._length))
            np.concatenate([matrix[:, rows] for matrix in self._values], out=values[:, rows])
        terms = [[term for part in parts for term in part.terms] for parts in predictors]
        flat = np.array([term for own in terms for term in own], dtype=np.int64).reshape(-1, 4)
        index = as_index(np.concatenate(self._index))
        return Columns(values, index, pointers(np.array([len(own) for own in terms], dtype=np.int64)), flat)


def _append(arrays: list[np.ndarray], more: list[np.ndarray]) -> slice:
    """Returns their place along the first axis."""
    start = sum(map(len, arrays))
    arrays += more
    return slice(start, sum(map(len, arrays)))


def _is_dense(design: Design) -> bool:
    matrix = design.matrix
    if isinstance(matrix, sparse.csr_array):
        return bool(matrix.shape[1] <= 2 * np.diff(matrix.indptr).max())
    return matrix is not None


def _n_slots(matrix: Floats | sparse.csr_array | None) -> int:
    if not isinstance(matrix, sparse.csr_array):
        return int(matrix is None)
    most = int(np.diff(matrix.indptr).max())
    return 0 if matrix.shape[1] <= 2 * most else most


def _slots(matrix: Floats | sparse.csr_array | None, length: int) -> tuple[Index, Floats]:
    """For each slot, every row's column and weight."""
    if not isinstance(matrix, sparse.csr_array):
        return np.arange(length, dtype=np.uint32)[None], np.broadcast_to(1.0, (1, length))
    counts = np.diff(matrix.indptr)
    if counts.min() == counts.max():
        return as_index(matrix.indices.reshape(length, -1).T), matrix.data.reshape(length, -1).T
    index, weights = np.zeros((counts.max(), length), dtype=np.uint32), np.zeros((counts.max(), length))
    row = np.arange(length).repeat(counts)
    slot = np.arange(len(row)) - matrix.indptr[row]
    index[slot, row], weights[slot, row] = matrix.indices, matrix.data
    return index, weights
