"""CHOLMOD and our own solver, against dense algebra and so against each other."""

import ctypes
import itertools
import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse

from elgm import AGHQ, AR1, IID, Intercept, Model, Poisson, exp
from elgm.engine.arrays import as_index
from elgm.engine.linalg import cholmod, solvers
from elgm.engine.linalg.minimum_fill import minimum_fill
from elgm.engine.linalg.solvers import Analysis, Solver, best_solver
from elgm.engine.linalg.symbolic import eliminate
from tests.elgm.oracles import assert_close

needs_cholmod = pytest.mark.skipif(best_solver() != "cholmod", reason="scikit-sparse is not installed")
both_solvers = pytest.mark.parametrize("solver", ["scipy", pytest.param("cholmod", marks=needs_cholmod)])


@pytest.fixture(autouse=True, scope="module")
def cholmod_takes_every_matrix():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solvers, "_FEWEST_FOR_CHOLMOD", 0)
        yield


def random_matrix(size, density, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    return root @ root.T + np.eye(size)


def analyse(matrix, solver):
    lower = sparse.csc_array(np.tril(matrix))
    return Analysis(as_index(lower.indptr), as_index(lower.indices), solver), lower.data


@both_solvers
@settings(derandomize=True, max_examples=15, deadline=None)
@given(size=st.sampled_from([1, 2, 7, 40, 200]), density=st.sampled_from([0, 0.01, 0.05, 1]), seed=st.integers(0, 99))
def test_against_dense_algebra(solver, size, density, seed):
    matrix = random_matrix(size, density, seed)
    analysis, values = analyse(matrix, solver)
    factor, inverse = Solver(pickle.loads(pickle.dumps(analysis))).factorise(values), np.linalg.inv(matrix)
    assert_close(factor.log_determinant, np.linalg.slogdet(matrix)[1])
    assert_close(factor.solve(np.arange(size, dtype=float)), inverse @ np.arange(size))
    assert_close(factor.selected_inverse(), inverse[analysis.row, analysis.column])
    draws = factor.correlate(np.eye(size))
    assert_close(draws.T @ draws, inverse)
    lower, order = factor.lower().toarray(), analysis.pattern.order
    assert_close(lower @ lower.T, matrix[order][:, order])
    for count, cached in itertools.product((0, 1, 2, 3, 9, 129), (0, 10**9)):
        rows = np.random.default_rng(seed).normal(size=(size, count)).T
        with mock.patch.object(solvers, "_CACHED_ENTRIES", cached):
            np.testing.assert_allclose(factor.correlate(rows), rows @ draws, atol=1e-10)
            np.testing.assert_allclose(factor.whiten(rows), rows @ draws.T, atol=1e-10)


def lattice(side, power):
    line, same = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(side, side)), sparse.eye_array(side)
    return np.linalg.matrix_power((sparse.kron(line, same) + sparse.kron(same, line)).toarray(), power)


def grouped(*levels):
    rng = np.random.default_rng(0)
    design = np.hstack([rng.normal(size=(900, 3)), *(np.eye(n)[rng.integers(n, size=900)] for n in levels)])
    return design.T @ design + np.eye(design.shape[1])


@both_solvers
@pytest.mark.parametrize("make", [lambda: lattice(24, 3), lambda: grouped(300), lambda: grouped(200, 90, 7)])
def test_the_patterns_of_real_models(solver, make):
    matrix = make()
    analysis, values = analyse(matrix, solver)
    factor = Solver(analysis).factorise(values)
    assert_close(factor.log_determinant, np.linalg.slogdet(matrix)[1])
    assert_close(factor.selected_inverse(), np.linalg.inv(matrix)[analysis.row, analysis.column])
    assert_close(factor.correlate(factor.whiten(matrix[:5])), np.eye(len(matrix))[:5])


def as_graph(matrix):
    return sparse.csr_array((matrix != 0) & ~np.eye(len(matrix), dtype=bool))


def test_our_ordering_leaves_little_fill():
    rng = np.random.default_rng(0)
    tree = np.zeros((500, 500))
    tree[np.arange(1, 500), rng.integers(np.arange(1, 500))] = 1
    graph = as_graph(tree + tree.T)
    assert eliminate(graph, minimum_fill(graph, 0.5)).length.sum() == 2 * 500 - 1
    # Nested dissection of a lattice with side k needs 829 / 84 k^3 multiplications, each with its addition.
    graph = as_graph(lattice(40, 1))
    assert eliminate(graph, minimum_fill(graph, 0.5)).operations < 829 / 84 * 40**3


