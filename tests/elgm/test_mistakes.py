"""Mistakes that a new user makes, each of which gets an answer that says what to do."""

import math

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

import elgm
from elgm import AR1, IID, Binomial, Column, EmpiricalBayes, Flat, Intercept, Linear, Model, Normal, Poisson, exp, expit

RNG = np.random.default_rng(0)
X = pd.DataFrame({"g": list("abcd") * 10, "x": RNG.normal(size=40), "t": np.arange(40) // 4, "n": 20})
Y = RNG.poisson(5, 40)


def fit(likelihood, y=Y, table=X, **options):
    return EmpiricalBayes(Model(likelihood), random_state=0, **options).fit(table, y)


def counts(eta, **options):
    return fit(Poisson(exp(eta)), **options)


@pytest.mark.parametrize(
    "mistake, advice",
    [
        (lambda: Intercept + Linear("x"), r"Call it, as in Intercept\("),
        (lambda: X["x"] + Intercept(), "not this Series. A model holds no data"),
        (lambda: X["x"].to_numpy() * Intercept(), "A model holds no data"),
        (lambda: Intercept() * (Column("g") == "a"), "cannot be compared"),
        (lambda: (Column("g") == "a") + Intercept(), "cannot be compared"),
        (lambda: 0 < Column("x") < 1, "Multiply by it"),
        (lambda: Normal() * Column("x"), r"Hyperparameter\(name, prior\)"),
        (lambda: counts(IID("t", slope="g")), "column 'g', row 0.*For categories"),
        (lambda: counts(Linear(X["x"])), r"Linear\(\['x'\]\)"),
        (lambda: counts(Linear("x", "t")), "one list"),
        (lambda: fit(Poisson(exp(Linear()), response="t"), None, X[["x", "t"]]), "also the response 't'"),
        (lambda: fit(elgm.NormalApproxBinomialSum(expit(Intercept()), "n"), Y + 20), "more than the trials"),
        (lambda: counts(elgm.RW1("t")).predict({"t": [10**9]}), "steps beyond its levels"),
        (lambda: counts(IID(X["g"])), "name of one column"),
        (lambda: counts(IID(["g", "t"])), "replicate="),
        (lambda: counts(IID("G")), r"no column 'G'.*\['g', "),
        (lambda: counts(IID("g", sigma=True)), "'g.sigma' takes"),
        (lambda: counts(IID("g", sigma=stats.halfnorm)), "must be a frozen distribution"),
        (lambda: counts(IID("g", sigma=Normal())), "Unconstrained"),
        (lambda: counts(AR1("g", levels="abcd")), "list of the labels"),
        (lambda: counts(elgm.apply(anp.sum, IID("g"))), "one value for each row"),
        (lambda: counts(elgm.log("x")), "row 1: .*not finite"),
        (lambda: counts(math.prod(Linear({f"c{i}": "x"}) for i in range(500))), "long product"),
        (lambda: counts(Intercept(), y="n"), "response='n'"),
        (lambda: counts(Intercept(), table={"a": [1], "b": [1, 2]}), "equally long"),
        (lambda: counts(IID("g"), start=[1.0]), r"by name.*g\.sigma"),
        (lambda: counts(IID("g")).set_params(model__g__sigma__scale=1), "whole prior"),
        (lambda: counts(Linear("x")).predict(X, Y), "takes no y"),
        (lambda: counts(Linear("x")).predict(X.assign(x=1e6 * (X.index == 3))), "In row 3, some draws"),
        (lambda: counts(Linear("x")).score(X, Y, sample_weight=[1, 2]), "each of the 40"),
        (lambda: counts(Linear("x")).evaluate(pd.DataFrame({"x": [0, np.nan]})), "'x' is missing.* row 1"),
    ],
)
def test_a_mistake_gets_advice(mistake, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        mistake()


@pytest.mark.parametrize("likelihood", [Poisson, lambda eta: Binomial(eta, "n")])
def test_a_missing_link_function_never_gives_a_mean_out_of_range(likelihood):
    with pytest.raises(elgm.FitError, match=r"is -.* in row 0, outside its range.*exp\(eta\)"):
        fit(likelihood(IID("g", sigma=1.0)), Y * (X["g"] != "a"))


@pytest.mark.parametrize("groups", [0, IID("t")])
@pytest.mark.parametrize("y", [X["x"] > 0, np.zeros(40)], ids=["separated", "no events"])
def test_a_flat_prior_with_no_mode_is_not_called_converged(y, groups):
    with pytest.warns(ConvergenceWarning, match="rises without end along (intercept|x)"):
        result = fit(Binomial(expit(Intercept(Flat()) + Linear("x", Flat()) + groups)), y, correction=False)
    assert not result.converged_


def test_counts_with_no_overdispersion():
    with pytest.warns(ConvergenceWarning, match="flat.*log_size"):
        result = fit(elgm.NegativeBinomial(exp(Intercept(Flat())), size=Flat()), np.full(40, 5))
    assert result.log_laplace_ == pytest.approx(counts(Intercept(Flat()), y=np.full(40, 5)).log_laplace_, abs=1e-4)


def test_a_negative_binomial_is_exact_on_both_sides_of_its_series():
    y = np.array([0.0, 3.0, 4000.0])
    for size in (999.0, 1001.0):
        expected = stats.nbinom.logpmf(y, size, size / (size + 7.0))
        np.testing.assert_allclose(elgm.NegativeBinomial(1).log_density(y, 7.0, size), expected, rtol=1e-11)


def test_a_row_with_no_exposure_and_no_events_changes_nothing():
    model, y = Poisson(Column("t") * exp(Intercept())), Y * X["t"]
    assert fit(model, y).log_laplace_ == pytest.approx(fit(model, y[4:], X[4:]).log_laplace_)


def test_numpy_functions_and_comparisons_make_expressions():
    eta = np.float64(2) * np.tanh(Intercept()) + abs(Column("x")) * (Column("t") >= 5)
    value = Model(Poisson(np.exp(eta))).evaluate(X, pd.Series({"intercept": 0.3}))
    np.testing.assert_allclose(value[0], np.exp(2 * np.tanh(0.3) + abs(X["x"]) * (X["t"] >= 5)))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_of_a_gaussian_response_do_not_matter(unit):
    model = elgm.Gaussian(Intercept() + Linear("x") + IID("g"))
    np.testing.assert_allclose(fit(model, unit * Y).predict() / unit, fit(model, Y).predict(), rtol=1e-5)
