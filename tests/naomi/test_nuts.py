"""NUTS against the long reference runs."""

import numpy as np

import naomi
from elgm import NUTS
from tests.references import case_tables, reference_parameters, score, worst


def test_outputs_agree_with_the_reference():
    case = "malawi"
    fit = NUTS(naomi.SimplifiedModel(), 4000, target_ess=208, target_rhat=1.02, n_jobs=2, random_state=0)
    fit.fit(case_tables(case))
    assert fit.converged_
    scores = score(fit, case)
    assert worst(scores, "mean error") <= 0.05
    assert worst(scores, "exceedance") <= 0.010
    assert scores.pop("incidence sd error") <= 0.15
    assert worst(scores, "sd error") <= 0.06

    reference, found = reference_parameters(case), fit.summary(scale="unconstrained")
    error = (found["mean"] - reference.mcmc_mean) / reference.mcmc_sd
    assert (abs(error) / np.sqrt(1 / found.ess + 1 / reference.mcmc_ess)).max() < 5
