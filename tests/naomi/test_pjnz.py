"""PJNZ files against the R package's readings of them, and edited copies against values worked out here."""

import csv
import io
import zipfile
from functools import cache

import numpy as np
import pandas as pd
import pytest

import naomi
from naomi.inputs.pjnz.projection import read_projections
from tests.naomi import small_country as country
from tests.naomi.small_country import assert_mentions
from tests.naomi.test_inputs_forms import zipped
from tests.shared import shared_path

KEY = ["spectrum_region_code", "year", "sex", "age"]
FILES = {
    "demo_mwi2019.PJNZ": "spectrum_mwi2019.csv",
    "demo_mwi2019_v6.2.PJNZ": "spectrum_mwi2019_v6.2.csv",
    "zones/demo_mwi2019_region-pjnz.zip": "zones/spectrum_regions.csv",
}
ADULTS, CHILDREN = "<HAARTBySex MV>", "<ChildTreatInputs MV3>"
CHILD_FLAG = "<ChildARTByAgeGroupPerNum MV2>"


@cache
def read(name):
    return read_projections(shared_path("data", name).read_bytes(), name).set_index(KEY)


def members(name):
    with zipfile.ZipFile(shared_path("data", name)) as archive:
        return {member: archive.read(member) for member in archive.namelist()}


@cache
def original():
    content = {name.rsplit(".")[-1]: data for name, data in members("demo_mwi2019_v6.2.PJNZ").items()}
    return [line.rstrip(",") for line in content["DP"].decode().split("\r\n")], content["PJN"]


class Copy:
    """An editable copy of the file saved by Spectrum 6.2, whose years are 1970 to 2025."""

    def __init__(self):
        self.lines = list(original()[0])

    def get(self, tag, row, year):
        return float(next(csv.reader([self.lines[self.lines.index(tag) + row]]))[year - 1967])

    def set(self, tag, row, value, year=1970):
        position = self.lines.index(tag) + row
        cells = next(csv.reader([self.lines[position]]))
        cells[year - 1967] = value
        csv.writer(line := io.StringIO(), lineterminator="").writerow(cells)
        self.lines[position] = line.getvalue()
        return self

    def rename(self, tag, new="<Unused>"):
        self.lines[self.lines.index(tag)] = new
        return self

    def insert(self, tag, row, lines):
        position = self.lines.index(tag) + row
        self.lines[position:position] = lines
        return self

    def read(self):
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
            archive.writestr("x.dp", "\r\n".join(self.lines))
            archive.writestr("y.pjn", original()[1])
        return read_projections(buffer.getvalue(), "copy.PJNZ")

    def totals(self, year):
        rows = self.read().query("year == @year")
        return rows.groupby(rows["sex"].where(rows["age"] >= 15, "child"))["artpop_dec31"].sum()


@pytest.mark.parametrize("name", FILES)
def test_columns_equal_the_r_packages(name):
    expected = pd.read_csv(shared_path("data", FILES[name])).set_index(KEY)
    actual = read(name).loc[expected.index].drop(columns="unaware")
    pd.testing.assert_frame_equal(actual.isna(), expected.isna())
    for column in expected.columns.drop(["pregprev", "pregartcov"]):
        np.testing.assert_allclose(actual[column], expected[column], rtol=1e-9, err_msg=column)


@pytest.mark.parametrize(("name", "coverage_error"), list(zip(FILES, [0.040, 0.014, 0.040], strict=True)))
def test_pregnancy_columns_are_close(name, coverage_error):
    expected = pd.read_csv(shared_path("data", FILES[name])).query("year in [2010, 2016, 2020]").set_index(KEY)

    def pooled(rows):
        births = rows["asfr"] * rows["totpop"]
        sums = pd.concat([births, births * rows["pregprev"], births * rows["pregprev"] * rows["pregartcov"]], axis=1)
        sums = sums.groupby(KEY[:2]).sum().to_numpy()
        return sums[:, 1:] / sums[:, :-1]

    errors = np.abs(pooled(read(name).loc[expected.index]) - pooled(expected)).max(axis=0)
    # The method's known errors, which are stated to the digits kept here.
    assert errors[0].round(4) <= 0.0043 and errors[1].round(3) <= coverage_error


