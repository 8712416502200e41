"""The full model against the R package's: from its prepared inputs to its calibrated indicators."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import elgm
import naomi
from elgm.inference.laplace.approximation import Laplace
from naomi.inputs.calibration import parse_calibration
from naomi.inputs.problems import Problems
from naomi.outputs.calibration.summaries import calibrate_time
from naomi.outputs.definitions import RATIOS
from naomi.outputs.estimates import estimate
from naomi.outputs.frames import INDICATOR_KEY, estimates_of
from naomi.prepare.times import at, quarters
from tests.references import case_tables, reference_parameters, reference_values
from tests.shared import FULL_CASES, shared_path

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
WHO = ["area_id", "sex", "age_group"]
WITH_INDICATORS = FULL_CASES[:2]
N_DRAWS = 400
TABLE_OF = {
    **{"anc_prevalence_t1": "anc", "anc_art_coverage_t1": "anc_art", "art_t1": "art"},
    **{"anc_prevalence_t2": "anc_t2", "anc_art_coverage_t2": "anc_art_t2"},
}


@functools.cache
def reference(case, name):
    return pd.read_csv(shared_path("reference", case, name))


@functools.cache
def uncorrected(case):
    return elgm.EmpiricalBayes(naomi.FullModel(), correction=False, random_state=0).fit(case_tables(case))


@pytest.mark.parametrize("case", FULL_CASES)
def test_strata(case):
    tables = case_tables(case)
    strata = tables["strata"].set_index(WHO)
    by_quarter = dict(list(reference(case, "strata.csv").set_index(WHO).groupby("calendar_quarter")))
    assert list(by_quarter) == list(quarters(tables).values())
    for time, expected in enumerate(by_quarter.values(), 1):
        assert len(expected) == len(strata)
        for column in expected.drop(columns="calendar_quarter").dropna(axis=1, how="all"):
            found = strata.loc[expected.index, at(column, time)]
            np.testing.assert_allclose(found, expected[column], rtol=1e-9, err_msg=f"{column} at T{time}")


@pytest.mark.parametrize("case", FULL_CASES)
def test_operators(case):
    tables, entries = case_tables(case), reference(case, "projection.csv")
    strata = tables["strata"][WHO].to_numpy()
    for time, (_, expected) in enumerate(entries.groupby("to_quarter"), 2):
        rows = tables[at("projection", time)].melt(["from_stratum", "stratum"], var_name="operator").query("value != 0")
        rows[["area_id", "from_sex", "from_age_group"]] = strata[rows["from_stratum"]]
        rows[["to_sex", "to_age_group"]] = strata[rows["stratum"], 1:]
        rows = rows[rows["area_id"] == expected["area_id"].iloc[0]]
        both = expected.merge(
            rows, on=["operator", "from_sex", "from_age_group", "to_sex", "to_age_group"], how="outer"
        )
        np.testing.assert_allclose(both["value_y"].fillna(0), both["value_x"].fillna(0), rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("case", FULL_CASES)
def test_rows_and_sizes(case):
    tables, expected = case_tables(case), reference_values(case)
    assert {name: len(tables[TABLE_OF.get(name, name)]) for name in expected["rows"]} == expected["rows"]
    totals = {f"t{time}": tables[at("art", time)]["art_current"].sum() for time in (1, 2)}
    assert totals == pytest.approx(expected["art_count_totals"], rel=1e-12)
    inputs = naomi.read_inputs(**naomi.read_case(shared_path("cases", f"{case}.toml")).files)
    for role, counts in tables["row_usage"].groupby("file"):
        assert counts["rows"].sum() == len(getattr(inputs, role)) and counts["rows"].min() > 0
    # Malawi's clinics do report more people on ART in 2023 than its Spectrum file has with HIV.
    expected = ["art_current_adjusted", "998,247, above the 982,488"] if case == "full-malawi" else []
    assert all(part in message for part, message in zip(expected, tables["warnings"]["message"], strict=True))


@pytest.mark.parametrize("case", FULL_CASES)
def test_log_joint(case):
    points = reference_parameters(case)[["mode", "point1", "point2", "point3"]].T
    values = naomi.FullModel().log_density(case_tables(case), None, points)
    expected = list(reference_values(case)["log_joint_minus_mode"].values())
    assert values[1:] - values[0] == pytest.approx(expected, abs=1e-4, rel=1e-8)


@pytest.mark.parametrize("case", FULL_CASES)
def test_modes_and_standard_deviations(case):
    expected, summary = reference_parameters(case), uncorrected(case).summary(scale="unconstrained")
    assert summary["kind"].to_dict() == expected["kind"].to_dict()
    assert ((summary["mode"] - expected["mode"]).abs() / expected["sd_at_mode"]).max() < 0.01
    latent = expected.query("kind == 'latent'")
    np.testing.assert_allclose(summary.loc[latent.index, "sd"], latent["sd_at_mode"], rtol=1e-3)


@pytest.mark.parametrize("case", FULL_CASES)
def test_likelihoods_at_the_mode(case):
    tables, mode = case_tables(case), reference_parameters(case)["mode"]
    expected = reference_values(case)["log_likelihood_at_mode"]

    def fitted(name):
        return uncorrected(case).evaluate(mode, name)[0]

    def binomial(table, y, m):
        y, m, p = tables[table][y], tables[table][m], fitted(table)
        ways = special.gammaln(m + 1) - special.gammaln(y + 1) - special.gammaln(m - y + 1)
        return (ways + special.xlogy(y, p) + special.xlog1py(m - y, -p)).sum()

    found = {
        **{name: binomial(name, "count", "size") for name in ("survey_prevalence", "survey_art_coverage")},
        **{f"anc_prevalence_t{time}": binomial(at("anc", time), "positive", "tested") for time in (1, 2)},
        "anc_art_coverage_t2": binomial("anc_art_t2", "on_art", "positive"),
        "anc_clients_t2": stats.poisson.logpmf(tables["anc_clients_t2"]["clients"], fitted("anc_clients_t2")).sum(),
    }
    for time in 1, 2:
        art = at("art", time)
        terms = tables[f"{art}_terms"].merge(tables[f"{art}_group_strata"])
        rho, alpha, gamma = (fitted(at(name, time)) for name in ("prevalence", "art_coverage", "attendance"))
        p = (rho * alpha)[terms["stratum"]] * gamma[terms["flow"]]
        people = tables["strata"][at("population", time)].to_numpy()[terms["stratum"]]
        sd = np.sqrt(np.bincount(terms["observation"], people * p * (1 - p)))
        found[f"art_t{time}"] = stats.norm.logpdf(tables[art]["art_current"], fitted(art), sd).sum()
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("case", FULL_CASES)
def test_laplace_values_gradients_and_curvature(case):
    fit, expected = uncorrected(case), reference_values(case)
    problem, optimum = fit.posterior_.problem, fit.posterior_.optimum
    assert problem.hyper_names == expected["hyperparameters"]
    laplace, gradients = Laplace(problem), 0
    for given in expected["laplace_points"]:
        point = laplace.evaluate(np.array(given["theta"]), optimum.mode, "a test")
        assert point.log_density - fit.log_laplace_ == pytest.approx(given["log_laplace_minus_mode"], abs=1e-4)
        if given.get("gradient"):
            np.testing.assert_allclose(laplace.expand(point).gradient, given["gradient"], rtol=0, atol=1e-4)
            gradients += 1
    assert gradients == 3
    point = laplace.evaluate(reference_parameters(case)["mode"][problem.hyper_names].to_numpy(), optimum.mode, "a test")
    assert point.log_density + point.energy == pytest.approx(expected["log_laplace_minus_log_joint_at_mode"], abs=1e-4)
    curvature = np.array(expected["negative_hessian_at_mode"])
    assert (abs(optimum.curvature - curvature) / np.sqrt(np.outer(np.diag(curvature), np.diag(curvature)))).max() < 1e-3


def calibration_options(case):
    return naomi.read_case(shared_path("cases", f"{case}.toml")).calibration


@functools.cache
def estimated(case, calibrated=False):
    """From our own draws, with the reference's parameters in the place of the mode."""
    fit = uncorrected(case)
    points = pd.concat([fit.sample(N_DRAWS, scale="unconstrained"), reference_parameters(case)[["mode"]].T])
    calibration = parse_calibration(calibration_options(case), Problems()) if calibrated else None
    return estimate(case_tables(case), fit.evaluate, points, calibration, {})


