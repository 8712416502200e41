"""The readers never choose in silence, and a refusal gives the real cause."""

import io
import re
import zipfile

import openpyxl
import pandas as pd
import pytest

import naomi
from tests.naomi import small_country as country
from tests.naomi.small_country import assert_mentions, edited
from tests.naomi.test_inputs_forms import cells, csv, parse, refusal, workbook, zipped
from tests.naomi.test_pjnz import Copy

ART = country.art()


def test_a_spare_column_does_not_choose_between_sheets():
    content = workbook(corrected=cells(ART), old=cells(ART.assign(year=2016, art_current=1)))
    assert "sheets corrected, old each look like" in refusal(content)


def test_one_workbook_may_hold_different_tables():
    content = workbook(art=cells(ART), anc=cells(country.anc()), population=cells(country.population()))
    for role in ("art", "anc", "population"):
        pd.testing.assert_frame_equal(parse(content, role), parse(csv(country.TABLES[role]()), role))


def test_a_spare_column_does_not_choose_between_tables_on_one_sheet():
    content = csv(ART.assign(note="")) + csv(ART.assign(year=2016))
    assert "row 6: this is a second header" in refusal(content)


def test_a_hidden_rival_is_named():
    book = openpyxl.load_workbook(io.BytesIO(workbook(old=cells(ART), new=cells(ART))))
    book["new"].sheet_state = "hidden"
    book.save(content := io.BytesIO())
    assert "sheet old is read, and the hidden sheet new" in parse(content.getvalue()).attrs["warnings"][0]


def with_cell(xml, settings, column="art_current"):
    """A workbook whose first cell in `column` has this XML after its address, with these calculation settings."""
    with zipfile.ZipFile(io.BytesIO(workbook(a=cells(edited(ART, 2, **{column: "=1"}))))) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    sheet, book = "xl/worksheets/sheet1.xml", "xl/workbook.xml"
    parts[sheet], n_cells = re.subn(r"><f>1</f>.*?</c>", f"{xml}</c>", parts[sheet])
    parts[book], n_books = re.subn(r"<calcPr[^>]*>", f"<calcPr {settings}/>", parts[book])
    assert n_cells == n_books == 1
    return zipped(parts)


NEVER = 'fullCalcOnLoad="1"'


@pytest.mark.parametrize(
    ("xml", "settings"),
    [
        ("><f>500+700</f><v>0</v>", NEVER),
        ('><f t="shared" si="0"/><v>0</v>', NEVER),
        ('><f t="shared" si="0"/>', ""),
        (' t="str"><f>500+700</f>', ""),
        ("><f>IF(1&lt;2,500,700)</f><v/>", ""),
    ],
)
def test_a_formula_that_was_never_calculated_is_refused(xml, settings):
    assert_mentions(refusal(with_cell(xml, settings)), "row 2, column art_current: '=", "no saved value", "recalculate")


@pytest.mark.parametrize(
    ("xml", "settings", "value"),
    [
        ("><f>500+700</f><v>1200</v>", NEVER, 1200),
        ("><f>500-500</f><v>0</v>", "", 0),
        ("><v>0</v>", NEVER, 0),
        (' t="str"><f>IF(1,"",2)</f><v></v>', "", float("nan")),
        (' t="str"><f>""</f><v/>', NEVER, float("nan")),
    ],
)
def test_a_saved_result_is_read(xml, settings, value):
    assert parse(with_cell(xml, settings))["art_current"].tolist() == pytest.approx(
        [value, 2468, 3702, 4936], nan_ok=True
    )


def test_an_uncalculated_formula_is_not_taken_for_an_id():
    assert "column area_id: '=Z1' is a formula" in refusal(with_cell("><f>Z1</f><v>0</v>", NEVER, "area_id"))


def test_results_that_may_be_out_of_date():
    table = parse(with_cell("><f>Z1</f><v>5</v>", 'calcMode="manual" calcOnSave="0"'))
    assert "may be out of date" in table.attrs["warnings"][0]


def test_a_property_given_twice(tmp_path):
    areas = country.areas()
    areas[4]["properties"]["AREA_LEVEL"] = 3
    assert "(feature) 5, column area_level: it is given twice" in country.refusal(tmp_path, areas=areas)


def test_a_very_long_cell_is_read():
    outline = "POLYGON ((" + "33.5 -9.5, " * 20_000 + "))"
    pd.testing.assert_frame_equal(parse(csv(ART.assign(outline=outline))), parse(csv(ART)))
    assert "never closed" in refusal(csv(ART).replace("1234", '"1234') + csv(ART, header=False) * 2000)


