"""The report's judgement and geometry, without a fit or a browser."""

import re

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from naomi.outputs.verdict.agreement import compare_with_data
from naomi.outputs.verdict.checks import assess
from naomi.outputs.verdict.sentences import in_words
from naomi.outputs.wording import people, percent
from naomi.report.geometry import EXTENT, MAX_POINTS, map_shapes

GOOD_FIT = {
    "method": "eb",
    "converged": True,
    "verdict": "Converged.",
    "warnings": [],
    "diagnostics": {"failed_nodes": 0, "pareto_k": 0.3, "ess": 90, "min_ess": 900, "max_rhat": 1.004, "divergences": 0},
    "effects_switched_off": {},
    "options": {"draws": 1000},
}
ALL_DATA = dict.fromkeys(["art", "anc", "survey_art_coverage", "survey_recency"], pd.DataFrame({"positive": [5]}))
NO_ROWS = pd.DataFrame({"positive": []})
MAP = {
    "districts": pd.DataFrame({"area_id": ["a", "b"], "area_name": ["A", "B"]}),
    "neighbours": pd.DataFrame({"area_id": ["a"], "other_id": ["b"]}),
}


def judge(fit, tables, agreements):
    return in_words(assess(fit, MAP | tables, agreements, []))


def fitted_rows(source, observed, size, mean, margin=0.01, **columns):
    rows = pd.DataFrame({"observed": observed, "size": size, "mean": mean})
    defaults = {"area_id": rows.index.astype(str), "sex": "both", "age_group": "Y015_049", "survey_id": ""}
    bounds = {"lower": rows["mean"] * (1 - margin), "upper": rows["mean"] * (1 + margin)}
    return rows.assign(source=source, **(defaults | bounds | columns))


@settings(derandomize=True, max_examples=25, deadline=None)
@given(size=st.integers(1, 5000), share=st.floats(0, 1))
def test_sampling_error_is_the_exact_binomial_interval(size, share):
    count = round(share * size)
    [source] = compare_with_data(fitted_rows("anc_prevalence", [count / size], size, 0.1))
    expected = stats.binomtest(count, size).proportion_ci()
    assert source.points[["data_lower", "data_upper"]].iloc[0].tolist() == pytest.approx(expected, abs=1e-9)


def test_rows_are_pooled_by_sample_size_within_each_survey_and_area():
    rows = fitted_rows("survey_prevalence", [0.1, 0.5, 0.9], [30, 10, 5], [0.2, 0.4, 0.6], area_id="a")
    first, second = compare_with_data(rows.assign(survey_id=["DHS", "DHS", "PHIA"]))
    assert first.points[["observed", "mean"]].to_numpy().tolist() == [pytest.approx([0.2, 0.25])]
    assert (second.label, second.observed) == ("PHIA", 0.9)


@pytest.mark.parametrize(("level", "size"), [(0.1, 400), (0.005, 30), (0.8, 20)])
def test_chance_alone_is_no_conflict(level, size):
    observed = np.random.default_rng(0).binomial(size, level, 300) / size
    [source] = compare_with_data(fitted_rows("survey_recency", observed, size, level))
    assert not source.conflicts


def test_a_small_shift_everywhere_is_a_conflict_though_no_area_shows_it():
    [source] = compare_with_data(fitted_rows("survey_prevalence", [0.12] * 100, 200, 0.1))
    assert (source.n_apart, source.total_apart) == (0, True)
    verdict = judge(GOOD_FIT, ALL_DATA, [source])
    assert verdict.level == "care"
    assert verdict.concerns[0].topic == "Survey: HIV prevalence"
    assert "these data say 12.0% and the model 10.0%" in verdict.concerns[0].finding


def test_swapped_counts_are_a_conflict_though_the_total_is_right():
    [source] = compare_with_data(fitted_rows("art", [9000, 1000, 0, 510], 1, [1000, 9000, 1, 500]))
    assert source.points["apart"].tolist() == [True, True, False, False]
    assert source.conflicts and not source.total_apart


