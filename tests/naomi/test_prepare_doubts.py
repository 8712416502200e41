"""Inputs that cannot be true, made from Malawi's, are warned of with their file, district and value."""

from dataclasses import replace
from functools import cache

import pandas as pd
import pytest

import naomi
from naomi.prepare.check import check_case
from tests.naomi import small_country as country
from tests.naomi.small_country import assert_mentions, edited, prepare, refusal
from tests.shared import shared_path


@cache
def case(name="malawi"):
    found = naomi.read_case(shared_path("cases", f"{name}.toml"))
    return naomi.read_inputs(**found.files), found.options


def warnings(options=None, name="malawi", **frames):
    inputs, usual = case(name)
    return naomi.Prepare(**usual | (options or {})).transform(replace(inputs, **frames))["warnings"]["message"].tolist()


ANC_POSITIVE = ["anc_known_pos", "anc_tested_pos", "anc_already_art"]
ALL = "area_id != ''"
# Each district gets one fault: a column is multiplied by a factor in some of its rows. Then come the words expected.
LOCAL_FAULTS = {
    "Dedza": ("art", "art_current", 0, ALL, ["art_current is 0", "has 0 against", "blank"]),
    "Dowa": ("art", "art_current", 0, "calendar_quarter == 'CY2015Q4'", ["too fast", " 0 in CY2015Q4 (row"]),
    "Ntcheu": ("art", "art_current", 0, "age_group == 'Y000_014'", ["art_current is 0"]),
    "Chitipa": ("art", "art_current", 10, "calendar_quarter == 'CY2016Q4'", ["too fast", "CY2016Q4"]),
    "Ntchisi": ("art", "art_current", 10, ALL, ["far from what the population"]),
    "Balaka": ("art", "art_current", 0.1, ALL, ["far from what the population"]),
    "Salima": ("anc", ANC_POSITIVE, 0, ALL, ["prevalence", "has 0"]),
    "Karonga": ("anc", "anc_already_art", 0, ALL, ["anc_already_art is 0"]),
    "Thyolo": ("anc", "anc_already_art", 0.1, "year == 2016", ["share already on ART", "in 2016"]),
    "Mulanje": ("anc", "anc_tested", 10, "year == 2016", ["share of women with HIV", "in 2016"]),
    "Mangochi": ("survey", "estimate", 0, "indicator == 'prevalence'", ["DEMO2016PHIA", "has 0"]),
    "Likoma": ("survey", "n_eff_kish", 50, "survey_id == 'DEMO2015DHS'", ["larger than the population"]),
    "Neno": ("population", "population", 0, ALL, ["population is 0"]),
    "Rumphi": ("population", "population", 10, "calendar_quarter == 'CY2016Q2'", ["too fast"]),
    "Nsanje": ("population", "population", 0, "age_group == 'Y020_024'", ["female 20-24, has 0"]),
    "Mwanza": ("population", "population", 10, ALL, ["births", "Check the population"]),
}


@cache
def local_warnings():
    inputs = case()[0]
    ids = inputs.areas.query("area_level == 4").set_index("area_name")["area_id"]
    frames = {role: getattr(inputs, role).copy() for role in ("art", "anc", "survey", "population")}
    for district, (role, column, factor, query, _) in LOCAL_FAULTS.items():
        frames[role].loc[frames[role].eval(f"area_id == '{ids[district]}' and {query}"), column] *= factor
    return warnings(**frames)


@pytest.mark.parametrize("district", LOCAL_FAULTS)
def test_a_wrong_value_in_one_district(district):
    role, *_, parts = LOCAL_FAULTS[district]
    source = case()[0].sources["anc" if "births" in parts else role]
    found = local_warnings()
    assert any(all(part in message for part in [source, f"{district} (", *parts]) for message in found), found


def test_wrong_values_in_the_whole_country():
    art, survey = case()[0].art, case()[0].survey
    found = warnings(
        art=art.assign(art_current=0.7 * art["art_current"]), survey=survey.eval("estimate = estimate / 100")
    )
    assert_mentions(
        "\n".join(found), "add up to 428,", "Spectrum has 616,", "DEMO2016PHIA is 0.10% overall", "ART coverage in"
    )


def test_a_part_of_a_district_with_only_zeros():
    art = case()[0].art
    city = case()[0].areas.set_index("area_name").loc["Zomba City", "area_id"]
    found = warnings({"area_level": 3}, art=art.assign(art_current=art["art_current"].mask(art["area_id"] == city, 0)))
    assert any("0 at every date in Zomba City" in message for message in found)


def test_data_of_another_time():
    first, second, anc = warnings({"calendar_quarter": "CY2018Q4", "anc_year": 2015})
    assert_mentions(first, "demo_survey_hiv_indicators.csv", "DEMO2015DHS", "CY2015Q4", "CY2018Q4")
    assert_mentions(second, "DEMO2016PHIA", "CY2016Q1")
    assert_mentions(anc, "demo_anc_testing.csv", "counts for 2015", "CY2018Q4")


