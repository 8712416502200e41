"""Marginals against brute-force integration and closed forms."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

import elgm
import naomi
from elgm import IID, Binomial, EmpiricalBayes, Gaussian, HalfNormal, Intercept, Model, Normal, Poisson, exp, expit
from elgm.inference.curves import trace_curve
from elgm.marginals import Marginal, hyperparameter_marginals, latent_marginals
from tests.benchmarks.marginals import METHODS, ks_distances, mcmc_draws
from tests.references import case_tables

GROUPS, SUCCESSES, TRIALS = pd.DataFrame({"group": range(4)}), [0, 0, 1, 2], 5
GRID = np.linspace(-12, 12, 241)


def skewed_model(sigma):
    return Model(Binomial(expit(Intercept(Normal(0, 2.5)) + IID("group", sigma=sigma)), trials=TRIALS))


def brute_force(sigma):
    """The joint density of the data with the intercept, and with the first group's effect, on GRID."""
    prior = stats.norm.pdf(GRID, 0, sigma)
    prior /= np.trapezoid(prior, GRID)
    p = special.expit(GRID[:, None] + GRID)
    joint = [p**y * (1 - p) ** (TRIALS - y) * prior for y in SUCCESSES]
    others = stats.norm.pdf(GRID, 0, 2.5) * np.prod([np.trapezoid(one, GRID) for one in joint[1:]], axis=0)
    first = others[:, None] * joint[0]
    return {"intercept": np.trapezoid(first, GRID), "group[0]": np.trapezoid(first, GRID, axis=0)}


def distance(marginal, grid, density):
    below = integrate.cumulative_trapezoid(density, grid, initial=0)
    return abs(marginal.cdf(grid) - below / below[-1]).max()


@functools.cache
def free_sigma():
    """A grid of log sigma, its density, and the latent densities with it integrated out."""
    grid = np.linspace(-2.2, 2.2, 34)
    parts = [brute_force(np.exp(t)) for t in grid]
    prior = stats.norm.pdf(grid, 0, 0.5)
    latent = {name: prior @ np.array([part[name] for part in parts]) for name in parts[0]}
    return grid, prior * np.array([np.trapezoid(part["intercept"], GRID) for part in parts]), latent


def fit_free_sigma(estimator, **options):
    return estimator(skewed_model(elgm.Unconstrained(Normal(0, 0.5))), random_state=0, **options).fit(GROUPS, SUCCESSES)


@pytest.mark.parametrize("solver", ["auto", "scipy"])
def test_both_laplace_ways_match_brute_force_where_the_gaussian_does_not(solver):
    exact = brute_force(1.0)

    def worst(method, correction):
        fit = EmpiricalBayes(skewed_model(1.0), correction=correction, solver=solver).fit(GROUPS, SUCCESSES)
        found = latent_marginals(fit, list(exact), method=method)
        return max(distance(found[name], GRID, exact[name]) for name in exact)

    # Laplace's formula is itself 0.007 from the truth here: the next test shows that it is computed exactly.
    assert worst("laplace", True) < 0.008
    assert worst("simplified", True) < 0.012
    assert worst("gaussian", True) > 0.016
    assert worst("gaussian", False) > 0.1
    assert worst("simplified", False) < 0.7 * worst("gaussian", False)


def test_the_full_marginal_is_laplaces_formula():
    intercept, y = np.linspace(-9, 4, 521)[:, None], np.array(SUCCESSES)
    u = np.zeros((len(intercept), len(y)))
    for _ in range(50):
        p = special.expit(intercept + u)
        u += 0.7 * (y - TRIALS * p - u) / (curvature := 1 + TRIALS * p * (1 - p))
    terms = stats.binom.logpmf(y, TRIALS, p) - u**2 / 2 - np.log(curvature) / 2
    density = np.exp(terms.sum(axis=1)) * stats.norm.pdf(intercept[:, 0], 0, 2.5)
    fit = EmpiricalBayes(skewed_model(1.0)).fit(GROUPS, SUCCESSES)
    assert distance(latent_marginals(fit, method="laplace")["intercept"], intercept[:, 0], density) < 0.001


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (elgm.AGHQ, {"k": 7}),
        (elgm.PCAAGHQ, {"k": 5}),
        (elgm.LaplaceImportance, {"n_nodes": 64}),
        (elgm.NUTS, {"target_ess": 2000}),
    ],
)
def test_every_estimators_nodes_give_the_integrated_marginals(estimator, options):
    grid, density, latent = free_sigma()
    fit = fit_free_sigma(estimator, **options)
    for method in ("simplified", "laplace"):
        for name, marginal in latent_marginals(fit, list(latent), method=method, max_nodes=8).items():
            assert distance(marginal, GRID, latent[name]) < 0.015
    # Here Laplace's approximation, or a thousand draws, are good to about 0.03.
    assert distance(hyperparameter_marginals(fit, scale="unconstrained")["group.log_sigma"], grid, density) < 0.05


