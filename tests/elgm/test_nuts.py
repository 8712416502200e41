"""NUTS on posteriors with known answers, and its behaviour as an estimator."""

import threading
import warnings

import autograd.numpy as anp
import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.exceptions import ConvergenceWarning

import elgm
from elgm import (
    AGHQ,
    AR1,
    BYM2,
    ICAR,
    IID,
    NUTS,
    RW1,
    RW2,
    Column,
    Effect,
    Gaussian,
    Graph,
    HalfNormal,
    Hyperparameter,
    Intercept,
    Linear,
    Model,
    Normal,
    Poisson,
    Unconstrained,
    apply,
    exp,
)
from elgm.inference.mcmc import chains, run
from elgm.inference.mcmc.transport import choice

RNG = np.random.default_rng(0)
X = pd.DataFrame({"site": np.repeat(np.arange(6), 4), "copy": np.tile([0, 1], 12), "x": RNG.normal(size=24)})
Y = 1 + 0.5 * X.x + np.sin(X.site) + RNG.normal(0, 0.7, 24)
GRAPH = Graph.from_edges([(0, 1), (1, 2), (2, 3), (1, 3), (3, 4)], nodes=range(6))
GROUPED = Model(Gaussian(Intercept() + IID("site"), sigma=0.7))


class Centred(Effect):
    """IID, as a user would write it."""

    def log_density(self, values, levels, sigma):
        return -0.5 * (values / sigma) ** 2 - anp.log(sigma)


class Heavy(Effect):
    """Student's t, with 5 degrees of freedom."""

    def log_density(self, values, levels, sigma):
        return -3 * anp.log1p((values / sigma) ** 2 / 5) - anp.log(sigma)


def assert_moments(fit, mean, sd, scale="natural"):
    """Within 4.5 Monte Carlo standard errors. That of an sd allows for a kurtosis of 5."""
    found = fit.summary(scale=scale).loc[mean.index]
    ess = np.minimum(found.ess, fit.diagnostics_["n_draws"] / 2)
    assert (abs(found["mean"] - mean) / sd * np.sqrt(ess)).max() < 4.5
    assert (abs(np.log(found.sd / sd)) * np.sqrt(ess)).max() < 4.5


def assert_distribution(fit, name, cdf):
    """The share of draws below each of some quantiles, far tails included."""
    column = fit.summary(scale="unconstrained").index.get_loc(name)
    uniform, ess = (
        cdf(fit.posterior_.chains[..., column]),
        min(fit.posterior_.convergence.ess[column], fit.posterior_.convergence.tail_ess[column]),
    )
    for p in (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99):
        assert (uniform < p).mean() == pytest.approx(p, abs=4.5 * np.sqrt(p * (1 - p) / ess))


def grid_cdf(grid, log_density):
    mass = special.softmax(log_density)
    return lambda values: np.interp(values, grid, mass.cumsum() - mass / 2)


def test_linear_regression_without_hyperparameters_has_its_closed_form():
    data = X.assign(year=2000 + X.x)
    model = Model(Gaussian(Intercept(Normal(0, 1000)) + Linear(["year"], Normal(0, 1000)), sigma=0.7))
    fit = NUTS(model, 4000, random_state=0).fit(data, Y)
    design = np.column_stack([np.ones(24), data.year])
    covariance = np.linalg.inv(design.T @ design / 0.49 + np.eye(2) / 1e6)
    mean = pd.Series(covariance @ design.T @ Y / 0.49, index=["intercept", "year"])
    assert_moments(fit, mean, np.sqrt(np.diag(covariance)))
    assert fit.converged_ and not fit.warnings_ and not hasattr(fit, "log_evidence_")


