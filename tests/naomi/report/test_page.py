"""The simplified model's report as a reader meets it, in headless Chromium."""

import dataclasses
import io

import numpy as np
import pandas as pd
import pytest

from naomi.outputs.wording import people
from naomi.simulate.country import simulate_country
from tests.naomi.report.fits import AWKWARD_NAMES, estimates, fit_report, judged_again


def as_text(row):
    return f"{row['mean']:.1%} ({row['lower']:.1%} to {row['upper']:.1%})"


def legend_colours(page, card, values):
    limits = [float(text.replace("−", "-")) / 100 for text in page.each(f"{card} .limit")]
    legend = page.each(f"{card} .step", "node.getAttribute('fill')")
    return [legend[sum(value >= limit for limit in limits)] for value in values]


def test_headlines_and_verdict(show, report):
    page, national = show(*report), estimates(report[0], "prevalence").iloc[0]
    assert page.each("#headlines [data-indicator=prevalence] p") == [
        f"{national['mean']:.1%}",
        f"{national['lower']:.1%} to {national['upper']:.1%}",
        "Adults 15-49",
    ]
    on_art = estimates(report[0], "art_current_residents", age_group="Y000_999")["mean"].iloc[0]
    assert page.text("#headlines [data-indicator=art_current_residents] .estimate") == people(on_art)
    assert "does not estimate awareness" in page.text("#cascade")
    assert page.text("#verdict h2") == "The fit passed its checks"
    assert "Checks passed: Calculation, Data and fit, National totals, Plausibility." in page.text("#verdict")
    assert page.each("#totals td:last-child") == [people(row["spectrum"]) for row in report[0].info["national_totals"]]
    points = page.each("#source-charts .card", "node.querySelectorAll('.point').length")
    assert points == [12] * 5 + [len(report[0].tables["art"])]
    assert not page.each("#trend") and not page.find("#time").is_displayed()


def test_each_district_has_the_colour_or_the_circle_of_its_estimate(show, report):
    page, districts = show(*report), report[0].tables["districts"]["area_id"]
    page.choose("#group", "Women 15-24")
    for view in "The estimates", "Their uncertainty":
        page.choose("#rate-view", view)
        for indicator in ["prevalence", "art_coverage", "incidence"]:
            rows, card = estimates(report[0], indicator, "female", "Y015_024"), f"#maps [data-chart={indicator}]"
            values = rows["mean"] if view == "The estimates" else rows["upper"] - rows["lower"]
            expected = legend_colours(page, card, values[districts])
            assert page.each(f"{card} path.district", "node.getAttribute('fill')") == expected
            assert len(set(expected)) > 1
    for indicator in ["plhiv", "art_current_residents", "untreated_plhiv_num", "infections"]:
        counts = np.sort(estimates(report[0], indicator, "female", "Y015_024")["mean"][districts])[::-1]
        areas = np.square(page.each(f"#maps [data-chart={indicator}] .map .bubble", "node.r.baseVal.value"))
        np.testing.assert_allclose(areas / areas[0], counts / counts[0], rtol=0.01)


def test_targets_tell_districts_apart_even_when_all_are_on_one_side(show, report):
    page, results = show(*report), report[0]
    districts, card = results.tables["districts"]["area_id"], "#target-art_coverage [data-chart={}]".format
    assert page.chosen("#threshold-art_coverage") == "90.25% · 95-95 target"
    page.choose("#group", "Women 15-49")
    chances = results.chances.query("indicator == 'art_coverage' and sex == 'female' and age_group == 'Y015_049'")
    coverage, plhiv, on_art = (
        estimates(results, name, "female")["mean"][districts]
        for name in ("art_coverage", "plhiv", "art_current_residents")
    )
    for threshold, is_mapped in (0.7, True), (0.95, False):
        page.choose("#threshold-art_coverage", f"{threshold:.0%}")
        own = chances[chances["area_id"].isin(districts) & (chances["threshold"] == threshold)]["probability"]
        classes = [(0.9, 2), (0.7, 0.9), (0.3, 0.7), (0.1, 0.3), (0, 0.1)]
        assert page.each(f"{card('chance')} .tally") == [str(own.between(*ends, "left").sum()) for ends in classes]
        assert bool(page.each(f"{card('chance')} .map")) == is_mapped
        colours = page.each(f"{card('gap')} path.district", "node.getAttribute('fill')")
        assert colours == legend_colours(page, card("gap"), coverage - threshold) and len(set(colours)) > 2
        assert [colour[1:3] > colour[5:7] for colour in colours] == (coverage < threshold).tolist()  # Orange or blue.
        needed = (threshold * plhiv - on_art).sort_values(ascending=False)
        shown = [float(text.replace(",", "")) for text in page.each(f"{card('people')} .tally")]
        assert shown == pytest.approx(needed[needed > 0.5].tolist(), rel=0.005, abs=1)