def test_a_survey_without_a_date_is_dated_by_its_id(tmp_path):
    surveys = dict.fromkeys(["survey_prevalence", "survey_art_coverage", "survey_recently_infected"], "DHS2011")
    tables = prepare(tmp_path, surveys, survey=country.survey().assign(survey_id="DHS2011"))
    assert "DHS2011 was made in 2011, to judge by its id" in tables["warnings"]["message"][0]


def test_a_population_and_counts_from_long_before_or_after(tmp_path):
    art = pd.concat([country.art_like_spectrums().assign(calendar_quarter=date) for date in ("2012Q4", "2020Q4")])
    tables = prepare(tmp_path, art=art, population=country.population().assign(calendar_quarter="2008Q2"))
    population, counts = tables["warnings"]["message"]
    assert_mentions(population, "population.csv", "over five years", "(D1), CY2008Q2")
    assert_mentions(counts, "art.csv", "over two years", "(D4), CY2012Q4")


def test_swapped_region_codes():
    areas = case("zones")[0].areas
    found = warnings(
        name="zones", areas=areas.assign(spectrum_region_code=areas["spectrum_region_code"].replace({10: 12, 12: 10}))
    )
    assert any("Spectrum region 10" in message and "spectrum_region_code" in message for message in found)


def test_a_year_that_contradicts_its_quarter_is_refused(tmp_path):
    message = refusal(tmp_path, art=edited(country.art().assign(year=2016), 3, year=2019))
    assert_mentions(message, "art.csv, row 3, column year: '2019'", "CY2016Q4")


@pytest.mark.parametrize(
    ("role", "change", "parts"),
    [
        ("anc", {"calendar_quarter": "2016Q4"}, ["row 2, column calendar_quarter", "year 2015", "4 rows"]),
        ("population", {"year": 2018}, ["column year: '2018'", "CY2016Q4"]),
        ("anc", {"area_name": "region d3"}, ["is the name of D3, but the row is used for D1"]),
        ("survey", {"estimate": country.survey()["estimate"].replace(0.03125, 0.9)}, ["are recent", "0.005 for 0.5%"]),
        ("survey", {"res_type": "urban"}, ["column res_type: 'urban'"]),
        ("survey", {"n_observations": 20}, ["column n_eff_kish: '40.5' for D1", "the 20 in n_observations"]),
    ],
)
def test_columns_that_contradict_each_other(role, change, parts, tmp_path):
    changed = {"art": country.art_like_spectrums(), role: country.TABLES[role]().assign(**change)}
    [warning] = check_case(country.write_case(tmp_path, **changed)).warnings
    assert_mentions(warning, f"{role}.csv", *parts)


def test_a_bad_cell_in_a_column_that_is_only_checked_stops_nothing(tmp_path):
    survey = country.survey().assign(survey_mid_calendar_quarter="mid 2016", area_name="Elsewhere")
    population = country.population().assign(year="2016/17")
    assert prepare(tmp_path, survey=survey, population=population, art=country.art_like_spectrums())["warnings"].empty


ADJUSTED = country.art().assign(
    art_current=1000, art_current_adjusted=[950, None, 900, None], art_adjustment_factor=[0.95, 0.95, None, None]
)


def test_adjusted_counts_are_fitted_only_on_request_and_once(tmp_path):
    tables = prepare(tmp_path, art=ADJUSTED)
    assert tables["art"]["art_current"].tolist() == [1000] * 4
    assert_mentions(
        tables["warnings"]["message"][0], "art.csv", "3 of 4 rows", "(D3)", "1,000 to 900", "use_adjusted_art"
    )
    tables = prepare(tmp_path, {"use_adjusted_art": True}, art=ADJUSTED)
    assert tables["art"]["art_current"].tolist() == [950, 950, 900, 1000]
    assert not tables["warnings"]["message"].str.contains("adjust").any()


def test_adjustments_that_are_absent_unreadable_or_at_odds(tmp_path):
    on = {"use_adjusted_art": True}
    assert "no column art_current_adjusted" in refusal(tmp_path, on)
    unreadable = edited(ADJUSTED, 2, art_current_adjusted="#REF!")
    assert "row 2, column art_current_adjusted: '#REF!'" in refusal(tmp_path, on, art=unreadable)
    assert prepare(tmp_path, art=unreadable)["art"]["art_current"].tolist() == [1000] * 4
    tables = prepare(tmp_path, on, art=edited(ADJUSTED, 2, art_current_adjusted=902.5))
    assert "902 for 1,000 times 0.95" in tables["warnings"]["message"][0]