def test_the_structured_part_of_bym2_is_drawn_from_its_exact_conditional():
    effect = BYM2("site", GRAPH, sigma=0.8, mixing=0.7, name="u", structured_name="s")
    fit = NUTS(Model(Gaussian(effect, sigma=0.7)), 4000, random_state=0).fit(X, Y)
    connected = np.r_[np.ones(5), 0]
    spatial = np.linalg.inv(GRAPH.structure().toarray() + np.outer(connected, connected) / 0.005**2)
    shared = 0.8 * 0.7**0.5 * spatial
    prior = np.block([[0.64 * (0.7 * spatial + 0.3 * np.eye(6)), shared], [shared, spatial]])
    design = np.eye(12)[X.site]
    covariance = np.linalg.inv(np.linalg.inv(prior) + design.T @ design / 0.49)
    mean = pd.Series(covariance @ design.T @ Y / 0.49, index=[f"{part}[{i}]" for part in "us" for i in range(6)])
    sd = np.sqrt(np.diag(covariance))
    assert_moments(fit, mean, sd)
    assert abs(fit.sample(4000)[mean.index].corr() - covariance / np.outer(sd, sd)).max(axis=None) < 0.08


@pytest.mark.parametrize(
    "effect",
    [
        IID("site"),
        AR1("site", replicate="copy"),
        RW1("site"),
        RW2("site"),
        ICAR("site", GRAPH),
        BYM2("site", GRAPH, replicate="copy"),
    ],
    ids=lambda effect: type(effect).__name__,
)
def test_each_effect_agrees_with_quadrature_where_laplace_is_exact(effect):
    model = Model(Gaussian(Intercept() + effect, sigma=0.7))
    exact = AGHQ(model, k=15).fit(X, Y).summary().query("kind == 'latent'")
    fit = NUTS(model, 3000, random_state=1).fit(X, Y)
    assert_moments(fit, exact["mean"], exact.sd)
    assert fit.converged_ and fit.diagnostics_["divergences"] == 0


