"""Inputs on which other tools have given wrong answers, and the right result for each."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning

import elgm
from elgm import (
    AGHQ,
    AR1,
    BYM2,
    ICAR,
    IID,
    PCAAGHQ,
    RW1,
    RW2,
    Binomial,
    EmpiricalBayes,
    FitError,
    Flat,
    Gaussian,
    Graph,
    Intercept,
    LaplaceImportance,
    Linear,
    Model,
    Normal,
    Poisson,
    exp,
    expit,
)
from elgm.inference.laplace.approximation import Laplace

LAPLACE = [EmpiricalBayes, AGHQ, PCAAGHQ, partial(LaplaceImportance, n_nodes=128)]
GRAPH = Graph.from_edges([("A", "B"), ("B", "C"), ("D", "E")], nodes=list("ABCDEF"))
AGES = ["0-4", "5-9", "10-14"]
RNG = np.random.default_rng(0)
X = pd.DataFrame({"site": np.arange(60) % 6, "year": 1 + np.arange(60) // 6, "x": RNG.normal(size=60)})
COUNTS = RNG.poisson(np.exp(1.5 + np.sin(X["year"] / 2) + 0.5 * np.cos(X["site"]) + 0.2 * X["x"]))
POISSON = Model(Poisson(exp(Intercept() + Linear("x") + IID("site") + AR1("year"))))


def fitted(likelihood, table, y, estimator=EmpiricalBayes, **options):
    return estimator(Model(likelihood), random_state=0, **options).fit(table, y)


def quietly(fit, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return fit(*args, **options)


def assert_finite(fit):
    assert np.isfinite(fit.summary().drop(columns="kind")).all(axis=None)
    assert np.isfinite(fit.sample(20)).all(axis=None)
    assert np.isfinite([fit.log_laplace_, fit.log_evidence_, *fit.predict(n_draws=200)]).all()


def prior_covariance(effect, table):
    """From the prior's log density, which is quadratic."""
    model, y = Model(Gaussian(0 * effect, sigma=1.0)), np.zeros(len(table))
    names = model.sample_prior(table, 1).columns
    units = np.vstack([np.zeros(len(names)), np.eye(len(names))])
    pairs = pd.DataFrame((units[:, None] + units).reshape(-1, len(names)), columns=names)
    value = model.log_density(table, y, pairs).reshape(len(units), -1)
    return pd.DataFrame(np.linalg.inv(value[1:, :1] + value[:1, 1:] - value[1:, 1:] - value[0, 0]), names, names)


@pytest.mark.parametrize("times, step", [([1, 2, 3, 4, 5, 6, 10], 1), ([10, 6, 1], 1), ([5, 6, 10], 0.5)])
def test_a_gap_in_an_ar1_counts_its_steps(times, step):
    covariance = prior_covariance(AR1("t", sigma=1.0, correlation=0.8, step=step), pd.DataFrame({"t": times}))
    assert covariance.loc["t[6]", "t[10]"] == pytest.approx(0.8 ** (4 / step))


@pytest.mark.parametrize("effect", [AR1, RW1, RW2])
def test_text_labels_are_never_put_in_alphabetical_order(effect):
    plain, y = pd.DataFrame({"age": AGES[::-1]}), [5, 9, 14]
    for table in (plain, plain.astype("category")):
        with pytest.raises(ValueError, match="order of the values in column 'age'.*levels="):
            fitted(Poisson(exp(effect("age"))), table, y)
    numbered = fitted(Poisson(exp(2 + effect("age"))), pd.DataFrame({"age": [2, 1, 0]}), y)
    for table, levels in ((plain, AGES), (plain.astype(pd.CategoricalDtype(AGES, ordered=True)), None)):
        fit = fitted(Poisson(exp(2 + effect("age", levels=levels))), table, y)
        assert list(fit.summary().index[:3]) == [f"age[{age}]" for age in AGES]
        assert fit.log_laplace_ == pytest.approx(numbered.log_laplace_)


