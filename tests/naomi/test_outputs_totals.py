"""The national totals beside Spectrum's."""

import pandas as pd
import pytest

import elgm
import naomi
from naomi.outputs.summarise import summarise
from naomi.outputs.verdict.totals import national_totals
from tests.naomi import small_country as country
from tests.naomi.test_prepare_doubts import case

INDICATORS = ["plhiv", "art_current_residents", "infections"]


def totals(tables, mean, margin, area="C"):
    rows = pd.DataFrame(
        {"indicator": INDICATORS, "mean": mean, "area_id": area, "sex": "both", "age_group": "Y000_999"}
    )
    rows = rows.assign(lower=rows["mean"] - margin, upper=rows["mean"] + margin, calendar_quarter="CY2016Q4")
    return national_totals(tables, tables["strata"], rows)


def test_spectrums_totals_and_when_a_gap_counts(tmp_path):
    tables = country.prepare(tmp_path)
    plhiv = 2 * sum(200 + age for age in range(81))
    expected = [plhiv, 0.625 * plhiv, 2 * 81 * 8]
    found = totals(tables, [1.16 * expected[0], 1.14 * expected[1], 1.4 * expected[2]], margin=10)
    assert [row["spectrum"] for row in found] == pytest.approx(expected)
    assert [row["apart"] for row in found] == [True, False, False]
    assert not any(row["apart"] for row in totals(tables, [2 * total for total in expected], margin=plhiv + 1))


def test_a_part_of_a_region_is_not_compared(tmp_path):
    tables = country.prepare(tmp_path, {"area_scope": "P1", "spectrum_population_calibration": "none"})
    assert totals(tables, 1.0, 0, area="P1") == []


def test_a_survey_fitted_years_late_is_far_from_spectrum():
    inputs, options = case("zones")
    late = options | {"calendar_quarter": "CY2018Q4", "survey_prevalence": "DEMO2004DHS"}
    fit = elgm.EmpiricalBayes(naomi.SimplifiedModel(), random_state=0).fit(naomi.Prepare(**late).transform(inputs))
    info = summarise(fit, 200).info
    check = next(check for check in info["assessment"]["checks"] if check["key"] == "spectrum_differs")
    year = inputs.spectrum.groupby("year")["hivpop"].sum()
    assert check["values"]["spectrum"] == pytest.approx((year[2018] * year[2019]) ** 0.5, rel=1e-3)
    assert (check["status"], info["assessment"]["status"]) == ("care", "care")
