"""Sparse Cholesky behind one interface: CHOLMOD where scikit-sparse imports, and SciPy's SuperLU otherwise."""

import ctypes
import functools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Floats, Index, Ints, as_index, pointers
from elgm.engine.linalg import triangular
from elgm.engine.linalg.triangular import Pattern

# A pivot this small beside its diagonal entry is rounding error: the matrix is singular.
_SMALLEST_PIVOT = 1e-14


@functools.cache
def _cholmod() -> Any:
    try:
        from sksparse import cholmod
    except ImportError:
        return None
    return cholmod if hasattr(cholmod, "analyze") else None


@functools.cache
def _suggest_cholmod() -> None:
    warnings.warn(
        "scikit-sparse 0.4 is not installed, so the slower SciPy solver is in use. For the fast one, install "
        "SuiteSparse and OpenBLAS (on Debian: libsuitesparse-dev, libopenblas-dev) and then elgm's `cholmod` extra.",
        stacklevel=2,
    )


def best_solver() -> str:
    return "scipy" if _cholmod() is None else "cholmod"


def choose_solver(name: str) -> str:
    """Resolve "auto" to the best solver that is installed."""
    if name not in ("auto", "cholmod", "scipy"):
        raise ValueError(f"solver must be 'auto', 'cholmod' or 'scipy', not {name!r}.")
    if name == "cholmod" and _cholmod() is None:
        raise ValueError("solver='cholmod' needs scikit-sparse: install elgm's `cholmod` extra, or use solver='auto'.")
    if name == "auto" and _cholmod() is None:
        _suggest_cholmod()
    return best_solver() if name == "auto" else name


@functools.cache
def _openmp() -> ctypes.CDLL | None:
    library = ctypes.CDLL(_cholmod().__file__)
    return library if hasattr(library, "omp_set_max_active_levels") else None


@contextmanager
def _without_openmp() -> Iterator[None]:
    """CHOLMOD asks for four threads by number, which the usual limits do not stop, and which only slow it."""
    library = _openmp()
    if library is None:
        yield
        return
    before = library.omp_get_max_active_levels()
    library.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        library.omp_set_max_active_levels(before)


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
        degree = np.bincount(self.row, minlength=self.size) + np.bincount(self.column, minlength=self.size)
        example = np.where(self.row == self.column, degree[self.row] + 1.0, -1.0)
        backend = _BACKENDS[solver if self.size else "scipy"]
        order = backend.order(self.lower(example)) if self.size else np.zeros(0, dtype=np.int64)

        rank = np.argsort(order)
        low, high = np.sort([rank[self.row], rank[self.column]], axis=0)
        self.gather = np.argsort(low * self.size + high)
        self.ordered_pattern = (high[self.gather].astype(np.int32), pointers(np.bincount(low)).astype(np.int32))
        factor_pointer, factor_row = backend.pattern(self.ordered(example))
        counts = np.diff(factor_pointer)
        # A column joins the one before it when it is that column's first row below the diagonal and has all its rows.
        joins = (counts[:-1] == counts[1:] + 1) & (factor_row[factor_pointer[:-2] + 1] == np.arange(1, self.size))
        supernode = np.unique(np.concatenate([[0], 1 + np.flatnonzero(~joins), [self.size]]))
        self.pattern = Pattern(as_index(order), factor_pointer, as_index(factor_row), supernode)
        self.place_in_factor = np.empty(len(row), dtype=np.int64)
        self.place_in_factor[self.gather] = np.searchsorted(
            _keys(factor_pointer, factor_row), (low * self.size + high)[self.gather]
        )

    def lower(self, values: Floats) -> sparse.csc_matrix:
        pointer = np.append(self.diagonal, len(self.row))
        return sparse.csc_matrix((values, self.row, pointer), shape=(self.size, self.size))

    def symmetric(self, values: Floats) -> sparse.csc_matrix:
        return _mirror(self.lower(values))

    def ordered(self, values: Floats) -> sparse.csc_matrix:
        return sparse.csc_matrix((values[self.gather], *self.ordered_pattern), shape=(self.size, self.size))


@dataclass(frozen=True, eq=False)
class Factor:
    """The Cholesky factor of one positive definite matrix H."""

    analysis: Analysis
    values: Floats
    log_determinant: float

    def solve(self, right: Floats) -> Floats:
        return triangular.solve(self.analysis.pattern, self.values, np.ascontiguousarray(right))

    def correlate(self, noise: Floats) -> Floats:
        """Turn rows of standard normal noise into rows whose covariance is the inverse of H."""
        solved = np.array(noise.T, order="C")
        triangular.solve_transposed(self.analysis.pattern, self.values, solved)
        return solved[np.argsort(self.analysis.pattern.order)].T

    def whiten(self, gradients: Floats) -> Floats:
        """The transpose of `correlate`: from rows of gradients in the variables to gradients in the noise."""
        solved = np.ascontiguousarray(gradients.T[self.analysis.pattern.order])
        triangular.solve_lower(self.analysis.pattern, self.values, solved)
        return solved.T

    def selected_inverse(self) -> Floats:
        """The inverse of H, at the entries of H's lower triangle."""
        return triangular.selected_inverse(self.analysis.pattern, self.values)[self.analysis.place_in_factor]