def test_clutter_in_a_zip_of_regions_is_ignored():
    name = "zones/demo_mwi2019_region-pjnz.zip"
    regions = {f"{9 - i}/region.bin": content for i, content in enumerate(members(name).values())}
    clutter = {"__MACOSX/._a.PJNZ": b"\0\5\26\7", "__MACOSX/._a.DP": b"x", "notes.txt": "x", "b.zip": zipped({"c": ""})}
    pd.testing.assert_frame_equal(read_projections(zipped(regions | clutter), "a.zip").set_index(KEY), read(name))


def test_regional_codes_with_a_national_file():
    case = naomi.read_case(shared_path("cases", "zones.toml"))
    inputs = naomi.read_inputs(**case.files | {"spectrum": shared_path("data", "demo_mwi2019.PJNZ")})
    with pytest.raises(naomi.InputError, match="codes 10, 11, 12, but demo_mwi2019.PJNZ has 0"):
        naomi.Prepare(**case.options).fit_transform(inputs)


@pytest.mark.parametrize(("version", "quarter"), [("6.19", 2), ("6,2 Beta", 4), ("10.0", 4)])
def test_the_version_sets_the_quarter(version, quarter):
    assert set(Copy().set("<ValidVers MV>", 2, version).read()["quarter"]) == {quarter}


def test_older_layouts():
    copy = Copy().insert("<BigPop MV3>", 84, [""] * 162).rename("<BigPop MV3>", "<BigPop MV2>")
    copy.insert("<HIVBySingleAge MV2>", 84, [""]).rename("<HIVBySingleAge MV2>", "<HIVBySingleAge MV>")
    copy.rename("<HIVTFR MV4>", "<HIVTFR MV3>").rename("<RatioWomenOnART MV2>", "<RatioWomenOnART MV>")
    expected = Copy()
    for column in range(1, 7):
        expected.set("<RatioWomenOnART MV2>", 2, expected.get("<RatioWomenOnART MV2>", 2, 1970), 1970 + column)
    pd.testing.assert_frame_equal(
        copy.rename("<FRRbyLocation MV>").read(), expected.set("<FRRbyLocation MV>", 2, 1).read()
    )


def test_adult_percentages_are_of_adults_in_need():
    copy = Copy().set(ADULTS, 5, 80, 2016).set("<HAARTBySexPerNum MV>", 5, 1, 2016)
    need = sum(copy.get("<NeedARTDec31 MV>", 7 + 3 * group, 2016) for group in range(3, 17))
    totals = copy.totals(2016)
    assert (totals["female"], totals["male"]) == pytest.approx((0.8 * need, copy.get(ADULTS, 4, 2016)), rel=1e-12)


@pytest.mark.parametrize(("year", "following"), [(2016, 2017), (2025, 2025)])
def test_child_percentages_are_of_two_years_need(year, following):
    copy = Copy().set(CHILDREN, 3, 60, year).set(CHILDREN, 4, -9999, year).set(CHILD_FLAG, 3, 1, year)
    need = np.mean([copy.get("<ChildARTCalc MV2>", 9, when) for when in (year, following)])
    assert copy.totals(year)["child"] == pytest.approx(0.6 * need, rel=1e-12)