def test_the_ranking_sets_each_interval_against_the_national_estimate(show, report):
    page, rows = show(*report), estimates(report[0], "prevalence")
    national, ranked = rows.iloc[0], rows.query("area_level == 2").sort_values("mean", ascending=False)
    card = "#rankings [data-chart=prevalence]"
    assert page.each(f"{card} .row text:last-of-type") == [f"{mean:.1%}" for mean in ranked["mean"]]
    sides = np.select(
        [ranked["lower"] > national["mean"], ranked["upper"] < national["mean"]], ["worse", "better"], "level"
    )
    assert page.each(f"{card} .row circle", "node.classList[1]") == sides.tolist()
    assert as_text(national) in page.each(card)[0]


def test_the_page_follows_the_chosen_area(show, report):
    page, areas = show(*report), report[0].tables["areas"]
    province = areas[areas["area_level"] == 1].iloc[-1]
    page.choose("#area", province["area_name"])
    assert page.each("#maps .chosen") == []
    inside = np.flatnonzero(areas["parent_area_id"] == province["area_id"]).tolist()
    assert page.each("#maps [data-chart=incidence] path.district", "Number(node.dataset.area)") == inside
    assert page.names() == areas["area_name"].iloc[[0, province.name, *inside]].tolist()

    page.choose("#area", "Ségou")
    women, men = (
        estimates(report[0], "art_coverage", sex, "Y080_999").query("area_name == 'Ségou'").iloc[0]
        for sex in ["female", "male"]
    )
    tip = page.tip("#ages [data-chart=art_coverage] .column")
    assert tip == f"Ages 80+\nWomen and girls: {as_text(women)}\nMen and boys: {as_text(men)}"
    assert page.text(".place") == "Ségou · December 2021"
    assert page.each("#rankings [data-chart=prevalence] .row .strong")[0] == "Ségou"
    assert len(page.each("#rankings [data-chart=prevalence] .row")) >= 3


def test_the_survey_is_pooled_where_its_file_has_no_row(show, report, country):
    page, survey = show(*report), country.read_inputs().survey
    rows = survey.query("indicator == 'prevalence' and sex == 'male' and age_group == 'Y030_034'")
    men = pd.read_csv(io.BytesIO(page.download("#survey-0 > :nth-child(2)", "CSV")[1])).set_index("age_group")
    assert men.loc["Y030_034", "data"] == pytest.approx(np.average(rows["estimate"], weights=rows["n_eff_kish"]), 2e-3)
    assert men["pooled"].all() and "pooled" in page.text("#survey-0")
    assert len(page.each("#survey-0 [data-chart=by-area] .row")) == 12

    page.choose("#area", "Ségou")
    men = pd.read_csv(io.BytesIO(page.download("#survey-0 > :nth-child(2)", "CSV")[1])).set_index("age_group")
    model = estimates(report[0], "prevalence", "male", "Y030_034").query("area_name == 'Ségou'").iloc[0]
    expected = [rows.set_index("area_id")["estimate"][model.name], model["mean"], model["upper"], 0]
    assert (men["data"] == 0).any() and (men["data_upper"] > men["data_lower"]).all()
    assert men.loc["Y030_034", ["data", "model", "model_upper", "pooled"]].tolist() == pytest.approx(expected, 2e-3)


