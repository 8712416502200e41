"""Unusual inputs, from the files to a finite fit."""

from copy import deepcopy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import naomi
from elgm import EmpiricalBayes
from naomi.inputs.case import ROLES
from tests.shared import shared_path

UNCALIBRATED = {"spectrum_population_calibration": "none"}
PREVALENCE_ONLY = {"survey_art_coverage": None, "survey_recently_infected": None}
WITHOUT_COVERAGE_ROWS = {"beta_lambda", "ui_lambda_x", "u_alpha_a", "u_alpha_as", "u_alpha_xs"}


@cache
def read(name):
    case = naomi.read_case(shared_path("cases", f"{name}.toml"))
    return naomi.read_inputs(**case.files), case.options


def load(name):
    return deepcopy(read(name))


def fit(inputs, options):
    estimator = EmpiricalBayes(naomi.SimplifiedModel(), random_state=0)
    return make_pipeline(naomi.Prepare(**options), estimator).fit(inputs)[-1]


def empty_strata(inputs):
    spectrum, population = inputs.spectrum, inputs.population
    spectrum.loc[spectrum["age"].between(10, 14), ["hivpop", "artpop", "artpop_dec31", "infections"]] = 0
    for column in ("artpop", "artpop_dec31"):
        spectrum[column] = spectrum[column].where(spectrum["age"] < 80, spectrum["hivpop"])
    nobody = (population["area_id"] == "MWI_2_1_demo") & population["age_group"].isin(["Y020_024", "Y080_999"])
    population.loc[nobody, "population"] = 0


def both_sexes_15to49(inputs):
    inputs.survey = inputs.survey.query("sex == 'both' and age_group == 'Y015_049' and area_id.str.startswith('MWI_2')")


def women_only(inputs):
    inputs.survey = inputs.survey.query("sex == 'female'")


def national_counts(inputs):
    for role, key in {"art": ["sex", "age_group", "calendar_quarter"], "anc": ["age_group", "year"]}.items():
        setattr(inputs, role, getattr(inputs, role).groupby(key, as_index=False).sum().assign(area_id="MWI"))


def no_clinics(inputs):
    inputs.art = inputs.anc = None


@pytest.mark.parametrize(
    ("edit", "options", "switched_off"),
    [
        (empty_strata, {}, set()),
        (
            both_sexes_15to49,
            {"use_survey_aggregate": True},
            {"u_rho_xs", "u_rho_a", "u_rho_as", "u_alpha_xs", "u_alpha_a", "u_alpha_as"},
        ),
        (women_only, {}, {"u_rho_xs", "u_alpha_xs"}),
        (None, {"area_scope": "MWI_2_4_demo", **UNCALIBRATED}, set()),
        (national_counts, {"artattend": False}, set()),
        (no_clinics, PREVALENCE_ONLY, WITHOUT_COVERAGE_ROWS | {"u_alpha_xa"}),
    ],
    ids=["empty strata", "both sexes 15-49", "women only", "one district", "national counts", "prevalence only"],
)
@pytest.mark.filterwarnings("ignore:The mean correction")  # one national ANC count says little about its intercept
def test_the_fit_is_finite_and_lists_what_it_switched_off(edit, options, switched_off):
    inputs, usual = load("zones")
    if edit:
        edit(inputs)
    fitted = fit(inputs, usual | options)
    assert fitted.converged_
    effects = fitted.X_fit_["effects"]
    assert set(effects.query("not included")["effect"]) == switched_off
    blocks = {name.split("[")[0] for name in fitted.sample(2, scale="unconstrained")}
    assert set(effects["effect"]) - blocks == switched_off
    assert np.isfinite(naomi.indicators(fitted, n_draws=20).select_dtypes("number")).all(axis=None)


def test_renaming_areas_and_shuffling_rows_moves_no_mode():
    inputs, options = load("zones")
    expected = fit(inputs, options)
    names = {f"MWI_2_{old}_demo": f"zone {new}" for old, new in zip("12345", "caebd", strict=True)}
    inputs.areas = inputs.areas.drop(columns="area_sort_order")
    for role in ROLES:
        frame = getattr(inputs, role).sample(frac=1, random_state=0)
        setattr(inputs, role, frame.replace(dict.fromkeys(["area_id", "parent_area_id"], names)))
    actual = fit(inputs, options)
    assert actual.log_laplace_ == pytest.approx(expected.log_laplace_, abs=1e-4)
    before, after = (one.summary(scale="unconstrained") for one in (expected, actual))
    before.index = before.index.str.replace(r"MWI_2_\d_demo", lambda match: names[match[0]], regex=True)
    assert (abs(after["mode"] - before["mode"]) < 0.01 * before["sd"].sort_index()).all()


def test_the_pjnz_file_gives_the_reference_modes():
    key = ["indicator", "area_id", "sex", "age_group"]
    expected = pd.read_csv(shared_path("reference", "malawi", "indicators.csv.gz")).set_index(key)
    expected = expected[~expected.index.get_level_values("indicator").str.startswith("anc")]
    actual = naomi.indicators(fit(*load("malawi-pjnz")), n_draws=2).set_index(key).loc[expected.index, "mode"]
    # A population has no standard error, and the reference keeps only so many digits.
    assert (abs(actual - expected["mode"]) <= 0.15 * expected["se"] + 1e-6 * expected["mode"]).all()
