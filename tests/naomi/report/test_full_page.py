"""The full model's report in Chromium: times, languages, downloads, phones and paper."""

import dataclasses
import io
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from babel.numbers import format_decimal
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from naomi.outputs.csv_files import unescape_text
from naomi.prepare.notes import AWARENESS_BY_AGE
from naomi.report.catalogues import phrases
from naomi.report.language import LOCALES, Language
from naomi.report.packing import pack
from tests.naomi.report.fits import SPREADSHEET_NAMES, T1, T2, T3, T4, estimates, judged_again

KEY = ["area_id", "calendar_quarter", "indicator", "sex", "age_group"]


def read_download(content, **options):
    return pd.read_csv(io.BytesIO(content), converters={"area_id": unescape_text}, **options)


def test_the_page_follows_the_chosen_time(show, full):
    page, english = show(full), Language("en")
    assert page.chosen("#time") == "December 2024 (current)"
    assert page.chosen("#threshold-art_coverage") == "72.5% · case file"
    for label, quarter in ("December 2021", T1), ("December 2025", T3):
        page.choose("#time", label)
        for indicator in "aware_plhiv_num", "unaware_plhiv_num", "art_current_residents":
            count = estimates(full, indicator, age_group="Y000_999", quarter=quarter)["mean"].iloc[0]
            assert english.format_field(count, "people") in page.each("#cascade svg")[0]
            assert page.text(f"[data-indicator={indicator}] .estimate") == english.format_field(count, "people")

    page.choose("#time", "June 2027")
    assert page.each("#area-table thead button") == ["Area", "Population", "Living with HIV", "Infections per year"]
    assert page.each("#maps .card:not(.empty)", "node.dataset.chart") == ["plhiv", "infections"]
    assert "December 2024" in page.text("#flow-cards")
    for indicator, quarters in {"plhiv": [T1, T2, T3, T4], "incidence": [T1, T2, T3]}.items():
        trend = read_download(page.download(f"#trend [data-chart={indicator}]", "CSV")[1])
        assert trend["calendar_quarter"].tolist() == quarters
    assert "Incidence in June 2027 is left out" in page.text("#about")


def test_every_chart_and_table_can_be_downloaded_and_holds_the_results(show, full):
    page, n_compared = show(full), 0
    results = full.indicators.astype(dict.fromkeys(KEY, str)).set_index(KEY)
    assert set(page.each(".card:has(> svg)", "node.querySelector('.downloads').textContent")) == {"DownloadPNGSVGCSV"}
    assert all(page.each("table:not(#area-table)", "!!node.closest('.card').querySelector('[data-format=CSV]')"))
    n_files = len(page.each(".downloads", "node.id = 'file' + (window.n = (window.n ?? -1) + 1)"))
    files = dict(page.download(f"#file{i}", "CSV") for i in range(n_files))
    assert len(files) == n_files > 50
    for name, content in files.items():
        rows = read_download(content)
        assert len(rows) and not re.search(r"(^|,)\"?[=+@]", content.decode(), re.MULTILINE), name
        if {*KEY, "mean"} <= set(rows):
            expected = results.loc[pd.MultiIndex.from_frame(rows[KEY]), ["mean", "lower", "upper"]]
            known = rows[["mean", "lower", "upper"]].notna().to_numpy()
            np.testing.assert_allclose(rows[list(expected)].to_numpy()[known], expected.to_numpy()[known], 1e-3, 1e-13)
            n_compared += 1
    assert n_compared > 30

    table = read_download(files["every-area.csv"]).set_index("area_id")
    expected = estimates(full, "aware_plhiv_num", age_group="Y000_999", quarter=T2)["upper"]
    np.testing.assert_allclose(table["Know their status (All ages), upper 95% limit"][expected.index], expected, 1e-5)
    inputs = read_download(files["about-this-fit-input-files.csv"])
    assert inputs[["File", "SHA-256"]].to_numpy().tolist() == [
        [file["name"], file["sha256"]] for file in full.info["inputs"].values()
    ]
    options = read_download(files["about-this-fit-options.csv"]).set_index("Option")
    assert options.loc["calendar_quarter_t2"].tolist() == [f'"{T2}"', "case file"]
    assert options.loc["calibrate_method"].tolist() == ['"logistic"', "default"]


