"""Draws follow the curved ridges of observed sums and products, as brute-force integration says they should."""

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import elgm

NO_COLUMNS = pd.DataFrame(index=range(1))
# The observed function, its value and sd, and the means and sds of the two priors.
RIDGES = {
    "product": (lambda a, b: a * b, 4.0, 0.02, (2.0, 0.3), (2.0, 0.3)),
    "total": (lambda a, b: anp.exp(a) + anp.exp(b), 2.0, 0.02, (0.0, 0.3), (0.0, 0.3)),
    "circle": (lambda a, b: a * a + b * b, 4.0, 0.05, (2.0, 0.5), (0.0, 0.5)),
}


def fit(function, value, sigma, first, second, rows=1, **settings):
    a, b = elgm.Intercept(elgm.Normal(*first), name="a"), elgm.Intercept(elgm.Normal(*second), name="b")
    model = elgm.Model(elgm.Gaussian(elgm.apply(function, a, b), sigma * np.sqrt(rows)))
    return elgm.EmpiricalBayes(model, random_state=0, **settings).fit(pd.DataFrame(index=range(rows)), [value] * rows)


@pytest.fixture
def without_steps(monkeypatch):
    """As for a model too large for them."""
    monkeypatch.setattr("elgm.inference.laplace.drawing._SECONDS_FOR_STEPS", 0.0)


def exact_moments(function, value, sigma, first, second):
    """The means and sds of a, b and the function."""
    a, b = np.meshgrid(*(np.linspace(mean - 6 * sd, mean + 6 * sd, 1200) for mean, sd in (first, second)))
    weight = stats.norm.pdf(a, *first) * stats.norm.pdf(b, *second) * stats.norm.pdf(function(a, b), value, sigma)
    values, weight = np.stack([a, b, function(a, b)]).reshape(3, -1), weight.ravel() / weight.sum()
    mean = values @ weight
    return mean, np.sqrt((values - mean[:, None]) ** 2 @ weight)


def drawn(estimator, function, n_draws=10_000):
    a, b = estimator.sample(n_draws)[["a", "b"]].to_numpy().T
    return np.stack([a, b, function(a, b)])


@pytest.mark.parametrize("name", RIDGES)
def test_the_move_gives_the_exact_means_and_sds(name, without_steps):
    mean, sd = exact_moments(*RIDGES[name])
    values = drawn(fit(*RIDGES[name]), RIDGES[name][0])
    np.testing.assert_allclose((values.mean(axis=1) - mean) / sd, 0, atol=0.15)
    np.testing.assert_allclose(values.std(axis=1) / sd, 1, atol=0.15)


@pytest.mark.parametrize("name", RIDGES)
def test_uncorrected_draws_leave_the_ridge(name):
    values = drawn(fit(*RIDGES[name], correction=False), RIDGES[name][0])
    assert values[2].std() > 3 * exact_moments(*RIDGES[name])[1][2]


def test_many_loose_observations_make_a_ridge_together(without_steps):
    # With more observations than draws, the moves are solved for and not tabulated.
    case = RIDGES["product"]
    values = drawn(fit(*case, rows=2500), case[0], n_draws=1000)
    assert values[2].std() == pytest.approx(exact_moments(*case)[1][2], rel=0.1)


def test_the_mean_is_not_corrected_twice(without_steps):
    case = (lambda a, b: anp.exp(a + b), 1.0, 0.25, (0.0, 0.3), (0.0, 0.3))
    estimator = fit(*case)
    summary = estimator.summary().loc[["a", "b"]]
    means = drawn(estimator, case[0], 40_000)[:2].mean(axis=1)
    np.testing.assert_allclose((means - summary["mean"]) / summary["sd"], 0, atol=0.02)


@pytest.mark.parametrize(
    ("mean", "is_curved"),
    [
        (lambda a, b: a + 2 * b, False),
        (lambda a, b: 3 * elgm.exp((a - b) / 2) + 1, False),
        (lambda a, b: elgm.exp((a + b).sum()), False),
        (lambda a, b: a * b, True),
        (lambda a, b: elgm.exp(a) + b, True),
        (lambda a, b: elgm.exp(a + b).sum(), True),
        (lambda a, b: elgm.softmax(a + b, by=[]) + a, True),
    ],
)
def test_only_a_mean_that_bends_in_several_predictors_makes_a_ridge(mean, is_curved):
    a, b = (elgm.Intercept(elgm.Normal(2.0, 0.3), name=name) for name in "ab")
    posterior = elgm.EmpiricalBayes(elgm.Model(elgm.Gaussian(mean(a, b), 0.5))).fit(NO_COLUMNS, [4.0]).posterior_
    assert posterior.mixture.has_ridges(posterior.problem) == is_curved


