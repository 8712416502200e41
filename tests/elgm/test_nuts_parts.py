"""The sampler's change of variables against numerical derivatives, and its diagnostics against ArviZ."""

import functools
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, sparse, stats

import elgm
from elgm import AR1, BYM2, ICAR, IID, RW2, EmpiricalBayes, Gaussian, Graph, Intercept, Model, Poisson, exp
from elgm.engine.evaluation.objective import Workspace
from elgm.engine.lanes import NARROW
from elgm.engine.linalg.vectors import add_dense, add_dense_transposed
from elgm.inference.mcmc import run
from elgm.inference.mcmc.chains import Chains, Settings
from elgm.inference.mcmc.convergence import assess
from elgm.inference.mcmc.density import evaluate_rows
from elgm.inference.mcmc.metric import learn_metric, to_positions, unit_metric
from elgm.inference.mcmc.phases import Pace
from elgm.inference.mcmc.run import Goal, run_to_goal
from elgm.inference.mcmc.shear import invert_shear, learn_shear, shear_gradients
from elgm.inference.mcmc.transitions import run_chains
from elgm.inference.mcmc.transport import choice, elimination
from elgm.inference.mcmc.transport.assembly import Layout
from elgm.inference.mcmc.transport.ldl import factorise, factorise_backward
from elgm.inference.mcmc.transport.matrices import as_rows, row_times, subtract_row
from elgm.inference.mcmc.transport.quadratic import Quadratic
from elgm.inference.mcmc.transport.staged import Staged
from elgm.inference.mcmc.warp import fit_warp, invert_warp
from elgm.model.scales import find_scales

quick = settings(derandomize=True, deadline=None, max_examples=15, database=None)
few = settings(quick, max_examples=4)
seeds = st.integers(0, 2**31)

X = pd.DataFrame({"site": np.tile(np.arange(14), 4), "year": np.repeat([0, 1, 3, 4], 14), "x": np.arange(56) % 7 / 3})
Y = np.random.default_rng(0).poisson(20 * np.exp(np.sin(X.site) + 0.2 * X.year))
RING = Graph.from_edges([(i, (i + 1) % 14) for i in range(14)])
MODELS = {
    "counts": Model(Poisson(exp(Intercept() + IID("x") + BYM2("site", RING) + AR1("year") + RW2("year", name="w")))),
    "normal": Model(Gaussian(Intercept() + ICAR("site", RING, replicate="year") + elgm.GaussianProcess("x"))),
}
CASES = pytest.mark.parametrize("case", [(name, design) for name in MODELS for design in choice.DESIGNS], ids=str)


def scales_of(model, data=X, y=Y):
    posterior = EmpiricalBayes(model, correction=False).fit(data, y).posterior_
    return find_scales(posterior.binding, posterior.problem, posterior.optimum), posterior


@functools.cache
def warm_sampler(name, design):
    scales, posterior = scales_of(MODELS[name])
    with mock.patch.object(choice, "DESIGNS", [design]), mock.patch.object(elimination, "LARGE", 10):
        chains = Chains(scales, posterior.optimum, Settings(3, 40, 0.8, 5, 0, None))
        chains.warm_up()
    target = chains.geometry.target
    assert target.warp.left.max() > 1
    # So short a warm-up may find no shear.
    rng = np.random.default_rng(0)
    moves = {field: rng.normal(0, 0.03, getattr(target.shear, field).shape) for field in ("slope", "spread")}
    geometry = chains.geometry._replace(target=target._replace(shear=target.shear._replace(**moves)))
    return geometry, posterior.binding.parameters.names("unconstrained")


def differences(geometry, position):
    """Central differences of the energy and of the point."""
    steps = 1e-5 * np.eye(len(position))
    above, below = (geometry.evaluate(position + sign * steps) for sign in (1, -1))
    return (above[0] - below[0]) / 2e-5, (above[2] - below[2]) / 2e-5


