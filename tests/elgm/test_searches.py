"""The search for the hyperparameters' mode takes few steps, and its short cuts change no result."""

import pickle

import numpy as np
import pandas as pd
import pytest

from elgm import AR1, IID, Binomial, Flat, Intercept, Linear, Model, Poisson, Weibull, exp, expit
from elgm.engine.linalg.iterative import SeriesFactor
from elgm.engine.linalg.solvers import Solver
from elgm.inference.laplace import rehearsal
from elgm.inference.laplace.approximation import Laplace
from elgm.inference.laplace.optimum import find_optimum
from elgm.inference.laplace.quasi_newton import QuasiNewton
from elgm.inference.parallel.runner import Runner
from elgm.model.compilation import compile_problem
from elgm.model.model import bind


def crossed(levels, n_rows=4000):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({f"g{j}": rng.integers(count, size=n_rows) for j, count in enumerate(levels)})
    eta = sum(rng.normal(0, 0.6, count)[X[name]] for name, count in zip(X, levels, strict=True))
    predictor = sum((IID(name) for name in X), Intercept() + Linear("x"))
    X["x"] = rng.normal(size=n_rows)
    y = rng.random(n_rows) < 1 / (1 + np.exp(-eta - 0.5 * X["x"]))
    return compile_problem(bind(Model(Binomial(expit(predictor), 1)), X, y.astype(int)), "scipy")


@pytest.fixture
def search(monkeypatch):
    """Finds an optimum, and counts the factorisations."""
    factorise = Solver.factorise

    def counted(*arguments):
        run.count += 1
        return factorise(*arguments)

    def run(problem):
        run.count = 0
        with np.errstate(all="ignore"):
            return find_optimum(Runner(problem), problem.start, 500, 1e-4)

    run.count = 0
    monkeypatch.setattr(Solver, "factorise", counted)
    return run


@pytest.mark.parametrize("levels", [[200], [200, 120], [150, 100, 80]])
def test_a_rehearsal_saves_factorisations_and_changes_nothing(search, levels, monkeypatch):
    plain, before = search(crossed(levels)), search.count
    monkeypatch.setattr(rehearsal, "_WORTH_REHEARSING", 0)
    monkeypatch.setattr(rehearsal, "_LONGEST", 0.3)
    monkeypatch.setattr("elgm.inference.laplace.optimum.measure_curvature", None)
    rehearsed = search(crossed(levels))
    root = np.linalg.cholesky(plain.covariance)
    assert rehearsed.converged and search.count < before
    assert rehearsed.log_density == pytest.approx(plain.log_density, abs=1e-7)
    np.testing.assert_allclose(np.linalg.solve(root, rehearsed.theta - plain.theta), 0, atol=3e-4)
    np.testing.assert_allclose(root.T @ rehearsed.curvature @ root, np.eye(len(levels)), atol=2e-4)


def test_a_rehearsal_gives_way_where_the_coupling_is_strong(search, monkeypatch):
    X = pd.DataFrame({"day": np.arange(80)})
    y = np.random.default_rng(0).poisson(np.exp(np.sin(X["day"] / 6)))
    problem = compile_problem(bind(Model(Poisson(exp(Intercept() + AR1("day")))), X, y), "scipy")
    plain = search(problem)
    monkeypatch.setattr(rehearsal, "_WORTH_REHEARSING", 0)
    np.testing.assert_array_equal(search(problem).theta, plain.theta)


def test_the_series_solves_exactly_and_knows_its_own_derivative():
    problem = crossed([60, 40], 800)
    laplace, analysis = Laplace(problem), problem.objective.analysis
    laplace.energy(problem.latent_start, problem.start)
    values, rng = laplace.workspace.hessian(), np.random.default_rng(0)
    series, dense = SeriesFactor(analysis, values), analysis.symmetric(values).toarray()
    np.testing.assert_allclose(series.solve(dense[0]), np.eye(len(dense))[0], atol=1e-7)
    change = 1e-6 * values * rng.normal(size=len(values))
    ends = [SeriesFactor(analysis, values + sign * change).log_determinant for sign in (1, -1)]
    expected = series.selected_inverse() @ (change * (1 + (analysis.row != analysis.column)))
    assert (ends[0] - ends[1]) / 2 == pytest.approx(expected, rel=1e-5)


def test_the_remembered_optimum_is_what_would_be_computed(search):
    problem = crossed([60, 40], 800)
    optimum, results, counts = search(problem), [], []
    for laplace in (Laplace(problem), Laplace(pickle.loads(pickle.dumps(problem)))):
        search.count = 0
        point = laplace.restore(optimum.theta, optimum.mode)
        results.append([point.log_density, point.factor.values[:1], *vars(laplace.expand(point)).values()])
        counts.append(search.count)
    assert counts == [0, 1]
    np.testing.assert_equal(*results)


def test_a_step_that_lifts_every_predictor_costs_few_factorisations(search):
    rng = np.random.default_rng(2)
    X = pd.DataFrame({"g": rng.integers(100, size=2000)})
    seconds = 1e7 * rng.weibull(4, 2000) / np.exp(rng.normal(0, 0.6, 100)[X["g"]] / 4)
    model = Model(Weibull(exp(Intercept(Flat()) + IID("g")), Flat()))
    problem = compile_problem(bind(model, X, seconds), "scipy")
    optimum = search(problem)
    assert np.exp(optimum.theta[-1]) == pytest.approx(4, rel=0.05)
    assert optimum.converged and search.count < 40


def test_a_sparse_curvature_is_learnt_in_fewer_steps_than_it_has_rows():
    rng = np.random.default_rng(0)
    scale = np.exp(rng.normal(size=30))
    curvature = np.kron(np.eye(15), [[1, 0.6], [0.6, 1]]) * np.outer(scale, scale)
    gradient = curvature @ rng.normal(size=30)
    quasi_newton = QuasiNewton(np.diag(1 / np.maximum(abs(gradient), 1)), np.zeros(30, dtype=bool), False)
    for _ in range(20):
        move = quasi_newton.covariance @ gradient
        quasi_newton.learn(move, curvature @ move)
        gradient = gradient - curvature @ move
        assert np.linalg.eigvalsh(quasi_newton.covariance).min() > 0
    assert gradient @ np.linalg.solve(curvature, gradient) < 1e-8
