"""The checks of a grid and of a model, against closed forms and refits."""

import sys

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import elgm
from elgm import IID, EmpiricalBayes, Gaussian, Intercept, Model, Normal, diagnostics, exp, expit
from elgm.diagnostics import grid as grid_module

Y = np.array([0.3, -1.2, 2.0, 0.9, 0.1, 1.4])
ROWS = pd.DataFrame(index=list("abcdef"))
# With a N(0, 2^2) prior on the mean of these unit normals:
VARIANCE = 1 / (len(Y) + 1 / 4)
MEAN = VARIANCE * Y.sum()


@pytest.fixture(scope="module")
def normal():
    return EmpiricalBayes(Model(Gaussian(Intercept(Normal(0, 2)), sigma=1.0)), random_state=0).fit(ROWS, Y)


def fit_crossed(estimator=elgm.PCAAGHQ, **options):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": np.repeat(list("pqrstuvw"), 6), "day": np.tile(range(6), 8)})
    y = np.repeat(rng.normal(size=8), 6) + np.tile(rng.normal(size=6), 8) + rng.normal(size=48)
    model = Model(Gaussian(Intercept() + IID("site", name="u") + IID("day")))
    return estimator(model, random_state=0, **options).fit(X, y)


@pytest.fixture(scope="module")
def crossed():
    return fit_crossed(n_components=2)


@pytest.mark.parametrize("components", ["covariance", "correlation"])
def test_loadings_and_variances_rebuild_the_matrix(components):
    fit = fit_crossed(n_components=1, components=components)
    variance, loadings = diagnostics.explained_variance(fit), diagnostics.loadings(fit)
    matrix = np.linalg.inv(fit.posterior_.optimum.curvature)
    if components == "correlation":
        matrix = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    np.testing.assert_allclose((loadings * variance["variance"]) @ loadings.T, matrix, atol=1e-9)
    np.testing.assert_allclose(variance["share"], np.linalg.eigvalsh(matrix)[::-1] / np.trace(matrix))
    assert list(loadings.index) == ["u.log_sigma", "day.log_sigma", "gaussian.log_sigma"]


def test_evidence_over_grids_equals_that_of_refits_and_reuses_nodes(crossed, monkeypatch):
    grids, integrate = [], grid_module.integrate
    monkeypatch.setattr(grid_module, "integrate", lambda *given: grids.append(given[-1]) or integrate(*given))
    table = diagnostics.evidence_grid(crossed, [0, 1, 2], [1, 2, 3, 5])
    assert [levels for levels in grids if max(levels) > 2] == [[5, 5, 1]]
    for row in table.itertuples():
        refit = fit_crossed(k=row.k, n_components=row.n_components)
        assert (row.n_nodes, row.failed_nodes) == (refit.diagnostics_["n_nodes"], 0)
        assert row.log_evidence == pytest.approx(refit.log_evidence_, abs=2e-3)
    assert list(diagnostics.evidence_grid(crossed, 99, 3)["n_nodes"]) == [27]


def test_node_coverage_tells_varied_hyperparameters_from_fixed_ones(crossed):
    table = diagnostics.node_coverage(crossed)
    assert (table.iloc[:2][["mass", "sd_ratio"]] > 0.6).all(axis=None)
    assert (table.loc["gaussian.log_sigma", ["mass", "sd_ratio"]] < 0.3).all()
    assert (diagnostics.node_coverage(fit_crossed(EmpiricalBayes))[["mass", "sd_ratio"]] == 0).all(axis=None)
    wide = pd.DataFrame(np.linspace(-50, 50, 10_001)[:, None] * np.ones(3), columns=table.index)
    np.testing.assert_allclose(
        diagnostics.node_coverage(crossed, wide)["mass"], (table["highest"] - table["lowest"]) / 100, atol=2e-4
    )


def test_contraction_of_a_normal_mean_and_of_an_idle_hyperparameter():
    idle = elgm.Hyperparameter("idle", Normal(1, 3))
    model = Model(Gaussian(Intercept(Normal(0, 2)), sigma=1.0), hyperparameters=[idle])
    table = diagnostics.contraction(EmpiricalBayes(model, random_state=0).fit(ROWS, Y))
    np.testing.assert_allclose(table["contraction"], [1 - VARIANCE / 4, 0], atol=0.006)
    with pytest.raises(ValueError, match="improper"):
        diagnostics.contraction(EmpiricalBayes(Model(Gaussian(Intercept(elgm.Flat()), sigma=1.0))).fit(ROWS, Y))


@pytest.mark.parametrize(("prior", "mean", "variance"), [(False, MEAN, 1 + VARIANCE), (True, 0, 5)])
def test_predictive_draws_have_the_closed_form(normal, prior, mean, variance):
    draws = diagnostics.predictive_draws(normal, prior=prior, n_draws=2000)
    assert list(draws.columns) == [("gaussian", row) for row in "abcdef"]
    assert stats.kstest(draws["gaussian", "c"], stats.norm(mean, variance**0.5).cdf).pvalue > 0.01
    assert draws.equals(diagnostics.predictive_draws(normal, prior=prior, n_draws=2000))