def test_a_picture_stands_on_its_own(show, full):
    page = show(full)
    name, content = page.download("#rankings [data-chart=prevalence]", "SVG")
    assert name == "districts-ranked-hiv-prevalence-simulated-country-adults-15-49-december-2024.svg"
    texts = [node.text for node in ElementTree.fromstring(content).iter("{http://www.w3.org/2000/svg}text")]
    assert {"HIV prevalence", SPREADSHEET_NAMES[0], "Bell\ufffd _x0041_"} <= set(texts)
    picture = Image.open(io.BytesIO(page.download("#maps [data-chart=prevalence]", "PNG")[1])).convert("RGB")
    colours = {f"#{bytes(colour).hex()}" for n, colour in picture.getcolors(10**6) if n > 500}
    assert {"#ffffff", *page.each("#maps [data-chart=prevalence] .district", "node.getAttribute('fill')")} <= colours


@pytest.mark.parametrize("code", ["fr", "pt"])
def test_a_translated_page_on_a_phone(show, full, code):
    info = judged_again(full, notes=[AWARENESS_BY_AGE, *full.info["notes"]], warnings=["art.csv: odd."])
    page, language = show(dataclasses.replace(full, info=info), language=code, width=390), Language(code)
    text = page.each(
        "body", "[...node.children].filter((one) => one.tagName != 'SCRIPT').map((one) => one.textContent)"
    )
    text = "".join(text[0])
    pieces = [piece for phrase in phrases() for piece in re.split(r"\{.*?\}", phrase) if len(piece.split()) > 1]
    assert [
        piece
        for piece in pieces
        if piece in text and not any(piece in one for one in map(language.translate, phrases()))
    ] == []
    assert not re.search("December|June", text)
    assert language.fill("(in English) {text}", text="art.csv: odd.") in page.each("#verdict")[0]
    limits = page.each("#limits li")
    assert len(limits) == 4 and "PJNZ" in limits[0] and all("a priori" in limit for limit in limits[1:])
    assert b"PJNZ" in page.download("#ages [data-chart=plhiv]", "SVG")[1]

    plhiv, prevalence = (
        estimates(full, name, age_group=ages, quarter=T2)["mean"].iloc[0]
        for name, ages in [("plhiv", "Y000_999"), ("prevalence", "Y015_049")]
    )
    shown = page.each("#headlines [data-indicator] p")
    assert shown[0] == format_decimal(float(f"{plhiv:.3g}"), locale=LOCALES[code])
    assert shown[3] == f"{100 * prevalence:.1f}".replace(".", ",") + {"fr": "\u00a0%", "pt": "%"}[code]
    as_written = re.findall(r'<p class="(?:estimate|interval)">(.*?)</p>', page.path.read_text(encoding="utf-8"))
    assert [one for i, one in enumerate(shown) if i % 3 < 2] == as_written
    rows = read_download(page.download("#headline-downloads", "CSV")[1], sep=";", decimal=",")
    assert rows["mean"][:2].tolist() == pytest.approx([plhiv, prevalence], 1e-5)

    assert page.each("html", "node.scrollWidth") == [390]
    edges = page.each("#area-table tbody td, svg.chart, select", "node.getBoundingClientRect().right")
    assert max(edges) <= 390 and len(page.each("#area-table tbody tr:first-child td")) == 12
    assert page.each("#area-table td", "node.scrollWidth <= node.clientWidth + 8").count(False) == 0


def test_paper_gets_every_row_of_the_table(show, report):
    page = show(*report, width=390)
    n_shown = len(page.names())
    page.each("#area-table tbody", "addEventListener('beforeprint', () => (window.printed = node.rows.length))")
    pdf = page.pdf()
    assert (
        n_shown == len(page.names()) < page.browser.execute_script("return printed") == len(report[0].tables["areas"])
    )
    assert 5 < len(re.findall(rb"/Type /Page\b", pdf)) < 20


def test_the_script_reads_and_rounds_packed_numbers_as_python_would(show, report):
    page, english = show(*report), Language("en")
    script = "const all = read(arguments[0]); return [all, all.map(people), all.map(percent)]"

    @settings(derandomize=True, max_examples=8, deadline=None, database=None)
    @given(st.integers(0, 2**32), st.sampled_from([3, 4]))
    def check(seed, width):
        values = np.r_[10 ** np.random.default_rng(seed).uniform(-9, 9, 300), 0, 0.81, 0.9025, 1, 999.5, 1e5, -12.5]
        packed = pack(np.r_[values, np.nan, np.inf], width)
        numbers, counts, shares = (own[:-2] for own in page.browser.execute_script(script, packed))
        np.testing.assert_allclose(numbers, values, 10.0 ** (1 - packed["digits"]))
        assert numbers[-7:] == values[-7:].tolist()
        assert counts[:-1] == [english.format_field(value, "people") for value in values[:-1]]
        is_share = (values >= 0) & (values <= 1)
        assert np.array(shares)[is_share].tolist() == [english.format_field(one, "percent") for one in values[is_share]]
        assert page.browser.execute_script(script, packed)[0][-2:] == [None, None]

    check()
