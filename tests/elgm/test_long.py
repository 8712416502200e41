"""Long tables, long sums and wide designs: the same answers as short ones, from far fewer nodes."""

import functools
import pickle

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
from autograd.scipy import special
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import elgm
from elgm import IID, Column, EmpiricalBayes, Formula, Intercept, Linear, Model, exp, expit
from elgm.engine.hessian import running_sums, stretches
from elgm.inference.laplace.approximation import Laplace
from elgm.model.compilation import compile_problem
from elgm.model.model import bind
from tests.elgm.oracles import as_if_long, assert_close, compiled


def table(n_rows):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(0.2, 1, (n_rows, 4)), columns=["a", "b", "c", "d"])
    return X.assign(g=rng.integers(9, size=n_rows), h=rng.integers(5, size=n_rows), on=rng.integers(2, size=n_rows))


X = table(60)
COUNTS = np.random.default_rng(1).poisson(1.5, 60)
ETA = Intercept() + Linear(["a", "b"]) + IID("g") + IID("h", slope="on")
MODELS = {
    "binomial": (elgm.Binomial(expit(ETA), 8), COUNTS),
    "poisson with exposure": (elgm.Poisson(Column("c") * exp(ETA)), COUNTS),
    "gaussian with a varying sd": (elgm.Gaussian(ETA, exp(Formula("c", name="spread"))), X["d"]),
    "varying coefficients": (elgm.Gaussian(ETA + Column("c") * IID("g", name="slope") - 2 * elgm.RW1("h")), X["d"]),
    "product of effects": (elgm.Gaussian(exp(Intercept(name="top")) * expit(ETA)), X["d"]),
    "zero inflation": (elgm.ZeroInflated(elgm.NegativeBinomial(exp(ETA)), expit(Formula("c", name="zero"))), COUNTS),
    "hurdle": (elgm.Hurdle(elgm.Poisson(exp(ETA)), expit(Intercept(name="zero"))), COUNTS),
    "heavy tails on a mesh": (elgm.StudentT(elgm.Matern(["a", "b"]) + elgm.Smooth("c", 5)), X["d"]),
    "correlated slopes": (elgm.Gamma(exp(elgm.Correlated("g", ["a", "on"]))), X["d"]),
    "tweedie": (elgm.Tweedie(exp(ETA)), COUNTS * X["d"]),
    "ordinal": (elgm.Ordinal(Linear(["a"]) + IID("g")), np.minimum(COUNTS, 3)),
    "cox": (elgm.CoxPH(exp(Linear(["a", "b"]) + IID("g")), event="on"), X["d"]),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_formula_in_columns_has_the_derivatives_of_its_scalar_nodes(name):
    likelihood, y = MODELS[name]
    binding, results = bind(Model(likelihood), X, y), []
    with as_if_long(50):
        long = pickle.loads(pickle.dumps(compile_problem(binding, "scipy")))
    assert long.objective.program.blocks
    x, theta = np.split(np.random.default_rng(2).normal(0, 0.2, long.n_latent + long.n_hyper), [long.n_latent])
    for problem in (compile_problem(binding, "scipy"), long):
        workspace, analysis = Laplace(problem).workspace, problem.objective.analysis
        value, hessian = workspace.value(x, theta), analysis.symmetric(workspace.hessian()).toarray()
        slope = workspace.half_log_determinant_slope(np.cos(analysis.row + analysis.column))
        results.append((value, hessian, slope, workspace.total_gradient(x), workspace.gradient))
        assert np.linalg.eigvalsh(analysis.symmetric(workspace.convex_hessian()).toarray())[0] > -1e-6
    for expected, actual in zip(*results, strict=True):
        assert_close(actual, expected)


@pytest.mark.parametrize("widths", [(1, 2), (7, 5), (66, 65)])
def test_two_dense_predictors_over_several_batches(widths):
    rng, split = np.random.default_rng(7), widths[0]
    left, right = (rng.normal(0, 0.3, (26_001, width)) for width in widths)
    workspace = compiled(lambda z: anp.sum(anp.exp(left @ z[:split]) * anp.sin(right @ z[split:])), sum(widths), 0)
    x, analysis = rng.normal(0, 0.3, sum(widths)), workspace.objective.analysis
    u, v = left @ x[:split], right @ x[split:]
    sine, cosine = np.exp(u) * np.sin(v), np.exp(u) * np.cos(v)

    def hessian(in_left, mixed):
        across = left.T * mixed @ right
        return np.block([[left.T * in_left @ left, across], [across.T, right.T * -in_left @ right]])

    assert_close(workspace.value(x, x[:0]), sine.sum())
    assert_close(workspace.slope, np.append(sine @ left, cosine @ right))
    assert_close(analysis.symmetric(workspace.hessian()).toarray(), hessian(sine, cosine))
    seeds = np.cos(analysis.row + 2 * analysis.column)
    change = hessian(sine * u + cosine * v, cosine * u - sine * v)
    assert_close(workspace.half_log_determinant_slope(seeds) @ x, analysis.symmetric(seeds).multiply(change).sum() / 2)


def test_a_long_table_adds_no_nodes_and_gives_least_squares():
    long, rng = table(50_000), np.random.default_rng(3)
    design = np.column_stack([np.ones(len(long)), long[["a", "b"]]])
    y = design @ [1.0, -2.0, 0.5] + rng.normal(size=len(long))
    fit = EmpiricalBayes(Model(elgm.Gaussian(Intercept(elgm.Flat()) + Linear(["a", "b"], elgm.Flat())))).fit(long, y)
    assert len(fit.posterior_.problem.objective.program.power) < 50
    expected = np.linalg.lstsq(design, y)[0]
    assert_allclose(fit.posterior_.optimum.mode, expected, rtol=1e-8)
    assert_allclose(fit.predict(long[:9000]), design[:9000] @ expected, atol=1e-3)


def test_a_wide_design_adds_one_node_to_a_row_and_predicts_in_parts():
    rng = np.random.default_rng(4)
    wide = pd.DataFrame(rng.normal(size=(400, 40)))
    y = wide.to_numpy() @ rng.normal(size=40) + rng.normal(size=400)
    fit = EmpiricalBayes(Model(elgm.Gaussian(Linear(prior=elgm.Flat()), 1.0))).fit(wide, y)
    assert len(fit.posterior_.problem.objective.program.source) < 3 * len(wide)
    assert_allclose(fit.posterior_.optimum.mode, np.linalg.lstsq(wide, y)[0], rtol=1e-8)
    draws, binding = fit.sample(5), fit.posterior_.binding
    evaluator = elgm.model.evaluation.Evaluator.of_expression(binding, binding.tables, None)
    parts = evaluator.by_columns(draws.to_numpy(), rng, 750)
    assert_allclose(np.hstack(list(parts)), draws.to_numpy() @ wide.to_numpy().T)


@pytest.mark.parametrize("fault, message", [(np.nan, "is missing"), (np.inf, "must be a finite number")])
def test_many_columns_are_read_together_and_a_fault_is_still_named(fault, message):
    rng, names = np.random.default_rng(8), list("abcdefghij")
    wide, y = pd.DataFrame(rng.normal(size=(50, 10)), columns=names), rng.normal(size=50)
    estimator = EmpiricalBayes(Model(elgm.Gaussian(Linear(names[::-1], elgm.Flat()), 1.0)))
    mode = estimator.fit(wide, y).posterior_.optimum.mode
    assert_allclose(mode[::-1], np.linalg.lstsq(wide, y)[0], rtol=1e-8)
    wide.loc[7, "c"] = fault
    with pytest.raises(ValueError, match=f"column 'c', row 7.*{message}"):
        estimator.fit(wide, y)


@pytest.mark.parametrize("add", [lambda a, b: a + b, lambda a, b: b + a, lambda a, b: a - b])
def test_a_sum_may_have_hundreds_of_terms(add, tmp_path):
    total = functools.reduce(add, [Column("a") * (k / 1000) for k in range(500)])
    expected = functools.reduce(add, np.arange(500) / 1000) * X["a"]
    model = Model(elgm.Gaussian(Intercept(elgm.Flat()) + total, 1.0))
    elgm.save(clone(EmpiricalBayes(model)).fit(X, expected + 3), tmp_path / "fit")
    assert elgm.load(tmp_path / "fit").posterior_.optimum.mode == pytest.approx([3])
    assert str(model).count("a *") == 500


def test_a_long_sum_keeps_its_terms_in_order():
    names = [f"b{k}" for k in range(300)]
    assert (
        bind(Model(elgm.Gaussian(sum(Intercept(name=name) for name in names))), X, X["a"]).parameters.latent_names
        == names
    )


def test_a_reduction_over_many_values_takes_few_steps():
    x = np.random.default_rng(5).normal(size=3001)
    workspace = compiled(lambda z: special.logsumexp(z) + anp.max(z), 0, len(x))
    assert workspace.value(x[:0], x) == pytest.approx(np.log(np.exp(x).sum()) + x.max())
    assert len(workspace.objective.program.steps) < 150


def test_a_fit_warns_when_its_term_of_low_rank_is_too_rough(monkeypatch):
    rng, group = np.random.default_rng(6), np.arange(600) % 200
    rows, times = pd.DataFrame({"g": group}), rng.exponential(np.exp(rng.normal(0, 2, 200)[group]))
    estimator = EmpiricalBayes(Model(elgm.CoxPH(exp(IID("g", sigma=2.0)))))
    exact = estimator.fit(rows, times).log_evidence_
    monkeypatch.setattr(running_sums, "MOST_EXACT", 0)
    assert estimator.fit(rows, times).log_evidence_ == pytest.approx(exact, abs=5e-3)
    assert not any("running sum" in warning for warning in estimator.warnings_)
    monkeypatch.setattr(stretches, "STRETCH", 2.0)
    with pytest.warns(ConvergenceWarning, match="running sum"):
        assert abs(estimator.fit(rows, times).log_evidence_ - exact) > 0.03


def test_several_expressions_are_evaluated_together():
    fit = EmpiricalBayes(Model(elgm.Poisson(exp(ETA)), outputs={"eta": ETA})).fit(X, COUNTS)
    draws = fit.sample(5)
    together = fit.evaluate(draws, ["poisson", "eta"])
    assert list(together) == ["poisson", "eta"]
    assert_allclose(together["eta"], fit.evaluate(draws, "eta"))
    new = fit.evaluate(draws, ["poisson", "eta"], X.assign(g=99))
    assert_allclose(new["poisson"], np.exp(new["eta"]))
    for names, message in ([], "is empty"), (["eta", "rate"], "no expression named 'rate'"):
        with pytest.raises(ValueError, match=message):
            fit.evaluate(draws, names)