def beside(expected, found, key):
    both = expected.merge(found.astype(dict.fromkeys(key, str)), on=key, suffixes=("_r", ""), validate="1:1")
    assert len(both) == len(expected)
    return both


def assert_within_sampling_error(both, prefix=""):
    mean, se, mode = (both[prefix + name] for name in ("mean", "se", "mode"))
    mean_r, se_r, mode_r = (both[f"{prefix}{name}_r"] for name in ("mean", "se", "mode"))
    np.testing.assert_allclose(mode, mode_r, rtol=1e-6, atol=1e-12)
    assert (abs(mean - mean_r) <= 5 * se_r * np.sqrt(1 / N_DRAWS + 1 / 4000) + 1e-6 * mean_r).all()
    is_uncertain = se_r > 1e-9 * mean_r
    errors = abs(se / se_r - 1)[is_uncertain] / np.sqrt(1 / (2 * N_DRAWS) + 1 / 8000)
    # The formula is that of a normal. Small flows, and the few counts that they dominate, have heavier tails.
    assert (errors > 5).mean() < (0.02 if prefix else 0.001) and errors.max() < 10


@pytest.mark.parametrize("case", WITH_INDICATORS)
def test_indicators(case):
    table = estimated(case).indicators
    assert len(table) == reference_values(case)["sizes"]["indicator_rows"]
    assert_within_sampling_error(beside(reference(case, "indicators.csv.gz"), table, INDICATOR_KEY))


