"""glmmTMB's REML fits of four public data sets, which are empirical Bayes with flat priors."""

import json

import pandas as pd
import pytest

from elgm import AR1, IID, Binomial, EmpiricalBayes, Flat, Gaussian, Intercept, Linear, Model, Poisson, exp, expit
from tests.shared import shared_path


def predictor(columns, *groups):
    return Intercept(Flat()) + Linear(columns, Flat()) + sum(IID(group, sigma=Flat()) for group in groups)


LIKELIHOODS = {
    "epilepsy": Poisson(exp(predictor(["treated", "log_base", "log_age", "visit4"], "subject", "row"))),
    "cbpp": Binomial(expit(predictor(["period2", "period3", "period4"], "herd")), trials="size"),
    "sleepstudy": Gaussian(predictor(["days"], "subject"), sigma=Flat()),
    "discoveries": Poisson(exp(Intercept(Flat()) + AR1("year", sigma=Flat(), correlation=Flat()))),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_matches_glmmtmb(name):
    reference = json.loads(shared_path("glmm", "glmmtmb.json").read_text())[name]
    data = pd.read_csv(shared_path("glmm", f"{name}.csv"))
    fit = EmpiricalBayes(Model(LIKELIHOODS[name])).fit(data, data.iloc[:, 0])
    expected = {f"{group}.sigma": sd for group, sd in reference["sd"].items()}
    for key, ours in (("residual_sd", "gaussian.sigma"), ("correlation", "year.correlation")):
        expected |= {ours: reference[key]} if key in reference else {}
    fixed = {key.replace("(Intercept)", "intercept"): value for key, value in reference["fixed"].items()}
    assert fit.converged_
    assert fit.log_laplace_ == pytest.approx(reference["log_laplace"], abs=1e-3)
    assert fit.hyperparameters_.to_dict() == pytest.approx(expected, abs=1e-3)
    assert fit.summary()["mode"][list(fixed)].to_dict() == pytest.approx(fixed, abs=1e-3)
