"""Files as people save them give the clean file's result, or a message that names the cause."""

import io
import re
import zipfile

import openpyxl
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import naomi
from naomi.inputs.ages import AGE_GROUPS, OUTPUT_AGE_GROUPS, age_label, age_positions, age_range
from naomi.inputs.numbers import parse_number
from naomi.inputs.quarters import quarter_code, quarter_index, quarter_label
from naomi.inputs.sheets import read_sheet
from naomi.inputs.tables import LAYOUTS, read_table
from tests.naomi import small_country as country
from tests.naomi.small_country import assert_mentions, edited


def parse(content, role="art"):
    content = content.encode() if isinstance(content, str) else content
    table = read_table(read_sheet(content, f"{role}.csv", LAYOUTS[role].schema), LAYOUTS[role], None)
    return table.reset_index(drop=True)


def refusal(content, role="art"):
    with pytest.raises(naomi.InputError) as caught:
        parse(content, role)
    return str(caught.value)


def csv(frame, **options):
    return frame.to_csv(index=False, **options)


def grouped(frame, thousands, decimal=".", **options):
    """Every number but the year, written with its thousands set apart."""
    marks = str.maketrans({",": thousands, ".": decimal})
    numbers = frame.select_dtypes("number").drop(columns="year", errors="ignore")
    texts = numbers.astype(object).map(lambda x: f"{x:,}".translate(marks), na_action="ignore")
    return csv(frame.assign(**texts), **options)


def respelt(frame, **spellings):
    return csv(frame.assign(**{name: frame[name].map(spell) for name, spell in spellings.items() if name in frame}))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([None if cell != cell else cell for cell in row])
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def cells(frame):
    return [list(frame.columns), *frame.to_numpy(dtype=object).tolist()]


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


