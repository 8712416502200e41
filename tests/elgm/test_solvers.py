"""CHOLMOD and the SciPy solver, against dense algebra and so against each other."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from elgm import AGHQ, AR1, IID, Intercept, Model, Poisson, exp
from elgm.engine.arrays import as_index
from elgm.engine.linalg.solvers import Analysis, Solver, best_solver
from tests.elgm.oracles import assert_close

needs_cholmod = pytest.mark.skipif(best_solver() != "cholmod", reason="scikit-sparse is not installed")
both_solvers = pytest.mark.parametrize("solver", ["scipy", pytest.param("cholmod", marks=needs_cholmod)])


def random_matrix(size, density, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    return root @ root.T + np.eye(size)


def analyse(matrix, solver):
    lower = sparse.csc_array(np.tril(matrix))
    return Analysis(as_index(lower.indptr), as_index(lower.indices), solver), lower.data


@both_solvers
@settings(derandomize=True, max_examples=25, deadline=None)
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