def test_pit_and_criteria_have_the_closed_form(normal):
    variance = 1 / (len(Y) - 1 + 1 / 4)
    left_out = stats.norm(variance * (Y.sum() - Y), np.sqrt(1 + variance))
    plain, loo = (diagnostics.pit(normal, leave_one_out=flag, n_draws=8000) for flag in (False, True))
    np.testing.assert_allclose(plain["pit"], stats.norm.cdf(Y, MEAN, np.sqrt(1 + VARIANCE)), atol=0.005)
    np.testing.assert_allclose(loo["pit"], left_out.cdf(Y), atol=0.007)
    assert list(plain["observed"]) == list(Y)

    pointwise = stats.norm.logpdf(Y, normal.sample(8000).to_numpy())
    np.testing.assert_allclose(diagnostics.log_likelihood(normal, n_draws=8000), pointwise)
    criteria = diagnostics.information_criteria(normal, n_draws=8000).loc["all"]
    waic = special.logsumexp(pointwise, axis=0, b=1 / 8000) - pointwise.var(axis=0)
    assert criteria["elpd_waic"] == pytest.approx(waic.sum(), abs=1e-3)
    assert criteria["elpd_loo"] == pytest.approx(left_out.logpdf(Y).sum(), abs=0.06)
    assert criteria["high_k"] == 0


@pytest.fixture(scope="module")
def counts():
    """Data from the model, in several tables of which one is empty."""
    rng, size = np.random.default_rng(3), 1500
    trials, first = rng.uniform(8, 30, size), rng.binomial(6, 0.3, size)
    X = {
        "cases": pd.DataFrame({"y": rng.poisson(0.7, size)}),
        "survey": pd.DataFrame({"n": trials, "y": elgm.XBin(0.3).sample(rng, 0.3, trials)}),
        "clinic": pd.DataFrame({"positive": first, "treated": rng.binomial(first, 0.6)}),
        "unused": pd.DataFrame({"y": np.zeros(0)}),
    }
    a, b, c = (Intercept(name=name) for name in "abc")
    model = Model(
        elgm.Poisson(exp(a), table="cases", response="y"),
        elgm.XBin(expit(b), "n", table="survey", response="y"),
        elgm.NestedBinomial(expit(b), expit(c), 6, table="clinic", response=("positive", "treated")),
        elgm.Poisson(exp(a), table="unused", response="y"),
    )
    return EmpiricalBayes(model, random_state=0).fit(X)


def test_the_pit_of_whole_fractional_and_nested_counts_is_uniform(counts):
    table = diagnostics.pit(counts, n_draws=30)
    coverage = diagnostics.interval_coverage(table)
    assert list(coverage.index) == ["cases", "survey", "clinic.positive", "clinic.treated"]
    for source in coverage.index:
        assert stats.kstest(table.loc[source, "pit"], "uniform").pvalue > 0.01
    np.testing.assert_allclose(coverage[[0.5, 0.8, 0.95]], [[0.5, 0.8, 0.95]] * 4, atol=0.035)
    draws = diagnostics.predictive_draws(counts, n_draws=30)["clinic.treated"]
    assert draws.to_numpy().mean() == pytest.approx(6 * 0.3 * 0.6, abs=0.05)


def test_coverage_exposes_overdispersion():
    y = np.random.default_rng(0).negative_binomial(1, 0.05, 300)
    fit = EmpiricalBayes(Model(elgm.Poisson(exp(Intercept()))), random_state=0).fit(np.zeros((300, 1)), y)
    assert diagnostics.interval_coverage(fit, 0.95).loc["poisson", 0.95] < 0.5


def test_psis_finds_a_gaussian_exact_and_corrects_a_skewed_mean(crossed):
    exact = diagnostics.psis(crossed, n_draws=200)
    assert exact["ess"] == pytest.approx(200, rel=1e-3)
    assert exact["pareto_k"] < 0.5
    model = Model(elgm.Poisson(exp(Intercept(elgm.Flat()))))
    fit = EmpiricalBayes(model, correction=False, random_state=0).fit(np.zeros((1, 1)), [8])
    truth = pd.DataFrame({"kind": "latent", "mean": special.digamma(8), "sd": 1.0}, ["intercept"])
    result = diagnostics.psis(fit, truth, n_draws=8000)
    assert result["mean_rmse"] == pytest.approx(np.log(8) - special.digamma(8), abs=0.01)
    assert result["weighted_mean_rmse"] < 0.02


