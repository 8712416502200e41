"""Two real fits, with names that are awkward for a page or a spreadsheet, and a browser to open their reports in."""

import json
import os
import re

import pytest

from naomi.cli import main
from naomi.outputs.files import read_results
from naomi.report import render_report
from naomi.simulate.country import simulate_country
from tests.browser import Page, has_chromium, start_chromium
from tests.naomi.report.fits import AWKWARD_IDS, AWKWARD_NAMES, SPREADSHEET_NAMES, fit_report


@pytest.fixture(scope="package")
def browser():
    if not has_chromium():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium and chromedriver on the PATH")
    with start_chromium() as started:
        yield started


@pytest.fixture
def show(browser, tmp_path):
    """Open a report. Whatever the test then does, the page must log nothing, fetch nothing and show no failed sum."""
    page, path = Page(browser), tmp_path / "report.html"

    def open_report(results, areas=None, language="en", width=1280):
        path.write_text(render_report(results, areas, language), encoding="utf-8")
        page.open(path, width)
        return page

    yield open_report
    requests, logged = page.requests(), browser.get_log("browser")
    assert {url for url in requests if not url.startswith("data:")} == {path.as_uri()}
    assert logged == []
    assert not re.search(r"NaN|undefined|\bnull\b|Infinity|\{[a-z]+\}", page.text("main"))


@pytest.fixture(scope="package")
def country():
    return simulate_country(12, seed=0)


@pytest.fixture(scope="package")
def report(country):
    """The simplified model, from Python: its results and its areas."""
    inputs = country.read_inputs()
    districts = inputs.areas.index[inputs.areas["area_level"] == country.options["area_level"]]
    inputs.areas.loc[districts[: len(AWKWARD_NAMES)], "area_name"] = AWKWARD_NAMES
    inputs.areas.loc[inputs.areas["area_level"] == 0, "area_name"] = "</title><b>Land</b>"
    return fit_report(inputs, country.options)


@pytest.fixture(scope="package")
def folder(tmp_path_factory):
    """The full model, from the command, with no ANC data at T2 and no boundary for the country."""
    inputs = tmp_path_factory.mktemp("report") / "inputs"
    assert main(["simulate", "--districts", "5", "--seed", "1", "--out", str(inputs)]) == 0
    for path in [*inputs.glob("*.csv"), inputs / "areas.geojson"]:
        path.write_text(re.sub(r"SIM_2_(\d)", lambda match: AWKWARD_IDS[int(match[1]) - 1], path.read_text()))
    areas = json.loads((inputs / "areas.geojson").read_text())
    areas["features"][0]["geometry"] = None
    for feature, name in zip(areas["features"][-5:], SPREADSHEET_NAMES, strict=True):
        feature["properties"]["area_name"] = name
    (inputs / "areas.geojson").write_text(json.dumps(areas))
    lines = [line for line in (inputs / "case_full.toml").read_text().splitlines() if "_year2" not in line]
    (inputs / "case.toml").write_text("\n".join([*lines, "[exceedance]", "art_coverage = 0.725"]))
    flags = ["--method", "eb", "--draws", "200", "--seed", "0", "--jobs", "1"]
    assert main(["fit", str(inputs / "case.toml"), "--out", str(inputs.parent / "out"), *flags]) == 0
    return inputs.parent / "out"


@pytest.fixture(scope="package")
def full(folder):
    return read_results(folder)