@pytest.mark.parametrize(
    ("role", "content", "words"),
    [
        ("art", b"\x00\x00\x27\x0a" + bytes(96), "this is a shapefile. Give this table as CSV"),
        ("art", b"\x1f\x8b\x08\x00", "compressed with gzip"),
        ("art", b"<stata_dta><header>", "a Stata file"),
        ("art", zipped({"content.xml": "", "mimetype": ""}), "an OpenDocument file"),
        ("art", zipped({"a.DP": "", "a.csv": ""}), "a Spectrum file"),
        ("art", country.geojson(country.areas()).encode(), "JSON, such as a map"),
        ("spectrum", b"version https://git-lfs.github.com/spec/v1", "Git LFS pointer"),
        ("areas", csv(ART).encode(), "text, such as a table"),
        ("areas", b'<?xml version="1.0"?><kml>', "such as KML. Give the areas as GeoJSON, a shapefile or"),
        ("areas", b'{"features": [{"attributes": {}}]}', "Esri's own JSON"),
        ("areas", bytes(range(256)), "Give the areas as GeoJSON"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_of_the_wrong_kind_is_called_what_it_is(role, content, words, tmp_path):
    message = country.refusal(tmp_path, **{role: content})
    assert words in message and "Save it as UTF-8 text" not in message


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("artattend = TRUE", "`artattend = TRUE`. Write true or false, in lower case"),
        ("artattend = F # for now", "in lower case"),
        ('area_scope = c("P1", "P2")', "square brackets"),
        ('area_scope = "P1", "P2"', "square brackets"),
        ('area_scope = ["P1" "P2"]', "lacks a comma"),
        ("area_scope = P1", "quotation marks"),
        ('area_scope = "P1', "Close the quotation mark"),
        ("deff <- 2", "name = value"),
        ("deff = 1,5", "decimal point"),
        ("deff = 2,", "Delete the mark"),
        ("deff = NULL", "delete the line"),
        ("area_level = 2", "repeats an earlier one"),
        ('deff = "2"', "without quotation marks"),
        ("artattend = 2", "must be true or false."),
        ("anc_art_coverage_year1 = 2016", "anc_year"),
        ("rng_seed = 28", "--seed"),
        ("no_of_samples = 1000", "--draws"),
        ('calendar_quarter_t1 = "CY2016Q4"', "called calendar_quarter"),
        ('spectrum = "a.PJNZ"', "move the line up to [inputs]"),
    ],
)
def test_a_slip_in_a_case_file_gets_the_advice_that_mends_it(line, words, tmp_path):
    path = tmp_path / "case.toml"
    files = "\n".join(f'{role} = "x"' for role in ("areas", "population", "survey", "spectrum"))
    options = 'area_level = 2\ncalendar_quarter = "2016Q4"\nsurvey_prevalence = "S"'
    path.write_text(f"[inputs]\n{files}\n[model]\n{options}\n{line}\n")
    with pytest.raises(naomi.InputError) as caught:
        naomi.read_case(path)
    assert words in str(caught.value)
    assert "quotation" in words or "quotation" not in str(caught.value)


def test_the_r_packages_name_for_an_input(tmp_path):
    path = country.write_case(tmp_path)
    path.write_text(path.read_text().replace("areas =", "shape ="))
    with pytest.raises(naomi.InputError, match="^case.toml: there is no input 'shape'. Here it is called areas.$"):
        naomi.read_case(path)


@pytest.mark.parametrize(
    ("tag", "renamed", "words"),
    [
        ("<HIVBySingleAge MV2>", "<HIVBySingleAge MV3>", "newer <HIVBySingleAge MV3>: it was saved by Spectrum 6.2"),
        ("<FRRbyLocation MV>", "<FRRbyLocation MV2>", "newer <FRRbyLocation MV2>"),
        ("<ChildTreatInputs MV3>", "<ChildTreatInputs MV2>", "too old"),
        ("<TFR MV>", "<Unused>", "may be damaged"),
        ("<TFR MV>", "<BigPop MV3>", "occurs twice"),
    ],
)
def test_a_tag_that_is_not_as_expected(tag, renamed, words):
    with pytest.raises(naomi.InputError) as caught:
        Copy().rename(tag, renamed).read()
    assert words in str(caught.value)
    assert ("too old" in str(caught.value)) == (words == "too old")


def test_the_version_is_kept_and_a_newer_block_beside_a_known_one_is_named():
    copy = Copy()
    copy.lines += ["<HIVBySingleAge MV3>", "<End>"]
    found = copy.read().attrs
    assert found["spectrum_versions"] == ["6.2 Beta 29"]
    assert "also has the newer <HIVBySingleAge MV3>" in found["warnings"][0]
