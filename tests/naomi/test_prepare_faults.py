"""Faults reported against the R package, and others of their kinds."""

import numpy as np
import pandas as pd
import pytest

from tests.naomi import small_country as country
from tests.naomi.small_country import art_rows, assert_mentions, edited, prepare, refusal, usage


def counts(tables):
    return dict(zip(tables["art"]["area_id"], tables["art"]["art_current"], strict=True))


@pytest.mark.parametrize(
    ("anc", "known_negative"),
    [
        (country.anc().assign(anc_known_neg=[None, 15, 15, None] * 2), [15, 0, 15, 0]),
        (country.anc().assign(anc_known_neg="NA"), [0] * 4),
        (country.anc().drop(columns="anc_known_neg"), [0] * 4),
    ],
)
def test_blank_known_negatives_count_as_zero(anc, known_negative, tmp_path):
    rows = prepare(tmp_path, anc=anc)["anc"]
    assert rows["tested"].tolist() == [1260 + count for count in known_negative]
    assert (rows["positive"].tolist(), rows["on_art"].tolist()) == ([130] * 4, [50] * 4)


def test_quarters_of_a_year_are_never_summed(tmp_path):
    art = art_rows(*(("D1", f"CY2016Q{quarter}", 90 + 10 * quarter) for quarter in (1, 2, 3, 4))).assign(year=2016)
    assert counts(prepare(tmp_path, art=art)) == {"D1": 130}
    message = refusal(tmp_path, art=art.drop(columns="calendar_quarter"))
    assert_mentions(message, "art.csv, row 3", "(D1, both, Y015_999, CY2016Q4) is repeated from row 2")


@pytest.mark.parametrize(
    ("quarter", "used"), [("2016Q4", True), ("2016Q1", True), ("2015Q4", False), ("2017Q1", False)]
)
def test_counts_for_one_quarter_only(quarter, used, tmp_path):
    options = {"calendar_quarter": quarter, "anc_year": 2016}
    if used:
        assert counts(prepare(tmp_path, options))["D1"] == 1234
    else:
        assert_mentions(refusal(tmp_path, options), "art.csv", f"no ART counts for CY{quarter}", "It has CY2016Q4")


def test_each_art_series_is_interpolated_within_its_own_range(tmp_path):
    art = art_rows(
        *[("D1", "2016Q1", 100), ("D1", "2017Q1", 200), ("D1", "2017Q2", 900)],
        *[("D2", "2017Q3", 50), ("D3", "2017Q4", 60), ("D4", "2016Q3", 70)],
    )
    tables = prepare(tmp_path, art=art)
    assert counts(tables) == {"D1": 175, "D2": 50}
    assert usage(tables, "art")["used"] == 3
    assert "no usable count for Région D3 (D3), Région D4 (D4)" in tables["warnings"]["message"][0]
    assert counts(prepare(tmp_path, art=pd.concat([art, art_rows(("D4", "2016Q4", 80))]))) == {"D4": 80}


@pytest.mark.parametrize(("whole", "part"), [("P1", "D2"), ("C", "D1a"), ("D1", "D1b")])
def test_an_area_with_a_part_of_it_is_refused(whole, part, tmp_path):
    art = art_rows((whole, "2016Q4", 500), (part, "2016Q4", 100))
    anc = country.anc().query("year == 2016")[:2].assign(area_id=[whole, part])
    message = refusal(tmp_path, art=art, anc=anc)
    for name in ("art", "anc"):
        assert (
            f"{name}.csv, row 2, column area_id: {whole} is reported together with its part {part} (row 3)" in message
        )


@pytest.mark.parametrize("other", [{"sex": "male"}, {"age_group": "Y015_024"}])
def test_counts_that_overlap_in_sex_or_age_are_refused(other, tmp_path):
    art = pd.concat([country.art(), country.art()[:1].assign(**other)])
    assert_mentions(refusal(tmp_path, art=art), "art.csv", "row 6", "row 2", "counts people twice")


