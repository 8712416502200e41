"""The check finds the errors that quadrature says are there, and only those; and Auto mends them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import elgm
from elgm import IID, Auto, Binomial, EmpiricalBayes, HalfNormal, Intercept, LaplaceImportance, Model, Poisson
from elgm.inference.curves import Curve
from elgm.inference.importance.rounds import _marginals
from elgm.inference.mending.bias import fit_bias
from elgm.marginals import Marginal
from tests.benchmarks import cox, sbc_models
from tests.benchmarks.sbc import simulate

CLUSTERS = Model(Binomial(elgm.expit(IID("group", sigma=HalfNormal(2.5))), "trials"))
LATE = Model(Poisson(elgm.exp(Intercept() + elgm.Linear("late"))))
LATE_DATA = pd.DataFrame({"late": [0] * 20 + [1] * 5}), [6] * 20 + [0] * 5


def clusters(count, trials, sigma, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.binomial(trials, special.expit(sigma * rng.standard_normal(count)))
    return pd.DataFrame({"group": range(count), "trials": trials}), y


def exact_log_sigma(X, y):
    """Its posterior mean and sd, with each group's value integrated out on a grid."""
    grid, z, trials = np.linspace(-12, 2.5, 1000), np.linspace(-8, 8, 801), X["trials"][0]
    masses = stats.binom.pmf(np.arange(trials + 1)[:, None, None], trials, special.expit(np.outer(np.exp(grid), z)))
    log_density = np.bincount(y, minlength=trials + 1) @ np.log(masses @ stats.norm.pdf(z) + 1e-300)
    weight = special.softmax(log_density + stats.halfnorm.logpdf(np.exp(grid), scale=2.5) + grid)
    return weight @ grid, np.sqrt(weight @ (grid - weight @ grid) ** 2)


def error_of(fit, X, y):
    mean, sd = exact_log_sigma(X, y)
    return (fit.summary(scale="unconstrained").loc["group.log_sigma", "mean"] - mean) / sd


@pytest.mark.parametrize(("count", "trials", "sigma"), [(300, 2, 1.8), (200, 4, 1.5), (100, 10, 1.5), (40, 50, 0.7)])
def test_the_estimated_error_is_the_true_one(count, trials, sigma):
    X, y = clusters(count, trials, sigma)
    with warnings.catch_warnings(action="ignore"):
        fit = LaplaceImportance(CLUSTERS, check=False, random_state=0).fit(X, y)
        check, error = fit.check(), error_of(fit, X, y)
    assert check.errors.loc["group.log_sigma", "mean_error"] == pytest.approx(error, abs=0.05, rel=0.2)
    assert check.passed == bool(check) and (not check.passed or abs(error) < 0.25)


@pytest.mark.parametrize(("count", "trials", "least"), [(300, 2, 1.5), (1500, 2, 3.5), (100, 1, 1.0)])
def test_a_bias_of_several_sds_is_mended(count, trials, least):
    X, y = clusters(count, trials, 1.8)
    assert error_of(LaplaceImportance(CLUSTERS, 128, check=False, random_state=0).fit(X, y), X, y) < -least
    with pytest.warns(ConvergenceWarning, match="reweighted to mend"):
        fit = LaplaceImportance(CLUSTERS, random_state=0).fit(X, y)
    sd = fit.summary(scale="unconstrained").loc["group.log_sigma", "sd"]
    assert abs(error_of(fit, X, y)) < 0.2 and sd == pytest.approx(exact_log_sigma(X, y)[1], rel=0.15)


@pytest.mark.parametrize("seed", range(2))
def test_a_bias_that_grows_beyond_the_nodes_is_not_silent(seed):
    """Single trials say nothing of the scale, but the approximation rules out the prior's upper half."""
    X, y = clusters(500, 1, 2.0)
    with pytest.warns(ConvergenceWarning, match="Laplace approximation (was|is) biased"):
        fit = LaplaceImportance(CLUSTERS, 128, random_state=seed).fit(X, y)
    assert abs(error_of(fit, X, y)) < 0.8


def test_a_bias_follows_its_curve_and_ignores_noise():
    rng = np.random.default_rng(0)
    theta, control = rng.standard_normal((2, 400, 2))
    error = np.column_stack([np.exp(theta[:, 0]), np.zeros(400)]) + 5 * control + 0.3 * rng.standard_normal((400, 2))
    bias = fit_bias(theta, np.stack([error, control, error**2, error * control, control**2], axis=1))
    points = np.column_stack([np.linspace(-1.5, 1.5, 7), np.zeros(7)])
    assert list(bias.curves) == [0]
    np.testing.assert_allclose(bias.slope(points)[:, 0], np.exp(points[:, 0]), rtol=0.2, atol=0.15)
    far, step = 4 * points, np.array([1e-4, 0.0])
    np.testing.assert_allclose(
        (bias(far + step) - bias(far - step)) / 2e-4, bias.slope(far)[:, 0], rtol=0.03, atol=0.01
    )


