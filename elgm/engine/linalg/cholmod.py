"""CHOLMOD, as scikit-sparse 0.4 or 0.5 installs it.

scikit-sparse gives the orderings. Its factorisation holds the GIL and then copies L out, so we call the routine behind
it, `cholmod_super_numeric`, which fills our own panels and lets other threads run.
"""

import ctypes
import functools
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_double, c_int, c_size_t, c_void_p
from types import ModuleType

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Bools, Floats, Ints, pointers
from elgm.engine.linalg.symbolic import Pattern, entries_after

# The major versions whose structures are those below.
_KNOWN_VERSIONS = (3, 4, 5)
_LONG, _REAL, _LOWER_TRIANGLE = 2, 1, -1
_OUT_OF_MEMORY = "CHOLMOD ran out of memory, or the model is too large for it."


def _fields(*groups: tuple[type, str]) -> list[tuple[str, type]]:
    return [(name, kind) for kind, names in groups for name in names.split()]


class _Sparse(ctypes.Structure):
    _fields_ = _fields(
        (c_size_t, "nrow ncol nzmax"), (c_void_p, "p i nz x z"), (c_int, "stype itype xtype dtype sorted packed")
    )


class _Factor(ctypes.Structure):
    _fields_ = _fields(
        (c_size_t, "n minor"),
        (c_void_p, "Perm ColCount IPerm"),
        (c_size_t, "nzmax"),
        (c_void_p, "p i x z nz next prev"),
        (c_size_t, "nsuper ssize xsize maxcsize maxesize"),
        (c_void_p, "super pi px s"),
        (c_int, "ordering is_ll is_super is_monotonic itype xtype dtype useGPU"),
    )


class _Common(ctypes.Structure):
    """The settings up to the last that we change, and ample room for the rest."""

    _fields_ = _fields(
        (c_double, "dbound grow0 grow1"),
        (c_size_t, "grow2 maxrank"),
        (c_double, "supernodal_switch"),
        (c_int, "supernodal final_asis final_super final_ll final_pack final_monotonic final_resymbol"),
        (c_double * 3, "zrelax"),
        (c_size_t * 3, "nrelax"),
        (c_int, "prefer_zomplex prefer_upper quick_return_if_not_posdef prefer_binary print"),
        (c_double * 4096, "rest"),
    )


@functools.cache
def module() -> ModuleType | None:
    try:
        from sksparse import cholmod
    except ImportError:
        return None
    return cholmod if hasattr(cholmod, "analyze") or hasattr(cholmod, "CholeskyFactor") else None


@functools.cache
def library() -> ctypes.CDLL | None:
    """CHOLMOD's C interface, unless its version is unknown or the system hides it, as Windows does."""
    version = (c_int * 3)()
    try:
        found = ctypes.CDLL(getattr(module(), "__file__", "missing"))
        found.cholmod_l_version(version)
    except (AttributeError, OSError):
        return None
    return found if version[0] in _KNOWN_VERSIONS and hasattr(found, "cholmod_l_super_numeric") else None


def order(graph: sparse.csr_array, method: str) -> Ints:
    """The order that "amd" or "metis" gives a symmetric pattern. A CHOLMOD without METIS uses AMD."""
    cholmod = module()
    assert cholmod is not None
    matrix = sparse.csc_matrix(graph + sparse.eye_array(graph.shape[0]), dtype=np.float64)
    try:
        if hasattr(cholmod, "analyze"):
            return cholmod.analyze(matrix, mode="simplicial", ordering_method=method).P().astype(np.int64)
        analysed = cholmod.CholeskyFactor(sparse.csc_array(matrix), supernodal_mode="simplicial", order=method)
        return analysed.get_perm().astype(np.int64)
    except cholmod.CholmodError as error:
        if type(error).__name__ in ("CholmodOutOfMemoryError", "CholmodTooLargeError", "CholmodOverflowError"):
            raise MemoryError(_OUT_OF_MEMORY) from error
        if method == "amd":
            raise
        return order(graph, "amd")


