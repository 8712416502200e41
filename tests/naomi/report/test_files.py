"""The workbook, the GeoPackage, and `naomi report`."""

import dataclasses
import json
import re
import shutil
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyogrio
import pytest
import shapely

from naomi.cli import main
from naomi.outputs.folder import OutputFolder
from naomi.report.figures import main_figures
from naomi.report.files import FILES, write_page, write_workbook_and_map
from tests.naomi.report.fits import AWKWARD_IDS, SPREADSHEET_NAMES, T1, T2, T3, T4, estimates
from tests.naomi.small_country import assert_mentions


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def copy(folder, tmp_path):
    return shutil.copytree(folder, tmp_path / "copy")


def layer(path, name):
    with closing(sqlite3.connect(path)) as database:
        return pd.read_sql(f"select * from {name}", database)


def test_the_workbook_holds_the_results(folder, full):
    sheets = pd.read_excel(folder / "results.xlsx", None, dtype={"area_id": str})
    times = ["December 2021", "December 2024", "December 2025", "June 2027"]
    assert list(sheets) == ["About", *times, "Age and sex", "Travel for ART"]
    rows = sheets["December 2025"].query("People == 'Women 15-24'").set_index("area_id")
    expected = estimates(full, "art_coverage", "female", "Y015_024", T3)
    np.testing.assert_allclose(rows[["ART coverage", "ART coverage, lower 95% limit"]], expected[["mean", "lower"]])
    chances = full.exceedance.query("threshold == 0.725 and sex == 'female' and age_group == 'Y015_024'")
    above = chances.query("calendar_quarter == @T3")["probability"]
    np.testing.assert_allclose(rows["ART coverage: chance of being above 72.5%"], above)
    by_age = sheets["Age and sex"].query("Indicator == 'On ART' and Sex == 'Men and boys'")["5-9"]
    np.testing.assert_allclose(by_age, estimates(full, "art_current_residents", "male", "Y005_009", T2)["mean"])
    np.testing.assert_allclose(sheets["Travel for ART"]["On ART"], full.art_attendance["artnum_mean"])
    assert "Incidence per year" not in sheets["June 2027"]
    assert_mentions(sheets["About"].to_csv(), full.info["assessment"]["headline"], "prior alone", "survey.csv", T4)


def test_text_stays_text_in_the_workbook(folder):
    with zipfile.ZipFile(folder / "results.xlsx") as archive:
        assert not any(re.search(b"<f[ >]|<hyperlink", archive.read(name)) for name in archive.namelist())
    cells = [row[:2] for row in openpyxl.load_workbook(folder / "results.xlsx")["December 2024"].iter_rows(min_row=2)]
    assert {(cell.data_type, cell.number_format) for row in cells for cell in row} == {("s", "@")}

    def decoded(text):  # The format's own escape, which openpyxl leaves as it is.
        return re.sub("_x([0-9A-F]{4})_", lambda match: chr(int(match[1], 16)), text)

    names = {area_id.value: decoded(name.value) for area_id, name in cells}
    assert [names[area_id] for area_id in AWKWARD_IDS] == SPREADSHEET_NAMES


def test_the_geopackage_holds_the_results_on_the_map(folder, full):
    path = folder / "results.gpkg"
    levels = ["districts", "level_1", "level_0"]
    polygons = [[f"{level}_{quarter}", "MultiPolygon"] for quarter in (T2, T1, T3, T4) for level in levels]
    assert pyogrio.list_layers(path).tolist() == [*polygons, ["about", None]]
    rows = layer(path, f"districts_{T3}")
    assert (rows["area_id"].tolist(), rows["area_name"].tolist()) == (AWKWARD_IDS, SPREADSHEET_NAMES)
    expected = estimates(full, "infections", "male", "Y015_049", T3).loc[AWKWARD_IDS, ["mean", "upper"]]
    np.testing.assert_allclose(rows[["infections_m15_49", "infections_m15_49_upper"]], expected)
    chances = full.exceedance.query("threshold == 0.725 and sex == 'both' and age_group == 'Y000_999'")
    above = chances.query("calendar_quarter == @T3 and area_id in @AWKWARD_IDS")["probability"]
    np.testing.assert_allclose(rows["art_coverage_all_above_0_725"], above)

    about, _, districts, _ = pyogrio.raw.read(path, layer=0)
    given = full.boundaries["geometry"].to_numpy()[-5:]
    assert about["crs"] == "EPSG:4326" and shapely.equals(shapely.from_wkb(districts), given).all()
    country = shapely.from_wkb(pyogrio.raw.read(path, layer=f"level_0_{T2}")[2])[0]
    assert country.area == pytest.approx(shapely.area(given).sum())
    assert full.info["assessment"]["headline"] in layer(path, "about")["topic"].tolist()


