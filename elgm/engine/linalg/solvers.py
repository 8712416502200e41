"""Sparse Cholesky behind one interface: CHOLMOD where scikit-sparse imports, and our own on SciPy's BLAS otherwise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Floats, Index, Ints, as_index, for_kernel, pointers, ranges
from elgm.engine.lanes import NARROW, zeros
from elgm.engine.linalg import cholesky, cholmod, triangular
from elgm.engine.linalg.ordering import best_order
from elgm.engine.linalg.symbolic import column_counts, lay_out, small_branches, work_size

# Lanes read the factor once for every eight vectors. BLAS is faster for more than a few, if it lies beyond the caches.
WORTH_LANES, _FEW_VECTORS, _CACHED_ENTRIES = 3, 32, 500_000
# BLAS takes vectors in batches of at most this many, whose rows then stay in the cache.
_LARGEST_BATCH = 128
# CHOLMOD spends some ten microseconds on a panel of any size. So it does not get factors whose panels have fewer
# operations than this on average, and the branches of such panels are eliminated before it gets the rest.
_FEWEST_FOR_CHOLMOD = 30_000


def best_solver() -> str:
    return "scipy" if cholmod.module() is None else "cholmod"


def choose_solver(name: str) -> str:
    """Resolve "auto" to the best solver that is installed."""
    if name not in ("auto", "cholmod", "scipy"):
        raise ValueError(f"solver must be 'auto', 'cholmod' or 'scipy', not {name!r}.")
    if name == "cholmod" and best_solver() != name:
        raise ValueError("solver='cholmod' needs scikit-sparse: install elgm's `cholmod` extra, or use solver='auto'.")
    return best_solver() if name == "auto" else name


class Analysis:
    """The ordering and the factor's pattern for one pattern of matrix. It can be shared and pickled.

    Matrices are symmetric, and given as the values of their lower triangle by columns, diagonal included.
    """

    def __init__(self, pointer: Index, row: Index, solver: str) -> None:
        self.solver = solver
        self.size = len(pointer) - 1
        self.diagonal = pointer[:-1].astype(np.int64)
        self.row = row.astype(np.int64)
        self.column = np.repeat(np.arange(self.size), np.diff(np.append(self.diagonal, len(row))))
        below = self.lower(self.row != self.column)
        graph = sparse.csr_array((below + below.T).T)
        self.pattern = lay_out(graph, best_order(graph, solver), self.row, self.column)
        self.factor_size, self.work_size = int(self.pattern.start[-1]), work_size(self.pattern)

    def lower(self, values: np.ndarray) -> sparse.csc_matrix:
        pointer = np.append(self.diagonal, len(self.row))
        return sparse.csc_matrix((values, self.row, pointer), shape=(self.size, self.size))

    def symmetric(self, values: Floats) -> sparse.csc_matrix:
        lower = self.lower(values)
        return sparse.csc_matrix(lower + sparse.tril(lower, -1).T)

    @cached_property
    def column_counts(self) -> Ints:
        return column_counts(self.pattern)

    @cached_property
    def operations(self) -> float:
        """The floating-point operations in a factorisation. The selected inverse takes twice as many."""
        return float(np.square(self.column_counts, dtype=np.float64).sum())

    @cached_property
    def tallest(self) -> int:
        return int(self.column_counts.max(initial=0))

    @cached_property
    def cholmod_plan(self) -> cholmod.Plan | None:
        """None where our own kernel factorises, in CHOLMOD's order or not."""
        is_suited = self.operations > _FEWEST_FOR_CHOLMOD * len(self.pattern.first)
        return (
            cholmod.Plan(self.pattern, small_branches(self.pattern, _FEWEST_FOR_CHOLMOD))
            if self.solver == "cholmod" and is_suited
            else None
        )