def test_a_large_mending_warns_and_auto_samples_instead():
    X, y = clusters(80, 2, 3.0)
    with pytest.warns(ConvergenceWarning, match="group.log_sigma, and the nodes were reweighted.*can still be off"):
        fit = LaplaceImportance(CLUSTERS, random_state=0).fit(X, y)
    assert fit.converged_ and abs(error_of(fit, X, y)) < 0.08
    exact = Auto(CLUSTERS, 2000, random_state=0).fit(X, y)
    assert exact.method_ == "nuts" and not exact.warnings_ and abs(error_of(exact, X, y)) < 0.1


@pytest.mark.parametrize(
    ("kind", "seed", "message"),
    [(sbc_models.summed_counts, 15, r"cell\[60\] is skewed along"), (sbc_models.count_series, 12, "a far tail")],
)
def test_errors_that_the_check_cannot_see_still_warn(kind, seed, message):
    """Beside long chains, an sd is off by over 50% in each of these, and the check passes."""
    model, X = kind()
    _, y = simulate(model, X, len(sbc_models.KINDS) * seed + sbc_models.KINDS.index(kind))
    with pytest.warns(ConvergenceWarning, match=message):
        LaplaceImportance(model, random_state=seed).fit(X, y)


@pytest.mark.parametrize(("n_groups", "is_biased"), [(500, True), (25, False)])
def test_many_frailties_with_few_rows_each_warn(n_groups, is_biased):
    model = Model(elgm.CoxPH(elgm.exp(elgm.Linear("a") + IID("group")), event="event"))
    with warnings.catch_warnings(action="ignore"):
        fit = EmpiricalBayes(model, random_state=0).fit(*cox.simulate(1000, n_groups))
        error = fit.check().errors.loc["group.log_sigma", "mean_error"]
    assert any("Many values of group" in note for note in fit.warnings_) == is_biased
    assert (error < -0.2) == is_biased


def test_a_moderate_bias_is_mended(tmp_path):
    X, y = clusters(200, 8, 1.5)
    plain, mended = (LaplaceImportance(CLUSTERS, check=on, random_state=0).fit(X, y) for on in (False, True))
    assert error_of(plain, X, y) < -0.25 and abs(error_of(mended, X, y)) < 0.06
    assert mended.converged_ and mended.diagnostics_["reweighted"]
    mean, sd = exact_log_sigma(X, y)
    assert mended.sample(2000, scale="unconstrained")["group.log_sigma"].mean() == pytest.approx(mean, abs=0.06 * sd)
    elgm.save(mended, tmp_path / "fit.elgm")
    assert elgm.load(tmp_path / "fit.elgm").check().passed


def test_a_failure_warns_with_the_parameter_and_the_remedy():
    with warnings.catch_warnings(action="ignore"):
        fit = LaplaceImportance(CLUSTERS, check=False, random_state=0).fit(*clusters(300, 2, 1.8))
    with pytest.warns(ConvergenceWarning, match=r"group.log_sigma is about 1\.\d posterior sds too low.*Auto or NUTS"):
        assert not fit.check()


@pytest.mark.parametrize("seed", range(5))
def test_large_clusters_raise_no_alarm(seed):
    fit = LaplaceImportance(CLUSTERS, 128, random_state=seed).fit(*clusters(40, 50, 0.7, seed))
    assert fit.converged_ and not fit.warnings_ and "passed its check" in fit.verdict_


def test_an_exact_approximation_has_no_error():
    X, y = clusters(30, 10, 1.0)
    fit = EmpiricalBayes(Model(elgm.Gaussian(Intercept() + IID("group")))).fit(pd.concat([X, X]), np.r_[y, y[::-1] + y])
    errors = fit.check().errors
    assert set(errors["kind"]) == {"latent", "fitted", "hyper"}
    np.testing.assert_allclose(errors[["mean_error", "sd_error"]], 0, atol=1e-3)


def test_a_fitted_mean_that_explodes_fails():
    with pytest.warns(ConvergenceWarning) as caught:
        fit = LaplaceImportance(LATE, random_state=0).fit(*LATE_DATA)
    assert not fit.converged_ and not fit.diagnostics_["check_passed"] and "failed its check" in fit.verdict_
    assert any("fitted mean of poisson in row 20" in str(one.message) for one in caught)


def test_an_uncorrected_total_fails_where_the_corrected_one_passes():
    tables = {"cells": pd.DataFrame({"cell": range(16), "region": 0}), "regions": pd.DataFrame({"region": [0]})}
    model = Model(Poisson(elgm.exp(Intercept() + IID("cell", sigma=1.0)).sum("cells", by="region"), table="regions"))
    assert LaplaceImportance(model, random_state=0).fit(tables, [400]).converged_
    with pytest.warns(ConvergenceWarning, match="fitted mean of regions"):
        assert not EmpiricalBayes(model, correction=False, random_state=0).fit(tables, [400]).check()