def test_the_largest_flow_comes_first(show, report):
    page, names = show(*report), report[0].tables["districts"].set_index("area_id")["area_name"]
    flow = report[0].art_attendance.query("reside_area_id != attend_area_id").nlargest(1, "artnum_mean").iloc[0]
    home, clinic, count, of_residents, _ = page.each("#flow-table tbody tr:first-child td", "node.firstChild.data")
    assert (home, clinic) == (names[flow["reside_area_id"]], names[flow["attend_area_id"]])
    assert (count, of_residents) == (people(flow["artnum_mean"]), f"{flow['prop_residents_mean']:.1%}")


def test_sorting_and_filtering(show, report):
    page = show(*report)
    rows = estimates(report[0], "plhiv", age_group="Y000_999").query("area_level == 2")
    largest_first = rows.sort_values("mean", ascending=False)["area_name"].tolist()
    page.choose("#table-level", "District")
    page.find("#area-table [data-key=plhiv]").click()
    assert page.names() == largest_first
    page.find("#area-table [data-key=plhiv]").click()
    assert page.names() == largest_first[::-1]
    page.find("#table-filter").send_keys("SEGO")
    assert page.names() == ["Ségou"]
    page.find("#table-filter").send_keys(".*")
    assert page.names() == []


def test_users_text_stays_text_and_a_failure_comes_first(show, report):
    results, areas = report
    info = judged_again(results, warnings=AWKWARD_NAMES, converged=False, verdict="Flat along log_betaT.")
    fitted = results.fitted.assign(survey_id=AWKWARD_NAMES[0])
    page = show(dataclasses.replace(results, info=info, fitted=fitted), areas)
    assert page.text("main h2") == "Do not use these estimates"
    assert "Flat along log_betaT." in page.text("#checks")
    assert b"Do not use these estimates" in page.download("#cascade", "SVG")[1]

    assert page.browser.title.startswith("HIV estimates: </title><b>Land</b>")
    assert page.each("script, img", "node.tagName") == ["SCRIPT", "SCRIPT"]
    assert set(AWKWARD_NAMES) <= set(page.names()) & set(page.each("#area option"))
    assert page.each("#verdict li")[1:] == [f"Warning. {name}" for name in AWKWARD_NAMES]
    assert all(AWKWARD_NAMES[0] in title for title in page.each("#source-charts h3"))
    first = results.tables["areas"]["area_name"].tolist().index(AWKWARD_NAMES[0])
    assert page.tip(f"#maps path[data-area='{first}']").startswith(AWKWARD_NAMES[0])


def test_a_prevalence_survey_alone_in_two_districts_of_different_provinces(show, country):
    inputs = dataclasses.replace(country.read_inputs(), art=None, anc=None)
    districts = inputs.areas[inputs.areas["area_level"] == 2].drop_duplicates("parent_area_id").iloc[:2]
    options = {key: country.options[key] for key in ["area_level", "calendar_quarter", "survey_prevalence"]}
    scope = {"area_scope": districts["area_id"].tolist(), "spectrum_population_calibration": "none"}
    page = show(*fit_report(inputs, options | scope))
    assert sorted(page.each(".place")) == sorted(districts["area_name"] + " · December 2021")
    assert "rests on no data at all" in page.text("#verdict")
    assert "With no survey of recent infection, it is Spectrum's" in page.text("#limits")
    assert "u_alpha_xa" in page.text("#checks")
    assert (len(page.each("#source-charts .card")), page.each("#flow-table, #rankings .reference")) == (1, [])
    page.choose("#area", districts["area_name"].iloc[1])
    assert len(page.each(".headline-block:not([hidden])")) == 1
    assert page.each("#rankings .reference") == []  # A district is no nation to be ranked against.


def test_one_district(show):
    country = simulate_country(1, seed=0)
    page = show(*fit_report(country.read_inputs(), country.options))
    assert set(page.each(".map", "node.querySelectorAll('path.district').length")) == {1}
    assert "No district in this fit has a neighbour" in page.text("#flows")
    assert "1 district ·" in page.text("header")