@pytest.mark.parametrize(
    ("change", "level", "topic"),
    [
        ({}, "good", None),
        ({"effects_switched_off": {"u_rho_a": "no ages"}}, "good", None),
        ({"diagnostics": {"pareto_k": None}}, "good", None),
        ({"converged": False, "warnings": ["Odd."]}, "stop", "Calculation"),
        ({"warnings": ["Odd."]}, "care", "Warning"),
        ({"options": {"draws": 50}}, "care", "Draws"),
        ({"diagnostics": {"failed_nodes": 1}}, "care", "Precision"),
        ({"diagnostics": {"divergences": 3}}, "care", "Precision"),
    ],
)
def test_the_verdict_is_the_worst_check(change, level, topic):
    verdict = judge(GOOD_FIT | change, ALL_DATA, [])
    assert verdict.level == level
    assert next((check.topic for check in verdict.concerns), None) == topic


def test_diagnostics_are_quoted_for_a_statistician():
    assert "Largest R-hat: 1.004." in judge(GOOD_FIT, ALL_DATA, []).checks[0].details


@pytest.mark.parametrize(
    ("absent", "level", "words"),
    [
        (["art"], "good", "less certain"),
        (["anc"], "good", "do not use the ANC rows"),
        (["survey_recency"], "good", "it is Spectrum's"),
        (["art", "survey_art_coverage"], "care", "antenatal clinics alone"),
        (["art", "survey_art_coverage", "anc"], "care", "no data at all"),
    ],
)
def test_the_verdict_says_what_rests_on_no_data(absent, level, words):
    verdict = judge(GOOD_FIT, ALL_DATA | dict.fromkeys(absent, NO_ROWS), [])
    assert verdict.level == level
    assert any(words in check.finding for check in verdict.checks)


def test_rounding():
    assert [people(count) for count in (0.4, 12.6, 999.7, 1_234_567, np.nan)] == ["0", "13", "1,000", "1,230,000", "–"]
    assert [percent(share) for share in (0.00456, 0.1234, 1)] == ["0.46%", "12.3%", "100.0%"]


def rings(path):
    numbers = [[int(number) for number in re.findall(r"-?\d+", ring)] for ring in path.split("z")[:-1]]
    return [np.cumsum(np.reshape(ring, (-1, 2)), axis=0) for ring in numbers]


@pytest.mark.parametrize(
    ("south_west", "north_east", "width"),
    [
        ((30, -1, 31, 0), (31, 0, 32, 1), EXTENT),
        ((30, 59, 31, 60), (31, 60, 32, 61), EXTENT / 2),
        ((179, -1, 180, 0), (-180, 0, -179, 1), EXTENT),
        ((5e5, 8e6, 6e5, 8.1e6), (6e5, 8.1e6, 7e5, 8.2e6), EXTENT),
    ],
    ids=["equator", "far north", "date line", "metres"],
)
def test_maps_keep_their_shape_with_north_up(south_west, north_east, width):
    shapes = map_shapes(np.array([shapely.box(*south_west), shapely.box(*north_east)]))
    drawn = [shapely.Polygon(*rings(district["path"])).bounds for district in shapes["districts"]]
    assert drawn == [(0, EXTENT / 2, width / 2, EXTENT), (width / 2, 0, width, EXTENT / 2)]


def test_holes_islands_and_specks_are_kept():
    speck, hole = shapely.box(0.5, 0.5, 0.50001, 0.50001), shapely.box(0.2, 0.2, 0.8, 0.8)
    around = shapely.MultiPolygon([shapely.box(0, 0, 1, 1).difference(hole), shapely.box(2, 0, 3, 1)])
    districts = map_shapes(np.array([around, speck, hole]))["districts"]
    assert [(len(rings(district["path"])), district["speck"]) for district in districts] == [
        (3, None),
        (1, 0),
        (1, None),
    ]


def test_detailed_boundaries_are_thinned_to_the_budget():
    angles = np.linspace(0, 2 * np.pi, 500, endpoint=False)
    radii = 0.45 + 0.01 * np.random.default_rng(0).standard_normal((400, 500, 1))
    centres = np.indices((20, 20)).reshape(2, -1).T[:, None]
    polygons = shapely.polygons(centres + radii * np.c_[np.cos(angles), np.sin(angles)])
    outlines = [rings(district["path"]) for district in map_shapes(polygons)["districts"]]
    assert sum(len(ring) for outline in outlines for ring in outline) <= MAX_POINTS
    areas = [sum(shapely.Polygon(ring).area for ring in outline) for outline in outlines]
    assert areas == pytest.approx([np.pi * (0.45 * EXTENT / 20) ** 2] * 400, rel=0.1)