@pytest.mark.parametrize("new", [[11, 12], [7, 5], [-1, 0, 13]])
def test_an_ar1_predicts_new_times_by_conditioning(new):
    times = np.array([1, 2, 3, 4, 8, 9, 10])
    y = 2 * np.sin(times / 3)
    fit = fitted(Gaussian(AR1("t", sigma=1.5, correlation=0.8), sigma=0.3), {"t": times}, y)
    mean, sd = fit.predict({"t": new}, return_std=True, n_draws=10_000)
    cross, own = (1.5**2 * 0.8 ** abs(np.subtract.outer(times, other)) for other in (new, times))
    gain = np.linalg.solve(own + 0.09 * np.eye(7), cross)
    np.testing.assert_allclose(mean, y @ gain, atol=0.05)
    np.testing.assert_allclose(sd, np.sqrt(1.5**2 - (gain * cross).sum(axis=0)), rtol=0.03)
    assert sd.min() > fit.predict(return_std=True)[1].max()


@pytest.mark.parametrize("walk, ahead, spread", [(RW1, [10, 10], [1, 2]), (RW2, [11, 12], [1, 5])])
def test_a_walk_goes_on_from_its_end(walk, ahead, spread):
    times = np.arange(1, 11)
    fit = fitted(Gaussian(Intercept() + walk("t", sigma=1.0), sigma=1e-3), {"t": times}, times)
    mean, sd = fit.predict({"t": [11, 12]}, return_std=True, n_draws=10_000)
    steps = np.diff(np.eye(10), walk._order, axis=0)
    step_variance = np.exp(-np.log(np.diag(np.linalg.pinv(steps.T @ steps))).mean())
    np.testing.assert_allclose(mean, ahead, atol=0.05)
    np.testing.assert_allclose(sd**2, step_variance * np.array(spread), rtol=0.06)


def test_an_unseen_group_has_the_spread_between_groups():
    fit = fitted(Gaussian(Intercept() + IID("site", sigma=2.0), sigma=0.5), X, X["site"])
    mean, sd = fit.predict({"site": [0, 77, 77]}, return_std=True, n_draws=10_000)
    intercept = fit.summary().loc["intercept"]
    assert mean[1] == mean[2] == pytest.approx(intercept["mean"], abs=0.07)
    assert sd[1] == pytest.approx(np.hypot(2.0, intercept["sd"]), rel=0.03)
    assert sd[0] < 0.2


@pytest.mark.parametrize(
    "effect",
    [
        IID("site", sigma=2.0),
        AR1("year", sigma=2.0, correlation=0.5),
        RW1("year", sigma=2.0),
        RW2("year", sigma=2.0),
        ICAR("area", GRAPH, sigma=2.0),
        BYM2("area", GRAPH, sigma=2.0, mixing=0.6),
    ],
)
def test_an_unseen_replicate_is_a_draw_from_the_prior(effect):
    table = pd.DataFrame({"site": range(6), "year": range(6), "area": list("ABCDEF"), "arm": "old"})
    fit = fitted(Gaussian(effect.set_params(replicate="arm"), sigma=1.0), table, [1, -1] * 3)
    mean, sd = fit.predict(table.assign(arm="new"), return_std=True, n_draws=10_000)
    expected = np.sqrt(np.diag(prior_covariance(effect, table))[:6])
    np.testing.assert_allclose(mean / expected, 0, atol=0.04)
    np.testing.assert_allclose(sd, expected, rtol=0.03)


def test_a_node_with_no_data_is_predicted_from_its_neighbours():
    effect, everywhere = BYM2("area", GRAPH, sigma=1.0, mixing=0.7), pd.DataFrame({"area": list("ABCDEF")})
    seen, y = [0, 1, 3, 4], np.array([1.0, 0.5, -1.0, 1.0])
    fit = fitted(Gaussian(effect, sigma=0.2), everywhere.iloc[seen], y)
    prior = prior_covariance(effect, everywhere).to_numpy()[:6, :6]
    gain = np.linalg.solve(prior[np.ix_(seen, seen)] + 0.04 * np.eye(4), prior[seen])
    mean, sd = fit.predict(everywhere, return_std=True)
    np.testing.assert_allclose(mean, y @ gain, atol=1e-6)
    np.testing.assert_allclose(sd**2, np.diag(prior - prior[:, seen] @ gain), rtol=1e-6)
    assert sd[[2, 5]].min() > 3 * sd[seen].max()


