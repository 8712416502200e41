"""Each option and rule of preparation, against values worked out by hand."""

from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logit
from sklearn.base import clone

import naomi
from naomi.inputs.options import Options
from naomi.prepare.series import Brackets
from tests.naomi import small_country as country
from tests.naomi.small_country import assert_mentions, prepare, refusal

UNCALIBRATED = {"spectrum_population_calibration": "none"}
AGGREGATE = {"use_survey_aggregate": True}


def grid(tables, column):
    return tables["strata"][column].to_numpy().reshape(-1, 2, 17)


def switched_off(tables):
    return set(tables["effects"].query("not included and reason != ''")["effect"])


def test_prepare_has_the_options_of_a_case_file():
    defaults = {field.name: field.default for field in fields(Options) if field.name != "faulty"}
    parameters = clone(naomi.Prepare()).get_params()
    assert {name: value or None for name, value in parameters.items()} == {k: v or None for k, v in defaults.items()}


def test_scope_keeps_only_the_areas_that_it_covers(tmp_path):
    tables = prepare(tmp_path, {"area_scope": ["P1", "D4"], **UNCALIBRATED})
    assert tables["areas"]["area_id"].tolist() == ["P1", "D1", "D2", "D4"]
    assert tables["area_districts"].sum(axis=1).tolist() == ["P1D1", "P1D2", "D1D1", "D2D2", "D4D4"]
    assert tables["neighbours"].to_numpy().tolist() == [["D1", "D2"]]
    assert tables["art"]["area_id"].tolist() == ["D1", "D2", "D4"]


def test_districts_are_the_leaves_of_an_uneven_tree(tmp_path):
    population = country.population()
    halves = [
        population[:34].assign(area_id=part, population=population["population"][:34] / 2) for part in ("D1a", "D1b")
    ]
    population = pd.concat([*halves, population[34:]])
    tables = prepare(tmp_path, {"area_level": None}, population=population)
    assert tables["districts"]["area_id"].tolist() == ["D1a", "D1b", "D2", "D3", "D4"]
    assert tables["art"]["area_id"].tolist() == country.DISTRICTS
    country.assert_same_tables(prepare(tmp_path, population=population), prepare(tmp_path), ignore=["row_usage"])


def test_attendance(tmp_path):
    flows = prepare(tmp_path, {"artattend_log_gamma_offset": -2})["attendance"].query("reside_area_id == 'D2'")
    assert dict(zip(flows["attend_area_id"], flows["gamma_offset"], strict=True)) == {"D1": -2, "D2": 0, "D3": -2}
    at_home = prepare(tmp_path, {"artattend": False})["attendance"]
    assert at_home["reside_area_id"].tolist() == at_home["attend_area_id"].tolist() == country.DISTRICTS


@pytest.mark.parametrize(("options", "size"), [({}, 40.5), ({"deff": 2}, 20.25), ({"use_kish": False, "deff": 2}, 25)])
def test_sample_sizes(options, size, tmp_path):
    row = prepare(tmp_path, options)["survey_prevalence"].iloc[0]
    assert (row["size"], row["count"]) == (size, size * 0.125)


def test_calibration(tmp_path):
    areas = country.areas()
    for feature in areas[5:7]:
        feature["properties"]["spectrum_region_code"] = 7
    changed = {"areas": areas, "spectrum": pd.concat([country.spectrum(), country.spectrum(7).assign(totpop=1000)])}

    def youngest_girls(calibration, **options):
        options["spectrum_population_calibration"] = calibration
        return grid(prepare(tmp_path, options, **changed), "population")[:, 0, 0]

    np.testing.assert_allclose(youngest_girls("none"), 1000.5 * np.arange(1, 5))
    np.testing.assert_allclose(youngest_girls("national"), 5 * 3100.25 * np.arange(1, 5) / 10)
    by_region = [5 * 2100.25 / 3, 10 * 2100.25 / 3, 5000 * 3 / 7, 5000 * 4 / 7]
    np.testing.assert_allclose(youngest_girls("subnational"), by_region)
    np.testing.assert_allclose(youngest_girls("national", area_scope="P2"), by_region[2:])