@pytest.mark.parametrize("scale", ["natural", "unconstrained"])
def test_marginals_agree_with_the_summary(scale):
    fit = fit_free_sigma(elgm.AGHQ, k=5)
    found = latent_marginals(fit, method="gaussian") | hyperparameter_marginals(fit, scale=scale)
    summary = fit.summary(scale=scale)
    assert list(found) == list(summary.index)
    ours = [[m.mean, m.sd, *m.quantile([0.025, 0.975])] for m in found.values()]
    np.testing.assert_allclose(ours, summary[["mean", "sd", "lower", "upper"]], atol=3e-3)


def test_summing_out_the_other_hyperparameters_matches_brute_force():
    rng, group = np.random.default_rng(1), np.repeat(range(6), 2)
    y = rng.normal(size=6)[group] + rng.normal(size=12)
    model = Model(Gaussian(IID("group", sigma=HalfNormal(2.0)), sigma=HalfNormal(2.0), name="noise"))
    fit = EmpiricalBayes(model).fit(pd.DataFrame({"group": group}), y)
    grid = np.linspace(-9, 3, 601)
    between, within = np.exp(grid)[:, None], np.exp(grid)
    sums, differences = (y[::2] + y[1::2]) / np.sqrt(2), (y[::2] - y[1::2]) / np.sqrt(2)
    log_joint = sum(stats.norm.logpdf(s, 0, np.sqrt(2 * between**2 + within**2)) for s in sums)
    log_joint = log_joint + sum(stats.norm.logpdf(d, 0, within) for d in differences)
    joint = np.exp(log_joint - (between**2 + within**2) / 8) * between * within
    exact = {"group.log_sigma": joint.sum(axis=1), "noise.log_sigma": joint.sum(axis=0)}

    def worst(**options):
        found = hyperparameter_marginals(fit, scale="unconstrained", **options)
        return max(distance(found[name], grid, exact[name]) for name in exact)

    assert worst(k=15) < 0.01 < worst() < 0.1


def test_constrained_blocks_have_the_marginals_of_their_values():
    size, rng = 70, np.random.default_rng(0)
    graph = elgm.Graph.from_edges([(i, i + 1) for i in range(size - 1)])
    X, eta = pd.DataFrame({"area": range(size)}), Intercept(Normal(0, 3)) + elgm.ICAR("area", graph, sigma=2.0)
    names = ["intercept", "area[0]", "area[33]"]
    fit = EmpiricalBayes(Model(Gaussian(eta, sigma=0.5))).fit(X, rng.normal(size=size))
    assert fit.posterior_.problem.basis.nnz > size + 1
    counts = EmpiricalBayes(Model(Poisson(exp(eta)))).fit(X, rng.poisson(1.5, size))
    for method in ("simplified", "laplace"):
        found = [[m.mean, m.sd] for m in latent_marginals(fit, names, method=method).values()]
        np.testing.assert_allclose(found, fit.summary().loc[names, ["mean", "sd"]], atol=3e-4)
    # The second-order mean comes by another route, from the selected inverse. The intercept's is an sd from its mode.
    expected = counts.summary().loc[names]
    assert (abs(expected["mode"] - expected["mean"]) > expected["sd"]).any()
    for method, tolerance in (("laplace", 0.02), ("simplified", 0.1)):
        means = [m.mean for m in latent_marginals(counts, names, method=method).values()]
        assert (abs(means - expected["mean"]) < tolerance * expected["sd"]).all()


@settings(derandomize=True, deadline=None, max_examples=25)
@given(shape=st.floats(0.3, 50), n_values=st.integers(4, 12))
def test_a_few_values_recover_a_log_gamma_density(shape, n_values):
    sd = shape**-0.5
    curve = trace_curve(lambda z: shape * (z * sd - np.expm1(z * sd)), n_values).moved(np.log(shape), sd)
    marginal, shares = Marginal("x", curve, "positive"), np.array([0.025, 0.3, 0.5, 0.9, 0.975])
    values = stats.gamma.ppf(shares, shape)
    np.testing.assert_allclose(marginal.cdf(values), shares, atol=0.006)
    np.testing.assert_allclose(marginal.cdf(marginal.quantile(shares)), shares, atol=1e-9)


def test_a_wall_in_the_density_is_approached_and_total_failure_is_reported():
    def log_density(z):
        return 4 * (np.log1p(z / 2) - z / 2) if z > -2 else np.nan

    marginal = Marginal("x", trace_curve(log_density, 5).moved(4, 2))
    np.testing.assert_allclose(marginal.cdf([2, 5, 9]), stats.gamma.cdf([2, 5, 9], 5), atol=0.004)
    assert trace_curve(lambda z: np.nan, 5) is None