def test_the_export_names_its_dimensions(crossed, counts):
    data = diagnostics.to_arviz(crossed, prior=True, n_draws=40)
    assert data.posterior["u"].dims == data.prior["u"].dims == ("chain", "draw", "site")
    assert data.posterior["day"].dims == ("chain", "draw", "day_level")
    np.testing.assert_array_equal(data.posterior["u"].sel(site="r")[0], crossed.sample(40)["u[r]"])
    np.testing.assert_array_equal(data.posterior["u.sigma"][0], crossed.sample(40)["u.sigma"])
    assert data.prior_predictive["gaussian"].shape == data.log_likelihood["gaussian"].shape == (1, 40, 48)
    data = diagnostics.to_arviz(counts, n_draws=5)
    np.testing.assert_array_equal(data.observed_data["clinic.treated"], counts.X_fit_["clinic"]["treated"])
    assert data.posterior_predictive["clinic.treated"].dims == ("chain", "draw", "clinic_row")


@pytest.mark.filterwarnings("ignore:Estimated shape")
@pytest.mark.parametrize("n_draws", [60, 2500])
def test_arviz_reads_the_export_and_agrees_on_leave_one_out(n_draws):
    X = pd.DataFrame({"g": np.arange(24) // 2, "x/y": np.cos(np.arange(24))})
    model = Model(Gaussian(elgm.Linear(["x/y", "g"]) + elgm.IID("g", sigma=1.0), sigma=1.0))
    fit = EmpiricalBayes(model, random_state=0).fit(X, np.random.default_rng(0).normal(0, 1.5, 24))
    data, ours = diagnostics.to_arviz(fit, n_draws=n_draws), diagnostics.information_criteria(fit, n_draws=n_draws)
    arviz = sys.modules["arviz"]
    loo, old = arviz.loo(data, pointwise=True, reff=1.0), arviz.__version__.startswith("0.")
    expected = [loo.elpd_loo if old else loo.elpd, loo.se, loo.p_loo if old else loo.p]
    # The two versions size the smoothed tail differently.
    np.testing.assert_allclose(ours.loc["all", ["elpd_loo", "se_loo", "p_loo"]], expected, atol=1e-6 if old else 0.1)
    assert abs(ours.loc["all", "high_k"] - int((loo.pareto_k > loo.good_k).sum())) <= (0 if old else 1)
    assert len(arviz.summary(data)) == 14 and "g_coefficient" in data.posterior


def test_the_export_splits_replicates_and_parts():
    X = pd.DataFrame({"area": list("abc") * 2, "sex": np.repeat(["f", "m"], 3)})
    graph = elgm.Graph.from_edges([("a", "b"), ("b", "c")])
    effect = elgm.BYM2("area", graph, sigma=1.0, mixing=0.5, replicate="sex", name="u", structured_name="us")
    fit = EmpiricalBayes(Model(Gaussian(effect, sigma=1.0)), random_state=0).fit(X, Y)
    posterior = diagnostics.to_arviz(fit, n_draws=4).posterior
    np.testing.assert_array_equal(posterior["us"].sel(sex="m", area="b")[0], fit.sample(4)["us[m,b]"])


def test_a_sampler_exports_its_chains_and_serves_as_a_reference(crossed):
    fit = fit_crossed(elgm.NUTS, n_draws=400, target_ess=50, target_rhat=1.1)
    data, summary = diagnostics.to_arviz(fit, scale="unconstrained"), fit.summary(scale="unconstrained")
    assert data.sample_stats["diverging"].shape == data.posterior["intercept"].shape
    assert data.posterior.sizes["chain"] == 4
    assert float(data.posterior["u.log_sigma"].mean()) == pytest.approx(summary.loc["u.log_sigma", "mean"])
    assert diagnostics.distances(crossed, fit, "u").loc["all", "ks"] < 0.1
    for check in (diagnostics.psis, diagnostics.node_coverage):
        with pytest.raises(ValueError, match="as the `reference`"):
            check(fit)


def test_draws_outside_a_likelihoods_range_are_reported():
    fit = EmpiricalBayes(Model(elgm.Poisson(Intercept(Normal(2, 3)))), random_state=0).fit(np.zeros((2, 1)), [1, 1])
    for check in (diagnostics.predictive_draws, diagnostics.log_likelihood, diagnostics.pit):
        with pytest.raises(ValueError, match="'poisson' is outside its range"):
            check(fit)


def test_bad_arguments_are_named(crossed, monkeypatch):
    for call, message in [
        (lambda: diagnostics.evidence_grid(crossed, -1), "n_components must be"),
        (lambda: diagnostics.evidence_grid(crossed, k=[]), "k is empty"),
        (lambda: diagnostics.evidence_grid(crossed, 3, 101), "1,030,301 nodes"),
        (lambda: diagnostics.interval_coverage(crossed, 95), "levels must be"),
        (lambda: diagnostics.interval_coverage(crossed.summary()), "table that `pit` returns"),
        (lambda: diagnostics.pit(crossed, n_draws=1), "n_draws"),
        (lambda: diagnostics.to_arviz(crossed, scale="log"), "scale must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="`arviz` extra"):
        diagnostics.to_arviz(crossed)