def test_population_is_interpolated_in_its_log_and_never_zero(tmp_path):
    before = country.population().assign(calendar_quarter="2015Q4", population=[0] + [100] * 135)
    after = country.population().assign(calendar_quarter="2017Q4", population=400)
    tables = prepare(tmp_path, UNCALIBRATED, population=pd.concat([before, after]))
    np.testing.assert_allclose(tables["strata"]["population"], [0.1] + [200] * 135)


@pytest.mark.parametrize(
    ("spectrum_quarter", "quarter", "coverage"),
    [(2, "2016Q2", 0.5), (2, "2016Q3", (0.5 * 0.625) ** 0.5), (2, "2016Q4", 0.625), (4, "2016Q2", 0.625)],
)
def test_spectrum_coverage_passes_through_the_year_end(spectrum_quarter, quarter, coverage, tmp_path):
    spectrum = country.spectrum().assign(quarter=spectrum_quarter)
    tables = prepare(tmp_path, {"calendar_quarter": quarter}, spectrum=spectrum)
    np.testing.assert_allclose(tables["strata"]["spectrum_art_coverage"], coverage)


def test_spectrum_with_no_one_infected_or_everyone_treated(tmp_path):
    spectrum = country.spectrum()
    spectrum.loc[spectrum["age"].between(10, 19), ["hivpop", "artpop", "artpop_dec31", "pregprev"]] = 0
    treated = spectrum["age"].between(20, 24) | (spectrum["age"] == 80)
    spectrum.loc[treated, "artpop"] = spectrum.loc[treated, "artpop_dec31"] = spectrum["hivpop"]
    tables = prepare(tmp_path, spectrum=spectrum)
    assert grid(tables, "spectrum_prevalence")[0, 0, 2] == 1e-5
    assert grid(tables, "spectrum_art_coverage")[0, 0, [2, 16]].tolist() == [1e-5, 1 - 1e-5]
    assert (grid(tables, "frr_plhiv")[0, 0, 3], *grid(tables, "frr_already_art")[0, 0, 3:5]) == (1, 1, 1)
    assert np.isfinite(tables["strata"].select_dtypes("number").drop(columns="rho_age_level")).all(axis=None)


def test_district_means_of_spectrum(tmp_path):
    district = prepare(tmp_path)["strata"].query("area_id == 'D2' and 15 <= age_start < 50")
    plhiv = district["population"] * district["spectrum_prevalence"]
    women = district["sex"] == "female"
    assert district["spectrum_prevalence_15to49"].to_numpy() == pytest.approx(
        plhiv.sum() / district["population"].sum()
    )
    expected = plhiv[women].sum() / district["population"][women].sum()
    assert district["spectrum_prevalence_female_15to49"].to_numpy() == pytest.approx(expected)


def test_a_survey_of_women_gives_men_the_same_ages(tmp_path):
    tables = prepare(tmp_path, survey=country.survey().query("sex == 'female' and age_group > 'Y015_019'"))
    levels = np.clip(5 * np.arange(17), 20, 45)
    assert (grid(tables, "alpha_age_level") == levels).all()
    expected = logit(217 / 2100.25) - logit(222 / 2100.25)
    assert grid(tables, "logit_rho_offset")[0, 1, :6] == pytest.approx([0, 0, 0, expected, 0, 0])
    assert switched_off(tables) == {"u_rho_xs", "u_alpha_xs", "u_alpha_xa"}


def broad(indicator):
    rows = country.survey().query("indicator == @indicator and sex == 'male' and age_group == 'Y015_019'")
    return rows.assign(sex="both", age_group="Y015_049")


