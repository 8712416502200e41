"""Several points at once, against the same points one at a time, and the elementary functions against NumPy's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from elgm import AGHQ, IID, Column, Intercept, LaplaceImportance, Model, Poisson, exp
from elgm.engine import functions as fn
from elgm.engine.evaluation import objective
from elgm.engine.evaluation.many import run_many
from elgm.errors import FitError
from elgm.inference.laplace.approximation import Laplace
from elgm.inference.laplace.nodes import NODE_TOLERANCE, expand_nodes
from elgm.inference.quadrature.grid import _corners, _snake
from elgm.model.compilation import compile_problem
from elgm.model.model import bind

RNG = np.random.default_rng(0)
CELLS = pd.DataFrame({"region": np.arange(36) // 3, "kind": np.arange(36) % 5, "people": RNG.uniform(5, 20, 36)})
X, Y = {"cells": CELLS, "regions": pd.DataFrame({"region": range(12)})}, RNG.poisson(RNG.gamma(4, 10, 12))
RATE = Column("people") * exp(Intercept() + IID("region") + IID("kind"))
MODEL = Model(Poisson(RATE.sum("cells", by="region"), table="regions"))


@pytest.fixture
def in_lanes(monkeypatch):
    monkeypatch.setattr(objective, "_LANES_WORK", (0, np.inf))


@pytest.fixture(scope="module")
def problem():
    return compile_problem(bind(MODEL, X, Y), "scipy")


@pytest.mark.parametrize("count", [1, 3, 8, 13])
def test_values_and_gradients_at_many_points_are_those_at_each(problem, count):
    workspace, size = Laplace(problem).workspace, problem.n_latent
    points = RNG.normal(0, 0.5, (count, size + problem.n_hyper))
    points[-1, 0] = np.nan  # A lane that fails must not harm the others.
    expected = [(workspace.value(x[:size], x[size:]), *workspace.gradient) for x in points]
    assert_allclose(np.column_stack(workspace.gradients(points)), expected, rtol=1e-12)
    assert_allclose(workspace.gradients(points, parameters=False)[1], np.array(expected)[:, 1 : size + 1], rtol=1e-12)
    assert_allclose(run_many(problem.objective.program, points)[:, 0], np.array(expected)[:, 0], rtol=1e-12)


def test_a_batch_of_nodes_has_the_modes_and_expansions_of_each(problem, in_lanes):
    thetas, starts = RNG.normal(-0.5, 0.7, (13, 2)), RNG.normal(0, 0.5, (13, problem.n_latent))
    thetas[2], starts[5] = np.nan, 1e4
    laplace, single = Laplace(problem), Laplace(problem)
    with np.errstate(all="ignore"):
        results = list(expand_nodes(laplace, thetas, starts, np.zeros(problem.n_latent)))
    assert laplace.workspace.lanes is not None and isinstance(results.pop(2), FitError)
    for point, expansion in results:
        exact = single.evaluate(point.theta, np.zeros(problem.n_latent), "a test")
        assert point.error <= NODE_TOLERANCE and point.log_density == pytest.approx(
            exact.log_density, abs=NODE_TOLERANCE
        )
        expected = single.expand(single.restore(point.theta, point.mode))
        for name in ("gradient", "shift", "inverse", "ridge_offset"):
            assert_allclose(getattr(expansion, name), getattr(expected, name), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("estimator", [AGHQ(MODEL, 7), LaplaceImportance(MODEL, 64, check=False, random_state=0)])
def test_a_fit_does_not_depend_on_lanes(estimator, request):
    def results():
        mixture = estimator.fit(X, Y).posterior_.mixture
        return np.hstack([estimator.log_evidence_, *mixture.summarise(estimator.posterior_.runner, ())[:2]])

    expected = results()
    request.getfixturevalue("in_lanes")
    assert_allclose(results(), expected, atol=2e-3)


def test_the_corners_of_a_box_predict_all_but_its_highest_interaction():
    shape = np.array([3, 4, 3, 2])
    index = _snake(list(shape))
    z, row_at = index - shape // 2, np.argsort(np.ravel_multi_index(tuple(index.T), shape)).reshape(shape)
    values, rows = np.exp(z[:, 0] * z[:, 1]) + np.sin(z[:, 2] + 2 * z[:, 3]), (z != 0).sum(axis=1) == 3
    assert_allclose(_corners(index[rows], row_at, 3) @ values, values[rows], atol=1e-12)


FUNCTIONS = {
    fn.EXP: (np.exp, np.exp),
    fn.LOG: (np.log, np.reciprocal),
    fn.LOG1P: (np.log1p, lambda u: 1 / (1 + u)),
    fn.EXPIT: (special.expit, lambda u: special.expit(u) * special.expit(-u)),
    fn.SOFTPLUS: (lambda u: np.logaddexp(0, u), special.expit),
    fn.LOG_GAMMA: (lambda u: special.gammaln(u) + 0 * np.sqrt(u), lambda u: special.digamma(u) + 0 * np.sqrt(u)),
}


@pytest.mark.parametrize("code", FUNCTIONS)
def test_a_function_is_exact_to_rounding_over_its_whole_range(code):
    edges = [0.0, 1.0, 2.0, -1.0, 709.7, 710.0, -745.0, 1e-305, 1e300, np.nan]
    u = np.append(
        np.outer([1e-9, 1, 10, 300], RNG.normal(size=500)), edges + [np.inf, -np.inf] * (code != fn.LOG_GAMMA)
    )
    results = np.empty((2, len(u)))
    fn.apply_function(code, u, u, *results)
    with np.errstate(all="ignore"):
        expected = [function(u) for function in FUNCTIONS[code]]
    assert_allclose(results, expected, rtol=2e-15, atol=2e-14 if code == fn.LOG_GAMMA else 1e-307)
