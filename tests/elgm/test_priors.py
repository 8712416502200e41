"""Distributions from scipy.stats as priors, and expressions in the place of hyperparameters."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone

import elgm
from elgm import AR1, IID, EmpiricalBayes, Gaussian, HalfNormal, Hyperparameter, Intercept, Linear, Model, Normal
from elgm.domains import DOMAINS
from elgm.frozen import FAMILIES, as_prior

RNG = np.random.default_rng(0)
X = pd.DataFrame({"g": np.arange(60) % 6, "t": np.arange(60) // 6, "x": RNG.normal(size=60)})
Y = 1 + X["x"] + np.cos(2 * X["g"]) + np.sin(X["t"] / 2) + RNG.normal(0, 0.5, 60)

DISTRIBUTIONS = [
    stats.norm(1000, 0.01),
    stats.t(3, loc=-1, scale=2.5),
    stats.cauchy(0, 2.5),
    stats.logistic(1, 2),
    stats.laplace(0.3, 2),
    stats.halfnorm(scale=1e-6),
    stats.halfcauchy(scale=5),
    stats.expon(2, 30),
    stats.gamma(25, scale=0.25),
    stats.gamma(a=0.1, scale=10),
    stats.invgamma(3, scale=2),
    stats.chi2(4),
    stats.lognorm(0.7, scale=3),
    stats.weibull_min(1.5, scale=2),
    stats.beta(20, 1.5, loc=-1, scale=2),
    stats.beta(0.5, 0.5),
    stats.uniform(0.1, 0.2),
    stats.truncnorm(-0.3 / 0.7, np.inf, 0.3, 0.7),
    stats.truncnorm(-np.inf, 1, 2, 3),
    stats.truncnorm(9, 11, scale=0.5),
    stats.loguniform(0.01, 100),
]


def test_every_family_is_listed():
    assert {one.dist.name for one in DISTRIBUTIONS} == set(FAMILIES)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS, ids=lambda one: repr(as_prior(one)))
def test_density_and_draws_are_scipys(distribution):
    model = Model(Gaussian(0 * Hyperparameter("h", distribution), sigma=1.0))
    values, domain = distribution.ppf([0.01, 0.3, 0.8, 0.999]), DOMAINS[as_prior(distribution).domain]
    expected = distribution.logpdf(values) + domain.log_jacobian(domain.unconstrained(values)) + stats.norm.logpdf(0)
    np.testing.assert_allclose(model.log_density(X[:1], [0.0], pd.DataFrame({"h": values})), expected, atol=1e-8)
    draws = Model(Gaussian(Intercept() + Hyperparameter("h", distribution), sigma=1.0))
    assert stats.kstest(draws.sample_prior(X, 500, random_state=0)["h"], distribution.cdf).pvalue > 0.001


def fit(mean, sigma=None):
    return EmpiricalBayes(Model(Gaussian(mean, sigma)), random_state=0).fit(X, Y)


def test_a_distribution_fits_as_the_same_built_in_prior_does():
    theirs = fit(Linear("x", stats.norm(0, 2)) + IID("g", sigma=stats.halfnorm(scale=3)), stats.lognorm(2))
    ours = fit(Linear("x", Normal(0, 2)) + IID("g", sigma=HalfNormal(3)), elgm.Unconstrained(stats.norm(0, 2)))
    pd.testing.assert_frame_equal(theirs.summary(), ours.summary(), rtol=1e-5)
    assert theirs.log_evidence_ == pytest.approx(ours.log_evidence_)


def test_a_narrower_support_bounds_the_posterior_and_survives_copying(tmp_path):
    trend = AR1("t", sigma=stats.uniform(0, 1e4), correlation=stats.uniform(0, 0.5))
    first = fit(Intercept(stats.t(3, 0, 10)) + Linear("x") + trend + IID("g"), stats.expon(loc=0.7))
    summary = first.summary()
    assert first.converged_ and "t ~ AR1(column='t', correlation=uniform(loc=0, scale=0.5)" in str(first.model)
    assert summary.loc["t.correlation", "upper"] < 0.5 and summary.loc["gaussian.sigma", "lower"] > 0.7
    elgm.save(first, tmp_path / "fit.elgm")
    loaded = elgm.load(tmp_path / "fit.elgm")
    assert loaded.model.get_params()["t__sigma"].mean() == 5e3
    for other in (loaded, clone(first).fit(X, Y), pickle.loads(pickle.dumps(first))):
        pd.testing.assert_frame_equal(other.summary(), summary)


def test_fixed_effects_are_drawn_from_their_distribution():
    draws = Model(Gaussian(Linear("x", stats.cauchy(1, 2)), sigma=1.0)).sample_prior(X, 1000, random_state=0)
    assert stats.kstest(draws["x"], stats.cauchy(1, 2).cdf).pvalue > 0.001


def test_an_effects_hyperparameter_takes_an_expression(tmp_path):
    variance = fit(IID("g", sigma=Hyperparameter("variance", stats.lognorm(2)) ** 0.5))
    sd = fit(IID("g", sigma=stats.lognorm(1)))
    assert variance.hyperparameters_["variance"] == pytest.approx(sd.hyperparameters_["g.sigma"] ** 2, rel=1e-4)
    assert "sigma=variance ** 0.5" in str(variance.model) and "variance__prior" in variance.model.get_params()
    elgm.save(variance, tmp_path / "fit.elgm")
    new = pd.DataFrame({"g": [0, 99]})
    expected = sd.predict(new, return_std=True)
    found = elgm.load(tmp_path / "fit.elgm").predict(new, return_std=True)
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-12)


@pytest.mark.parametrize(
    "effect, advice",
    [
        (IID("g", sigma=stats.norm(0, 1)), r"'g.sigma' lies between 0.0 and inf.*norm\(loc=0, scale=1\).*truncnorm"),
        (IID("g", sigma=Hyperparameter("s", stats.uniform(-1, 3))), "'positive' is needed"),
        (IID("g", sigma=stats.poisson(3)), "poisson cannot be a prior. Use one of norm, t"),
        (IID("g", sigma=stats.gamma(-1)), "outside its range"),
        (IID("g", sigma=stats.halfnorm(scale=[1, 2])), "`scale` of the prior halfnorm must be one number"),
        (IID("g", sigma="x"), "one value for all rows.*multiply"),
        (IID("g", sigma=elgm.exp(Linear("x"))), "one value for all rows"),
        (Linear("x", stats.halfnorm()), r"on the real line.*Hyperparameter\(name, prior\)"),
    ],
)
def test_a_prior_that_cannot_apply_is_refused(effect, advice):
    with pytest.raises(ValueError, match=advice):
        fit(effect)


def test_a_mode_on_the_corner_of_a_laplace_prior_is_reported():
    with pytest.warns(UserWarning, match="mode of x is on the corner"):
        fit(Intercept() + Linear("x", stats.laplace(0, 0.001)))
    assert not fit(Intercept() + Linear("x", stats.laplace(0, 1))).warnings_