@pytest.mark.parametrize(("indicator", "off", "on"), [("prevalence", "rho", "alpha"), ("art_coverage", "alpha", "rho")])
def test_each_indicator_has_age_effects_by_its_own_rows(indicator, off, on, tmp_path):
    survey = pd.concat([broad(indicator), country.survey().query("indicator != @indicator")])
    tables = prepare(tmp_path, AGGREGATE, survey=survey)
    assert switched_off(tables) == {f"u_{off}_a", f"u_{off}_as", f"u_{off}_xs", "u_alpha_xa"}
    adults = tables["strata"].query("adult == 1")
    assert adults[f"{off}_age_level"].isna().all() and adults[f"{on}_age_level"].notna().all()
    expected = logit(adults[f"spectrum_{indicator}"]) - logit(adults[f"spectrum_{indicator}_15to49"])
    np.testing.assert_allclose(adults[f"logit_{off}_offset"], expected, atol=1e-12)
    assert tables[f"survey_{indicator}_strata"].groupby("observation").size().tolist() == [14] * 4


def test_art_counts_switch_effects_on(tmp_path):
    art = pd.concat(
        [country.art().assign(**change) for change in [{"sex": "male"}, {"sex": "female"}, {"age_group": "0-14"}]]
    )
    tables = prepare(tmp_path, {"survey_art_coverage": None, "survey_recently_infected": None}, art=art)
    assert switched_off(tables) == {"u_alpha_a", "u_alpha_as", "beta_lambda", "ui_lambda_x"}


def test_aggregate_rows_may_overlap_only_between_surveys(tmp_path):
    national = broad("prevalence")[:1].assign(area_id="C")
    message = refusal(tmp_path, AGGREGATE, survey=pd.concat([country.survey(), national]))
    assert_mentions(message, "survey.csv, row 2", "overlaps row 170 (S, C, both, Y015_049)")
    survey = pd.concat([country.survey(), national.assign(survey_id="T")])
    assert (
        len(prepare(tmp_path, {**AGGREGATE, "survey_prevalence": ["S", "T"]}, survey=survey)["survey_prevalence"]) == 57
    )


def test_a_province_of_one_district_stands_in_for_it(tmp_path):
    areas = country.areas()
    areas[5]["properties"]["parent_area_id"] = "P1"
    d4 = country.survey().query("area_id == 'D4'")
    province = d4.assign(area_id="P2", estimate=0.25)
    survey = pd.concat([country.survey().drop(d4.index[1:]), province])
    rows = prepare(tmp_path, areas=areas, survey=survey)["survey_prevalence"].query("area_id == 'D4'")
    assert rows["estimate"].tolist() == [0.125 + 3 / 64] + [0.25] * 13


def test_absent_inputs_leave_empty_tables_of_the_same_types(tmp_path):
    full = prepare(tmp_path)
    bare = prepare(tmp_path, {"survey_recently_infected": None}, art=None, anc=None)
    assert all(
        bare[name].empty for name in ["art", "art_terms", "art_group_strata", "anc", "anc_strata", "survey_recency"]
    )
    for name, table in full.items():
        assert bare[name].dtypes.equals(table.dtypes), name


@settings(derandomize=True, deadline=None)
@given(st.sets(st.tuples(st.integers(0, 3), st.integers(0, 12)), min_size=1), st.integers(-2, 14), st.randoms())
def test_interpolation_agrees_with_numpy(points, time, random):
    series, times = np.array(random.sample(sorted(points), len(points))).T
    values = np.array([random.uniform(1, 9) for _ in points])
    curves = pd.Series(values, [series, times]).sort_index().groupby(level=0)
    brackets = Brackets(series, times, time)
    expected = [np.interp(time, curve.index.get_level_values(1), curve) for _, curve in curves]
    np.testing.assert_allclose(brackets.linear(values), expected)
    np.testing.assert_allclose(np.log(brackets.log_linear(np.exp(values))), expected)
