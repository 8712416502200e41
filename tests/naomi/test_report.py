"""The report as a reader meets it: real fits, opened in headless Chromium."""

import dataclasses
import json
import os
import re
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

import elgm
import naomi
from naomi.outputs.record import describe_verdict
from naomi.outputs.summarise import summarise
from naomi.outputs.wording import people
from naomi.report import render_report
from naomi.simulate.country import simulate_country

FLAGS = [
    *["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--window-size=1280,900"],
    *["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-dev-shm-usage"],
]
AWKWARD_NAMES = [
    "</script><script>document.title='ran'</script>",
    "=1+1",
    "<img src=x onerror=\"document.title='ran'\"><!--",
    "{{ 6 * 7 }} &amp; ${1}",
    "Ségou",
]


class Page:
    """A report that is open in the browser."""

    def __init__(self, browser):
        self.browser = browser

    def find(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def each(self, selector, expression="node.textContent"):
        script = f"return [...document.querySelectorAll(arguments[0])].map((node) => {expression})"
        return self.browser.execute_script(script, selector)

    def text(self, selector):
        return self.each(selector, "node.innerText")[0]

    def choose(self, selector, text):
        Select(self.find(selector)).select_by_visible_text(text)

    def names(self):
        return self.each("#area-table tbody th span")

    def tip(self, selector):
        self.each(selector, "node.dispatchEvent(new PointerEvent('pointermove', {bubbles: true}))")
        return self.each("#tooltip")[0]

    def requests(self):
        events = [json.loads(entry["message"])["message"] for entry in self.browser.get_log("performance")]
        sent = [event["params"] for event in events if event["method"] == "Network.requestWillBeSent"]
        return [request["request"]["url"] for request in sent if request["documentURL"].startswith("file:")]


@pytest.fixture(scope="module")
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    # Chromium refuses to start as root with its sandbox on.
    for flag in FLAGS + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as started:
        yield started


@pytest.fixture
def show(browser, tmp_path):
    """Open a report. Whatever the test then does, the page must log nothing and fetch nothing."""
    page, path = Page(browser), tmp_path / "report.html"

    def open_report(results, areas):
        path.write_text(render_report(results, areas), encoding="utf-8")
        browser.get(path.as_uri())
        assert not re.search("NaN|undefined|null|Infinity", page.text("main"))
        return page

    yield open_report
    requests, logged = page.requests(), browser.get_log("browser")
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert logged == []


def fit_report(inputs, options):
    tables = naomi.Prepare(**options).fit_transform(inputs)
    return summarise(elgm.EmpiricalBayes(naomi.SimplifiedModel(), random_state=0).fit(tables), 200), inputs.areas


@pytest.fixture(scope="module")
def country():
    return simulate_country(12, seed=0)


@pytest.fixture(scope="module")
def report(country):
    inputs = country.read_inputs()
    districts = inputs.areas.index[inputs.areas["area_level"] == country.options["area_level"]]
    inputs.areas.loc[districts[: len(AWKWARD_NAMES)], "area_name"] = AWKWARD_NAMES
    inputs.areas.loc[inputs.areas["area_level"] == 0, "area_name"] = "</title><b>Land</b>"
    return fit_report(inputs, country.options)


def estimates(results, indicator, sex="both", age_group="Y015_049"):
    rows = results.indicators.query("indicator == @indicator and sex == @sex and age_group == @age_group")
    return rows.astype({"area_id": str, "area_name": str}).set_index("area_id")


def as_text(row):
    return f"{row['mean']:.1%} ({row['lower']:.1%} to {row['upper']:.1%})"


def test_headlines_and_verdict(show, report):
    page, national = show(*report), estimates(report[0], "prevalence").iloc[0]
    assert page.each("#headlines [data-indicator=prevalence] p") == [
        f"{national['mean']:.1%}",
        f"{national['lower']:.1%} to {national['upper']:.1%}",
        "Adults 15-49",
    ]
    assert page.text("#verdict h2") == "The fit passed its checks"
    assert "Checks passed: Calculation, Data and fit, National totals, Plausibility." in page.text("#verdict")
    assert page.each("#totals td:last-child") == [people(row["spectrum"]) for row in report[0].info["national_totals"]]
    assert page.each(".source", "node.querySelectorAll('.point').length") == [12] * 5 + [len(report[0].tables["art"])]


def test_each_district_has_the_colour_that_the_legend_gives_its_estimate(show, report):
    page, districts = show(*report), report[0].tables["districts"]["area_id"]
    page.choose("#map-group", "Women 15-24")
    for indicator in ["prevalence", "art_coverage", "incidence"]:
        rows = estimates(report[0], indicator, "female", "Y015_024").loc[districts]
        for place, values in ("first", rows["mean"]), ("last", rows["upper"] - rows["lower"]):
            figure = f"#maps [data-indicator={indicator}] figure:{place}-child"
            limits = [float(text) / 100 for text in page.each(f"{figure} .scale span")]
            legend = page.each(f"{figure} .scale div", "getComputedStyle(node).backgroundColor")
            expected = [legend[sum(value >= limit for limit in limits)] for value in values]
            assert page.each(f"{figure} path", "getComputedStyle(node).fill") == expected
            assert len(set(expected)) > 1


def test_targets_count_the_districts_in_each_class(show, report):
    page, results = show(*report), report[0]
    page.choose("#map-group", "Women 15-49")
    rows = results.exceedance.query("sex == 'female' and age_group == 'Y015_049'")
    rows = rows[rows["area_id"].isin(results.tables["districts"]["area_id"])]
    for indicator, chances in rows.groupby("indicator", observed=True)["probability"]:
        classes = [(0.9, 2), (0.7, 0.9), (0.3, 0.7), (0.1, 0.3), (0, 0.1)]
        counts = page.each(f"#targets [data-indicator={indicator}] small", "parseInt(node.textContent.split('·')[1])")
        assert counts == [chances.between(low, high, "left").sum() for low, high in classes]


def test_zooming_keeps_the_districts_of_one_province(show, report):
    page, areas = show(*report), report[0].tables["areas"]
    province = areas[areas["area_level"] == 1].iloc[-1]
    page.choose("#map-zoom", province["area_name"])
    shown = page.each("#targets [data-indicator=incidence] path", "!node.classList.contains('outside')")
    assert shown == (areas[areas["area_level"] == 2]["parent_area_id"] == province["area_id"]).tolist()


def test_age_profile_of_a_chosen_area(show, report):
    page = show(*report)
    page.choose("#age-area", "Ségou")
    women, men = (
        estimates(report[0], "art_coverage", sex, "Y080_999").query("area_name == 'Ségou'").iloc[0]
        for sex in ["female", "male"]
    )
    tip = page.tip("#ages [data-indicator=art_coverage] .column:last-of-type")
    assert tip == f"Age 80+\nWomen and girls: {as_text(women)}\nMen and boys: {as_text(men)}"


def test_the_largest_flow_comes_first(show, report):
    page, names = show(*report), report[0].tables["districts"].set_index("area_id")["area_name"]
    flow = report[0].art_attendance.query("reside_area_id != attend_area_id").nlargest(1, "artnum_mean").iloc[0]
    home, clinic, count, _, of_residents, _ = page.each("#flow-table tbody tr:first-child td")
    assert (home, clinic) == (names[flow["reside_area_id"]], names[flow["attend_area_id"]])
    assert float(count.replace(",", "")) == pytest.approx(flow["artnum_mean"], rel=0.01)
    assert of_residents == f"{flow['prop_residents_mean']:.1%}"


def test_sorting_and_filtering(show, report):
    page = show(*report)
    rows = estimates(report[0], "plhiv", age_group="Y000_999").query("area_level == 2")
    largest_first = rows.sort_values("mean", ascending=False)["area_name"].tolist()
    page.choose("#table-group", "All ages")
    page.choose("#table-level", "District")
    page.find("#area-table thead th:nth-child(4) button").click()
    assert page.names() == largest_first
    page.find("#area-table thead th:nth-child(4) button").click()
    assert page.names() == largest_first[::-1]
    page.find("#table-filter").send_keys("SEGO")
    assert page.names() == ["Ségou"]
    page.find("#table-filter").send_keys(".*")
    assert page.names() == []


def judged_again(results, **changes):
    info = results.info | changes
    return info | describe_verdict(info, results.tables, results.fitted, info["national_totals"])


def test_users_text_stays_text(show, report):
    results, areas = report
    info = judged_again(results, warnings=AWKWARD_NAMES)
    fitted = results.fitted.assign(survey_id=AWKWARD_NAMES[0])
    page = show(dataclasses.replace(results, info=info, fitted=fitted), areas)
    assert page.browser.title.startswith("HIV estimates: </title><b>Land</b>")
    assert page.each("script, img", "node.tagName") == ["SCRIPT", "SCRIPT"]
    assert set(AWKWARD_NAMES) <= set(page.names()) & set(page.each("#age-area option"))
    assert page.each("#verdict li") == [f"Warning. {name}" for name in AWKWARD_NAMES]
    assert all(AWKWARD_NAMES[0] in title for title in page.each(".source h3"))
    first = results.tables["districts"]["area_name"].tolist().index(AWKWARD_NAMES[0])
    assert page.tip(f"#maps path[data-district='{first}']").startswith(AWKWARD_NAMES[0])


def test_a_fit_that_did_not_converge_says_so_first(show, report):
    results, areas = report
    info = judged_again(results, converged=False, verdict="Flat along log_betaT.")
    page = show(dataclasses.replace(results, info=info), areas)
    assert page.text("main h2") == "Do not use these estimates"
    assert "Flat along log_betaT." in page.text("#checks")


def test_a_prevalence_survey_alone_in_two_districts_of_different_provinces(show, country):
    inputs = dataclasses.replace(country.read_inputs(), art=None, anc=None)
    districts = inputs.areas[inputs.areas["area_level"] == 2].drop_duplicates("parent_area_id").iloc[:2]
    options = {key: country.options[key] for key in ["area_level", "calendar_quarter", "survey_prevalence"]}
    scope = {"area_scope": districts["area_id"].tolist(), "spectrum_population_calibration": "none"}
    page = show(*fit_report(inputs, options | scope))
    assert sorted(page.each("#headlines > h3")) == sorted(districts["area_name"])
    assert "rests on no data at all" in page.text("#verdict")
    assert "u_alpha_xa" in page.text("#checks")
    assert (len(page.each(".source")), page.each("#flow-table")) == (1, [])


def test_one_district(show):
    country = simulate_country(1, seed=0)
    page = show(*fit_report(country.read_inputs(), country.options))
    assert page.each(".map", "node.querySelectorAll('path').length") == [1] * 8
    assert "No district in this fit has a neighbour" in page.text("#flows")
    assert not page.find("#map-zoom").is_displayed()
