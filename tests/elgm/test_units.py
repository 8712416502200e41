"""Default priors follow the units of the columns and of the response, or warn. Saved fits keep the ones they had."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import elgm
from elgm import IID, Column, EmpiricalBayes, Flat, Formula, Gaussian, Intercept, Linear, Model, Poisson, exp
from tests.elgm.test_storage import KEPT, reload
from tests.zoo.scoring import table

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
RNG = np.random.default_rng(0)
X = pd.DataFrame({"g": np.arange(96) % 12, "x": RNG.uniform(0, 2, 96), "z": RNG.uniform(0, 2, 96)})
X["x"], X["z"] = X["x"].round(1), X["z"].round(0)
SIGNAL = 3 + np.sin(2 * X["x"]) + RNG.normal(0, 0.3, 12)[X["g"]] * (1 + X["x"])
Y = SIGNAL + RNG.normal(0, 0.2, 96)
EFFECTS = {
    "Linear": lambda: Intercept() + Linear(["x", Column("x") ** 2]),
    "Formula": lambda: Formula("x * z"),
    "slope": lambda: Intercept() + IID("g", slope="x"),
    "product": lambda: Intercept() + Column("x") * IID("g") + Linear("z") / (Column("x") + Column("z").sum()),
    "Correlated": lambda: Intercept() + elgm.Correlated("g", "x"),
    "Smooth": lambda: Intercept() + elgm.Smooth("x", 6),
    "GaussianProcess": lambda: Intercept() + elgm.GaussianProcess("x"),
    "Separable": lambda: Intercept() + elgm.Separable(IID("g"), elgm.Smooth("x", 4), slope="x"),
}


def fitted(likelihood, X, y):
    return EmpiricalBayes(Model(likelihood), correction=False, random_state=0).fit(X, y)


def at_mode(fit):
    return fit.evaluate(fit.posterior_.binding.parameters.to_frame(fit.posterior_.joint_mode[None], "natural"))[0]


@pytest.mark.parametrize("name", EFFECTS)
@pytest.mark.parametrize("link", [Gaussian, lambda eta: Poisson(exp(eta))], ids=["identity", "log"])
def test_the_units_of_columns_and_response_do_not_matter(name, link):
    y, unit = (Y, 1e4) if link is Gaussian else (np.round(np.exp(Y)), 1)
    plain = fitted(link(EFFECTS[name]()), X, y)
    scaled = fitted(link(EFFECTS[name]()), X.assign(x=X["x"] / 365, z=X["z"] / 365), unit * y)
    np.testing.assert_allclose(at_mode(scaled) / unit, at_mode(plain), rtol=1e-4)
    assert scaled.log_evidence_ + 96 * np.log(unit) == pytest.approx(plain.log_evidence_, abs=1e-3)


def test_the_units_of_a_map_and_of_a_student_response_do_not_matter():
    def fit(length, unit):
        rows = X.assign(x=X["x"] * length, z=X["z"] * length)
        field = elgm.Matern(["x", "z"], elgm.Mesh.around(rows[["x", "z"]], max_edge=0.7 * length))
        return at_mode(fitted(elgm.StudentT(Intercept() + field, df=30.0), rows, unit * Y)) / unit

    np.testing.assert_allclose(fit(1e5, 1e-3), fit(1.0, 1.0), rtol=1e-4)


def test_sleepstudys_slope_in_years():
    data = table("sleepstudy").assign(t=lambda rows: rows["days"] / 365)
    fit = fitted(Gaussian(Formula("t") + IID("subject") + IID("subject", slope="t")), data, data["reaction"])
    assert fit.summary().loc["subject:t.sigma", "mean"] / 365 == pytest.approx(6.5, abs=0.1)


def test_a_mean_that_is_a_sum_has_the_units_of_its_terms():
    cells = pd.DataFrame({"g": np.arange(60) % 12, "people": RNG.uniform(1e4, 3e4, 60)})
    totals = (cells["people"] * (2e3 + RNG.normal(0, 500, 12)[cells["g"]])).groupby(cells["g"]).sum()
    tables = {"cells": cells, "regions": totals.reset_index(name="total")}

    def fit(prior):
        mean = ("people" * (Intercept(prior) + IID("g", sigma=prior))).sum("cells", by="g")
        return fitted(Gaussian(mean, 1e5, table="regions", response="total"), tables, None).summary()["mode"]

    np.testing.assert_allclose(fit(None)[["intercept", "g.sigma"]], fit(Flat())[["intercept", "g.sigma"]], rtol=0.06)


@pytest.mark.parametrize("text", ["year", "year * C(z)", "year + I(year ** 2)"])
def test_a_calendar_year_needs_no_centring(text):
    rows, y = X.assign(year=2000 + 10 * X["x"]), np.round(np.exp(Y))
    default, flat = (fitted(Poisson(exp(Formula(text, prior))), rows, y).summary() for prior in (None, Flat()))
    assert (abs(default["mode"] - flat["mode"]) < 0.05 * flat["sd"]).all()


def test_an_indicator_keeps_the_plain_default():
    draws = Model(Poisson(exp(Intercept() + Linear("late")))).sample_prior({"late": [0] * 20 + [1] * 5}, 4000)
    np.testing.assert_allclose(draws.std(), 100, rtol=0.06)


@pytest.mark.parametrize(
    "likelihood, y, name",
    [
        (Poisson(exp(Intercept() + Linear("year"))), np.round(np.exp(2 + 1.5 * X["x"])), "intercept"),
        (Gaussian(IID("g") * exp(Linear("x", elgm.Normal(0, 0.01))), 1.0), 40 * Y, "g.sigma"),
        (Gaussian(IID("g") * exp(Linear("x", elgm.Normal(0, 0.01))), 1e5), 1e6 * Y, "g.sigma"),
    ],
)
def test_a_default_that_cannot_know_its_units_says_so(likelihood, y, name):
    with pytest.warns(ConvergenceWarning) as caught:
        fitted(likelihood, X.assign(year=2000 + 10 * X["x"]), y)
    assert any("default prior" in str(one.message) and f"determines {name}" in str(one.message) for one in caught)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_fit_saved_with_the_old_defaults_keeps_its_posterior(tmp_path):
    """Release 0.1.0 wrote this file. Never make it again.

    Its model has each thing that is now read otherwise: a slope, a product with a column, a sum, a categorical of
    integers in Linear, and one effect whose levels are numbers in one table and text in another.
    """
    path = KEPT / "default-priors-version-1.elgm"
    fit = elgm.load(path)
    for one in (fit, elgm.load(path, model=clone(fit.model)), reload(fit, tmp_path)):
        expected = one.metadata_["summary"]
        pd.testing.assert_series_equal(one.summary()["mode"], expected["mode"])
        assert (abs(one.summary()["mean"] - expected["mean"]) < 0.02 * expected["sd"]).all()
        np.testing.assert_allclose(one.predict(one.X_fit_), one.metadata_["prediction"], rtol=1e-3)
    assert "dose[T.2]" in clone(fit).fit(fit.X_fit_).sample(1)