GOOD = pd.DataFrame(
    {"area": list("ABCD"), "x": [0.1, 0.2, 0.3, 0.4], "n": 10.0, "k": 3.0, "t": 1.0}, index=[5, 6, 7, 8]
)
CHECKED = Binomial(expit(Linear("x") + BYM2("area", GRAPH) + AR1("t")), trials="n", response="k")


@pytest.mark.parametrize(
    "column, value, fault",
    [
        ("area", "Z", "not a node of the graph"),
        *[(column, np.nan, "missing") for column in GOOD],
        ("x", np.inf, "finite"),
        ("x", "high", "finite"),
        ("t", 1.5, "whole number of steps"),
        ("k", 11, "more than the trials, in column 'n'"),
        ("k", -1, "negative"),
        ("k", 2.5, "whole number"),
        ("n", -10, "negative"),
    ],
)
def test_a_bad_value_is_named_by_column_and_first_row(column, value, fault):
    table = GOOD.assign(**{column: [*GOOD[column][:2], value, value]})
    good = fitted(CHECKED, GOOD, None)
    for use in (lambda: fitted(CHECKED, table, None), lambda: good.score(table)):
        with pytest.raises(ValueError, match=f"column '{column}', row 7: .*{fault}"):
            use()


@pytest.mark.parametrize("likelihood", [Poisson, elgm.NegativeBinomial, lambda p: elgm.XBin(p, 9)])
@pytest.mark.parametrize("value", [-1, np.nan, None, "many"])
def test_a_bad_count_in_y_is_named(likelihood, value):
    with pytest.raises(ValueError, match="In y, row 6: "):
        fitted(likelihood(expit(Intercept())), GOOD, [1, value, 2, value])


def test_a_column_that_is_not_used_may_hold_anything():
    assert fitted(CHECKED, GOOD.assign(note=[None, "a", np.nan, 1]), None).converged_


def test_each_component_is_scaled_and_constrained_and_an_island_has_variance_one():
    covariance = prior_covariance(ICAR("area", GRAPH, sigma=1.0), GOOD).to_numpy()
    for members in ([0, 1, 2], [3, 4]):
        block = covariance[np.ix_(members, members)]
        assert np.exp(np.log(np.diag(block)).mean()) == pytest.approx(1, abs=1e-5)
        assert block.sum() < 1e-4
        assert abs(covariance[members]).sum() == pytest.approx(abs(block).sum(), abs=1e-6)
    assert covariance[5, 5] == pytest.approx(1)


@pytest.mark.parametrize("effect", [ICAR, BYM2])
@pytest.mark.parametrize("nodes", ["A", "AB"])
def test_a_graph_with_no_edges(effect, nodes):
    fit = fitted(Poisson(exp(effect("area", Graph.from_edges([], nodes=nodes)))), {"area": ["A"] * 3}, [4, 6, 5])
    assert fit.log_evidence_ < 0
    assert_finite(fit)


@settings(derandomize=True, max_examples=8, deadline=None)
@given(rows=st.permutations(range(60)), labels=st.permutations("ABCDEF"))
def test_neither_the_order_of_rows_nor_the_labels_matter(rows, labels):
    def log_laplace(order, names):
        rename = dict(zip("ABCDEF", names, strict=True))
        graph = Graph.from_edges([(rename[a], rename[b]) for a, b in GRAPH.edges], nodes="ABCDEF")
        eta = Intercept() + BYM2("area", graph, mixing=0.5) + IID("area", slope="x") + RW1("year")
        return fitted(
            Poisson(exp(eta)), X.assign(area=np.take(names, X["site"])).iloc[order], COUNTS[order]
        ).log_laplace_

    assert log_laplace(rows, labels) == pytest.approx(log_laplace(np.arange(60), list("ABCDEF")), abs=1e-6)


