"""Small countries on which the full model's Laplace approximation has a spike in place of a mode."""

import functools

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import elgm
import naomi
from naomi.simulate.country import simulate_country


@functools.cache
def tables():
    country = simulate_country(3, 35, later_years=True).full
    return naomi.Prepare(**country.options).fit_transform(country.read_inputs())


def test_an_unchecked_fit_names_the_cause_and_has_a_sane_centre():
    with pytest.warns(ConvergenceWarning):
        fit = elgm.EmpiricalBayes(naomi.FullModel()).fit(tables())
    assert not fit.converged_
    assert "two modes along log_or_gamma" in fit.verdict_ and "NUTS" in fit.verdict_
    # On the spike, the Newton step is hundreds of standard deviations, and some of those are thousandths.
    optimum = fit.posterior_.optimum
    assert optimum.gradient @ optimum.covariance @ optimum.gradient < 2**2
    assert np.diag(optimum.covariance).min() > 0.1**2


def test_the_default_fit_is_judged_by_its_check_and_still_warns():
    with pytest.warns(ConvergenceWarning):
        fit = elgm.LaplaceImportance(naomi.FullModel(), random_state=0).fit(tables())
    assert fit.converged_ == fit.diagnostics_["check_passed"]
    assert fit.diagnostics_["ess"] > 100
    assert sum("Intervals that depend on those values" in message for message in fit.warnings_) == 1