@pytest.mark.parametrize(
    ("prior", "exact"), [(HalfNormal(2.0), stats.halfnorm(scale=2)), (elgm.Beta(2, 5), stats.beta(2, 5))]
)
def test_a_hyperparameter_that_no_node_varies_has_its_whole_distribution(prior, exact):
    model = Model(Poisson(exp(Intercept())), hyperparameters=[elgm.Hyperparameter("idle", prior)])
    marginal = hyperparameter_marginals(EmpiricalBayes(model).fit(GROUPS, SUCCESSES))["idle"]
    values = exact.ppf([0.05, 0.3, 0.6, 0.95])
    np.testing.assert_allclose(marginal.pdf(values), exact.pdf(values), atol=0.02 * exact.pdf(values).max())
    np.testing.assert_allclose([marginal.mean, marginal.sd], [exact.mean(), exact.std()], rtol=0.02)
    assert stats.kstest(marginal.sample(4000, random_state=0), exact.cdf).statistic < 0.03
    assert list(marginal.pdf([-1, 0, np.inf])) == [0, 0, 0]
    assert list(marginal.cdf([-1, np.inf])) == [0, pytest.approx(1)]
    assert np.isnan(marginal.pdf(np.nan))


@pytest.mark.parametrize("sd", [3, 100])
def test_no_events_under_a_wide_prior(sd):
    fit = EmpiricalBayes(Model(Binomial(expit(Intercept(Normal(0, sd))), trials=5)), correction=True)
    with warnings.catch_warnings(action="ignore"):
        fit.fit(GROUPS[:1], [0])
    grid = np.linspace(-8 * sd, 20, 20_001)
    density = stats.norm.pdf(grid, 0, sd) * special.expit(-grid) ** 5
    for method in ("simplified", "laplace"):
        assert distance(latent_marginals(fit, method=method)["intercept"], grid, density) < 0.005


def test_a_model_without_latent_values_has_no_latent_marginals():
    fit = EmpiricalBayes(Model(Gaussian(elgm.Hyperparameter("mean", Normal(0, 3))))).fit(GROUPS, SUCCESSES)
    assert latent_marginals(fit) == {}


def test_on_malawi_the_laplace_ways_find_the_skew_of_the_mcmc_draws():
    fit, draws = EmpiricalBayes(naomi.SimplifiedModel()).fit(case_tables("malawi")), mcmc_draws()
    ks = {way: ks_distances(latent_marginals(fit, "log_or_gamma", method=way), draws).mean() for way in METHODS}
    # Exact marginals would score 0.019 against this many draws.
    assert max(ks["simplified"], ks["laplace"]) < 0.027 < ks["gaussian"]
    assert ks_distances(hyperparameter_marginals(fit, scale="unconstrained"), draws).mean() < 0.07


def test_workers_change_nothing():
    found = [latent_marginals(fit_free_sigma(elgm.AGHQ, k=9, n_jobs=n_jobs)) for n_jobs in (1, 2)]
    assert [m.sd for m in found[0].values()] == [m.sd for m in found[1].values()]


def test_names_choose_values_and_blocks_of_a_pipeline():
    pipeline = make_pipeline(EmpiricalBayes(skewed_model(1.0))).fit(GROUPS, SUCCESSES)
    assert list(latent_marginals(pipeline, ["group[2]", "group"])) == [f"group[{i}]" for i in (2, 0, 1, 3)]
    assert hyperparameter_marginals(pipeline) == {}


def test_bad_arguments_are_named():
    fit = fit_free_sigma(EmpiricalBayes)
    for call, message in [
        (lambda: latent_marginals(fit, "grup"), "no latent value 'grup'.*'group'"),
        (lambda: latent_marginals(fit, []), "names is empty"),
        (lambda: latent_marginals(fit, method="inla"), "method must be one of"),
        (lambda: latent_marginals(fit, n_values=3), "n_values must be a whole number, at least 4"),
        (lambda: latent_marginals(fit, max_nodes=0), "max_nodes"),
        (lambda: latent_marginals(fit.model), "fit must be a fitted estimator"),
        (lambda: hyperparameter_marginals(fit, "group.log_sigma"), "natural scale.*'group.sigma'"),
        (lambda: hyperparameter_marginals(fit, scale="log"), "scale must be"),
        (lambda: hyperparameter_marginals(fit, k=0), "k must be"),
        (lambda: hyperparameter_marginals(fit)["group.sigma"].quantile(95), "between 0 and 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(NotFittedError):
        latent_marginals(EmpiricalBayes(fit.model))