def test_a_graph_from_a_matrix():
    matrix = pd.DataFrame([[0, 1, 0], [1, 0, 1], [0, 1, 0]], index=list("ABC"), columns=list("ABC"))
    assert Graph.from_matrix(matrix[list("CAB")]).edges == [("A", "B"), ("B", "C")]
    matrix.loc["A", "C"] = 1
    with pytest.raises(ValueError, match="not symmetric at row 'A', column 'C'"):
        Graph.from_matrix(matrix)


@pytest.mark.parametrize("estimator", LAPLACE)
@pytest.mark.parametrize("prior", [None, Flat()])
def test_a_standard_deviation_of_zero(estimator, prior):
    y = np.repeat([3, 7, 5, 4, 6, 2, 8, 5, 5, 5], 6)  # The sites are identical.
    fit = quietly(fitted, Poisson(exp(Intercept() + IID("site", sigma=prior))), X, y, estimator)
    assert_finite(fit)
    assert fit.converged_ if prior is None else not fit.converged_ and "site.log_sigma" in fit.verdict_
    np.testing.assert_allclose(fit.predict(), 5, rtol=0.02)


@pytest.mark.parametrize("estimator", LAPLACE)
@pytest.mark.parametrize("prior", [None, Flat()])
def test_confounded_random_effects(estimator, prior):
    eta = Intercept() + IID("site", sigma=prior, name="one") + IID("site", sigma=prior, name="two")
    fit = quietly(fitted, Poisson(exp(eta)), X, COUNTS, estimator)
    assert_finite(fit)
    assert fit.converged_ if prior is None else not fit.converged_ and ".log_sigma" in fit.verdict_


def test_confounded_fixed_effects():
    table = X.assign(twice=2 * X["x"])
    with pytest.warns(ConvergenceWarning, match="default prior.* x, twice.*confounded"):
        assert_finite(fitted(Poisson(exp(Intercept() + Linear(["x", "twice"]))), table, COUNTS))
    with pytest.raises(FitError, match="flat in the direction of (x, twice|twice, x)"):
        fitted(Poisson(exp(Intercept() + Linear(["x", "twice"], Flat()))), table, COUNTS)


@pytest.mark.parametrize("estimator", LAPLACE)
def test_too_few_iterations(estimator):
    with pytest.warns(ConvergenceWarning, match=r"Not converged.*(site|year)\..*max_iter=2"):
        fit = estimator(POISSON, max_iter=2).fit(X, COUNTS)
    assert not fit.converged_
    assert_finite(fit)


@pytest.mark.parametrize("likelihood", [lambda eta: Poisson(exp(eta)), lambda eta: Binomial(expit(eta), 40), Gaussian])
def test_rescaling_covariates_changes_no_prediction(likelihood):
    rng = np.random.default_rng(1)
    a, b = rng.normal(size=(2, 60))
    model, predictions = likelihood(Intercept(Flat()) + Linear(["a", "b", "ab"], Flat()) + IID("site")), []
    for first, second in ((a, b), (100 + a, 20 + b / 2)):
        fit = fitted(model, X.assign(a=first, b=second, ab=first * second), COUNTS)
        assert fit.converged_
        predictions.append(fit.predict(return_std=True))
    (mean, sd), (other_mean, other_sd) = predictions
    np.testing.assert_allclose(other_mean, mean, rtol=1e-3)
    np.testing.assert_allclose(other_sd, sd, rtol=0.02)


@pytest.mark.parametrize(
    "x", [Intercept(Flat(), name="x"), Intercept(name="x"), elgm.Hyperparameter("x", Normal(0, 10))]
)
def test_a_saddle_is_not_taken_for_a_mode(x):
    fit = fitted(Gaussian(x**2, sigma=0.1), pd.DataFrame(index=[0]), [4.0])
    assert abs(fit.summary().loc["x", "mode"]) == pytest.approx(2, abs=1e-3)
    assert fit.summary().loc["x", "sd"] == pytest.approx(0.025, rel=0.01)


