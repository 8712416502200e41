"""The main tables as one workbook. Text is always written as text, and never as a formula, a number or a link."""

import io
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xlsxwriter

from naomi.inputs.ages import AGE_GROUPS, age_label
from naomi.report import about
from naomi.report.content import why_no_flows
from naomi.report.figures import GROUPS, RATES, Figures, Moment
from naomi.report.language import Language
from naomi.report.phrases import INDICATORS, SEXES
from naomi.report.sheet_rows import Cells, fill_sheets

_BY_AGE = ("population", "plhiv", "art_current_residents", "untreated_plhiv_num", "infections")
_COUNT, _PERCENT, _SMALL_PERCENT, _CHANCE, _TEXT = "#,##0", "0.0%", "0.00%", "0%", "@"
_HEADING = {"bold": True, "font_color": "white", "bg_color": "#14354f", "text_wrap": True, "valign": "top"}
# A fixed date, so that the same results give the same file.
_CREATED = datetime(2000, 1, 1)


class Column(NamedTuple):
    """`style` is a number format of Excel's."""

    heading: str
    values: Cells
    style: str = _TEXT


def write_workbook(figures: Figures, language: Language, path: Path) -> None:
    """A sheet about the fit, one of estimates for each time, one by age and sex, and one of ART flows."""
    outline = io.BytesIO()
    book = xlsxwriter.Workbook(outline, {"in_memory": True})
    book.set_properties({"created": _CREATED})
    tables = [_add_summary(book, language.fill("About"), about.summary_rows(figures, language))]
    for moment in figures.moments:
        name = language.format_field(moment.quarter, "quarter")
        tables.append(_add_table(book, name, list(_estimates(figures, moment, language))))
    tables.append(_add_table(book, language.fill("Age and sex"), list(_by_age(figures, language))))
    if not why_no_flows(figures.results.tables):
        tables.append(_add_table(book, language.fill("Travel for ART"), list(_flows(figures, language))))
    book.close()
    fill_sheets(outline.getvalue(), tables, path)


def _area_columns(figures: Figures, moment: Moment, language: Language, repeats: int) -> Iterator[Column]:
    areas = figures.areas
    parents = np.append(areas["area_name"].to_numpy(object), "")[areas["parent"]]
    columns = {
        "area_id": areas["area_id"],
        language.fill("Area"): areas["area_name"],
        language.fill("Level"): about.level_labels(areas, language),
        language.fill("Part of"): parents,
        language.fill("Quarter"): [moment.quarter] * len(areas),
    }
    return (Column(heading, np.repeat(np.array(own, object), repeats)) for heading, own in columns.items())


def _with_limits(label: str, values: np.ndarray, style: str, language: Language) -> Iterator[Column]:
    yield Column(label, values[:, 0], style)
    yield Column(language.fill("{indicator}, lower 95% limit", indicator=label), values[:, 1], style)
    yield Column(language.fill("{indicator}, upper 95% limit", indicator=label), values[:, 2], style)


def _estimates(figures: Figures, moment: Moment, language: Language) -> Iterator[Column]:
    yield from _area_columns(figures, moment, language, len(GROUPS))
    yield Column(language.fill("People"), [language.translate(group.label) for group in GROUPS] * len(figures.areas))
    for name, values in moment.estimates.items():
        style = _SMALL_PERCENT if name == "incidence" else _PERCENT if name in RATES else _COUNT
        columns = list(_with_limits(language.translate(INDICATORS[name]), values.reshape(-1, 3), style, language))
        yield from columns[:1] if name == "population" else columns
    for name, chances in moment.chances.items():
        for k, threshold in enumerate(figures.thresholds[name]):
            label, limit = language.translate(INDICATORS[name]), language.exact_percent(threshold)
            heading = language.fill("{indicator}: chance of being above {threshold}", indicator=label, threshold=limit)
            yield Column(heading, chances[..., k].ravel(), _CHANCE)


def _by_age(figures: Figures, language: Language) -> Iterator[Column]:
    moment, n_areas = figures.present, len(figures.areas)
    yield from _area_columns(figures, moment, language, len(_BY_AGE) * len(SEXES))
    labels = [language.translate(INDICATORS[name]) for name in _BY_AGE for _ in SEXES]
    yield Column(language.fill("Indicator"), labels * n_areas)
    yield Column(language.fill("Sex"), list(map(language.translate, SEXES.values())) * len(_BY_AGE) * n_areas)
    means = np.stack([moment.ages[name][..., 0] for name in _BY_AGE], axis=1).reshape(-1, len(AGE_GROUPS))
    yield from (Column(age_label(code), values, _COUNT) for code, values in zip(AGE_GROUPS, means.T, strict=True))


def _flows(figures: Figures, language: Language) -> Iterator[Column]:
    flows, names = figures.results.art_attendance, figures.areas.set_index("area_id")["area_name"]
    for end, heading in ("reside_area_id", language.fill("Live in")), ("attend_area_id", language.fill("Treated in")):
        yield Column(end, flows[end].tolist())
        yield Column(heading, names.loc[flows[end]].tolist())
    quarters = flows.get("calendar_quarter", pd.Series(figures.present.quarter, flows.index))
    yield Column(language.fill("Quarter"), quarters.tolist())
    counts = flows[["artnum_mean", "artnum_lower", "artnum_upper"]].to_numpy()
    yield from _with_limits(language.translate(INDICATORS["art_current_residents"]), counts, _COUNT, language)
    yield Column(language.fill("Share of home's residents on ART"), flows["prop_residents_mean"].to_numpy(), _PERCENT)
    yield Column(language.fill("Share of destination's clients"), flows["prop_attendees_mean"].to_numpy(), _PERCENT)


def _add_summary(book: xlsxwriter.Workbook, name: str, rows: list[tuple[str, str]]) -> list[Cells]:
    """Lay out a sheet for `fill_sheets`, and return its columns."""
    sheet, look = book.add_worksheet(name), {"num_format": _TEXT, "text_wrap": True, "valign": "top"}
    sheet.set_column(0, 0, 42)
    sheet.set_column(1, 1, 110)
    sheet.write_blank(0, 0, None, book.add_format(look | {"bold": True}))
    # Excel shows long text in a cell of the text format as ####.
    sheet.write_blank(0, 1, None, book.add_format(look | {"num_format": "General"}))
    return list(zip(*rows, strict=True))


def _add_table(book: xlsxwriter.Workbook, name: str, columns: list[Column]) -> list[Cells]:
    """As `_add_summary`, with headings."""
    sheet, heading = book.add_worksheet(name), book.add_format(_HEADING | {"num_format": _TEXT})
    styles = {style: book.add_format({"num_format": style}) for style in {column.style for column in columns}}
    sheet.set_row(0, 62)
    for i, column in enumerate(columns):
        width = min(max(map(len, column.values)) + 3, 32) if column.style == _TEXT else 14
        sheet.set_column(i, i, max(width, 11))
        sheet.write_string(0, i, column.heading, heading)
        sheet.write_blank(1, i, None, styles[column.style])
    sheet.freeze_panes(1, 2)
    sheet.autofilter(0, 0, len(columns[0].values), len(columns) - 1)
    return [column.values for column in columns]