def test_the_simplified_model_on_a_map_in_metres_in_portuguese(report, tmp_path):
    results, areas = report
    boundaries = areas.assign(geometry=shapely.transform(areas["geometry"].to_numpy(), lambda points: points * 1e5))
    tables = results.tables | {"areas": results.tables["areas"].replace({"area_name": {"Ségou": "a\0b"}})}
    figures = main_figures(dataclasses.replace(results, boundaries=boundaries, tables=tables))
    for write in write_page, write_workbook_and_map:
        write(figures, tmp_path, "pt")
    assert pyogrio.read_info(tmp_path / "results.gpkg", f"districts_{T1}")["crs"] != "EPSG:4326"
    assert "a\ufffdb" in layer(tmp_path / "results.gpkg", f"districts_{T1}")["area_name"].tolist()
    sheets = openpyxl.load_workbook(tmp_path / "results.xlsx", read_only=True).sheetnames
    assert sheets == ["Sobre", "dezembro de 2021", "Idade e sexo", "Deslocações para o TARV"]


def test_the_report_is_made_again_and_the_folder_stays_replaceable(copy, capsys):
    before = contents(copy)
    (copy / "report.html").unlink()
    assert main(["report", str(copy), "--language", "fr"]) == 0
    assert '<html lang="fr">' in (copy / "report.html").read_text(encoding="utf-8")
    assert {name for name, content in contents(copy).items() if content != before[name]} == {*FILES, "fit.json"}
    OutputFolder(copy, "fit", "fit.json").check()

    (copy / "results.xlsx").write_text("my edits")
    assert main(["report", str(copy)]) == 0
    assert (copy / "report.html").read_bytes() == before["report.html"]
    assert (copy / "results-edited-1.xlsx").read_text() == "my edits"
    assert "results-edited-1.xlsx" in capsys.readouterr().out


@pytest.mark.parametrize("fault", ["full disk", "GDAL", "Ctrl-C"])
def test_a_failure_leaves_the_folder_as_it_was(copy, monkeypatch, fault):
    errors = {
        "full disk": OSError(28, "No space"),
        "GDAL": pyogrio.errors.FeatureError(),
        "Ctrl-C": KeyboardInterrupt(),
    }

    def fail(*arguments, **options):
        raise errors[fault]

    before = contents(copy)
    monkeypatch.setattr(pyogrio.raw, "write", fail)
    assert main(["report", str(copy), "--language", "pt"]) == (130 if fault == "Ctrl-C" else 2)
    assert contents(copy) == before


def test_a_fit_is_not_lost_to_its_geopackage(folder, tmp_path, monkeypatch, capsys):
    def fail(*arguments, **options):
        raise pyogrio.errors.DataSourceError("database or disk is full")

    monkeypatch.setattr(pyogrio.raw, "write", fail)
    case, out = folder.parent / "inputs" / "case.toml", tmp_path / "out"
    assert main(["calibrate", str(folder), str(case), "--out", str(out), "--language", "pt"]) == 0
    assert set(contents(out)) == set(contents(folder)) - {"results.gpkg"}
    assert '<html lang="pt">' in (out / "report.html").read_text(encoding="utf-8")
    assert_mentions(capsys.readouterr().err, "results.gpkg could not be made", "disk is full", "naomi report")


def test_a_workbook_that_is_open_in_excel_is_named(copy, monkeypatch, capsys):
    replace = Path.replace

    def refuse_workbook(source, target):
        if target.suffix == ".xlsx":
            raise PermissionError(13, "Access is denied", str(source), None, str(target))
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refuse_workbook)
    assert main(["report", str(copy), "--language", "pt"]) == 2
    assert_mentions(capsys.readouterr().err, "Cannot write results.xlsx", "close it")
    OutputFolder(copy, "fit", "fit.json").check()


def test_a_folder_that_cannot_give_a_report_says_why(copy, capsys):
    record = json.loads((copy / "fit.json").read_text())
    as_released = record | {"files": {name: one for name, one in record["files"].items() if name != "details.npz"}}
    for edited, words in (record | {"seed": 9}, "fit.json has been changed"), (as_released, "lacks details.npz"):
        (copy / "fit.json").write_text(json.dumps(edited))
        before = contents(copy)
        assert (main(["report", str(copy)]), contents(copy)) == (2, before)
        assert words in capsys.readouterr().err
