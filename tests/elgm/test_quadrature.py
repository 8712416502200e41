"""The Laplace approximation, the grids and the mean correction, against closed forms and brute force."""

import re

import autograd.numpy as anp
import joblib
import numpy as np
import pandas as pd
import pytest
from autograd.scipy.stats import norm
from scipy import special, stats
from sklearn.exceptions import ConvergenceWarning

import elgm
from elgm import AGHQ, AR1, IID, PCAAGHQ, EmpiricalBayes, Flat, HalfNormal, Hyperparameter, Intercept, Model, Normal
from elgm.inference.parallel import runner as parallel

RNG = np.random.default_rng(0)
X = pd.DataFrame({"site": np.arange(60) % 12, "year": np.arange(60) // 10})
Y = 1 + RNG.normal(size=12)[X["site"]] + RNG.normal(0, 0.5, 60)
COUNTS = RNG.poisson(np.exp(Y + np.sin(X["year"])))
SITES = np.eye(12)[X["site"]]
GAUSSIAN = Model(elgm.Gaussian(Intercept(Normal(0, 3)) + IID("site", sigma=HalfNormal(2)), sigma=HalfNormal(1)))
POISSON = Model(elgm.Poisson(elgm.exp(Intercept() + IID("site") + AR1("year"))))
ONE_ROW = pd.DataFrame(index=[0])


def gaussian_log_joint(between, within):
    """log p(y, log sigmas), with the latent field integrated out in closed form."""
    values, vectors = np.linalg.eigh(9 + between**2 * SITES @ SITES.T)
    likelihood = stats.norm.logpdf(Y @ vectors, 0, np.sqrt(values + np.asarray(within)[..., None] ** 2)).sum(axis=-1)
    return likelihood + stats.halfnorm.logpdf(between, 0, 2) + stats.halfnorm.logpdf(within) + np.log(between * within)


def test_laplace_is_exact_on_a_gaussian_model():
    fit = EmpiricalBayes(GAUSSIAN).fit(X, Y)
    between, within = fit.hyperparameters_[["site.sigma", "gaussian.sigma"]]
    assert fit.log_laplace_ == pytest.approx(gaussian_log_joint(between, within), abs=1e-9)
    design = np.column_stack([np.ones(60), SITES])
    covariance = np.linalg.inv(design.T @ design / within**2 + np.diag([1 / 9] + [between**-2] * 12))
    summary = fit.summary()[:13]
    np.testing.assert_allclose(summary["mean"], covariance @ design.T @ Y / within**2, atol=1e-7)
    np.testing.assert_allclose(summary["sd"], np.sqrt(np.diag(covariance)), rtol=1e-7)
    mean, sd = fit.predict(X, return_std=True)
    np.testing.assert_allclose(mean, design @ summary["mean"], atol=1e-9)
    np.testing.assert_allclose(sd, np.sqrt(np.diag(design @ covariance @ design.T)), rtol=1e-7)


@pytest.mark.parametrize("decomposition", ["cholesky", "spectral"])
def test_aghq_converges_to_brute_force(decomposition):
    between, within = np.exp(np.linspace(-2.5, 2.5, 101)), np.exp(np.linspace(-1.7, 0.5, 111))
    log_joint = np.array([gaussian_log_joint(value, within) for value in between])
    evidence = special.logsumexp(log_joint) + np.log(0.05 * 0.02)
    fits = [AGHQ(GAUSSIAN, k, decomposition=decomposition, random_state=0).fit(X, Y) for k in (1, 5, 13)]
    errors = [abs(fit.log_evidence_ - evidence) for fit in fits]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-4
    mean = special.softmax(log_joint).sum(axis=1) @ between
    assert fits[2].sample(2000)["site.sigma"].mean() == pytest.approx(mean, rel=2e-3)
    assert fits[2].summary().loc["site.sigma", "mean"] == pytest.approx(mean, rel=0.01)


def assert_same_fit(first, second, tolerance=1e-12):
    assert first.log_evidence_ == pytest.approx(second.log_evidence_, abs=tolerance)
    pd.testing.assert_frame_equal(first.summary(), second.summary(), atol=tolerance, rtol=0)
    pd.testing.assert_frame_equal(first.sample(50), second.sample(50), atol=tolerance, rtol=0)


@pytest.mark.parametrize("one_node", [AGHQ(POISSON, 1), PCAAGHQ(POISSON, 1), PCAAGHQ(POISSON, n_components=0)])
def test_one_node_is_empirical_bayes(one_node):
    fit = one_node.set_params(random_state=0).fit(X, COUNTS)
    assert_same_fit(fit, EmpiricalBayes(POISSON, random_state=0).fit(X, COUNTS))


@pytest.mark.parametrize("k, n_components", [(3, 3), (3, 1.0), ([4, 3, 2], None)])
def test_pca_with_every_component_is_spectral_aghq(k, n_components):
    fit = PCAAGHQ(POISSON, k, n_components, random_state=0).fit(X, COUNTS)
    assert fit.diagnostics_["n_nodes"] == np.prod(np.broadcast_to(k, 3))
    assert_same_fit(fit, AGHQ(POISSON, k, decomposition="spectral", random_state=0).fit(X, COUNTS))


class Density(elgm.Likelihood):
    """Makes its argument the log density, so that any function can be integrated."""

    def log_density(self, y, mean):
        return mean


def integrand(function, *names):
    return Model(Density(elgm.apply(function, *(Hyperparameter(name, Flat()) for name in names))))


def skew_normal(x, shape):
    return np.log(2) + norm.logpdf(x) + norm.logcdf(shape * x)


def papers_example(a, b):
    return skew_normal(a / 2, 2) + skew_normal(0.8 * a - 0.5 * b, -2)


@pytest.mark.parametrize("decomposition", ["cholesky", "spectral"])
def test_the_papers_example_integrates_to_four(decomposition):
    fits = [AGHQ(integrand(papers_example, "a", "b"), k, decomposition=decomposition) for k in (1, 5, 11, 25)]
    errors = [abs(np.exp(fit.fit(ONE_ROW, [0]).log_evidence_) - 4) for fit in fits]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-4


@pytest.mark.parametrize("estimator", [AGHQ(POISSON, 4), elgm.LaplaceImportance(POISSON, 128)])
def test_results_do_not_depend_on_n_jobs(estimator):
    alone = estimator.set_params(random_state=0, n_jobs=1).fit(X, COUNTS)
    with joblib.parallel_config("threading"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(parallel, "evaluation_seconds", lambda problem: 1.0)  # So that small work is shared out too.
        assert_same_fit(alone, type(estimator)(**estimator.get_params(False) | {"n_jobs": 3}).fit(X, COUNTS), 1e-9)


@pytest.mark.parametrize("make", [AGHQ, lambda model: PCAAGHQ(model, n_components=24)])
def test_a_grid_too_large_is_refused_before_any_search(make):
    estimator = make(Model(elgm.Poisson(elgm.exp(sum(IID("site") for _ in range(24))))))
    with pytest.raises(ValueError, match="282,429,536,481 nodes.*LaplaceImportance"):
        estimator.fit(X, COUNTS)
    assert not hasattr(estimator, "_optimum")


def cliff(at):
    """A standard normal log density that is NaN beyond a point."""
    return lambda a: norm.logpdf(a) + anp.where(a < at, 0.0, np.nan)


def test_failed_nodes_are_counted_and_get_no_weight():
    with pytest.warns(ConvergenceWarning, match=r"1 of 3 nodes failed.*integration.*a=1\.732"):
        fit = AGHQ(integrand(cliff(1.0), "a")).fit(ONE_ROW, [0])
    assert fit.diagnostics_["failed_nodes"] == 1
    assert not fit.converged_
    assert np.exp(fit.log_evidence_) == pytest.approx(5 / 6)
    assert fit.sample(200)["a"].max() < 1
    assert np.isfinite(fit.summary()[["mean", "sd", "lower", "upper"]]).all(axis=None)


def test_the_search_backs_off_from_a_failure():
    fit = EmpiricalBayes(integrand(lambda a: cliff(0.01)(a) - anp.exp(-a) - a, "a"), start={"a": -0.4})
    assert fit.fit(ONE_ROW, [0]).hyperparameters_["a"] == pytest.approx(0, abs=1e-3)
    assert fit.converged_


def test_a_failure_at_the_start_names_the_stage_and_the_hyperparameters():
    with pytest.raises(elgm.FitError, match="start of the search.*a=2"):
        EmpiricalBayes(integrand(cliff(1.0), "a"), start={"a": 2.0}).fit(ONE_ROW, [0])


def test_a_saddle_in_the_hyperparameters_is_left():
    fit = EmpiricalBayes(integrand(lambda a, b: -((a**2 - 1) ** 2) - b**2, "a", "b")).fit(ONE_ROW, [0])
    assert fit.converged_
    np.testing.assert_allclose(abs(fit.hyperparameters_), [1, 0], atol=1e-3)


def test_the_mean_correction_against_brute_force():
    model = Model(elgm.Poisson(elgm.exp(Intercept(Normal(0, 2)) + elgm.Linear("x", Normal(0, 2)))))
    x, y = np.array([-1.0, 0.0, 1.0, 2.0]), np.array([1, 2, 2, 6])
    grid = np.stack(np.meshgrid(*[np.linspace(-5, 5, 201)] * 2), axis=-1).reshape(-1, 2)
    log_joint = stats.poisson.logpmf(y, np.exp(grid[:, :1] + grid[:, 1:] * x)).sum(axis=1) - (grid**2).sum(axis=1) / 8
    exact = special.softmax(log_joint) @ grid
    corrected, plain = (EmpiricalBayes(model, correction=c).fit({"x": x}, y).summary() for c in (True, False))
    np.testing.assert_allclose(plain["mean"], plain["mode"])
    assert (abs(corrected["mean"] - exact) < 0.15 * abs(plain["mean"] - exact)).all()


def test_the_correction_is_limited_for_a_group_with_no_events():
    model = Model(elgm.Poisson(elgm.exp(IID("group", sigma=30.0))))
    with pytest.warns(
        ConvergenceWarning, match=re.escape("limited to one standard deviation, for group[b] (1 in all)")
    ):
        fit = EmpiricalBayes(model).fit({"group": list("aabb")}, [20, 30, 0, 0])
    row = fit.summary().loc["group[b]"]
    assert row["mean"] == pytest.approx(row["mode"] - row["sd"])
    assert fit.converged_


def test_the_correction_is_not_limited_for_an_intercept_over_many_groups():
    rng, size = np.random.default_rng(0), 4000
    y = rng.poisson(np.exp(1 + rng.normal(0, 0.7, size)))
    fit = EmpiricalBayes(Model(elgm.Poisson(elgm.exp(Intercept(Flat()) + IID("group", sigma=0.7)))))
    row = fit.fit({"group": range(size)}, y).summary().loc["intercept"]
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    grid, (values, repeats) = np.linspace(0.9, 1.1, 101), np.unique(y, return_counts=True)
    each = stats.poisson.pmf(values[:, None, None], np.exp(grid[:, None] + 0.7 * z)) @ weights
    exact = special.softmax(repeats @ np.log(each)) @ grid
    assert abs(row["mode"] - exact) > 4 * row["sd"]
    assert abs(row["mean"] - exact) < 0.3 * row["sd"]
    assert fit.warnings_ == []