def test_a_province_alone_is_an_observation_of_the_sum(tmp_path):
    art = art_rows(("P1", "2016Q4", 500), ("D1", "2016Q4", None))
    tables = prepare(tmp_path, art=art, anc=country.anc()[1:2].assign(area_id="P2"))
    assert counts(tables) == {"P1": 500}
    terms = tables["art_terms"].merge(tables["attendance"])
    flows = sorted(terms["reside_area_id"] + terms["attend_area_id"])
    assert flows == ["D1D1", "D1D2", "D2D1", "D2D2", "D3D2"]
    strata = terms.merge(tables["art_group_strata"]).merge(tables["strata"])
    assert (strata["area_id"] == strata["reside_area_id"]).all() and strata["adult"].all() and len(strata) == 5 * 28
    clients = tables["anc_strata"].merge(tables["strata"])
    assert set(clients["area_id"] + clients["sex"]) == {"D3female", "D4female"} and len(clients) == 14


def test_a_blank_district_is_missing(tmp_path):
    tables = prepare(
        tmp_path, art=edited(country.art(), 3, art_current=""), anc=edited(country.anc(), 3, anc_tested="")
    )
    assert list(counts(tables)) == ["D1", "D3", "D4"]
    assert tables["anc"]["area_id"].tolist() == ["D2", "D3", "D4"]
    assert usage(tables, "art") == {"used": 3, "art_current is blank": 1}
    assert "art.csv: row 3 is not used: art_current is blank." in tables["warnings"]["message"].tolist()


@pytest.mark.parametrize(("second", "expected"), [(20, {"D1": 30, "D2": 5}), (None, {"D2": 5})])
def test_parts_are_summed_only_when_all_are_there(second, expected, tmp_path):
    art = art_rows(("D1a", "2016Q4", 10), ("D1b", "2016Q4", second), ("D2", "2016Q4", 5))
    anc = (
        country.anc()
        .query("year == 2016")[:3]
        .assign(area_id=art["area_id"].tolist(), anc_tested=[100, second and 100, 100])
    )
    tables = prepare(tmp_path, art=art, anc=anc)
    assert counts(tables) == expected
    assert tables["anc"]["positive"].tolist() == ([260, 130] if second else [130])


def test_a_province_with_a_district_missing_is_missing(tmp_path):
    assert counts(
        prepare(tmp_path, {"area_level": 1, "use_survey_aggregate": True}, art=country.art()[1:], survey=by_province())
    ) == {"P2": 8638}


def by_province():
    return country.survey().query("area_id in ['D1', 'D3']").replace({"D1": "P1", "D3": "P2"})


def test_region_codes_that_spectrum_lacks(tmp_path):
    areas = country.areas()
    for feature, code in zip(areas[3:7], [10, 11, 12, 12], strict=True):
        feature["properties"]["spectrum_region_code"] = code
    assert_mentions(refusal(tmp_path, areas=areas), "codes 10, 11, 12", "spectrum.csv has 0")
    areas[3]["properties"]["spectrum_region_code"] = None
    assert_mentions(refusal(tmp_path, areas=areas), "(feature) 4, column spectrum_region_code", "D1 has no code")


@pytest.mark.parametrize(
    ("options", "parts"),
    [
        ({"survey_prevalence": ["S", "T"]}, ["survey_prevalence", "'T'", "The choices are: S."]),
        ({"survey_recently_infected": "s"}, ["survey_recently_infected", "Did you mean S?"]),
        ({"anc_year": 2019}, ["anc_year", "2019", "2015, 2016"]),
        ({"area_level": 7}, ["area_level", "0 (Level 0)", "3 (Level 3)"]),
        ({"area_scope": ["P9"]}, ["area_scope", "'P9'", "P1, P2"]),
        ({"area_scope": ["D1a"]}, ["area_scope", "D1a is at level 3"]),
        ({"area_scope": ["P1"]}, ["spectrum_population_calibration", "inflate", "D3, D4"]),
        ({"spectrum_population_calibration": "natinal"}, ["national, subnational, none"]),
        ({"calendar_quarter": "2016"}, ["calendar_quarter", "CY2016Q1"]),
        ({"calendar_quarter": "2015Q1"}, ["outside the years", "CY2015Q2 to CY2017Q2"]),
        ({"calendar_quarter": None, "survey_prevalence": []}, ["2 problems", "is required"]),
        ({"deff": 0, "artattend": "no", "area_level": 1.5, "artattend_log_gamma_offset": np.nan}, ["4 problems"]),
    ],
)
def test_a_bad_option_lists_the_choices(options, parts, tmp_path):
    assert_mentions(refusal(tmp_path, options), *parts)


