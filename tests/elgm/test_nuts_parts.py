"""The sampler's change of variables against numerical derivatives, and its diagnostics against ArviZ."""

import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

from elgm import AR1, ICAR, IID, RW2, EmpiricalBayes, Graph, Intercept, Model, Poisson, exp
from elgm.inference.mcmc.chains import Chains, Settings
from elgm.inference.mcmc.convergence import assess
from elgm.inference.mcmc.density import evaluate_rows
from elgm.inference.mcmc.metric import learn_metric, to_positions
from elgm.inference.mcmc.transport import to_noise
from elgm.inference.mcmc.warp import fit_warp, invert_warp
from elgm.model.noncentring import Noncentring

quick = settings(derandomize=True, deadline=None, max_examples=15, database=None)
seeds = st.integers(0, 2**31)

X = pd.DataFrame({"site": np.tile(np.arange(5), 4), "year": np.repeat([0, 1, 3, 4], 5)})
Y = np.random.default_rng(0).poisson(20 * np.exp(np.sin(X.site) + 0.2 * X.year))
RING = Graph.from_edges([(i, (i + 1) % 5) for i in range(5)])
MODEL = Model(
    Poisson(exp(Intercept() + IID("site") + ICAR("site", RING, name="s") + AR1("year") + RW2("year", name="w")))
)


@functools.cache
def warm_sampler():
    fit = EmpiricalBayes(MODEL).fit(X, Y)
    noncentring = Noncentring(fit.posterior_.binding, fit.posterior_.problem)
    chains = Chains(noncentring.frame, fit.posterior_.optimum, Settings(2, 100, 0.8, 8, 0, None))
    chains.warm_up()
    target = chains.target
    assert target.transport.slack.share.max() > 0.5 and target.warp.left.max() > 1 and len(target.metric.axes)
    return noncentring, target, fit.summary(scale="unconstrained").index


def differences(target, position):
    """Central differences of the energy and of the point."""
    steps = 1e-5 * np.eye(len(position))
    above, below = (evaluate_rows(target, position + sign * steps) for sign in (1, -1))
    return (above[0] - below[0]) / 2e-5, (above[2] - below[2]) / 2e-5


@quick
@given(seeds)
def test_the_gradient_is_that_of_the_energy(seed):
    _, target, names = warm_sampler()
    position = 0.7 * np.random.default_rng(seed).standard_normal(len(names))
    gradient = evaluate_rows(target, position[None])[1][0]
    np.testing.assert_allclose(gradient, differences(target, position)[0], rtol=1e-5, atol=1e-5)


@quick
@given(seeds)
def test_the_energy_is_the_model_density_with_the_jacobian(seed):
    noncentring, target, names = warm_sampler()
    positions = 0.7 * np.random.default_rng(seed).standard_normal((2, len(names)))
    energies, _, points = evaluate_rows(target, positions)
    log_density = MODEL.log_density(X, Y, pd.DataFrame(noncentring.to_parameters(points, None), columns=names))
    log_density += [np.linalg.slogdet(differences(target, position)[1])[1] for position in positions]
    assert np.diff(energies) == pytest.approx(-np.diff(log_density), abs=1e-5)


@quick
@given(seeds)
def test_points_map_back_to_their_positions(seed):
    noncentring, target, names = warm_sampler()
    positions = np.random.default_rng(seed).standard_normal((3, len(names)))
    noise = to_noise(noncentring.frame, target.transport, target.warp, evaluate_rows(target, positions)[2])
    np.testing.assert_allclose(to_positions(target.metric, noise), positions, atol=1e-7)


def test_the_metric_whitens_a_correlated_normal():
    rng = np.random.default_rng(0)
    scales = np.logspace(-3, 3, 10)
    covariance = (0.1 * np.eye(10) + 0.9) * np.outer(scales, scales)
    draws = (rng.standard_normal((2000, 10)) * 0.1**0.5 + rng.standard_normal((2000, 1)) * 0.9**0.5) * scales
    metric = learn_metric(draws, np.linalg.solve(covariance, draws.T).T)
    variances = np.linalg.eigvalsh(np.cov(to_positions(metric, draws).T))
    assert variances.min() > 0.5 and variances.max() < 2


def test_the_warp_shortens_a_long_tail_and_leaves_a_normal_alone():
    rng = np.random.default_rng(0)
    theta = np.column_stack([np.log(abs(rng.standard_normal(20_000))), rng.normal(50, 3, 20_000)])
    w = invert_warp(fit_warp(theta), theta)
    assert abs(stats.skew(w[:, 0])) < 0.6 * abs(stats.skew(theta[:, 0]))
    np.testing.assert_allclose(w[:, 1], (theta[:, 1] - 50) / 3, atol=0.1)


@quick
@given(seeds, st.integers(2, 5), st.integers(100, 400), st.floats(-0.7, 0.97))
def test_diagnostics_equal_those_of_arviz(seed, n_chains, length, correlation):
    arviz = pytest.importorskip("arviz")
    rng = np.random.default_rng(seed)
    chains = signal.lfilter([1], [1, -correlation], rng.standard_normal((n_chains, length, 5)), axis=1)
    chains[0, :, 1] += 2
    chains[0, :, 2] *= 3
    chains[..., 3] = chains[..., 3].round(1)
    chains[..., 4] = np.exp(chains[..., 4])
    found, data = assess(chains), arviz.convert_to_dataset(chains)
    np.testing.assert_allclose(found.rhat, arviz.rhat(data).x, rtol=1e-9)
    np.testing.assert_allclose(found.ess, arviz.ess(data).x, rtol=1e-9)
    np.testing.assert_allclose(found.tail_ess, arviz.ess(data, method="tail").x, rtol=1e-9)


def test_chains_that_never_move_fail_every_target():
    chains = np.stack([np.ones((4, 100)), np.repeat(np.arange(4.0), 100).reshape(4, 100)], axis=-1)
    found = assess(chains)
    assert (found.ess < 10).all() and (found.rhat > 10).all()