FORMS = {
    "semicolons and decimal commas": lambda frame: csv(frame, sep=";", decimal=","),
    "tabs": lambda frame: csv(frame, sep="\t"),
    "1 234": lambda frame: grouped(frame, " "),
    "1 234,5 with a narrow space": lambda frame: grouped(frame, "\u202f", ",", sep=";"),
    "1,234 quoted": lambda frame: grouped(frame, ","),
    "UTF-8 with a mark": lambda frame: csv(frame).encode("utf-8-sig"),
    "UTF-16": lambda frame: csv(frame, sep="\t").encode("utf-16"),
    "UTF-16 without a mark": lambda frame: csv(frame).encode("utf-16-be"),
    "Windows-1252": lambda frame: csv(frame.assign(note="Côte – é"), lineterminator="\r\n").encode("cp1252"),
    "old Mac line ends": lambda frame: csv(frame, lineterminator="\r"),
    "title": lambda frame: 'sep=,\nData by year, sex; "draft\n\n' + csv(frame),
    "empty rows and trailing separators": lambda frame: csv(frame).replace("\n", ",,\n\n, ,,\n"),
    "trailing separators below the header": lambda frame: csv(frame).replace("\n", ",\n").replace(",\n", "\n", 1),
    "headers": lambda frame: csv(frame.rename(columns=lambda name: f" {name.upper().replace('_', ' ')} ")),
    "sex": lambda frame: respelt(frame, sex=lambda sex: f" {sex.title()}\u00a0"),
    "NA": lambda frame: csv(frame, na_rep="NA"),
    "short codes": lambda frame: respelt(frame, age_group=age_label, calendar_quarter=lambda code: code[2:]),
    "surplus columns": lambda frame: frame.assign(note='a, "b"\nc').iloc[:, ::-1].to_csv(),
    "xlsx": lambda frame: workbook(notes=[["By year"]], data=[["Title"], [], *cells(frame)]),
    "zipped": lambda frame: zipped({"a.csv": csv(frame), "__MACOSX/._a.csv": "x"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_table_reads_the_same_in_each_form(form):
    for role, make in country.TABLES.items():
        pd.testing.assert_frame_equal(parse(FORMS[form](make()), role), parse(csv(make()), role), check_exact=True)


def test_clean_tables_keep_their_values(tmp_path):
    from_files = country.read(tmp_path)
    frames = {role: make() for role, make in country.TABLES.items()}
    from_frames = naomi.read_inputs(areas=tmp_path / "areas.geojson", **frames)
    for role, expected in frames.items():
        for inputs in (from_files, from_frames):
            actual = getattr(inputs, role).reset_index(drop=True)
            pd.testing.assert_frame_equal(actual, expected, check_like=True, check_dtype=False)


def art_text(delimiter, *counts):
    rows = [["area_id", "sex", "age_group", "year", "art_current", "note"]]
    rows += [[f"D{i}", "both", "15+", "2016", count, ""] for i, count in enumerate(counts)]
    return "\n".join(delimiter.join(row) for row in rows)


@pytest.mark.parametrize(
    ("delimiter", "counts", "expected"),
    [
        (",", ['"1,234"', "1 234", "1.2e3"], [1234, 1234, 1200]),
        (",", ['"1,234"', '"12,5"'], [1.234, 12.5]),
        (";", ["1.234", "1.234.567"], [1234, 1234567]),
        (";", ["1.234", "1.234,5"], [1234, 1234.5]),
        (",", ["1.234E+03", "2.468E+03"], [1234, 2468]),
        (";", ["1,234E+03"], [1234]),
        (";", ["1,234", "0,125"], [1.234, 0.125]),
        ("\t", ["1,234", "1,23,456"], [1234, 123456]),
    ],
)
def test_the_file_shows_its_decimal_mark(delimiter, counts, expected):
    assert parse(art_text(delimiter, *counts))["art_current"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "parts"),
    [
        (art_text(";", "1,234", "5"), ["row 2, column art_current", "'1,234'", "1234 or 1.234"]),
        (art_text("\t", "5", "1.234"), ["row 3", "ambiguous"]),
        (art_text(",", "1.234", "5"), ["row 2", "ambiguous"]),
        (art_text(";", "0,5", "0.5", "1.234"), ["row 4", "ambiguous"]),
        (art_text(",", "5", "1,234"), ["row 3", "7 cells, but the header has 6", "quotation marks"]),
        (art_text(",", "5", "1,2,3"), ["row 3", "8 cells"]),
        (art_text(",", '"5', "6", "7"), ["row 2", "never closed"]),
        (art_text(",", "5", "<5", "1_0", "inf", "12 34"), ["4 problems", "row 3", "'<5' is not a number"]),
        (art_text(",", "1e999"), ["row 2", "'1e999'"]),
        ("Title\n\n" + art_text(",", "5", "-5"), ["row 5", "'-5' is negative"]),
        (art_text(",", "5").replace("15+", "05-Sep"), ["column age_group", "is a date"]),
        (art_text(",", "5").replace("both", "all"), ["column sex", "female, male, both"]),
        (art_text(",", "5").replace("note", "Sex"), ["sex more than once"]),
        (art_text(",", "5").replace("art_current", "count"), ["no column art_current", "count"]),
        (art_text(",", "5").replace("year", "when"), ["calendar_quarter, nor year"]),
        (art_text(",", "5").replace("2016", ""), ["row 2, column year", "empty cell"]),
        (art_text(","), ["no rows"]),
        ("just words\n1,2", ["no header", "art_current"]),
        (bytes(range(256)), ["not text"]),
        (b"\xd0\xcf\x11\xe0old", [".xls", ".xlsx"]),
        (workbook(a=cells(country.art()), b=cells(country.art())), ["sheets a, b"]),
        (workbook(a=cells(edited(country.art(), 3, art_current="=1+1"))), ["row 3", "formula with no saved value"]),
        (workbook(a=cells(country.art()))[:-50], ["damaged"]),
        (zipped({"xl/workbook.xml": "<"}), ["damaged"]),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_an_unclear_table_is_refused_with_its_cause(content, parts):
    assert_mentions(refusal(content), "art.csv", *parts)


def test_a_percent_sign_makes_a_proportion():
    assert parse(csv(edited(country.survey(), 2, estimate="37.5%")), "survey")["estimate"][0] == 0.375


@settings(derandomize=True, deadline=None)
@given(st.integers(0, 10**11), st.sampled_from([",.", ".,", " ,", " .", "'."]))
def test_grouped_numbers_read_back(hundredths, marks):
    text = f"{hundredths / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert parse_number(text, None) == hundredths / 100


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.integers(0, 130), st.integers(0, 5), st.text('",;\n\r\t 0.e-%\0é', max_size=4))
def test_a_damaged_table_is_read_or_refused_but_never_crashes(position, length, text):
    clean = art_text(",", "5", "6.5", "7")
    try:
        table = parse(clean[:position] + text + clean[position + length :])
    except naomi.InputError as error:
        assert all(problem.startswith("art.csv") for problem in error.problems)
    else:
        assert not (table["art_current"] < 0).any() and table["calendar_quarter"].notna().all()


def test_ages_and_quarters():
    assert (len(AGE_GROUPS), len(set(OUTPUT_AGE_GROUPS))) == (17, 31)
    assert all(age_range(age_label(code)) == age_range(code) for code in OUTPUT_AGE_GROUPS)
    assert [age_range(text) for text in ["15 – 49", "<15", "80+"]] == [(15, 49), (0, 14), (80, 999)]
    assert [list(age_positions(code)) for code in ["10-19", "75+", "1-4", "80-84"]] == [[2, 3], [15, 16], [], []]
    assert {quarter_index(text) for text in ["CY2016Q4", "2016 q4", "Q4-2016"]} == {8068}
    assert (quarter_code(8068), quarter_label("CY2016Q1")) == ("CY2016Q4", "March 2016")


def with_geometry(coordinates, kind="Polygon"):
    """The areas, with another boundary for D2."""
    features = country.areas()
    features[4]["geometry"] = {"type": kind, "coordinates": coordinates}
    return features


AREA_TEXT = country.geojson(country.areas())
AREA_FORMS = {
    "zipped": zipped({"maps/a.geojson": AREA_TEXT, "__MACOSX/maps/._a.geojson": "x", "readme.txt": "x"}),
    "UTF-16": AREA_TEXT.encode("utf-16"),
    "Windows-1252": AREA_TEXT.encode("cp1252"),
    "UTF-8 with one Windows letter": AREA_TEXT.encode().replace("é".encode(), b"\xe9", 1),
    "no-break spaces": AREA_TEXT.replace("Région ", "Région\u00a0").encode(),
    "capitals and NA": AREA_TEXT.replace("area_id", "AREA_ID").replace("null", '"NA"').encode(),
    "numbers as text": re.sub(r'(level|code)": (\d)', r'\1": "\2"', AREA_TEXT).encode(),
    "open ring with heights": with_geometry([[[1, 0, 9], [2, 0, 9], [2, 1, 9], [1, 1, 9]]]),
    "bow tie": with_geometry([[[1, 0], [2, 1], [2, 0], [1, 1], [1, 0]]]),
    "multipolygon with a sliver": with_geometry(
        [[[[1, 0], [2, 0], [2, 1], [1, 1], [1, 0]]], [[[1, 5], [2, 5], [2, 6], [1, 5]]], [[[7, 7], [7, 7]]]],
        "MultiPolygon",
    ),
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return country.prepare(tmp_path_factory.mktemp("clean"))


@pytest.mark.parametrize("form", AREA_FORMS)
def test_areas_read_the_same_in_each_form(form, clean, tmp_path):
    inputs = country.read(tmp_path, areas=AREA_FORMS[form])
    assert shapely.is_valid(inputs.areas["geometry"].to_numpy()).all()
    country.assert_same_tables(naomi.Prepare(**country.OPTIONS).fit_transform(inputs), clean)


@pytest.mark.parametrize(
    ("in_areas", "in_tables", "result"), [("1{}", "1{}", "1{}"), ("1{}.0", "1{}", "1{}"), ('"00{}"', "{}.0", "00{}")]
)
def test_numeric_ids_match_however_they_were_saved(in_areas, in_tables, result, clean, tmp_path):
    areas = re.sub(r'"D(\d)"', lambda match: in_areas.format(match[1]), AREA_TEXT).encode()
    ids = {f"D{i}": in_tables.format(i) for i in range(1, 5)}
    changed = {role: make().replace(ids) for role, make in country.TABLES.items()}
    tables = country.prepare(tmp_path, areas=areas, **changed)
    assert tables["districts"]["area_id"].tolist() == [result.format(i) for i in range(1, 5)]
    assert tables["strata"]["population"].equals(clean["strata"]["population"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_names_in_other_scripts_are_kept(encoding, tmp_path):
    inputs = country.read(tmp_path, areas=AREA_TEXT.replace("Région", "አማራ ክልል Район").encode(encoding))
    assert inputs.areas["area_name"][1] == "አማራ ክልል Район C"


def test_an_area_may_be_called_na(tmp_path):
    areas = country.prepare(tmp_path, areas=AREA_TEXT.replace('"C"', '"NA"').encode())["areas"]
    assert areas["parent_area_id"].tolist()[:3] == ["", "NA", "NA"]


@pytest.mark.parametrize(
    ("content", "parts"),
    [
        (AREA_TEXT[:-9].encode(), ["not valid GeoJSON", "line 1"]),
        (AREA_TEXT.replace("Région", "Район").encode("cp1251"), ["Export the areas as UTF-8"]),
        (b"[" * 100_000, ["not valid GeoJSON"]),
        (b'{"type": "Topology"}', ["FeatureCollection"]),
        (zipped({"a.shp": "x"}), ["a.shp", "damaged"]),
        (with_geometry([1, 2], "Point"), ["(feature) 5, column geometry", "D2"]),
        (with_geometry([[[1, 0], [2, None], [2, 1]]]), ["(feature) 5, column geometry", "finite"]),
        (with_geometry([]), ["D2 has no boundary"]),
        (AREA_TEXT.replace("area_level", "level").encode(), ["no column area_level"]),
    ],
    ids=lambda value: value[-1] if isinstance(value[-1], str) else "",
)
def test_unusable_areas_are_refused_with_the_cause(content, parts, tmp_path):
    assert_mentions(country.refusal(tmp_path, areas=content), "areas.geojson", *parts)