@pytest.mark.parametrize("successes", [1, 19])
def test_intervals_for_a_probability_stay_inside_zero_to_one(successes):
    fit = fitted(Binomial(expit(Intercept()), 20), pd.DataFrame(index=[0]), [successes])
    mean, lower, upper = fit.predict(interval=0.95)
    assert 0 < lower[0] < successes / 20 < upper[0] < 1
    assert lower[0] < mean[0] < upper[0]


SMALL = {
    "no hyperparameter": (Intercept() + Linear("x"), 2, 0),
    "one hyperparameter": (Intercept() + IID("site"), 7, 1),
    "no latent value": (elgm.Hyperparameter("level", Normal(0, 3)), 0, 1),
    "blocks of size one": (sum(effect("one", sigma=1.0) for effect in (IID, AR1, RW1, RW2)), 4, 1),
}


@pytest.mark.parametrize("estimator", [*LAPLACE, partial(elgm.NUTS, n_chains=1, max_draws=100, n_draws=100)])
@pytest.mark.parametrize("name", SMALL)
def test_small_cases_have_the_usual_types_and_shapes(estimator, name):
    eta, n_latent, n_hyper = SMALL[name]
    table = X.assign(one=np.int8(1)).astype({"x": np.float32, "site": np.uint8})
    fit = quietly(fitted, Poisson(exp(eta)), table, COUNTS.astype(np.int32), estimator)
    draw, summary = fit.sample(1), fit.summary()
    assert draw.shape == (1, n_latent + n_hyper) == (1, len(summary))
    assert isinstance(fit.hyperparameters_, pd.Series) and len(fit.hyperparameters_) == n_hyper
    assert type(fit.log_laplace_) is float and type(fit.converged_) is bool
    results = [*fit.predict(table[:1], return_std=True, interval=0.9), fit.predict(table[:1], n_draws=1)]
    assert [result.shape for result in results] == [(1,)] * 5
    assert fit.predict(table[:0]).shape == (0,)
    assert fit.evaluate(draw).shape == (1, 60)
    for values in [*results, fit.hyperparameters_, draw.to_numpy(), summary[["mode", "mean", "sd"]].to_numpy()]:
        assert values.dtype == np.float64 and np.isfinite(values).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf, -800.0, 800.0])
def test_a_failure_harms_no_later_evaluation(bad):
    fit = EmpiricalBayes(POISSON).fit(X, COUNTS)
    laplace, theta, start = (
        Laplace(fit.posterior_.problem),
        fit.posterior_.optimum.theta,
        np.zeros(fit.posterior_.problem.n_latent),
    )
    before = laplace.evaluate(theta, start, "a test")
    gradient = laplace.expand(before).gradient
    with pytest.raises(FitError, match="During a test.*site.log_sigma="), np.errstate(all="ignore"):
        laplace.evaluate(np.full(3, bad), start, "a test")
    after = laplace.evaluate(theta, start, "a test")
    assert after.log_density == before.log_density
    np.testing.assert_array_equal(laplace.expand(after).gradient, gradient)


@pytest.mark.parametrize("estimator", [EmpiricalBayes, AGHQ])
def test_the_start_does_not_matter(estimator):
    first = estimator(POISSON).fit(X, COUNTS)
    expected = first.summary(scale="unconstrained").drop(columns="kind")
    names = first.hyperparameters_.index
    for start in (first.hyperparameters_, dict.fromkeys(names, 0.01), dict(zip(names, [20, -0.95, 20], strict=True))):
        summary = estimator(POISSON, start=start).fit(X, COUNTS).summary(scale="unconstrained").drop(columns="kind")
        assert (summary - expected).abs().div(expected["sd"], axis=0).max(axis=None) < 0.01
