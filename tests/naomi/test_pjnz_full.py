"""What the full model reads from a PJNZ file: awareness of status, and the adjustment of ART counts."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import naomi
from naomi.prepare.notes import AWARENESS_BY_AGE, case_notes
from tests.naomi.test_pjnz import ADULTS, KEY, Copy, read
from tests.shared import shared_path

KNOWN = "<KnowledgeOfStatusInput MV3>"
TABLES = {
    "demo_mwi2019.PJNZ": "spectrum_mwi2019_full.csv",
    "zones/demo_mwi2019_region-pjnz.zip": "zones/spectrum_regions_full.csv",
}
LATER = {"area_level": 2, "calendar_quarter_t2": "CY2018Q4", "calendar_quarter_t3": "CY2019Q4"}


def by_group(rows):
    rows = rows.reset_index()
    group = rows["sex"].where(rows["age"] >= 15, "child")
    return rows.groupby(["year", group])[["hivpop", "artpop", "unaware"]].sum()


@pytest.mark.parametrize("name", TABLES)
def test_unaware_children_are_the_r_packages(name):
    expected = pd.read_csv(shared_path("data", TABLES[name])).query("age < 15").set_index(KEY)["unaware"].dropna()
    assert len(expected) > 200
    np.testing.assert_allclose(read(name).loc[expected.index, "unaware"], expected, rtol=0, atol=0.001)


def test_unaware_adults_have_the_r_packages_totals_in_the_years_that_have_them():
    expected = by_group(pd.read_csv(shared_path("data", "spectrum_mwi2019_full.csv")))
    errors = ((by_group(read("demo_mwi2019.PJNZ")) - expected)["unaware"] / expected["hivpop"]).dropna().abs()
    errors = errors.drop("child", level=1)
    assert errors.loc[:2018].max() < 1e-6
    assert 0.001 < errors.loc[2019:].max() < 0.0215


def test_a_calendar_year_file_meets_its_totals_and_carries_their_shares():
    sums = by_group(Copy().set(KNOWN, 3, "", year=1974).read()).xs("male", level=1)  # The column of 2013.
    share = sums["unaware"] / (sums["hivpop"] - sums["artpop"])
    assert (sums["hivpop"] - sums["unaware"])[2016] == pytest.approx(315108.662)
    assert share[2013] == pytest.approx(share[2014]) and share[2012] != pytest.approx(share[2014])
    assert share[2005] == pytest.approx(share[2010]) and share[2025] == pytest.approx(share[2018])


def test_the_newest_tag_is_a_series():
    rows = [",,," + ",".join(["-9999"] * 46 + [str(total)]) for total in (41031, 315108.662, 493372.6737)]
    copy = Copy().insert(KNOWN, 0, ["<KnowledgeOfStatusInput MV4>", "", *rows, "<End>"])
    pd.testing.assert_frame_equal(by_group(copy.read()).loc[2016], by_group(Copy().read()).loc[2016])


@cache
def malawi():
    case = naomi.read_case(shared_path("cases", "malawi.toml"))
    return naomi.read_inputs(**case.files), case.options | LATER


def prepare(copy, art=None, **options):
    inputs, given = malawi()
    inputs = replace(inputs, spectrum=copy.read(), art=inputs.art if art is None else art)
    return naomi.Prepare(**given | options).fit_transform(inputs)


def test_awareness_from_a_pjnz_file_states_its_limit():
    assert AWARENESS_BY_AGE in case_notes(prepare(Copy()))
    assert AWARENESS_BY_AGE not in case_notes(prepare(Copy(), output_aware_plhiv=False))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda copy: copy.rename(KNOWN), "does not say how many people know"),
        (lambda copy: copy.set(KNOWN, 3, "many", year=1974), r"MV3>, year 2013: .*'many'"),
    ],
)
def test_faulty_totals_stop_only_the_awareness_indicators(edit, message):
    with pytest.raises(naomi.InputError, match=message):
        prepare(edit(Copy()))
    assert len(prepare(edit(Copy()), output_aware_plhiv=False)["strata"]) == 170


def test_art_counts_take_spectrums_factor_once():
    men, women = (Copy().get(ADULTS, row, 2018) for row in (4, 5))
    copy = Copy().set("<AdultARTAdjFactor>", 3, 0.9, 2018).set("<AdultARTAdjFactor>", 4, 0.8, 2018)
    transfers = [",," + ",0" * 48 + f",{moved}" + ",0" * 7 for moved in (-50000, 0)]
    copy.set("<AdultARTAdjFactorFlag>", 2, 1).lines += ["<AdultPatsAllocToFromOtherRegion>", "", "", *transfers]
    plain = prepare(Copy())
    tables = prepare(copy)
    r = round((0.9 * (men - 50000) + 0.8 * women) / (men - 50000 + women), 2)
    expected = plain["art_t2"]["art_current"] * np.where(plain["art_t2"]["age_group"] == "Y015_999", r, 1)
    np.testing.assert_allclose(tables["art_t2"]["art_current"], expected)
    pd.testing.assert_frame_equal(tables["art"], plain["art"])
    assert any("adjustment factors" in note for note in case_notes(tables))

    adjusted = prepare(copy, malawi()[0].art.assign(art_adjustment_factor=0.95), use_adjusted_art=True)
    np.testing.assert_allclose(adjusted["art_t2"]["art_current"], 0.95 * plain["art_t2"]["art_current"])
