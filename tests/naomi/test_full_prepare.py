"""The full model's options and refusals, and the rules that no reference tests."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, logit

import naomi
from naomi.inputs.case import ROLES
from naomi.prepare.splitting import split_counts
from tests.naomi.small_country import assert_mentions, assert_same_tables, usage
from tests.references import reference_parameters, reference_values
from tests.shared import shared_path


@cache
def zones():
    case = naomi.read_case(shared_path("cases", "full-zones.toml"))
    return naomi.read_inputs(**case.files), case.options


def prepare(options=None, **changes):
    """The zones, with some options changed, and some inputs passed through a function."""
    inputs, given = zones()
    changed = {role: change and change(getattr(inputs, role)) for role, change in changes.items()}
    return naomi.Prepare(**given | (options or {})).fit_transform(replace(inputs, **changed))


def included(tables):
    return set(tables["effects"].query("included")["effect"])


def blanked(column, where):
    return lambda rows: rows.assign(**{column: rows[column].mask(rows.eval(where))})


NO_ANC_T2 = dict.fromkeys(["anc_prevalence_year2", "anc_art_coverage_year2", "anc_clients_year2"], "")
REFUSALS = {
    "T2 before T1": ({"calendar_quarter_t2": "CY2016Q1"}, {}, "calendar_quarter_t2", "later than calendar_quarter,"),
    "T4 before T3": ({"calendar_quarter_t4": "CY2019Q1"}, {}, "calendar_quarter_t4", "later than calendar_quarter_t3"),
    "no T3": ({"calendar_quarter_t3": None}, {}, "calendar_quarter_t3 is required"),
    "no T2": ({"calendar_quarter_t2": None}, {}, "rho_paed_x_term belongs to the full model"),
    "late T4": ({"calendar_quarter_t4": "CY2025Q3"}, {}, "calendar_quarter_t4", "CY2025Q2, the middle of its last"),
    "late default T4": ({"calendar_quarter_t3": "CY2024Q1", "calendar_quarter_t4": None}, {}, "_t4: CY2025Q3"),
    "December of the last year": (
        {"calendar_quarter_t4": "CY2025Q3"},
        {"spectrum": lambda rows: rows.assign(quarter=4)},
        "CY2025Q2, the middle",
    ),
    "ANC year": ({"anc_art_coverage_year2": 2031}, {}, "anc_art_coverage_year2", "no rows for 2031"),
    "year 0": ({"anc_art_coverage_year2": 0}, {}, "anc_art_coverage_year2", "must be a year"),
    "no ANC file": ({}, {"anc": None}, "anc_prevalence_year2 is 2018", "no anc input"),
    "no clients": ({}, {"anc": lambda rows: rows.drop(columns="anc_clients")}, "no column anc_clients"),
    "blank clients": ({}, {"anc": blanked("anc_clients", "year == 2018")}, "anc_clients_year2", "usable counts"),
    "months": ({"anc_clients_year2_num_months": 13}, {}, "from 1 to 12"),
    "ART quarter": ({"calendar_quarter_t2": "CY2019Q1"}, {}, "no ART counts for CY2019Q1", "include_art_t2 = false"),
    "no ART file": ({"include_art_t2": True}, {"art": None}, "include_art_t2", "no art input"),
    "attendance": ({"artattend_t2": True, "include_art_t1": False}, {}, "artattend_t2 needs ART counts at both"),
    "suppression": ({"vls_survey_ids": "DEMO2016PHIA"}, {}, "both have DEMO2016PHIA"),
    "percentages": (
        {"vls_survey_ids": "DEMO2016PHIA", "survey_art_coverage": None},
        {"survey": lambda rows: rows.assign(estimate=rows["estimate"].mask(rows["indicator"] > "v", 65.0))},
        "column estimate: give a proportion",
    ),
    "sexes": ({"alpha_xst_term": True}, {}, "alpha_xst_term needs ART counts for men and women"),
    "a gap in Spectrum": ({}, {"spectrum": lambda rows: rows.query("year != 2020")}, "no rows for 2020"),
    "no awareness": ({}, {"spectrum": lambda rows: rows.drop(columns="unaware")}, "output_aware_plhiv = false"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_refusals(name):
    options, changes, *parts = REFUSALS[name]
    with pytest.raises(naomi.InputError) as caught:
        prepare(options, **changes)
    assert_mentions(str(caught.value), *parts)


def test_each_model_refuses_the_others_tables():
    with pytest.raises(ValueError, match="Fit FullModel"):
        naomi.SimplifiedModel().specify(prepare())
    simple = naomi.Prepare(**naomi.read_case(shared_path("cases", "zones.toml")).options).transform(zones()[0])
    with pytest.raises(ValueError, match="calendar_quarter_t2"):
        naomi.FullModel().specify(simple)


def test_with_no_later_data_the_density_is_the_simplified_models_times_the_new_priors():
    case = naomi.read_case(shared_path("cases", "malawi.toml"))
    inputs = naomi.read_inputs(**case.files | {"spectrum": shared_path("data", "spectrum_mwi2019_full.csv")})
    later = {"calendar_quarter_t2": "CY2018Q4", "calendar_quarter_t3": "CY2019Q4", "include_art_t2": False}
    tables = naomi.Prepare(**case.options, **later).fit_transform(inputs)
    new = naomi.FullModel().sample_prior(tables, 1, scale="unconstrained", random_state=0).iloc[0]
    old = reference_parameters("malawi")[["mode", "point1", "point2", "point3"]].T
    assert len(new) == 567 + 31
    values = naomi.FullModel().log_density(tables, None, old.reindex(columns=new.index).fillna(new))
    expected = list(reference_values("malawi")["log_joint_minus_mode"].values())
    np.testing.assert_allclose(values[1:] - values[0], expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "is_fitted"),
    [
        ({"include_art_t2": False}, False),
        ({"include_art_t1": False}, True),
        ({"include_art_t1": False, "survey_art_coverage": None, "vls_survey_ids": "DEMO2016PHIA"}, False),
    ],
)
def test_the_change_in_coverage_is_fitted_or_spectrums(options, is_fitted):
    tables, model = prepare(options), naomi.FullModel()
    assert included(tables) & {"beta_alpha_t2", "u_alpha_xt", "beta_alpha_t2[1]", "u_alpha_xat", "u_alpha_xa"} == (
        {"u_alpha_xa", "beta_alpha_t2", "u_alpha_xt"} if is_fitted else {"u_alpha_xa"}
    )
    point = 0.1 * model.sample_prior(tables, 1, scale="unconstrained", random_state=0).iloc[0]
    assert "beta_alpha_t2[1]" not in point and ("beta_alpha_t2[0]" in point) == is_fitted
    strata = tables["strata"]
    step = logit(strata["spectrum_art_coverage_t2"]) - logit(strata["spectrum_art_coverage"])
    if is_fitted:
        step = point["beta_alpha_t2[0]"] + point["u_alpha_xt[" + strata["area_id"] + "]"].to_numpy()
    before, after = (model.evaluate(tables, point, name)[0] for name in ("art_coverage", "art_coverage_t2"))
    np.testing.assert_allclose(after, expit(logit(before) + step), rtol=1e-10)


def test_a_blank_drops_a_district_only_where_it_is_needed():
    tables = prepare(anc=blanked("anc_already_art", "year == 2018 and area_id == 'MWI_2_1_demo'"))
    assert [len(tables[name]) for name in ("anc", "anc_art", "anc_t2", "anc_art_t2", "anc_clients_t2")] == [
        5,
        5,
        5,
        4,
        5,
    ]
    assert usage(tables, "anc") == {"used": 10, "year not chosen": len(zones()[0].anc) - 10}
    assert_mentions(tables["warnings"]["message"][0], "for anc_art_coverage_year2", "a count is blank")


def test_each_anc_likelihood_has_its_own_year():
    tables = prepare({"anc_prevalence_year1": "", "anc_art_coverage_year1": 2015, "anc_clients_year2_num_months": 9})
    assert tables["anc"].empty and set(tables["anc_clients_t2"]["share_of_year"]) == {0.75}
    assert tables["anc_art"]["on_art"].sum() == zones()[0].anc.query("year == 2015")["anc_already_art"].sum()


def test_a_row_is_used_if_either_time_uses_it():
    art = zones()[0].art
    assert usage(prepare(), "art") == {"used": 30, "quarter not needed": len(art) - 30}
    # The parts of a region are summed, and one is missing in 2018.
    tables = prepare(
        {"area_level": 1}, art=blanked("art_current", "calendar_quarter == 'CY2018Q4' and row == row.max()")
    )
    used = usage(tables, "art")
    assert (used["used"], used["art_current is blank"], sum(used.values())) == (28, 1, len(art))


def test_an_anc_count_for_several_districts_weights_them_by_their_clients():
    def national(rows):
        return rows.groupby(["age_group", "year"], as_index=False).sum().assign(area_id="MWI")

    tables, model = prepare(anc=national), naomi.FullModel()
    point = reference_parameters("full-zones")["mode"]
    strata = tables["strata"]
    per_birth = np.exp(point["beta_asfr[0]"] + point["ui_asfr_x[" + strata["area_id"] + "]"].to_numpy())
    clients = strata["population_t2"] * strata["asfr_t2"] * per_birth
    rho = model.evaluate(tables, point, "anc_prevalence_t2")[0]
    assert model.evaluate(tables, point, "anc_t2")[0] == pytest.approx([np.average(rho, weights=clients)], rel=1e-12)
    assert model.evaluate(tables, point, "anc_clients_t2")[0] == pytest.approx([clients.sum()], rel=1e-12)


def test_sample_sizes_can_be_set_for_each_indicator():
    plain, tables = prepare(), prepare({"deff": 2, "deff_prev": 1, "use_kish_recent": False})
    np.testing.assert_allclose(tables["survey_prevalence"]["size"], plain["survey_prevalence"]["size"])
    np.testing.assert_allclose(tables["survey_art_coverage"]["size"], plain["survey_art_coverage"]["size"] / 2)
    rows = tables["survey_recency"].merge(zones()[0].survey.query("indicator == 'recent_infected'"))
    assert len(rows) == 100 and (rows["size"] == rows["n_observations"] / 2).all()


def test_a_blank_in_the_unaware_is_bridged_or_else_counts_as_none():
    def totals(tables):
        return tables["spectrum_totals"].query("sex == 'male' and age_group == 'Y020_024'").groupby("time")["unaware"]

    rows = zones()[0].spectrum.query("sex == 'male' and 20 <= age < 25").groupby(["year", "spectrum_region_code"])
    sums = rows["unaware"].sum()
    bridged = prepare(spectrum=blanked("unaware", "age == 22 and year == 2019"))
    np.testing.assert_allclose(totals(bridged).get_group(3), np.sqrt(sums[2018] * sums[2020]))
    lost = prepare(spectrum=blanked("unaware", "age == 22 and 2019 <= year <= 2024"))
    assert totals(lost).sum()[1] > 0 == totals(lost).sum()[3]
    assert_mentions(lost["warnings"]["message"][0], "CY2018Q4", "Y020_024", "everyone there counts as aware")


def test_the_order_of_rows_changes_nothing():
    shuffled = dict.fromkeys(ROLES, lambda rows: rows.sample(frac=1, random_state=0))
    assert_same_tables(prepare(**shuffled), prepare())


def test_the_data_are_reported_for_each_area_that_they_cover():
    tables = prepare({"include_art_t1": False} | NO_ANC_T2, art=lambda rows: rows.query("area_id != 'MWI_2_1_demo'"))
    rows, (inputs, _) = tables["reported"], zones()
    art = rows.query("indicator == 'art_current' and age_group == 'Y015_999'").set_index(["source", "area_id"])["mean"]
    assert set(art.index.unique("source")) == {"interpolated CY2016Q1", "programme CY2018Q4"}
    assert {"MWI", "MWI_1_1_demo"}.isdisjoint(art.index.unique("area_id"))
    south = inputs.art.query("calendar_quarter == 'CY2018Q4' and age_group == 'Y015_999' and area_id >= 'MWI_2_4'")
    assert art["programme CY2018Q4", "MWI_1_3_demo"] == south["art_current"].sum()
    anc = inputs.anc.query("year == 2018").sum(numeric_only=True)
    found = rows.query("indicator == 'anc_art_coverage_age_matched' and area_id == 'MWI' and time == 2")["mean"]
    assert found.item() == pytest.approx(anc["anc_already_art"] / (anc["anc_known_pos"] + anc["anc_tested_pos"]))
    assert not rows.query("source.str.startswith('DEMO')")["age_group"].str.endswith("999").any()


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.tuples(st.sampled_from([0.0, 1e-3, 1.0, 7.5, 1e4]), st.integers(1, 20)), min_size=1, max_size=9))
def test_splitting_keeps_each_count(intervals):
    counts, widths = map(np.array, zip(*intervals, strict=True))
    parts = split_counts(counts, widths)
    assert parts.min() >= 0
    np.testing.assert_allclose(np.add.reduceat(parts, np.cumsum(widths) - widths), counts, rtol=1e-10)


@pytest.mark.parametrize("widths", [[4], [4, 2], [4, 2, 3], [4, 2, 3, 8, 1]])
def test_splitting_is_exact_for_a_polynomial(widths):
    total = np.polynomial.Polynomial([0, 9, 0.5, 0.02][: len(widths) + 1])
    parts = split_counts(np.diff(total(np.cumsum([0, *widths]))), np.array(widths))
    np.testing.assert_allclose(parts, np.diff(total(np.arange(sum(widths) + 1))))