class Solver:
    """Factorises matrices of one pattern. It holds working memory, so each thread needs its own."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self._matrix = analysis.ordered(np.ones(len(analysis.row)))
        self._pivot_diagonal = analysis.diagonal[analysis.pattern.order]
        self._backend = _BACKENDS[analysis.solver](analysis, self._matrix) if analysis.size else None

    def factorise(self, values: Floats) -> Factor | None:
        """The factor, or None unless the matrix is finite and positive definite."""
        if self._backend is None:
            return Factor(self.analysis, np.zeros(0), 0.0)
        if not np.isfinite(values).all():
            return None
        np.take(values, self.analysis.gather, out=self._matrix.data, mode="clip")
        factor = self._backend.factorise(self._matrix)
        if factor is None:
            return None
        pivots = factor[self.analysis.pattern.pointer[:-1]]
        if not ((pivots > 0) & (pivots**2 > _SMALLEST_PIVOT * values[self._pivot_diagonal])).all():
            return None
        return Factor(self.analysis, factor, 2.0 * float(np.log(pivots).sum()))


class _Cholmod:
    def __init__(self, _analysis: Analysis, matrix: sparse.csc_matrix) -> None:
        self._factor = _cholmod().analyze(matrix, ordering_method="natural")

    @staticmethod
    def order(lower: sparse.csc_matrix) -> Ints:
        return _cholmod().analyze(lower, ordering_method="best").P().astype(np.int64)

    @staticmethod
    def pattern(lower: sparse.csc_matrix) -> tuple[Ints, Ints]:
        with _without_openmp():
            factor = _cholmod().cholesky(lower, ordering_method="natural").L()
        return factor.indptr.astype(np.int64), factor.indices.astype(np.int64)

    def factorise(self, lower: sparse.csc_matrix) -> Floats | None:
        try:
            with _without_openmp():
                self._factor.cholesky_inplace(lower)
                return self._factor.L().data
        except _cholmod().CholmodNotPositiveDefiniteError:
            return None


class _SuperLU:
    """Without pivoting, the LU factors of a positive definite matrix are its Cholesky factor, rescaled."""

    def __init__(self, analysis: Analysis, _matrix: sparse.csc_matrix) -> None:
        self._keys = _keys(analysis.pattern.pointer, analysis.pattern.row)

    @staticmethod
    def _decompose(lower: sparse.csc_matrix, ordering: str) -> "sparse.linalg.SuperLU":
        from scipy.sparse.linalg import splu

        return splu(_mirror(lower), ordering, diag_pivot_thresh=0.0, options={"SymmetricMode": True, "Equil": False})

    @staticmethod
    def order(lower: sparse.csc_matrix) -> Ints:
        return np.argsort(_SuperLU._decompose(lower, "MMD_AT_PLUS_A").perm_c)

    @staticmethod
    def pattern(lower: sparse.csc_matrix) -> tuple[Ints, Ints]:
        """Each column holds its own rows and those of the columns whose first row below the diagonal it is."""
        columns = [[rows] for rows in np.split(lower.indices.astype(np.int64), lower.indptr[1:-1])]
        merged = []
        for parts in columns:
            merged.append(np.unique(np.concatenate(parts)))
            if len(merged[-1]) > 1:
                columns[merged[-1][1]].append(merged[-1][1:])
        return pointers(np.array([len(rows) for rows in merged[: lower.shape[0]]], dtype=int)), np.concatenate(merged)

    def factorise(self, lower: sparse.csc_matrix) -> Floats | None:
        try:
            decomposition = self._decompose(lower, "NATURAL")
        except RuntimeError:
            return None
        pivots = decomposition.U.diagonal()
        if (decomposition.perm_r != np.arange(len(pivots))).any() or not (pivots > 0).all():
            return None
        unit = decomposition.L
        unit.eliminate_zeros()
        scaled = unit.data * np.repeat(np.sqrt(pivots), np.diff(unit.indptr))
        values = np.zeros(len(self._keys))
        values[np.searchsorted(self._keys, _keys(unit.indptr, unit.indices))] = scaled
        return values


_BACKENDS: dict[str, type[_Cholmod] | type[_SuperLU]] = {"cholmod": _Cholmod, "scipy": _SuperLU}


def _keys(pointer: np.ndarray, row: np.ndarray) -> Ints:
    size = len(pointer) - 1
    return np.repeat(np.arange(size) * size, np.diff(pointer)) + row


def _mirror(lower: sparse.csc_matrix) -> sparse.csc_matrix:
    return sparse.csc_matrix(lower + sparse.tril(lower, -1).T)


def inverse_diagonal(matrix: sparse.sparray) -> tuple[Floats, Factor]:
    """The diagonal of a sparse positive definite matrix's inverse, and its factor."""
    lower = sparse.csc_array(sparse.tril(matrix))
    lower.sort_indices()
    analysis = Analysis(as_index(lower.indptr), as_index(lower.indices), best_solver())
    factor = Solver(analysis).factorise(lower.data)
    if factor is None:
        raise ValueError("The matrix is not positive definite.")
    return factor.selected_inverse()[analysis.diagonal], factor