class Plan:
    """The panels that CHOLMOD factorises, in the arrays that it reads. It is shared between threads.

    The others are eliminated first, so the matrix that it gets is a Schur complement, which lies in the factor's array.
    """

    def __init__(self, pattern: Pattern, is_ours: Bools) -> None:
        width, height = np.diff(pattern.first), np.diff(pattern.row_start)
        renumber = np.cumsum(~is_ours.repeat(width)) - 1
        self.others = np.flatnonzero(is_ours)
        self.first, self.row_start = pointers(width[~is_ours]), pointers(height[~is_ours])
        self.start = np.append(pattern.start[:-1][~is_ours], pattern.start[-1])
        self.factor_row = renumber[pattern.row[~is_ours.repeat(height)]]
        self.most_below = max(int((height - width)[~is_ours].max()), 1)

        # In the order of their places in L, the entries are those of the permuted lower triangle by columns.
        place = np.flatnonzero(entries_after(pattern, is_ours))
        panel = np.searchsorted(pattern.start, place, side="right") - 1
        self.gather, panel = place[~is_ours[panel]], panel[~is_ours[panel]]
        across, down = np.divmod(self.gather - pattern.start[panel], height[panel])
        self.row = renumber[pattern.row[pattern.row_start[panel] + down]]
        self.pointer = pointers(np.bincount(renumber[pattern.first[panel] + across]))


class Factoriser:
    """CHOLMOD's working memory for one thread."""

    def __init__(self, found: ctypes.CDLL, plan: Plan) -> None:
        self._library, self._plan, self._common = found, plan, _Common()
        found.cholmod_l_start(byref(self._common))
        weakref.finalize(self, found.cholmod_l_finish, byref(self._common))
        self._common.print, self._common.quick_return_if_not_posdef = 0, True

        size = int(plan.first[-1])
        self._values = np.empty(len(plan.row))
        arrays = {"p": plan.pointer, "i": plan.row, "x": self._values}
        kinds = {"stype": _LOWER_TRIANGLE, "itype": _LONG, "xtype": _REAL, "sorted": True, "packed": True}
        self._matrix = _Sparse(size, size, len(plan.row), **kinds, **_addresses(arrays))
        arrays = {"super": plan.first, "pi": plan.row_start, "px": plan.start, "s": plan.factor_row}
        sizes = {"nsuper": len(plan.first) - 1, "ssize": len(plan.factor_row), "xsize": int(plan.start[-1])}
        sizes |= {"maxcsize": plan.most_below**2, "maxesize": plan.most_below}
        kinds = {"is_ll": True, "is_super": True, "is_monotonic": True, "itype": _LONG, "xtype": _REAL}
        self._factor = _Factor(size, **sizes, **kinds, **_addresses(arrays))

    def factorise(self, factor: Floats) -> bool:
        """Finish `factor`, unless CHOLMOD finds that the matrix is not positive definite."""
        np.take(factor, self._plan.gather, out=self._values, mode="clip")
        self._factor.x, self._factor.minor = factor.ctypes.data, self._factor.n
        arguments = byref(self._matrix), None, (c_double * 2)(), byref(self._factor), byref(self._common)
        with _without_openmp(self._library):
            if not self._library.cholmod_l_super_numeric(*arguments):
                raise MemoryError(_OUT_OF_MEMORY)
        return self._factor.minor == self._factor.n


def _addresses(arrays: dict[str, np.ndarray]) -> dict[str, int]:
    return {name: array.ctypes.data for name, array in arrays.items()}


@contextmanager
def _without_openmp(found: ctypes.CDLL) -> Iterator[None]:
    """CHOLMOD asks for four threads by number, which the usual limits do not stop, and which only slow it."""
    if not hasattr(found, "omp_set_max_active_levels"):
        yield
        return
    before = found.omp_get_max_active_levels()
    found.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        found.omp_set_max_active_levels(before)