@dataclass(frozen=True, eq=False)
class Factor:
    """The Cholesky factor of one positive definite matrix H, in the panels of `analysis.pattern`."""

    analysis: Analysis
    values: Floats
    log_determinant: float

    def solve(self, right: Floats) -> Floats:
        return triangular.solve(self.analysis.pattern, self.values, np.ascontiguousarray(right))

    def correlate(self, noise: Floats) -> Floats:
        """Turn rows of standard normal noise into rows whose covariance is the inverse of H."""
        return self._divide(noise, transposed=True)

    def whiten(self, gradients: Floats) -> Floats:
        """The transpose of `correlate`: from rows of gradients in the variables to gradients in the noise."""
        return self._divide(gradients, transposed=False)

    def selected_inverse(self) -> Floats:
        """The inverse of H, at the entries of H's lower triangle."""
        analysis, entries = self.analysis, np.empty(len(self.analysis.row))
        memory = np.empty(analysis.factor_size + analysis.work_size)
        inverse, work = memory[: analysis.factor_size], memory[analysis.factor_size :]
        cholesky.selected_inverse(analysis.pattern, self.values, inverse, work, entries)
        return entries

    def lower(self) -> sparse.csc_array:
        """L itself, where `H[order][:, order] = L L'` for the pattern's order. It may store some zeros."""
        pattern, counts = self.analysis.pattern, self.analysis.column_counts
        panel = np.repeat(np.arange(len(pattern.first) - 1), np.diff(pattern.first))
        across, height = np.arange(len(counts)) - pattern.first[panel], np.diff(pattern.row_start)[panel]
        values = self.values[ranges(pattern.start[panel] + across * (height + 1), counts)]
        rows = pattern.row[ranges(pattern.row_start[panel] + across, counts)].astype(np.int64)
        return sparse.csc_array((values, rows, pointers(counts)), shape=(len(counts), len(counts)))

    def _divide(self, rows: Floats, transposed: bool) -> Floats:
        analysis, rows = self.analysis, for_kernel(rows)
        if rows.shape[1:] != (analysis.size,):
            raise ValueError(f"Expected rows of length {analysis.size}, not an array of shape {rows.shape}.")
        result, batch = np.empty(rows.shape), min(len(rows), _LARGEST_BATCH)
        if len(rows) <= _FEW_VECTORS or analysis.factor_size <= _CACHED_ENTRIES:
            memory = zeros(analysis.size + analysis.tallest, NARROW if len(rows) >= WORTH_LANES else 1)
            x, work = memory[: analysis.size], memory[analysis.size :]
            triangular.divide_rows(analysis.pattern, self.values, rows, result, x, work, transposed)
            return result
        x, work = np.empty(analysis.size * batch), np.empty(analysis.tallest * batch)
        for start in range(0, len(rows), _LARGEST_BATCH):
            part = slice(start, start + batch)
            triangular.divide_with_blas(analysis.pattern, self.values, rows[part], result[part], x, work, transposed)
        return result


class Solver:
    """Factorises matrices of one pattern, without the GIL. It holds working memory, so each thread needs its own."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        plan = analysis.cholmod_plan
        library = None if plan is None else cholmod.library()
        self._cholmod = None if plan is None or library is None else cholmod.Factoriser(library, plan)
        self._own_panels = plan.others if plan and library else np.arange(len(analysis.pattern.first) - 1)

    def factorise(self, values: Floats) -> Factor | None:
        """The factor, or None unless the matrix is finite and positive definite."""
        analysis, values = self.analysis, for_kernel(values)
        factor = np.empty(analysis.factor_size)
        if not cholesky.eliminate_panels(
            analysis.pattern, self._own_panels, values, factor, np.empty(analysis.work_size)
        ):
            return None
        if self._cholmod is not None and not self._cholmod.factorise(factor):
            return None
        log_determinant = cholesky.log_determinant(analysis.pattern, values, factor)
        return None if np.isnan(log_determinant) else Factor(analysis, factor, log_determinant)


def inverse_diagonal(matrix: sparse.sparray) -> tuple[Floats, Factor]:
    """The diagonal of a sparse positive definite matrix's inverse, and its factor."""
    lower = sparse.csc_array(sparse.tril(matrix))
    lower.sort_indices()
    factor = None
    if (lower.diagonal() > 0).all():
        analysis = Analysis(as_index(lower.indptr), as_index(lower.indices), best_solver())
        factor = Solver(analysis).factorise(lower.data)
    if factor is None:
        raise ValueError("The matrix is not positive definite.")
    return factor.selected_inverse()[factor.analysis.diagonal], factor