WIDE = Unconstrained(Normal(0, 3))
LINE = pd.DataFrame({"site": np.arange(30), "x": np.linspace(-1, 1, 30), "pair": np.arange(30) // 2})
CHAIN = Graph.from_edges([(i, i + 1) for i in range(29)])


@pytest.mark.parametrize(
    "effect",
    [
        Centred("site", sigma=WIDE, name="u"),
        Heavy("site", sigma=WIDE, name="u"),
        AR1("site", sigma=WIDE, name="u"),
        BYM2("site", CHAIN, sigma=WIDE, name="u"),
        elgm.GaussianProcess("third", "rbf", sigma=WIDE, name="u"),
        elgm.Separable(
            ICAR("pair", Graph.from_edges([(i, i + 1) for i in range(14)]), sigma=WIDE), AR1("copy"), name="u"
        ),
        elgm.Correlated("pair", ["x"], sigma=WIDE, name="u"),
    ],
    ids=lambda effect: type(effect).__name__,
)
def test_no_block_has_a_funnel(effect):
    """With no information in the data this is Neal's funnel, and the posterior is the prior."""
    data = LINE.assign(copy=LINE.site % 2, third=LINE.site // 4)
    fit = NUTS(Model(Gaussian(effect, sigma=1e12)), 1000, target_rhat=1.05, random_state=0).fit(data, np.zeros(30))
    names = fit.summary(scale="unconstrained").index
    assert_distribution(fit, names[names.str.contains("log_sigma")][0], stats.norm(0, 3).cdf)
    assert fit.diagnostics_["n_draws"] < 1500 and fit.posterior_.statistics["n_steps"].mean() < 20


def test_the_funnel_of_a_vanishing_noise_matches_brute_force():
    """With a latent value for each row, the data pin the field ever more tightly as their own sd shrinks."""
    y = np.random.default_rng(1).standard_normal(30).cumsum()
    fit = NUTS(Model(Gaussian(AR1("site", sigma=3.0, correlation=0.9), HalfNormal(1))), 2000, random_state=0).fit(
        LINE, y
    )
    grid, prior = np.linspace(-14, 2, 400), 9 * 0.9 ** abs(np.subtract.outer(range(30), range(30)))
    evidence = [stats.multivariate_normal(cov=prior + np.exp(2 * t) * np.eye(30)).logpdf(y) for t in grid]
    assert_distribution(fit, "gaussian.log_sigma", grid_cdf(grid, evidence + grid - np.exp(2 * grid) / 2))
    assert fit.diagnostics_["n_draws"] == 2000


def test_a_thin_curved_ridge_matches_brute_force():
    total = exp(Intercept(Normal(0, 1), name="a")) + exp(Intercept(Normal(-1, 1), name="b"))
    fit = NUTS(Model(Gaussian(total, 0.05)), 4000, target_ess=1000, max_draws=40_000, random_state=0).fit(X[:1], [2.5])
    grid = np.linspace(-6, 1.2, 1500)
    joint = (
        -((np.add.outer(np.exp(grid), np.exp(grid)) - 2.5) ** 2) / 0.005 - np.add.outer(grid**2, (grid + 1) ** 2) / 2
    )
    assert_distribution(fit, "a", grid_cdf(grid, special.logsumexp(joint, axis=1)))
    assert_distribution(fit, "b", grid_cdf(grid, special.logsumexp(joint, axis=0)))
    assert fit.converged_


@pytest.mark.filterwarnings("ignore:.*transitions diverged")
def test_retries_at_a_wall_leave_the_posterior_exact():
    """A low acceptance rate makes most trajectories fail at first."""
    model = Model(Poisson(exp(Intercept(Normal(0, 100)))))
    fit = NUTS(model, 40_000, target_accept=0.5, random_state=0).fit(X[:5], np.zeros(5))
    statistics, grid = fit.posterior_.statistics, np.linspace(-600, 3, 20_000)
    assert (statistics["n_steps"] > statistics["n_whole_steps"]).mean() > 0.4
    assert_distribution(fit, "intercept", grid_cdf(grid, -5 * np.exp(grid) - grid**2 / 2e4))


@pytest.mark.filterwarnings("ignore:.*transitions diverged")
@pytest.mark.parametrize("n_chains", [2, 7], ids=["one at a time", "with a spare lane"])
def test_glides_that_keep_their_momentum_through_retries_leave_the_posterior_exact(n_chains, monkeypatch):
    """Twelve independent walls, whose draws are pooled. Any fault grows with the share that is kept."""
    monkeypatch.setattr(chains, "_PERSISTENCE", 0.95)
    model = Model(Poisson(exp(IID("site", sigma=10.0))))
    fit = NUTS(model, 30_000, n_chains=n_chains, target_accept=0.5, random_state=0).fit(LINE[:12], np.zeros(12))
    statistics, grid = fit.posterior_.statistics, np.linspace(-70, 4, 20_000)
    assert (statistics["n_steps"] > statistics["n_whole_steps"]).mean() > 0.1
    uniform, ess = grid_cdf(grid, -np.exp(grid) - grid**2 / 200)(fit.posterior_.chains), fit.summary().ess.sum() / 2
    for p in (0.01, 0.25, 0.5, 0.75, 0.99):
        assert (uniform < p).mean() == pytest.approx(p, abs=4.5 * np.sqrt(p * (1 - p) / ess))


def test_eight_schools_match_brute_force():
    """The data are from Rubin (1981)."""
    y, se = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    mean = (Intercept(Normal(0, 5)) + IID("school", sigma=HalfNormal(10))) / Column("se")
    data = pd.DataFrame({"school": range(8), "se": se})
    fit = NUTS(Model(Gaussian(mean, sigma=1.0)), 4000, random_state=0).fit(data, y / se)
    grid = np.linspace(-12, 5, 600)
    evidence = [stats.multivariate_normal(cov=25 + np.diag(se**2 + np.exp(2 * t))).logpdf(y) for t in grid]
    assert_distribution(fit, "school.log_sigma", grid_cdf(grid, evidence + grid - np.exp(2 * grid) / 200))


def test_a_skewed_posterior_matches_brute_force():
    fit = NUTS(Model(Poisson(exp(Intercept(Normal(0, 5))))), 4000, random_state=0).fit(X, np.zeros(24))
    grid = np.linspace(-30, 3, 4000)
    assert_distribution(fit, "intercept", grid_cdf(grid, -24 * np.exp(grid) - grid**2 / 50))


def test_no_latent_field_and_a_hyperparameter_that_nothing_reads():
    unread = Hyperparameter("unread", HalfNormal(2))
    model = Model(Gaussian(Hyperparameter("level", Normal(0, 1)), sigma=1.0), hyperparameters=[unread])
    fit = NUTS(model, 4000, random_state=0).fit(X, Y)
    assert_distribution(fit, "level", stats.norm(Y.sum() / 25, 0.2).cdf)
    assert_distribution(fit, "log_unread", lambda t: stats.halfnorm(0, 2).cdf(np.exp(t)))


@pytest.mark.parametrize("design", choice.DESIGNS, ids=lambda design: design.name)
def test_every_preconditioner_samples_the_same_posterior(design, monkeypatch):
    monkeypatch.setattr(choice, "DESIGNS", [design])
    model = Model(Gaussian(Intercept() + IID("pair") + BYM2("site", CHAIN, sigma=0.8, mixing=0.5), sigma=0.7))
    y = np.sin(LINE.site / 3) + np.random.default_rng(2).normal(0, 0.7, 30)
    exact = AGHQ(model, k=15).fit(LINE, y).summary().query("kind == 'latent'")
    fit = NUTS(model, 2000, random_state=0).fit(LINE, y)
    assert fit.diagnostics_["preconditioner"] == design.name
    assert_moments(fit, exact["mean"], exact.sd)


@pytest.mark.parametrize(("n_jobs", "is_parallel"), [(None, True), (1, False)])
def test_chains_obey_the_configured_workers_unless_told_otherwise(n_jobs, is_parallel, monkeypatch):
    threads, run_chains = set(), chains.run_chains
    monkeypatch.setattr(chains, "run_chains", lambda *task: threads.add(threading.get_ident()) or run_chains(*task))
    with joblib.parallel_config(n_jobs=2):
        NUTS(GROUPED, n_jobs=n_jobs, random_state=0).fit(X, Y)
    assert threads and (threading.get_ident() not in threads) == is_parallel


def test_results_follow_the_seed_and_not_the_workers():
    one, two, other = (NUTS(GROUPED, n_jobs=n, random_state=seed).fit(X, Y) for n, seed in ((1, 3), (2, 3), (1, 4)))
    np.testing.assert_array_equal(one.posterior_.chains, two.posterior_.chains)
    assert one.diagnostics_ == two.diagnostics_
    assert not np.array_equal(one.posterior_.chains[:, 0], other.posterior_.chains[:, 0])
    assert len(np.unique(one.posterior_.chains[:, 0, 0])) == 4


def test_chains_run_on_until_the_targets_hold():
    fit = NUTS(GROUPED, 10, target_ess=1500, target_rhat=1.005, random_state=0).fit(X, Y)
    found, summary = fit.diagnostics_, fit.summary()
    assert min(found["min_ess"], found["min_tail_ess"]) >= 1500 and found["max_rhat"] <= 1.005
    assert (summary.ess.min(), summary.rhat.max()) == (found["min_ess"], found["max_rhat"])
    assert {values.shape for values in fit.posterior_.statistics.values()} == {(4, found["n_draws"] // 4)}


def test_reaching_the_limit_warns_and_names_a_parameter():
    with pytest.warns(ConvergenceWarning, match=r"after 1200 draws, the ESS of (site|intercept).*Raise max_draws"):
        fit = NUTS(GROUPED, target_ess=1e5, max_draws=1200, random_state=0).fit(X, Y)
    assert not fit.converged_


def test_a_cliff_makes_divergences_which_are_counted_and_deny_convergence():
    model = Model(Gaussian(apply(lambda x: x + 100 * (x > 0.5), Intercept(Normal(0, 1))), sigma=1.0))
    with pytest.warns(ConvergenceWarning, match="transitions diverged"):
        fit = NUTS(model, target_ess=10, target_rhat=2, random_state=0).fit(X[:1], [0.0])
    assert fit.diagnostics_["divergences"] == fit.posterior_.statistics["diverging"].sum() > 10
    assert not fit.converged_


def test_sample_thins_evenly_and_repeats_only_beyond_the_chains():
    fit = NUTS(GROUPED, 2000, random_state=0).fit(X, Y)
    stored = fit.posterior_.chains[..., 0]
    drawn = fit.sample(400).iloc[:, 0]
    assert [np.isin(drawn, chain).sum() for chain in stored] == [100] * 4
    assert drawn.equals(fit.sample(400).iloc[:, 0]) and not drawn.equals(fit.sample(400, random_state=1).iloc[:, 0])
    np.testing.assert_array_equal(np.sort(fit.sample(stored.size).iloc[:, 0]), np.sort(stored, axis=None))
    with pytest.warns(UserWarning, match=f"hold {stored.size} draws, so some repeat"):
        assert len(fit.sample(stored.size + 1)) == stored.size + 1


def test_long_chains_are_stored_thinned(monkeypatch):
    settings = {"n_draws": 400, "target_ess": 1e6, "target_rhat": 1.1, "max_draws": 4004, "random_state": 0}
    with pytest.warns(ConvergenceWarning):
        whole = NUTS(GROUPED, **settings).fit(X, Y)
        monkeypatch.setattr(run, "MOST_STORED_VALUES", 8000)
        thinned = NUTS(GROUPED, **settings).fit(X, Y)
    step = thinned.diagnostics_["thinning"]
    assert step > 1 and thinned.posterior_.chains.size <= 8100
    np.testing.assert_array_equal(thinned.posterior_.chains, whole.posterior_.chains[:, ::step])
    np.testing.assert_array_equal(
        thinned.posterior_.statistics["energy"], whole.posterior_.statistics["energy"][:, ::step]
    )


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_draws", 0),
        ("n_chains", 1.5),
        ("n_warmup", 5),
        ("max_draws", None),
        ("max_depth", 40),
        ("target_ess", np.nan),
        ("target_rhat", 1.0),
        ("target_accept", "high"),
    ],
)
def test_bad_settings_are_refused_by_name(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        NUTS(GROUPED, **{name: value}).fit(X, Y)


def test_a_model_without_parameters_is_refused():
    with pytest.raises(ValueError, match="no parameter"):
        NUTS(Model(Gaussian(Column("x"), sigma=1.0))).fit(X, Y)


def test_thousands_of_normal_values_take_a_few_steps_and_no_loops():
    y = np.random.default_rng(0).normal(0, np.sqrt(2), 2500)
    model = elgm.Model(elgm.Gaussian(elgm.IID("row", sigma=1.0), sigma=1.0))
    with warnings.catch_warnings(action="ignore"):
        fit = elgm.NUTS(model, 400, n_warmup=60, max_draws=400, random_state=0).fit(
            pd.DataFrame({"row": range(2500)}), y
        )
    statistics, summary = fit.posterior_.statistics, fit.summary()
    assert statistics["acceptance_rate"].mean() > 0.99 and statistics["n_steps"].mean() < 5
    assert (statistics["n_whole_steps"] * statistics["step_size"]).max() < 2 * np.pi
    assert np.sqrt(np.mean((summary["mean"] - y / 2) ** 2)) < 0.05
    assert summary["sd"].mean() == pytest.approx(np.sqrt(0.5), rel=0.01)
