"""Every estimator as a citizen of scikit-learn."""

import pickle

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import elgm
from elgm import IID, EmpiricalBayes, Gaussian, HalfNormal, Intercept, Linear, Model, Normal, Poisson, exp

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

# Settings that keep each fit short.
SETTINGS = {
    "Auto": {"n_draws": 200},
    "EmpiricalBayes": {},
    "AGHQ": {},
    "PCAAGHQ": {"n_components": 1},
    "LaplaceImportance": {"n_nodes": 64, "max_nodes": 64},
    "NUTS": {"n_draws": 100, "n_chains": 1, "n_warmup": 40, "max_draws": 100},
}
RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.normal(size=48), "site": np.arange(48) % 8})
Y = RNG.poisson(np.exp(1.5 + 0.5 * X["x"] + np.cos(X["site"])))
FOLDS = KFold(2, shuffle=True, random_state=0)


def make(name, model):
    return getattr(elgm, name)(model, random_state=0, **SETTINGS[name])


def saturating(x):
    return 3 * anp.tanh(x / 3)


@pytest.fixture(params=SETTINGS)
def estimator(request):
    eta = Intercept() + elgm.apply(saturating, Linear("x")) + IID("site", sigma=HalfNormal(1.0))
    return make(request.param, Model(Poisson(exp(eta)), outputs={"eta": eta}))


def test_every_estimator_is_listed():
    found = {name: getattr(elgm, name) for name in elgm.__all__}
    subclasses = {name for name, one in found.items() if isinstance(one, type) and issubclass(one, elgm.Estimator)}
    assert subclasses == {"Estimator", *SETTINGS}


@parametrize_with_checks([make(name, Model(Gaussian(Intercept() + Linear(), sigma=1.0))) for name in SETTINGS])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_clone_and_nested_parameters(estimator):
    copy = clone(estimator).set_params(model__site__sigma__scale=0.5, model__intercept__prior=Normal(1, 2))
    assert copy.get_params()["model__site__sigma__scale"] == 0.5
    assert copy.get_params()["model__intercept__prior__sd"] == 2
    assert estimator.get_params()["model__site__sigma__scale"] == 1.0
    assert list(copy.model._structure().effects) == ["intercept", "linear", "site"]  # The output still shares them.
    with pytest.raises(NotFittedError):
        copy.predict(X)


def test_a_fit_survives_pickling_and_later_changes(estimator):
    table = X.copy()
    fit = estimator.fit(table, Y)
    draws, new = fit.sample(20), X.assign(site=X["site"] + 4)
    expected = fit.predict(new), fit.evaluate(draws), fit.evaluate(draws, "eta"), fit.predict()
    table["x"] = 0.0
    fit.set_params(model__site__column="x")
    loaded = pickle.loads(pickle.dumps(fit))
    actual = loaded.predict(new), loaded.evaluate(draws), loaded.evaluate(draws, "eta"), loaded.predict()
    np.testing.assert_equal(actual, expected)
    pd.testing.assert_frame_equal(loaded.sample(20), draws)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())


def test_pipeline_cross_validation_and_search(estimator):
    scale = ColumnTransformer(
        [("z", StandardScaler(), ["x"])], remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(scale.set_output(transform="pandas"), estimator)
    key = f"{pipeline.steps[-1][0]}__model__site__sigma"
    search = GridSearchCV(pipeline, {key: [0.01, 0.7]}, cv=FOLDS, error_score="raise").fit(X, Y)
    assert search.best_params_ == {key: 0.7}
    assert cross_val_score(search.best_estimator_, X, Y, cv=FOLDS).mean() == pytest.approx(search.best_score_)
    direct = estimator.set_params(model__site__sigma=0.7).fit(scale.fit_transform(X), Y)
    np.testing.assert_allclose(search.predict(X), direct.predict(scale.transform(X)))


@pytest.mark.parametrize("name", SETTINGS)
def test_a_plain_array_has_columns_named_by_position(name):
    by_position = make(name, Model(Poisson(exp(Linear([0]) + IID("x1", sigma=1.0))))).fit(X.to_numpy(), Y)
    by_name = make(name, Model(Poisson(exp(Linear(["x"]) + IID("site", sigma=1.0))))).fit(X, Y)
    assert list(by_position.summary().index[:2]) == ["x0", "x1[0]"]
    np.testing.assert_allclose(by_position.predict(X.to_numpy()), by_name.predict(X))
    np.testing.assert_array_equal(by_name.predict(X.to_numpy()), by_name.predict(X[["site", "x"]]))


def test_score_is_the_mean_log_predictive_density():
    y, new = np.array([1.0, 2.0, 4.0]), np.array([0.5, 3.0])
    fit = EmpiricalBayes(Model(Gaussian(Intercept(Normal(0, 1)), sigma=2.0)), random_state=0).fit(np.zeros((3, 1)), y)
    variance = 1 / (1 + 3 / 4)
    expected = stats.norm.logpdf(new, variance * y.sum() / 4, np.sqrt(4 + variance))
    assert fit.score(np.zeros((2, 1)), new) == pytest.approx(expected.mean(), abs=1e-3)
    assert fit.score(np.zeros((2, 1)), new, sample_weight=[0, 1]) == pytest.approx(expected[1], abs=1e-3)


def test_predictions_in_chunks_are_the_same(monkeypatch):
    fit = EmpiricalBayes(Model(Poisson(exp(Linear("x") + IID("site")))), random_state=0).fit(X, Y)
    whole = fit.predict(X, return_std=True, interval=0.9), fit.score(X, Y)
    monkeypatch.setattr("elgm.posterior.base._VALUES_PER_CHUNK", 10_000)
    np.testing.assert_allclose(fit.predict(X, return_std=True, interval=0.9), whole[0])
    assert fit.score(X, Y) == pytest.approx(whole[1])