def test_adjustments_apply_to_counts_when_switched_on():
    copy = Copy().set(ADULTS, 5, 80, 2016).set("<HAARTBySexPerNum MV>", 5, 1, 2016)
    plain = copy.totals(2016)
    for tag, row in [("<AdultARTAdjFactor>", 3), ("<AdultARTAdjFactor>", 4), ("<ChildARTAdjFactor MV>", 2)]:
        copy.set(tag, row, 0.9, 2016)
    copy.lines += ["<AdultPatsAllocToFromOtherRegion>", "", "", *[",," + ",0" * 46 + ",100" * 10] * 2]
    pd.testing.assert_series_equal(copy.totals(2016), plain)
    copy.set("<AdultARTAdjFactorFlag>", 2, 1).rename("<ChildARTAdjFactorFlag>")
    expected = np.round([0.9 * plain["child"], plain["female"], 0.9 * (plain["male"] + 100)])
    np.testing.assert_allclose(copy.totals(2016), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("edit", "parts"),
    [
        (lambda copy: copy.rename(CHILDREN), [CHILDREN, "absent"]),
        (lambda copy: copy.set("<BigPop MV3>", 9, "", 1999), ["<BigPop MV3>, year 1999", "empty"]),
        (lambda copy: copy.set("<TFR MV>", 2, "NAN", 2001), ["<TFR MV>, year 2001", "'NAN'"]),
        (lambda copy: copy.insert("<ASFR MV>", 5, ["<End>"]), ["<ASFR MV>", "row 5"]),
        (lambda copy: copy.set("<ValidVers MV>", 2, "Beta"), ["<ValidVers MV>", "'Beta'"]),
        (lambda copy: copy.set("<FinalYear MV2>", 2, 1e9), ["not a range of years"]),
        (lambda copy: copy.set("<HAARTBySexPerNum MV>", 4, 1, 2016), [ADULTS, "2016", "outside 0 to 100"]),
        (lambda copy: copy.set(CHILDREN, 3, 5, 2016), [CHILDREN, "2016", "both"]),
        (lambda copy: copy.set(CHILDREN, 5, -9999, 2016), [CHILDREN, "2016", "neither"]),
        (lambda copy: copy.set(CHILD_FLAG, 3, 1, 2016), [CHILDREN, "2016", "percentage"]),
        (lambda copy: copy.set(ADULTS, 5, 10, 1975), [ADULTS, "1975", "women are on ART, but none"]),
    ],
)
def test_an_invalid_projection_names_its_tag_and_year(edit, parts):
    with pytest.raises(naomi.InputError) as caught:
        edit(Copy()).read()
    assert_mentions(str(caught.value), "copy.PJNZ", *parts)


def test_negative_people_matter_only_in_the_years_used():
    case = naomi.read_case(shared_path("cases", "malawi.toml"))
    inputs, prepare = naomi.read_inputs(**case.files), naomi.Prepare(**case.options)
    inputs.spectrum = Copy().set("<HIVBySingleAge MV2>", 3, -1e6, 1980).read()
    assert np.isfinite(prepare.fit_transform(inputs)["strata"]["spectrum_prevalence"]).all()
    inputs.spectrum = Copy().set("<HIVBySingleAge MV2>", 3, -1e6, 2016).read()
    with pytest.raises(naomi.InputError, match="2016, hivpop is negative at ages Y000_004"):
        prepare.fit_transform(inputs)


@pytest.mark.parametrize(
    ("content", "why"),
    [
        (b"text", "not a zip"),
        (zipped({"a.txt": "x"}), "neither a .DP file nor any PJNZ"),
        (zipped({"a.DP": "x"}), "one .PJN file, but this has none"),
        (zipped({"a.DP": "x", "a.PJN": "x"})[:-30], "damaged"),
        (zipped({"r.PJNZ": zipped({"a.DP": "x", "a.PJN": "x"})}), "r.PJNZ: the tag <FirstYear MV2> is absent"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_invalid_container(content, why, tmp_path):
    (tmp_path / "a.PJNZ").write_bytes(content)
    assert_mentions(country.refusal(tmp_path, spectrum=tmp_path / "a.PJNZ"), "a.PJNZ", why)


def test_a_region_given_twice():
    content = shared_path("data", "demo_mwi2019.PJNZ").read_bytes()
    with pytest.raises(naomi.InputError, match="b.PJNZ: spectrum_region_code 0 is repeated from all.zip/a.PJNZ"):
        read_projections(zipped({"a.PJNZ": content, "b.PJNZ": content}), "all.zip")