@CASES
@few
@given(seeds)
def test_the_energy_is_the_model_density_with_the_jacobian_and_has_its_gradient(case, seed):
    geometry, names = warm_sampler(*case)
    positions = 0.5 * np.random.default_rng(seed).standard_normal((2, len(names)))
    energies, gradients, points = geometry.evaluate(positions)
    slopes, jacobians = zip(*(differences(geometry, position) for position in positions), strict=True)
    log_density = MODELS[case[0]].log_density(X, Y, pd.DataFrame(points, columns=names))
    assert np.diff(energies) == pytest.approx(-np.diff(log_density + np.linalg.slogdet(jacobians)[1]), abs=1e-4)
    np.testing.assert_allclose(gradients, slopes, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("design", choice.DESIGNS)
@pytest.mark.parametrize("duration", [0.0, 2.2], ids=["trees", "glides"])
def test_a_chain_is_not_touched_by_those_in_the_other_lanes(design, duration):
    geometry, names = warm_sampler("counts", design)
    positions = 0.5 * np.random.default_rng(0).standard_normal((3, len(names)))
    pace, seed = Pace(duration, 0.6 * bool(duration), 0, 5, 0.0, 0), np.random.SeedSequence(0)
    calm = run_chains(geometry.target, NARROW, positions, np.full(3, 0.2), pace, 8, seed)
    # One neighbour overflows, and the other needs retries.
    wild = run_chains(geometry.target, NARROW, positions * [[1e4], [1], [3]], np.array([0.2, 0.2, 1]), pace, 8, seed)
    assert geometry.width == NARROW and np.ptp(calm.points[1], axis=0).all()
    np.testing.assert_array_equal(wild.points[1], calm.points[1])
    alone = evaluate_rows(geometry.target, positions, 1)
    for found, expected in zip(geometry.evaluate(positions), alone, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


@CASES
def test_points_map_back_to_their_positions(case):
    geometry, names = warm_sampler(*case)
    positions = np.random.default_rng(0).standard_normal((3, len(names)))
    np.testing.assert_allclose(geometry.positions(geometry.evaluate(positions)[2]), positions, atol=1e-6)


PLACES = pd.DataFrame(np.random.default_rng(1).uniform(size=(70, 2)), columns=["x", "y"]).assign(
    site=np.arange(70), group=np.arange(70) // 5, year=np.arange(70) % 5
)


@pytest.mark.parametrize(
    ("effect", "n_weights"),
    [
        (IID("group"), 1),
        (AR1("site"), 3),
        (BYM2("site", Graph.from_edges([(i, (i + k) % 70) for i in range(70) for k in (1, 9)])), 3),
        (elgm.Correlated("group", ["x", "y"]), 6),
        (elgm.Separable(ICAR("group", RING), AR1("year")), 3),
        (elgm.Matern(["x", "y"], elgm.Mesh.around(PLACES[["x", "y"]], max_edge=0.3)), 3),
        (elgm.GaussianProcess("group"), 14 * 15 // 2),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_scales_give_the_whole_hessian_of_a_normal_model_far_from_the_mode(effect, n_weights):
    y = np.sin(5 * PLACES.x) + np.sin(PLACES.group) + np.random.default_rng(0).normal(0, 0.5, 70)
    scales, posterior = scales_of(Model(Gaussian(effect)), PLACES, y)
    assert scales.n_weights == n_weights + 2  # A constant, and the precision of the data.
    problem, workspace = posterior.problem, Workspace(posterior.problem.objective)
    theta = posterior.optimum.theta + np.random.default_rng(0).uniform(-4, 4, (3, problem.n_hyper))
    for row, weights in zip(theta, scales.weights_at(theta), strict=True):
        found = scales.prior.at(weights).plus(scales.data.at(weights))
        workspace.value(np.zeros(problem.n_latent), row)
        np.testing.assert_allclose(found.information, -workspace.slope, rtol=1e-6, atol=1e-9)
        expected = problem.objective.analysis.symmetric(workspace.hessian()).toarray()
        size = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
        assert (abs(found.hessian.toarray() - expected) / size).max() < 1e-7


@quick
@given(seeds, st.integers(1, 25), st.floats(0, 1))
def test_the_factorisation_and_its_derivative_match_dense_algebra(seed, size, density):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((size, size)) * (rng.random((size, size)) < density**2)
    matrix, order = root @ root.T + np.eye(size), rng.permutation(size)
    layout = Layout.of(sparse.csr_array(matrix), order)
    values = layout.flatten(Quadratic(sparse.csr_array(matrix), np.zeros(size)))
    factorise(layout.triangle, values)
    # The gradient of the log determinant is the inverse.
    diagonal, slopes = layout.triangle.pointer[:-1], np.zeros(len(values))
    assert np.log(values[diagonal]).sum() == pytest.approx(np.linalg.slogdet(matrix)[1])
    slopes[diagonal] = 1 / values[diagonal]
    factorise_backward(layout.triangle, values, slopes)
    expected = (np.linalg.inv(matrix) * (2 - np.eye(size)))[np.ix_(order, order)]
    column = np.repeat(np.arange(size), np.diff(layout.triangle.pointer))
    np.testing.assert_allclose(slopes[:-size], expected[layout.triangle.row, column], atol=1e-10)


@quick
@given(seeds)
def test_rows_with_runs_multiply_like_the_matrix(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-9, 9, (8, 60)) * (rng.random((8, 60)) < rng.random((8, 1)) * np.linspace(-0.2, 2, 60))
    matrix[rng.integers(8)] = 0
    rows, vector, out = as_rows(sparse.csr_array(matrix)), rng.standard_normal(60), np.zeros(60)
    np.testing.assert_allclose([row_times(rows, i, vector) for i in range(8)], matrix @ vector, atol=1e-10)
    for i in range(8):
        subtract_row(rows, i, vector[i], out)
    np.testing.assert_allclose(out, -vector[:8] @ matrix, atol=1e-10)


@pytest.mark.parametrize("shape", [(0, 3), (1, 1), (4, 9), (7, 2), (38, 38)])
def test_dense_products_are_added(shape):
    matrix = np.random.default_rng(0).standard_normal(shape)
    for add, expected in (add_dense, matrix), (add_dense_transposed, matrix.T):
        vector, out = np.arange(1.0, 1 + expected.shape[1]), np.ones(len(expected))
        add(matrix, vector, out)
        np.testing.assert_allclose(out, 1 + expected @ vector, atol=1e-12)


def test_fields_share_a_rotation_only_if_they_share_a_map():
    web = Graph.from_edges([(i, (i + k) % 70) for i in range(70) for k in (1, 9)])
    path = Graph.from_edges([(i, i + 1) for i in range(69)])
    y = np.sin(PLACES.site / 5) + np.random.default_rng(0).normal(0, 0.5, 70)
    for other, n_rotations in (web, 1), (path, 2):
        model = Model(Gaussian(BYM2("site", web, name="a") + BYM2("site", other, name="b"), sigma=0.5))
        scales, posterior = scales_of(model, PLACES, y)
        with mock.patch.object(choice, "DESIGNS", [Staged]):
            target = Chains(scales, posterior.optimum, Settings(1, 20, 0.8, 5, 0, None)).geometry.target
        assert len(target.transport.squares) == n_rotations * 70**2


@CASES
def test_many_gradients_pass_through_the_shear_as_one_does(case):
    geometry, names = warm_sampler(*case)
    sheared = geometry.target._replace(metric=unit_metric(len(names)))
    shear, positions = sheared.shear, 0.5 * np.random.default_rng(0).standard_normal((3, len(names)))
    plain = sheared._replace(
        shear=shear._replace(centre=0 * shear.centre, slope=0 * shear.slope, spread=0 * shear.spread)
    )
    _, expected, points = evaluate_rows(sheared, positions, 1)
    gradients = evaluate_rows(plain, geometry.noise(points), geometry.width)[1]
    np.testing.assert_allclose(shear_gradients(shear, positions, gradients), expected, rtol=1e-4, atol=1e-4)


def test_the_shear_finds_a_moving_mean_and_a_funnel_and_little_else():
    rng, part = np.random.default_rng(0), np.repeat([0, 1, 2], 40)
    noise, theta = rng.standard_normal((1000, 120)), rng.standard_normal((1000, 2))
    slope, sd = np.outer([1, 0], rng.normal(size=120) * (part == 0)), np.exp(0.2 * theta[:, [1]] * (part == 1))
    draws = np.hstack([3 + theta @ slope + sd * noise, theta])
    shear = learn_shear(part, draws, np.hstack([noise / sd, theta]))
    np.testing.assert_allclose(shear.slope, slope, atol=0.05)
    np.testing.assert_allclose(shear.spread, [[0, 0], [0, 0.2], [0, 0]], atol=0.02)
    assert (invert_shear(shear, draws)[:, :120] - noise).std() < 0.06


def test_the_metric_takes_no_axis_from_chance():
    """These coordinates are independent, with the tails of Student's t."""
    draws = np.random.default_rng(0).standard_t(8, (300, 2000))
    assert len(learn_metric(draws, 9 * draws / (8 + draws**2)).stretch) == 0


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
    chains[..., 3] = np.where(abs(chains[..., 3]) < 0.5, chains[..., 3].round(1), chains[..., 3])
    chains[..., 4] = np.exp(chains[..., 4])
    found, data = assess(chains), arviz.convert_to_dataset(chains)
    np.testing.assert_allclose(found.rhat, arviz.rhat(data).x, rtol=1e-9)
    np.testing.assert_allclose(found.ess, arviz.ess(data).x, rtol=1e-9)
    np.testing.assert_allclose(found.tail_ess, arviz.ess(data, method="tail", prob=(0.05, 0.95)).x, rtol=1e-9)


def test_chains_that_never_move_fail_every_target():
    chains = np.stack([np.ones((4, 100)), np.repeat(np.arange(4.0), 100).reshape(4, 100)], axis=-1)
    found = assess(chains)
    assert (found.ess < 10).all() and (found.rhat > 10).all()


class CostlyChains:
    """Autoregressions that seem to take a second a draw, and are independent once they have warmed up again."""

    settings, seconds_per_draw = Settings(4, 200, 0.8, 10, 0, 1), 1.0
    scales = mock.Mock(problem=mock.Mock(basis=sparse.eye_array(1), inverse_basis=sparse.eye_array(1)))

    def __init__(self, correlation):
        self.correlation, self.rng = correlation, np.random.default_rng(0)

    def advance(self, most):
        draws = signal.lfilter([1], [1, -self.correlation], self.rng.standard_normal((4, 500 + most, 1)), axis=1)
        return draws[:, 500:], np.zeros((4, most, 8))

    def take_more_care(self, _points):
        self.correlation = 0.0


@pytest.mark.parametrize(("correlation", "restarts"), [(0.92, False), (0.99, True)])
def test_costly_chains_warm_up_again_only_if_they_could_not_reach_their_goal(correlation, restarts):
    chains, goal = CostlyChains(correlation), Goal(4000, 40_000, 400, 1.01)
    convergence = run_to_goal(chains, goal)[1]
    assert goal.shortfall(convergence) <= 1 and (chains.correlation == 0) == restarts


def test_thinning_never_puts_the_target_for_rhat_out_of_reach(monkeypatch):
    monkeypatch.setattr(run, "MOST_STORED_VALUES", 1)
    goal, rng = Goal(1000, 20_000, 400, 1.01), np.random.default_rng(0)
    trace = run.Trace(goal.fewest_stored(8))
    trace.add(rng.standard_normal((8, 800, 1000)), np.zeros((8, 800, 8)), 10)
    assert trace.thinning == 2 and goal.shortfall(assess(trace.stored()[0])) <= 1


def test_slow_chains_first_glide_further_and_then_grow_trees():
    scales, posterior = scales_of(MODELS["counts"])
    chains = Chains(scales, posterior.optimum, Settings(2, 20, 0.8, 10, 0, 1))
    chains.warm_up()
    usual, durations = chains.duration, []
    for _ in range(2):
        chains.take_more_care(chains.advance(30)[0])
        durations.append(chains.duration)
    assert durations[0] > 2 * usual > 0 and durations[1] == 0