@pytest.mark.parametrize(
    ("role", "column", "value", "why"),
    [
        ("anc", "anc_tested_pos", 1201, "more than the 1200 in anc_tested"),
        ("anc", "anc_already_art", 131, "more than the 130"),
        ("anc", "year", 2016.5, "whole number"),
        ("survey", "estimate", 12.5, "0.125 for 12.5%"),
        ("survey", "estimate", -0.1, "negative"),
        ("survey", "n_eff_kish", -3, "negative"),
        ("population", "population", "many", "not a number"),
        ("population", "age_group", "49-15", "not an age group"),
        ("art", "calendar_quarter", "CY2016Q5", "not a calendar quarter"),
        ("spectrum", "hivpop", 9999, "more than totpop"),
        ("spectrum", "totpop", "NA", "needs a number"),
        ("spectrum", "quarter", 4, "differs"),
        *((role, "area_id", "d2", "Did you mean D2?") for role in ["population", "survey", "art", "anc"]),
    ],
)
def test_a_wrong_cell_is_named(role, column, value, why, tmp_path):
    message = refusal(tmp_path, **{role: edited(country.TABLES[role](), 4, **{column: value})})
    assert message.startswith(f"{role}.csv, row 4, column {column}: '{value}' ") and why in message


@pytest.mark.parametrize("role", country.TABLES)
def test_a_repeated_key_is_named(role, tmp_path):
    frame = country.TABLES[role]()
    message = refusal(tmp_path, **{role: pd.concat([frame, frame[:1]])})
    key = "(0, 2015, female, 0)" if role == "spectrum" else "D1"
    assert_mentions(message, f"{role}.csv, row {len(frame) + 2}, columns", key, "repeated from row 2")


@pytest.mark.parametrize(
    ("feature", "column", "value", "why"),
    [
        (1, "parent_area_id", "D1", "cycle in the hierarchy (C -> D1 -> P1 -> C)"),
        (5, "parent_area_id", "D2", "cycle in the hierarchy (D2 -> D2)"),
        (5, "parent_area_id", "P7", "'P7' is not the id of any area"),
        (7, "area_id", "D3", "(D3) is repeated from row 6"),
        (5, "area_id", None, "needs a value"),
        (5, "area_level", 1, "greater than 1, the level of the parent P1"),
    ],
)
def test_a_broken_hierarchy_is_named(feature, column, value, why, tmp_path):
    areas = country.areas()
    areas[feature - 1]["properties"][column] = value
    assert_mentions(refusal(tmp_path, areas=areas), f"areas.geojson, row (feature) {feature}, column {column}", why)


@pytest.mark.parametrize(
    ("changed", "parts"),
    [
        ({"population": country.population()[:-1]}, ["population.csv", "D4, male Y080_999"]),
        ({"spectrum": country.spectrum().drop(7)}, ["spectrum.csv", "region 0 in 2015", "female age 7"]),
        ({"spectrum": edited(country.spectrum(), 22, pregprev="")}, ["row 22, column pregprev", "needs a number"]),
        ({"spectrum": country.spectrum().assign(pregprev=0)}, ["frr_plhiv is 0", "Y015_019"]),
        ({"spectrum": country.spectrum().assign(artpop=400)}, ["frr_already_art is -"]),
        ({"art": country.art().assign(age_group="18+")}, ["row 2, column age_group", "Y018_999 splits"]),
        ({"survey": country.survey().drop(columns="n_eff_kish")}, ["n_eff_kish", "use_kish = false"]),
        ({"survey": country.survey().assign(sex="both").drop_duplicates()}, ["use_survey_aggregate = true"]),
    ],
)
def test_inputs_that_cannot_make_a_model(changed, parts, tmp_path):
    assert_mentions(refusal(tmp_path, **changed), *parts)


def test_rows_that_the_model_cannot_use_are_counted_and_not_refused(tmp_path):
    first = country.survey()[:1]
    unused = [{"age_group": "Y000_000"}, {"area_id": "D1a"}, {"indicator": "viral_load", "estimate": 950}]
    survey = pd.concat([country.survey(), *(first.assign(**change) for change in unused)])
    totals = [
        country.population()[:1].assign(**change) for change in [{"sex": "both"}, {"area_id": "C"}, {"area_id": "D1a"}]
    ]
    tables = prepare(tmp_path, survey=survey, population=pd.concat([country.population(), *totals]))
    country.assert_same_tables(tables, prepare(tmp_path), ignore=["row_usage"])
    assert list(usage(tables, "survey").values()) == [168, 1, 1, 1]
    assert list(usage(tables, "population").values()) == [136, 1, 1, 1]