SHARP = (lambda a, b: anp.exp(a) + anp.exp(b), 2.5, 0.05, (0.0, 1.0), (-1.0, 1.0))


def test_exact_steps_follow_a_sharp_ridge_and_the_summary_follows_them():
    mean, sd = exact_moments(*SHARP)
    estimator = fit(*SHARP)
    values, summary = drawn(estimator, SHARP[0], 4000), estimator.summary().loc[["a", "b"]]
    np.testing.assert_allclose((values.mean(axis=1) - mean) / sd, 0, atol=0.1)
    np.testing.assert_allclose(values.std(axis=1) / sd, 1, atol=0.15)
    np.testing.assert_allclose((summary["mean"] - mean[:2]) / sd[:2], 0, atol=0.1)
    np.testing.assert_allclose(summary["sd"] / sd[:2], 1, atol=0.15)


def test_the_move_alone_does_not_overshoot_a_sharp_ridge(without_steps):
    ratio = drawn(fit(*SHARP), SHARP[0]).std(axis=1) / exact_moments(*SHARP)[1]
    assert (ratio < [1.1, 1.1, 1.3]).all()


def fit_total(likelihood, y):
    tables = {"cells": pd.DataFrame({"cell": range(16), "region": 0}), "regions": pd.DataFrame({"region": [0]})}
    eta = elgm.Intercept(elgm.Normal(0, 10)) + elgm.IID("cell", sigma=1.0)
    return elgm.EmpiricalBayes(elgm.Model(likelihood(eta)), random_state=0).fit(tables, [y])


def total(cells):
    return cells.sum("cells", by="region")


# Under a nearly flat prior on the intercept, each total's posterior is that of its likelihood alone.
TOTALS = {
    "Poisson": (lambda eta: elgm.Poisson(total(elgm.exp(eta)), table="regions"), 400, stats.gamma(400)),
    "NegativeBinomial": (
        lambda eta: elgm.NegativeBinomial(total(elgm.exp(eta)), 200.0, table="regions"),
        400,
        stats.betaprime(400, 200, scale=200),
    ),
    "Binomial": (
        lambda eta: elgm.Binomial(total(elgm.expit(eta)) / 16, 5000, table="regions"),
        300,
        stats.beta(300, 4700),
    ),
}


@pytest.mark.parametrize("steps", [True, False])
@pytest.mark.parametrize("name", TOTALS)
def test_a_total_is_right_under_any_likelihood(name, steps, request):
    if not steps:
        request.getfixturevalue("without_steps")
    likelihood, y, exact = TOTALS[name]
    mean, sd, lower, upper = fit_total(likelihood, y).predict(return_std=True, interval=0.95)
    assert sd[0] == pytest.approx(exact.std(), rel=0.08)
    found = np.concatenate([mean, lower, upper])
    np.testing.assert_allclose(found, [exact.mean(), *exact.interval(0.95)], atol=0.25 * exact.std())


def test_a_total_of_one_event_has_its_skewed_posterior():
    mean, sd = fit_total(TOTALS["Poisson"][0], 1).predict(return_std=True)
    assert (mean[0], sd[0]) == pytest.approx((1.0, 1.0), abs=0.1)


def test_a_saved_fit_bends_its_draws_the_same_way(tmp_path):
    a, b = (elgm.Intercept(elgm.Normal(2.0, 0.3), name=name) for name in "ab")
    estimator = elgm.EmpiricalBayes(elgm.Model(elgm.Gaussian(a * b, 0.02)), random_state=0).fit(NO_COLUMNS, [4.0])
    draws = estimator.sample(500)
    elgm.save(estimator, tmp_path / "fit.elgm")
    pd.testing.assert_frame_equal(elgm.load(tmp_path / "fit.elgm").sample(500), draws, check_exact=True)
    assert (draws["a"] * draws["b"]).std() == pytest.approx(0.02, rel=0.15)
