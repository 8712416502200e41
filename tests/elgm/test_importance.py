"""Importance sampling over hyperparameters, against closed forms and brute force."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from sklearn.exceptions import ConvergenceWarning

import elgm
from elgm.inference.importance.balance import balance
from elgm.inference.importance.grid_density import GridDensity, elimination_order
from elgm.inference.importance.lattice import even_points
from elgm.inference.importance.pareto import smooth
from elgm.inference.laplace.profiles import Profile, cumulative


def two_scales():
    """Groups of three with weak group effects, so that their scale has a long left tail."""
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"group": np.repeat(np.arange(8), 3)})
    y = 0.5 * rng.standard_normal(8)[X["group"]] + rng.standard_normal(24)
    eta = elgm.Intercept(elgm.Normal(0, 2)) + elgm.IID("group", sigma=elgm.HalfNormal(1))
    return elgm.Model(elgm.Gaussian(eta, sigma=elgm.HalfNormal(1))), X, y


def brute_force(X, y):
    """The log evidence, and the posterior mean and sd of the first group's effect and of its log scale."""
    same = (X["group"].to_numpy()[:, None] == X["group"].to_numpy()).astype(float)
    groups, noises = np.linspace(-12, 2, 141), np.linspace(-1.5, 1.5, 41)
    rows = []
    for log_group, log_noise in itertools.product(groups, noises):
        group, noise = np.exp([log_group, log_noise])
        covariance = 4 + group**2 * same + noise**2 * np.eye(len(y))
        log_prior = stats.halfnorm.logpdf([group, noise]).sum() + log_group + log_noise
        gain = np.linalg.solve(covariance, group**2 * same[0])
        log_likelihood = -0.5 * (y @ np.linalg.solve(covariance, y) + np.linalg.slogdet(2 * np.pi * covariance)[1])
        rows.append([log_likelihood + log_prior, gain @ y, group**2 * (1 - gain @ same[0]), log_group])
    log_density, mean, variance, log_scale = np.transpose(rows)
    weight, cell = special.softmax(log_density), (groups[1] - groups[0]) * (noises[1] - noises[0])
    effect = weight @ mean, np.sqrt(weight @ (variance + mean**2) - (weight @ mean) ** 2)
    scale = weight @ log_scale, np.sqrt(weight @ log_scale**2 - (weight @ log_scale) ** 2)
    return special.logsumexp(log_density) + np.log(cell), effect, scale


def test_a_skewed_posterior_matches_brute_force():
    model, X, y = two_scales()
    evidence, effect, scale = brute_force(X, y)
    fit = elgm.LaplaceImportance(model, random_state=0).fit(X, y)
    summary = fit.summary(scale="unconstrained")[["mean", "sd"]]
    assert fit.converged_ and fit.diagnostics_["ess"] > 0.8 * 384
    assert fit.log_evidence_ == pytest.approx(evidence, abs=0.01)
    np.testing.assert_allclose(summary.loc["group[0]"], effect, atol=0.01)
    np.testing.assert_allclose(summary.loc["group.log_sigma"], scale, atol=0.04)
    assert abs(elgm.EmpiricalBayes(model).fit(X, y).log_evidence_ - evidence) > 0.05


def test_the_seed_decides_the_fit_and_the_workers_do_not():
    model, X, y = two_scales()
    first, second, other = (
        elgm.LaplaceImportance(model, 128, n_jobs=jobs, random_state=seed).fit(X, y).sample(50)
        for jobs, seed in ((1, 0), (2, 0), (1, 1))
    )
    pd.testing.assert_frame_equal(first, second)
    assert not np.allclose(first, other)


def test_poor_weights_bring_more_nodes_and_then_a_warning():
    # The data fix only the length of twelve hyperparameters: a thin shell, which no product of pairs can follow.
    parts = [elgm.Hyperparameter(f"t{i}", elgm.Normal(0.1, 1)) for i in range(12)]
    model = elgm.Model(elgm.Gaussian(sum(part**2 for part in parts), sigma=0.1))
    with pytest.warns(ConvergenceWarning, match="importance weights are poor"):
        fit = elgm.LaplaceImportance(model, 512, max_nodes=600, random_state=0).fit(pd.DataFrame(index=[0]), [12.0])
    assert fit.diagnostics_["n_nodes"] == 600
    assert not fit.converged_


@pytest.mark.parametrize("settings", [{"n_nodes": 10}, {"n_nodes": 128, "max_nodes": 100}, {"n_nodes": 10**8}])
def test_bad_numbers_of_nodes_are_refused(settings):
    model, X, y = two_scales()
    with pytest.raises(ValueError, match="_nodes"):
        elgm.LaplaceImportance(model, **settings).fit(X, y)


@pytest.mark.parametrize("shape", [0.2, 0.5, 0.9])
def test_pareto_smoothing_equals_arvizs(shape):
    arviz = pytest.importorskip("arviz")
    if not hasattr(arviz, "psislw"):
        pytest.skip("ArviZ 1 sizes the tail differently.")
    log_weight = np.log(stats.genpareto(shape).rvs(2000, random_state=0))
    smoothed, k = smooth(log_weight)
    expected, expected_k = arviz.psislw(log_weight.copy())
    assert k == pytest.approx(float(expected_k), abs=1e-6)
    np.testing.assert_allclose(special.log_softmax(smoothed), expected, atol=1e-6)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sets(st.sampled_from(list(itertools.combinations(range(4), 2))), max_size=5))