def test_check_is_an_argument_and_a_method():
    model, (X, y) = LATE, LATE_DATA
    with warnings.catch_warnings(action="ignore"):
        checked, unchecked = (LaplaceImportance(model, 64, check=on, random_state=0).fit(X, y) for on in (True, False))
        assert str(unchecked.check()) == checked.verdict_
    pd.testing.assert_frame_equal(checked.sample(20), unchecked.sample(20))
    assert checked.check and not unchecked.check and unchecked.converged_
    assert clone(unchecked).get_params()["check"] is False and unchecked.set_params(check=True).check
    with pytest.raises(ValueError, match="check must be True or False"):
        LaplaceImportance(model, check="yes").fit(X, y)


def test_the_check_does_not_depend_on_the_workers():
    X, y = clusters(400, 30, 1.0)
    one, two = (EmpiricalBayes(CLUSTERS, n_jobs=n, random_state=0).fit(X, y) for n in (1, 2))
    with warnings.catch_warnings(action="ignore"):
        pd.testing.assert_frame_equal(one.check().errors, two.check().errors)


def test_other_estimators_warn_of_many_skewed_values():
    with pytest.warns(ConvergenceWarning, match="values of group rest on little data"):
        EmpiricalBayes(CLUSTERS).fit(*clusters(500, 2, 2.5))
    assert not EmpiricalBayes(CLUSTERS).fit(*clusters(500, 50, 0.7)).warnings_


def test_empirical_bayes_warns_of_a_coefficient_that_hangs_on_a_hyperparameter():
    X = pd.DataFrame({"event": np.ones(80)})
    years, model = np.random.default_rng(0).weibull(1.5, 80), Model(elgm.Weibull(elgm.exp(Intercept()), event="event"))
    assert not EmpiricalBayes(model).fit(X, years).warnings_
    with pytest.warns(
        ConvergenceWarning, match=r"intercept moves with the hyperparameters.* about \d\d times too small"
    ):
        EmpiricalBayes(model).fit(X, 3e7 * years)


def test_a_long_tail_does_not_swamp_a_scales_summary():
    rng = np.random.default_rng(0)
    theta, weight = np.append(rng.normal(0, 0.4, 383), 2.2)[:, None], np.full(384, 1 / 384)
    [(grid, log_density)] = _marginals(rng.normal(0, 0.2, (4096, 1)), theta, weight)
    assert Marginal("range", Curve.of(grid, log_density), "positive").sd == pytest.approx(np.exp(theta).std(), rel=0.2)


def test_auto_keeps_a_clear_fit():
    X, y = clusters(30, 200, 0.7)
    fit = Auto(CLUSTERS, random_state=0).fit(X, y)
    assert fit.method_ == "importance" and fit.converged_ and abs(error_of(fit, X, y)) < 0.05


def test_auto_samples_where_the_check_fails_and_says_so(tmp_path, caplog):
    X, y = clusters(150, 2, 1.8)
    with caplog.at_level("INFO", "elgm"):
        fit = Auto(CLUSTERS, 2000, random_state=0).fit(X, y)
    assert fit.method_ == "nuts" and fit.converged_ and not fit.warnings_ and abs(error_of(fit, X, y)) < 0.15
    assert "group.log_sigma" in fit.verdict_ and "Sampling with NUTS" in caplog.text and fit.check()
    elgm.save(fit, tmp_path / "fit.elgm")
    loaded = elgm.load(tmp_path / "fit.elgm")
    assert loaded.method_ == "nuts" and loaded.summary().equals(fit.summary())


def two_hills():
    """The prior of `centre` has a low hill, where the search is started, and a higher one."""

    class TwoHills(elgm.Prior):
        domain = "real"

        def log_density(self, value):
            return np.logaddexp(np.log(0.2) - 0.5 * value**2, np.log(0.8) - 0.5 * (value - 4) ** 2)

    return Model(elgm.Gaussian(Intercept(elgm.Normal(0, 10)) + elgm.Hyperparameter("centre", TwoHills()), 1.0))


@pytest.mark.parametrize("estimator", [EmpiricalBayes, elgm.AGHQ, LaplaceImportance, elgm.NUTS, Auto])
def test_a_higher_point_restarts_the_search(estimator):
    with warnings.catch_warnings(action="ignore"):
        fit = estimator(two_hills(), start={"centre": 0.0}, random_state=0).fit(np.zeros((1, 1)), [4.0])
    assert fit.hyperparameters_["centre"] == pytest.approx(4.0, abs=0.01)


def test_a_few_very_noisy_nodes_do_not_hide_a_bias_and_noise_that_grows_with_it_does_not_flatten_it():
    rng = np.random.default_rng(0)
    theta = rng.standard_normal((128, 2))
    noise = np.column_stack([np.where(np.arange(128) % 25, 1.0, 500.0), np.exp(1.5 * theta[:, 1])])
    error = np.column_stack([np.full(128, 0.5), noise[:, 1]]) + noise * rng.standard_normal((16, 128, 2))
    control = rng.standard_normal(error.shape)
    bias = fit_bias(theta, np.stack([error, control, error**2, error * control, control**2], axis=2).mean(axis=0))
    np.testing.assert_allclose(bias.slope(np.array([0.0, 1.5])), [0.5, np.exp(2.25)], rtol=0.35)