@pytest.mark.parametrize("case", WITH_INDICATORS)
def test_flows(case):
    expected, flows = reference(case, "art_attendance.csv"), estimated(case).art_attendance
    assert len(flows) == len(expected)
    both = beside(expected, flows, ["reside_area_id", "attend_area_id", "calendar_quarter"])
    for prefix in "artnum_", "prop_residents_", "prop_attendees_":
        assert_within_sampling_error(both, prefix)


@pytest.mark.filterwarnings("ignore:Calibration gives")
@pytest.mark.parametrize("case", WITH_INDICATORS)
def test_calibration_of_the_references_own_summaries(case):
    table = naomi.calibrate(reference(case, "indicators.csv.gz"), case_tables(case), **calibration_options(case))
    both = beside(reference(case, "indicators_calibrated.csv.gz"), table, INDICATOR_KEY)
    slack = np.where(both["indicator"].isin(list(RATIOS)), 1e-8, 0.01)
    for name in "mode", "mean", "se", "lower", "upper":
        is_far = ~(abs(both[name] - both[f"{name}_r"]) <= 1e-4 * abs(both[f"{name}_r"]) + slack)
        assert not is_far.any(), both.loc[is_far, [*INDICATOR_KEY, name, f"{name}_r"]]


@pytest.mark.parametrize("case", WITH_INDICATORS)
def test_the_table_of_calibration(case):
    tables, options = case_tables(case), parse_calibration(calibration_options(case), Problems())
    summaries, expected = reference(case, "indicators.csv.gz"), reference(case, "spectrum_calibration.csv")
    parts = [calibrate_time(estimates_of(summaries, tables, time), tables, time, options) for time in quarters(tables)]
    key = list(expected)[:4]
    found = pd.concat(part.table for part in parts).set_index(key).loc[pd.MultiIndex.from_frame(expected[key])]
    assert list(found) == list(expected)[4:]
    for name in found:
        is_exact = name.endswith("_spectrum") or name.startswith("population")
        tolerance = {"rtol": 1e-8} if is_exact else {"rtol": 1e-4, "atol": 0.01}
        np.testing.assert_allclose(found[name], expected[name], **tolerance, err_msg=name)


def test_draws_that_no_data_hold_back_are_named_and_give_no_wild_anc_rows():
    fit, tables = uncorrected("full-zones"), case_tables("full-zones")
    points = pd.DataFrame([reference_parameters("full-zones")["mode"]] * 4)
    points.iloc[0, points.columns.get_loc("beta_lambda[0]")] = 4.0
    points.iloc[1, points.columns.get_loc("ui_asfr_x[MWI_2_2_demo]")] = 20.0
    found = estimate(tables, fit.evaluate, points, None, {})
    assert "ANC counts of MWI_2_2_demo rest on their prior" in found.caveats[0]
    assert "In 1 of the draws, the projection to CY2022Q3" in found.caveats[-1]
    rows = found.indicators.query("calendar_quarter == 'CY2022Q3'")
    assert rows.query("indicator == 'anc_prevalence'")["upper"].between(0, 1).all()
    np.testing.assert_allclose(*rows.query("indicator == 'anc_clients'")[["mean", "mode"]].to_numpy().T)
