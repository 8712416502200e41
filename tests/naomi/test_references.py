"""The model and its Laplace approximation against TMB's values, and the approximations against long MCMC runs."""

import functools

import numpy as np
import pytest

import elgm
from elgm.inference.laplace.approximation import Laplace
from naomi import SimplifiedModel
from tests.references import case_tables, reference_parameters, reference_values, score, worst
from tests.shared import CASES

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


@functools.cache
def uncorrected(case):
    return elgm.EmpiricalBayes(SimplifiedModel(), correction=False, random_state=0).fit(case_tables(case))


@functools.cache
def importance(case):
    return elgm.LaplaceImportance(SimplifiedModel(), random_state=0).fit(case_tables(case))


@pytest.mark.parametrize("case", CASES)
def test_log_joint(case):
    points = reference_parameters(case)[["mode", "point1", "point2", "point3"]].T
    values = SimplifiedModel().log_density(case_tables(case), None, points)
    expected = list(reference_values(case)["log_joint_minus_mode"].values())
    np.testing.assert_allclose(values[1:] - values[0], expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("case", CASES)
def test_laplace_values_and_gradients(case):
    fit, expected = uncorrected(case), reference_values(case)
    assert fit.posterior_.problem.hyper_names == expected["hyperparameters"]
    laplace, gradients = Laplace(fit.posterior_.problem), 0
    for given in expected["laplace_points"]:
        point = laplace.evaluate(np.array(given["theta"]), fit.posterior_.optimum.mode, "a test")
        assert point.log_density - fit.log_laplace_ == pytest.approx(given["log_laplace_minus_mode"], abs=1e-4)
        if given.get("gradient"):
            np.testing.assert_allclose(laplace.expand(point).gradient, given["gradient"], rtol=0, atol=1e-4)
            gradients += 1
    assert gradients == 3


@pytest.mark.parametrize("case", CASES)
def test_log_determinant_at_the_mode(case):
    mode = reference_parameters(case)["mode"]
    problem = uncorrected(case).posterior_.problem
    start = problem.to_coordinates(mode[problem.latent_names].to_numpy())
    point = Laplace(problem).evaluate(mode[problem.hyper_names].to_numpy(), start, "a test")
    expected = reference_values(case)["log_laplace_minus_log_joint_at_mode"]
    assert point.log_density + point.energy == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("case", CASES)
def test_modes_and_standard_deviations(case):
    expected, summary = reference_parameters(case), uncorrected(case).summary(scale="unconstrained")
    assert summary["kind"].to_dict() == expected["kind"].to_dict()
    assert ((summary["mode"] - expected["mode"]).abs() / expected["sd_at_mode"]).max() < 0.01
    latent = expected.query("kind == 'latent'")
    np.testing.assert_allclose(summary.loc[latent.index, "sd"], latent["sd_at_mode"], rtol=1e-3)


@pytest.mark.parametrize("case", CASES)
def test_curvature(case):
    expected = np.array(reference_values(case)["negative_hessian_at_mode"])
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert (abs(uncorrected(case).posterior_.optimum.curvature - expected) / scale).max() < 1e-3


def test_malawi_has_the_papers_size():
    assert uncorrected("malawi").summary()["kind"].value_counts().to_dict() == {"latent": 467, "hyper": 24}


def test_the_scipy_solver_reaches_the_same_fit():
    fit = elgm.EmpiricalBayes(SimplifiedModel(), correction=False, solver="scipy").fit(case_tables("zones"))
    assert fit.solver_ == "scipy"
    assert fit.log_evidence_ == pytest.approx(uncorrected("zones").log_evidence_, abs=1e-3)
    np.testing.assert_allclose(fit.hyperparameters_, uncorrected("zones").hyperparameters_, atol=1e-3)


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_pca_evidence(count):
    fit = elgm.PCAAGHQ(SimplifiedModel(), k=3, n_components=count).fit(case_tables("malawi"))
    expected = reference_values("malawi")["pca_aghq"]["log_evidence_minus_k1"][str(count)]
    assert fit.log_evidence_ - uncorrected("malawi").log_evidence_ == pytest.approx(expected, abs=0.01)


def test_pca_spends_no_component_on_a_hyperparameter_whose_block_is_left_out():
    # Here the widest hyperparameters of all are those of the absent age effects on coverage.
    fit = elgm.PCAAGHQ(SimplifiedModel(), n_components=3, random_state=0).fit(case_tables("dhs2010"))
    spread = fit.sample(500, scale="unconstrained").std()
    assert spread[["logit_phi_alpha_a", "logit_phi_alpha_as", "log_sigma_rho_xa"]].max() < 1e-12
    assert spread["logit_phi_rho_xs"] > 1


def test_a_full_grid_is_refused():
    with pytest.raises(ValueError, match=r"282,429,536,481 nodes.*LaplaceImportance"):
        elgm.AGHQ(SimplifiedModel(), k=3).fit(case_tables("zones"))


def test_importance_agrees_with_mcmc_on_malawi():
    scores = score(importance("malawi"), "malawi")
    assert worst(scores, "mean error") <= 0.08
    assert worst(scores, "exceedance") <= 0.012
    assert worst(scores, "RMSE") <= 0.035
    assert scores["art_current sd error"] <= 0.06


@pytest.mark.parametrize("case", ["zones", "dhs2010"])
def test_importance_at_least_halves_the_error_of_the_harder_cases(case):
    before, after = (worst(score(fit(case), case), "mean error") for fit in (uncorrected, importance))
    assert after <= min(before / 2, 0.12)


@pytest.mark.parametrize("case", CASES)
def test_importance_gives_the_hyperparameters_marginals(case):
    expected = reference_parameters(case).query("kind == 'hyper'")
    summary = importance(case).summary(scale="unconstrained").loc[expected.index]
    assert ((summary["mean"] - expected["mcmc_mean"]).abs() / expected["mcmc_sd"]).max() < 0.2
    # The sds of log scales rest on rare far tails, which the reference chains themselves visit seldom.
    assert np.log(summary["sd"] / expected["mcmc_sd"]).abs().max() < 0.35
