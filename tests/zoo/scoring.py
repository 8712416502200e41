"""Fits a model of the zoo, and measures each error as a share of the tolerance that the zoo's README gives it."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import elgm
from tests.shared import shared_path

N_DRAWS = 4000
_SECTIONS = ("fixed", "zero", "dispersion")


@dataclass
class Case:
    """A model with its data, and where to find each of the reference's quantities in a fit.

    `names` maps the reference's hyperparameters to ours. A Formula's coefficients are found by themselves: name the
    blocks of further parts "zero" and "dispersion". The linear predictor is the output "eta".
    `more(fit)` gives any other entries of a Laplace reference, in its own shape; they replace what was found.
    `more(fit, draws)` gives further columns of draws for an MCMC reference, by its names.
    `variant` is a key of the reference, such as "all_integrated", whose entries stand in for the main ones.
    """

    model: elgm.Model
    X: object
    y: object = None
    names: dict = field(default_factory=dict)
    more: Callable | None = None
    variant: str | None = None


def table(name, file="data"):
    return pd.read_csv(shared_path("zoo", name, f"{file}.csv"))


def reference(name):
    return json.loads(shared_path("zoo", name, "reference.json").read_text())


def estimator(name, case):
    if reference(name)["kind"] != "mcmc":
        return elgm.EmpiricalBayes(case.model, correction=False, random_state=0)
    if hasattr(elgm, "Auto"):
        return elgm.Auto(case.model, random_state=0)
    return elgm.NUTS(case.model, n_draws=N_DRAWS, target_ess=1000, random_state=0)


def errors(name, case, fit):
    """By quantity. Over 1 is a miss."""
    expected = reference(name)
    if expected["kind"] == "mcmc":
        return pd.Series(dict(_sampling_errors(name, case, fit, expected)))
    if case.variant:
        expected = expected[case.variant]
    return pd.Series(dict(_laplace_errors(_laplace_results(case, fit, expected), expected)))


def moments(fit, X, expression="eta"):
    """An expression's mode and sd given the hyperparameters. It must be linear in the latent field."""
    mode, sd = fit.predict(X, return_std=True, expression=expression, n_draws=N_DRAWS)
    return {"mode": mode, "sd": sd}


def r_name(name):
    """`food[T.Satiated]` is R's `foodSatiated`, and `C(year)[T.2008]` is its `year2008`."""
    return re.sub(r"\[T\.(.*?)\]", r"\1", re.sub(r"C\((\w+)\)", r"\1", name))


def _laplace_results(case, fit, expected):
    found = {"log_laplace": fit.log_laplace_}
    found["hyperparameters"] = {theirs: fit.hyperparameters_[ours] for theirs, ours in case.names.items()}
    summary = fit.summary()
    for section in _SECTIONS:
        own = summary.rename(lambda name, section=section: re.sub(rf"^{section}\[(.*)\]$", r"\1 of part", name))
        own = own if section == "fixed" else own.filter(like=" of part", axis=0)
        own = own.rename(lambda name: r_name(name.removesuffix(" of part")).replace("intercept", "(Intercept)"))
        found |= {section: own["mode"], f"{section}_sd": own["sd"]}
    if "predictor" in expected:
        found["predictor"] = {key: x[expected["predictor"]["row"]] for key, x in moments(fit, None).items()}
    return found | (case.more(fit) if case.more else {})


def _laplace_errors(found, expected):
    for key, value in expected.items():
        if key in ("kind", "source", "formula", "all_integrated", "quadrature"):
            continue
        if key in ("predictor", "new", "curve"):
            yield f"{key} mode", (abs(found[key]["mode"] - value["mode"]) / value["sd"]).max() / 0.01
            yield f"{key} sd", abs(found[key]["sd"] / value["sd"] - 1).max() / 0.01
        elif isinstance(value, dict):
            for name, number in value.items():
                yield f"{key} {name}", abs(found[key][name] - number) / _tolerance(key, name, expected)
        else:
            tolerance = {"log_laplace": 0.001, "effective_degrees_of_freedom": 0.01, "month": 0.0005}.get(key, 0.002)
            yield key, abs(np.asarray(found[key]) - value).max() / tolerance


def _tolerance(key, name, expected):
    if key == "hyperparameters":
        return 0.002 * (1 if "correlation" in name else expected[key][name])
    if key.endswith("_sd"):
        return 0.01 * expected[key][name]
    return 0.01 * expected[f"{key}_sd"][name] if f"{key}_sd" in expected else 0.002


def _sampling_errors(name, case, fit, expected):
    draws = fit.sample(N_DRAWS)
    found = {r_name(column): values for column, values in draws.items()}
    found |= {theirs: draws[ours] for theirs, ours in case.names.items()} | (case.more(fit, draws) if case.more else {})
    for section in ("hyperparameters", "fixed", "latent"):
        for key, truth in expected.get(section, {}).items():
            if key == "df":
                continue
            loose = key in ("range", "mixing") or (name == "sp500" and key in ("sd_day", "intercept"))
            values, sd = np.asarray(found[key]), truth["sd"]
            yield f"{key} mean", abs(values.mean() - truth["mean"]) / (0.2 * sd)
            yield f"{key} sd", abs(values.std() / sd - 1) / (0.3 if loose else 0.15)
            longer = max(("2.5", "97.5"), key=lambda level: abs(truth[f"q{level}"] - truth["q50"]))
            for level in ("2.5", "50", "97.5"):
                miss = abs(np.percentile(values, float(level)) - truth[f"q{level}"]) / sd
                yield f"{key} q{level}", miss / (1 if loose and level == longer else 0.4)
