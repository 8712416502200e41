"""Predictions of new observations, of classes and without effects, and the warning of a missing link."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.base import clone

import elgm
from elgm import (
    IID,
    Binomial,
    Column,
    CoxPH,
    EmpiricalBayes,
    Flat,
    Formula,
    Gaussian,
    Hurdle,
    Hyperparameter,
    Intercept,
    Linear,
    Model,
    NegativeBinomial,
    Normal,
    Ordinal,
    Poisson,
    ZeroInflated,
    diagnostics,
    exp,
    expit,
)
from elgm.model.links import missing_links
from elgm.model.model import bind
from elgm.posterior import predictive

RNG = np.random.default_rng(0)
X = pd.DataFrame({"g": np.arange(200) % 10, "x": RNG.normal(size=200), "n": RNG.integers(5, 30, 200)})
X["arm"] = np.where(X["x"] > 0, "b", "a")
ETA = (0.5 * X["x"] + np.sin(X["g"])).to_numpy()
COUNTS = RNG.poisson(RNG.gamma(2, np.exp(ETA + 1) / 2)) * (RNG.random(200) < 0.7)


def fit(likelihood, y, table=X):
    return EmpiricalBayes(Model(likelihood), random_state=0).fit(table, y)


def test_a_new_observation_of_a_normal_model(monkeypatch):
    """At a seen level, a new one, and with no level at all. Each row is a chunk of its own."""
    monkeypatch.setattr(predictive, "_VALUES_PER_CHUNK", 1)
    result = fit(Gaussian(IID("g", sigma=2.0), sigma=1.0), [3.0], X[:1])
    new, expected = pd.DataFrame({"g": [0, 5]}), stats.norm([2.4, 0], np.sqrt([1.8, 5]))
    found = result.predict_response(new, return_std=True, interval=0.8, n_draws=20_000)
    np.testing.assert_allclose(found, [expected.mean(), expected.std(), *expected.interval(0.8)], atol=0.06)
    draws = result.sample_response(new, 2000, random_state=1)
    assert (stats.kstest(expected.cdf(draws), "uniform").pvalue > 0.01).all()
    assert result.predict_response(new[[]], True, without="g")[1] == pytest.approx([1, 1], abs=0.05)


def test_prediction_without_effects():
    result = fit(Poisson(exp(Formula("x") + IID("g") + IID("g", slope="x"))), COUNTS)
    draws = result.sample(4000)
    expected = np.exp(draws[["intercept", "x"]].to_numpy() @ [[1, 1], [0, 1]]).mean(axis=0)
    for without in (["g", "g:x"], "random"):
        np.testing.assert_allclose(result.predict({"x": [0, 1]}, without=without), expected, rtol=0.02)
    np.testing.assert_allclose(result.predict(X[:3], without=["formula", "random"]), 1.0)
    with pytest.raises(ValueError, match=r"among \['random', 'formula', 'g', 'g:x'\], not 'G'"):
        result.predict(without="G")


def test_a_binomials_expected_response_is_a_count():
    result = fit(Binomial(expit(Formula("x") + IID("g")), "n"), RNG.binomial(X["n"], special.expit(ETA)))
    mean, lower, upper = result.predict_response(interval=0.9)
    np.testing.assert_allclose(mean, X["n"] * result.predict())
    assert (lower == lower.round()).all() and (upper <= X["n"]).all() and not hasattr(result, "predict_proba")


def test_a_likelihood_from_outside_is_judged_by_its_draws():
    class LogNormal(elgm.Likelihood):
        def log_density(self, y, mean):
            return -0.5 * (np.log(y) - mean) ** 2

        def sample(self, rng, mean):
            return rng.lognormal(mean)

    result = fit(LogNormal(Intercept()), np.ones(200))
    assert result.predict_response(X[:1], n_draws=20_000) == pytest.approx(np.exp(0.5), rel=0.03)


@pytest.mark.parametrize("wrapper", [ZeroInflated, Hurdle])
def test_a_wrapper_predicts_the_mean_of_y_and_keeps_the_inner_names(wrapper, tmp_path):
    counts = NegativeBinomial(exp(Formula("arm")), table="t", response="y")
    data = {"t": X.assign(y=COUNTS)}
    result = fit(wrapper(counts, expit(Formula("arm", name="zero"))), None, data)
    np.testing.assert_allclose(result.predict(), data["t"].groupby("arm")["y"].transform("mean"), rtol=0.02)
    assert list(result.hyperparameters_.index) == ["negativebinomial.size"]
    assert (result.predict(expression="negativebinomial") > result.predict()).all()
    assert (result.predict(expression="t.probability") < 0.6).all()
    assert clone(result).set_params(model__negativebinomial__size=2.0).fit(data).hyperparameters_.empty
    elgm.save(result, tmp_path / "fit.elgm")
    np.testing.assert_array_equal(elgm.load(tmp_path / "fit.elgm").predict(), result.predict())


def test_default_priors_are_narrow_where_a_likelihood_levels_off():
    counts = NegativeBinomial(exp(Intercept()), exp(Intercept(name="size")))
    draws = Model(ZeroInflated(counts, expit(Intercept(name="zero")))).sample_prior(X, 2000, random_state=0)
    np.testing.assert_allclose(draws.std()[["intercept", "size", "zero"]], [100, 5, 5], rtol=0.06)


GRADES = ["poor", "fair", "good", "best"]
RATINGS = pd.Categorical.from_codes(np.digitize(ETA + RNG.logistic(size=200), [-1, 0, 1.5]), GRADES, ordered=True)


def test_class_probabilities_and_thresholds(tmp_path):
    result = fit(Ordinal(0 * Column("x")), RATINGS)
    shares = RATINGS.value_counts().to_numpy() / 200
    below, summary = shares.cumsum()[:-1], result.summary()
    assert list(result.classes_) == GRADES and summary.index[-1] == "ordinal.thresholds[good|best]"
    np.testing.assert_allclose(result.predict_proba(X[:1])[0], shares, atol=0.003)
    np.testing.assert_allclose(result.predict(X[:1]), result.predict_proba(X[:1]) @ np.arange(4))
    np.testing.assert_allclose(summary[["mode", "mean"]].T, [special.logit(below)] * 2, atol=0.015)
    np.testing.assert_allclose(summary["sd"], (200 * below * (1 - below)) ** -0.5, rtol=0.05)
    np.testing.assert_allclose(*(result.evaluate(result.sample(3, scale=s)) for s in ("natural", "unconstrained")))
    elgm.save(result, tmp_path / "fit.elgm")
    for model in (None, result.model):
        loaded = elgm.load(tmp_path / "fit.elgm", model=model)
        assert loaded.score(X, list(RATINGS)) == result.score(X, RATINGS) and list(loaded.classes_) == GRADES


def test_thresholds_with_a_prior_are_sorted_draws_from_it():
    model = Model(Ordinal(0 * Column("x"), Normal(0, 2), classes=[1, 2, 3]))
    draws = model.sample_prior(X, 4000, random_state=0)
    np.testing.assert_allclose(draws.mean(), np.array([-2, 2]) / np.sqrt(np.pi), atol=0.1)
    low, high = draws.iloc[0]
    expected = np.log(2 * stats.norm(0, 2).pdf([low, high]).prod() * (high - low) * special.expit(low))
    assert model.log_density(X[:1], [1], draws[:1])[0] == pytest.approx(expected)
    with pytest.warns(UserWarning, match="no thresholds"):
        assert list(Model(Ordinal(Linear("x"))).sample_prior(X, 2)) == ["x"]


def test_a_class_that_nobody_chose_is_kept_and_reported():
    with pytest.warns(UserWarning, match=r"default prior.*log_gap\[okay\]"):
        result = fit(Ordinal(Linear("x"), classes=["poor", "fair", "okay", "good", "best"]), list(RATINGS))
    assert 0 < result.predict_proba()[:, 2].max() < 0.02


TIMES, EVENTS = np.ceil(5 * RNG.exponential(np.exp(-ETA))), RNG.random(200) < 0.8


@pytest.mark.parametrize(
    "likelihood, y", [(Ordinal(Formula("arm", Flat())), RATINGS), (CoxPH(2 * exp(Formula("arm", Flat()))), TIMES)]
)
def test_a_formula_loses_an_intercept_that_cannot_be_estimated(likelihood, y):
    result = fit(likelihood, y)
    assert result.converged_ and result.summary().index[0] == "arm[T.b]"
    assert result.model.get_params()["formula__intercept"]


def test_a_formula_keeps_an_intercept_that_another_likelihood_needs():
    line = Formula("x")
    model = Model(CoxPH(exp(line)), Gaussian(line, response="n"))
    assert bind(model, X, TIMES).parameters.latent_names == ["intercept", "x"]


def test_coxs_draws_follow_breslows_baseline_and_need_no_event_column():
    result, times = fit(CoxPH(exp(0.5 * Column("x")), "d"), TIMES, X.assign(d=EVENTS)), np.unique(TIMES)[:-1]
    at_risk, deaths = (times[:, None] <= TIMES) @ np.exp(0.5 * X["x"]), (times[:, None] == TIMES) @ (1.0 * EVENTS)
    draws = result.sample_response({"x": [1.0]}, 8000)
    surviving = np.cumprod((1 + np.exp(0.5) / at_risk) ** -deaths)
    np.testing.assert_allclose((draws > times).mean(axis=0), surviving, atol=0.02)
    assert draws.max() <= TIMES.max()
    with pytest.raises(ValueError, match="Centre the covariates"):
        fit(CoxPH(exp(Linear("x"))), TIMES, X.assign(x=X["x"] + 1e4)).sample_response(X[:1])


def test_coxs_rows_have_no_pointwise_criteria():
    result = fit(CoxPH(exp(Linear("x"))), TIMES)
    with pytest.warns(UserWarning, match="partial likelihood of these rows among themselves"):
        assert result.score(X, TIMES) > result.score(X.assign(x=-X["x"]), TIMES)
    for call in (diagnostics.information_criteria, lambda one: diagnostics.pit(one, leave_one_out=True)):
        with pytest.raises(ValueError, match="'coxph' are not independent"):
            call(result)
    joint = EmpiricalBayes(Model(CoxPH(exp(Linear("x"))), Poisson(exp(Intercept()), response="n"))).fit(X, TIMES)
    with pytest.warns(UserWarning, match="It is left out"):
        assert list(diagnostics.information_criteria(joint, n_draws=50).index) == ["poisson", "all"]


def test_labelled_weights_and_references_are_matched_by_label():
    table, y = X.set_axis([f"r{i}" for i in range(200)]), pd.Series(COUNTS).set_axis([f"r{i}" for i in range(200)])
    result, backwards = (fit(Poisson(exp(Formula("x"))), y[::step], table[::step]) for step in (1, -1))
    assert result.score(table, y, table["n"][::-1]) == result.score(table, y, table["n"].to_numpy())
    draws = pd.DataFrame(result.evaluate(result.sample(2000)), columns=table.index)
    for reference in (backwards, draws.iloc[:, ::-1], draws.set_axis(range(200), axis=1)):
        assert diagnostics.exceedance(result, reference, 2.5)["error"].abs().max() < 0.05


LINE, OTHER = Intercept() + Linear("x"), IID("g")


def test_a_missing_link_warns_and_is_recorded():
    with pytest.warns(UserWarning, match=r"mean of 'poisson'.*unbounded predictor.*exp\(eta\)") as caught:
        result = fit(Poisson(Intercept() + Linear("n")), X["n"] + 3)
    assert result.converged_ and result.warnings_ == [str(one.message) for one in caught]


@pytest.mark.parametrize(
    "likelihood, count",
    [
        (Poisson(Column("n") * LINE / 2), 1),
        (Poisson(exp(LINE) + OTHER), 1),
        (Poisson(LINE.sum(by="g")), 1),
        (Poisson(Hyperparameter("rate", Normal())), 1),
        (Binomial(exp(LINE)), 1),
        (Gaussian(LINE, sigma=OTHER), 1),
        (elgm.Weibull(LINE), 1),
        (ZeroInflated(NegativeBinomial(LINE, OTHER), OTHER), 3),
        (Poisson(LINE * LINE), 0),
        (Poisson(LINE * (LINE > 0)), 0),
        (Poisson(LINE + np.logaddexp(0, -LINE)), 0),
        (Poisson(Hyperparameter("rate", stats.gamma(2)) * Column("n")), 0),
        (Binomial(exp(LINE) / (1 + exp(LINE))), 0),
        (Binomial(1 - exp(-exp(LINE))), 0),
        (Binomial((Column("n") * expit(LINE)).sum(by="g") / Column("n").sum(by="g")), 0),
        (elgm.StudentT(LINE), 0),
    ],
)
def test_only_an_argument_that_is_sure_to_be_unbounded_is_reported(likelihood, count):
    assert len(missing_links(Model(likelihood)._structure())) == count


@pytest.mark.parametrize("new", [None, X.assign(g=X["g"] + 5)])
def test_some_rows_have_the_values_that_they_have_among_all(new):
    eta = Intercept() + Linear(["x"]) + IID("g")
    outputs = {"eta": eta, "total": exp(eta).sum(by="arm"), "data": Column("x")}
    result = EmpiricalBayes(Model(Poisson(exp(eta)), outputs=outputs), random_state=0).fit(X, COUNTS)
    draws, names = result.sample(9), list(outputs)
    whole = result.evaluate(draws, names, new)
    for rows in [3, -1, 3], slice(5, 9), X["arm"] == "b", np.arange(0):
        for name, values in result.evaluate(draws, names, new, rows=rows).items():
            np.testing.assert_array_equal(values, whole[name][:, rows])
        np.testing.assert_array_equal(result.evaluate(draws, "data", new, rows=rows), whole["data"][:, rows])
    mixed = result.evaluate(draws, names, new, rows={"total": [7]})
    assert [values.shape[1] for values in mixed.values()] == [200, 1, 200]
    with pytest.raises(ValueError, match="key 'totl'"):
        result.evaluate(draws, names, new, rows={"totl": [7]})
    with pytest.raises(ValueError, match="among the 200 rows"):
        result.evaluate(draws, rows=[200])
    with pytest.raises(ValueError, match="'x' is missing"):
        result.evaluate(result.sample(9, scale="unconstrained").assign(x=np.nan), rows=[0])