def test_a_grid_density_is_normalised_and_sampled_exactly(seed, pairs):
    rng = np.random.default_rng(seed)
    edges = rng.uniform(0.5, 2, (4, 4)).cumsum(axis=1)
    density = GridDensity(edges, rng.normal(size=(4, 3)), {pair: rng.normal(size=(3, 3)) for pair in sorted(pairs)})
    cells = np.array(list(itertools.product(range(3), repeat=4)))
    low, high = edges[np.arange(4), cells], edges[np.arange(4), cells + 1]
    mass = np.exp(density.log_density((low + high) / 2)) * (high - low).prod(axis=1)
    assert mass.sum() == pytest.approx(1)
    counts = np.histogramdd(density.sample(stats.qmc.Sobol(4, seed=seed).random(2**13)), list(edges))[0]
    np.testing.assert_allclose(counts.ravel() / 2**13, mass, atol=0.005)


def test_four_coordinates_that_all_interact_have_no_cheap_order():
    assert elimination_order(4, list(itertools.combinations(range(4), 2))) is None


def test_a_costly_model_gets_fewer_evaluations_and_much_the_same_marginals(monkeypatch):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": np.arange(600) % 60, "year": np.arange(600) // 150})
    y = rng.normal(rng.normal(0, 1, 60)[X["site"]] + 0.3 * X["year"])
    model = elgm.Model(elgm.Gaussian(elgm.Intercept() + elgm.IID("site") + elgm.IID("year")))
    full = elgm.EmpiricalBayes(model).fit(X, y).summary(scale="unconstrained").query("kind == 'hyper'")
    monkeypatch.setattr("elgm.inference.laplace.profiles._COSTLY_SECONDS", 0.0)
    monkeypatch.setattr("elgm.estimators.importance._SECONDS_FOR_NODES", (0.0, 0.0, 1.0))
    spared = elgm.EmpiricalBayes(model).fit(X, y).summary(scale="unconstrained").query("kind == 'hyper'")
    gaps = (spared.iloc[:, 2:] - full.iloc[:, 2:]).div(full["sd"], axis=0)
    assert 0 < gaps.abs().to_numpy().max() < 0.1
    fit = elgm.LaplaceImportance(model, random_state=0).fit(X, y)
    assert fit.converged_ and fit.diagnostics_["n_nodes"] == 128


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 150), st.integers(1, 40), st.integers(0, 99))
def test_even_points_fill_every_part_of_every_coordinate(count, size, seed):
    parts = np.sort((even_points(2 * count, size, [seed]) * count).astype(int), axis=0)
    np.testing.assert_array_equal(parts, np.tile(np.arange(count).repeat(2)[:, None], size))


def test_even_points_integrate_products_far_better_than_random_ones():
    points = np.array([even_points(128, 12, [seed]) - 0.5 for seed in range(20)])
    products = np.einsum("sni,snj->sij", points, points)[:, *np.triu_indices(12, 1)] / 128
    assert np.sqrt(np.mean(products**2)) < 0.5 / 12 / np.sqrt(128)


def log_gamma_nodes(seed):
    """Ten logs of gamma variables of shape 3, from a Student proposal."""
    proposal = stats.t(6, 0.95, 0.62)
    points = proposal.rvs((200, 10), random_state=seed)
    return (3 * points - np.exp(points) - proposal.logpdf(points)).sum(axis=1), points, 3 - np.exp(points)


def test_balanced_weights_give_far_better_means_and_the_same_evidence():
    plain, balanced = [], []
    for log_weight, points, gradients in map(log_gamma_nodes, range(10)):
        new = balance(log_weight, points, gradients)
        assert special.logsumexp(new) == pytest.approx(special.logsumexp(log_weight))
        plain.append(special.softmax(log_weight) @ points - special.digamma(3))
        balanced.append(special.softmax(new) @ points - special.digamma(3))
    assert np.sqrt(np.mean(np.square(balanced))) < 0.35 * np.sqrt(np.mean(np.square(plain)))


@pytest.mark.parametrize("fault", [np.nan, 3.0])
def test_weights_are_not_balanced_by_gradients_that_failed_or_disagree(fault):
    log_weight, points, gradients = log_gamma_nodes(0)
    np.testing.assert_array_equal(balance(log_weight, points, gradients + fault), log_weight)


@pytest.mark.parametrize("shape", [0.5, 1.0, 4.0])
def test_a_profile_of_a_few_points_gives_the_quantiles_of_a_log_gamma(shape):
    sd = 1 / np.sqrt(shape)
    distance = np.array([-12, -6, -3, -1.5, 0, 1.5, 2.25])
    log_density = shape * (sd * distance - np.expm1(sd * distance))
    grid, table = Profile(distance, log_density, np.zeros((7, 0))).tabulate()
    levels = np.array([0.025, 0.5, 0.975])
    exact = np.log(stats.gamma(shape).ppf(levels) / shape)
    found = sd * np.interp(levels, cumulative(grid, table), grid)
    np.testing.assert_allclose(found, exact, atol=0.02 * np.sqrt(special.polygamma(1, shape)))