@both_solvers
def test_an_empty_matrix(solver):
    analysis, values = analyse(np.zeros((0, 0)), solver)
    factor = Solver(analysis).factorise(values)
    assert (factor.log_determinant, factor.solve(values).size, factor.selected_inverse().size) == (0, 0, 0)
    assert factor.correlate(np.zeros((3, 0))).shape == (3, 0)


@needs_cholmod
@pytest.mark.parametrize("name", ["CholmodOutOfMemoryError", "CholmodTooLargeError", "CholmodOverflowError"])
def test_cholmod_out_of_memory_in_the_analysis(name, monkeypatch):
    module = cholmod.module()

    def fail(*_arguments, **_options):
        raise getattr(module, name, module.CholmodOutOfMemoryError)("no room")

    monkeypatch.setattr(module, "analyze" if hasattr(module, "analyze") else "CholeskyFactor", fail)
    with pytest.raises(MemoryError, match="CHOLMOD"):
        analyse(lattice(5, 1), "cholmod")


@pytest.mark.skipif(cholmod.library() is None, reason="CHOLMOD's C interface is not at hand")
@pytest.mark.parametrize("density", [0.008, 0.02])
def test_cholmod_finishes_what_the_small_branches_leave(density, monkeypatch):
    monkeypatch.setattr(solvers, "_FEWEST_FOR_CHOLMOD", 200)
    matrix = linalg.block_diag(random_matrix(300, density, 0), lattice(12, 1), random_matrix(3, 1, 0))
    analysis, values = analyse(matrix, "cholmod")
    assert 0 < len(analysis.cholmod_plan.others) < len(analysis.pattern.first) - 2
    order, solver = analysis.pattern.order, Solver(analysis)
    assert_close(solver.factorise(values).lower().toarray(), np.linalg.cholesky(matrix[order][:, order]))
    for column in order[[0, -1]]:
        assert solver.factorise(np.where(np.arange(len(values)) == analysis.diagonal[column], -1.0, values)) is None


@pytest.mark.skipif(cholmod.library() is None, reason="CHOLMOD's C interface is not at hand")
def test_cholmod_out_of_memory_in_the_factorisation(capfd):
    analysis, values = analyse(lattice(5, 1), "cholmod")
    solver = Solver(analysis)
    solver._cholmod._factor.maxcsize = 2**55
    with pytest.raises(MemoryError, match="CHOLMOD"):
        solver.factorise(values)
    assert Solver(analysis).factorise(-values) is None
    ctypes.CDLL(None).fflush(None)
    assert capfd.readouterr() == ("", "")


@both_solvers
@pytest.mark.parametrize("size, density", [(3, 1), (200, 0.005), (200, 1)])
@pytest.mark.parametrize("fault", ["indefinite", "singular", np.nan, np.inf])
def test_a_bad_matrix_is_refused_and_harms_nothing(solver, size, density, fault):
    matrix = random_matrix(size, density, 0)
    analysis, values = analyse(matrix, solver)
    worker, bad = Solver(analysis), values.copy()
    before = worker.factorise(values)
    if fault == "indefinite":
        bad[analysis.diagonal] -= np.linalg.eigvalsh(matrix)[0] + 0.01
    elif fault == "singular":
        bad[(analysis.row == 1) | (analysis.column == 1)] = 0.0
    else:
        bad[1] = fault
    assert worker.factorise(bad) is None
    assert_close(before.solve(matrix[0]), np.eye(size)[0])
    np.testing.assert_array_equal(worker.factorise(values).values, before.values)


@needs_cholmod
def test_both_give_the_same_fit():
    X = pd.DataFrame({"site": np.arange(60) % 6, "year": np.arange(60) // 6})
    y = np.random.default_rng(0).poisson(np.exp(2 + np.sin(X["year"]) + 0.3 * X["site"]))
    model = Model(Poisson(exp(Intercept() + IID("site") + AR1("year"))))
    first, second = (AGHQ(model, solver=solver).fit(X, y) for solver in ("cholmod", "scipy"))
    assert (first.solver_, second.solver_) == ("cholmod", "scipy")
    assert first.log_evidence_ == pytest.approx(second.log_evidence_, abs=1e-5)
    pd.testing.assert_frame_equal(first.summary(), second.summary(), atol=1e-4)
