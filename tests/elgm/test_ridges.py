"""Draws follow the curved ridges of precise normal observations, as brute-force integration says they should."""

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
def test_draws_have_the_exact_means_and_sds(name):
    mean, sd = exact_moments(*RIDGES[name])
    values = drawn(fit(*RIDGES[name]), RIDGES[name][0])
    np.testing.assert_allclose((values.mean(axis=1) - mean) / sd, 0, atol=0.15)
    np.testing.assert_allclose(values.std(axis=1) / sd, 1, atol=0.15)


@pytest.mark.parametrize("name", RIDGES)
def test_uncorrected_draws_leave_the_ridge(name):
    values = drawn(fit(*RIDGES[name], correction=False), RIDGES[name][0])
    assert values[2].std() > 3 * exact_moments(*RIDGES[name])[1][2]


def test_many_loose_observations_make_a_ridge_together():
    # With more observations than draws, the moves are solved for and not tabulated.
    case = RIDGES["product"]
    values = drawn(fit(*case, rows=2500), case[0], n_draws=1000)
    assert values[2].std() == pytest.approx(exact_moments(*case)[1][2], rel=0.1)


def test_the_mean_is_not_corrected_twice():
    case = (lambda a, b: anp.exp(a + b), 1.0, 0.25, (0.0, 0.3), (0.0, 0.3))
    estimator = fit(*case)
    summary = estimator.summary().loc[["a", "b"]]
    means = drawn(estimator, case[0], 40_000)[:2].mean(axis=1)
    np.testing.assert_allclose((means - summary["mean"]) / summary["sd"], 0, atol=0.02)


def test_a_linear_mean_keeps_its_gaussian_draws():
    case = (lambda a, b: a + 2 * b, 4.0, 0.02, (2.0, 0.3), (2.0, 0.3))
    corrected, plain = (fit(*case, correction=correction).sample(50) for correction in (True, False))
    pd.testing.assert_frame_equal(corrected, plain, atol=1e-9)


def test_a_saved_fit_bends_its_draws_the_same_way(tmp_path):
    a, b = (elgm.Intercept(elgm.Normal(2.0, 0.3), name=name) for name in "ab")
    estimator = elgm.EmpiricalBayes(elgm.Model(elgm.Gaussian(a * b, 0.02)), random_state=0).fit(NO_COLUMNS, [4.0])
    draws = estimator.sample(500)
    elgm.save(estimator, tmp_path / "fit.elgm")
    pd.testing.assert_frame_equal(elgm.load(tmp_path / "fit.elgm").sample(500), draws, check_exact=True)
    assert (draws["a"] * draws["b"]).std() == pytest.approx(0.02, rel=0.15)
