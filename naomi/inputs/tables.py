"""The columns and rules of the population, survey, ART, ANC and Spectrum tables."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from naomi.inputs.ages import OLDEST, age_code, age_range
from naomi.inputs.areas import match_area_ids
from naomi.inputs.columns import Number, Schema, Table, Text, cell_text
from naomi.inputs.contradictions import doubt_dates, doubt_names, doubt_survey, other_year
from naomi.inputs.hierarchy import nested_rows, parent_map
from naomi.inputs.numbers import BLANKS
from naomi.inputs.problems import InputError, Problems, listed, place
from naomi.inputs.quarters import quarter_code, quarter_index
from naomi.inputs.sheets import Sheet, column_name
from naomi.inputs.words import standard_sex

INDICATORS = ("prevalence", "art_coverage", "recent_infected")
ANC_COUNTS = ["anc_known_pos", "anc_already_art", "anc_tested", "anc_tested_pos"]
SPECTRUM_KEY = ["spectrum_region_code", "year", "sex", "age"]

_MONTH = re.compile(
    r"jan|f[eé][bv]|mar|a[pvb]r|ma[yi]\b|ju[nli]|aug|ao[uû]|ago|se[pt]|oct|out|nov|d[eé][cz]|\d+([-/.])\d+\1\d+", re.I
)


def _age_group(text: str) -> str:
    if _MONTH.search(text):
        raise ValueError("is a date: a spreadsheet has changed the age group. Write it like Y005_009")
    return age_code(*age_range(text))


def _quarter(text: str) -> str:
    return quarter_code(quarter_index(text))


def _quarter_or_blank(text: str) -> str:
    return "" if text.lower() in BLANKS else _quarter(text)


def _check_survey(table: Table) -> None:
    if "n_eff_kish" not in table.frame and "n_observations" not in table.frame:
        raise InputError(f"{table.source}: there is no column n_eff_kish, nor n_observations. Add the sample sizes.")
    estimate, modelled = table.frame["estimate"], table.frame["indicator"].isin(INDICATORS)
    table.reject(modelled & (estimate < 0), "estimate", "is negative")
    table.reject(modelled & (estimate > 1), "estimate", "is above 1. Give a proportion, such as 0.125 for 12.5%")
    doubt_survey(table, modelled)


def _check_art(table: Table) -> None:
    art = table.frame
    dated = [name for name in ("calendar_quarter", "year") if name in art]
    if not dated:
        raise InputError(f"{table.source}: there is no column calendar_quarter, nor year. Add one of them.")
    table.reject(
        other_year(art),
        "year",
        lambda i: f"is not the year of the calendar_quarter {art['calendar_quarter'].iloc[i]}. Correct one of them",
    )
    quarter = art.get("calendar_quarter", pd.Series("", art.index))
    year = art.pop("year") if "year" in art else pd.Series(np.nan, art.index)
    year_end = year.map({value: quarter_code(4 * int(value) + 4) for value in year.dropna().unique()})
    table.reject((quarter == "") & year.isna(), dated[0], "does not date the row. Give a quarter or a year")
    art["calendar_quarter"] = quarter.astype(object).where(quarter != "", year_end).astype(quarter.dtype)


def _check_population(table: Table) -> None:
    doubt_dates(table, unused="year", used="calendar_quarter")


def _check_anc(table: Table) -> None:
    doubt_dates(table, unused="calendar_quarter", used="year")
    anc = table.frame
    anc["anc_known_neg"] = anc["anc_known_neg"].fillna(0.0) if "anc_known_neg" in anc else 0.0
    tested, positive = anc["anc_tested"], anc["anc_known_pos"] + anc["anc_tested_pos"]
    table.reject(
        anc["anc_tested_pos"] > tested,
        "anc_tested_pos",
        lambda i: f"is more than the {tested.iloc[i]:.12g} in anc_tested. Correct one of them",
    )
    table.reject(
        anc["anc_already_art"] > positive,
        "anc_already_art",
        lambda i: f"is more than the {positive.iloc[i]:.12g} in anc_known_pos plus anc_tested_pos. Correct one of them",
    )


def _check_spectrum(table: Table) -> None:
    frame = table.frame
    table.reject(frame["sex"] == "both", "sex", "cannot be used here. Give females and males separately")
    table.reject(frame["hivpop"] > frame["totpop"], "hivpop", "is more than totpop")
    for name in ("pregprev", "pregartcov"):
        wrong = ((frame["asfr"] > 0) & frame[name].isna()).to_numpy(copy=True)
        wrong[wrong] = [cell_text(cell).lower() in BLANKS for cell in table.sheet.cells[name][wrong]]
        table.reject(wrong, name, "needs a number, as asfr is above 0")
    usual = frame.groupby(SPECTRUM_KEY[:2])["quarter"].transform("median")
    table.reject((frame["quarter"] - usual).abs() > 0, "quarter", "differs from the other rows of its region and year")
    if not table.problems:
        _require_every_age(table)


def _require_every_age(table: Table) -> None:
    frame = table.frame
    cells = pd.MultiIndex.from_product([["female", "male"], range(OLDEST + 1)]).to_frame(name=["sex", "age"])
    distinct = frame.loc[frame["age"] <= OLDEST, SPECTRUM_KEY].drop_duplicates()
    years = frame[SPECTRUM_KEY[:2]].drop_duplicates()
    if len(distinct) == len(years) * len(cells):
        return
    present = dict(list(distinct.groupby(SPECTRUM_KEY[:2])))
    short = [key for key in years.itertuples(index=False) if len(present.get(tuple(key), ())) < len(cells)]

    def describe(key: tuple) -> str:
        rows = present.get(tuple(key), distinct[:0])
        absent = cells.index.difference(pd.MultiIndex.from_frame(rows[["sex", "age"]]))
        return (
            f"{table.source}: region {key[0]:.0f} in {key[1]:.0f} has no row for "
            f"{listed((f'{sex} age {age:.0f}' for sex, age in absent), 5)}. Give each sex at ages 0 to {OLDEST}."
        )

    table.problems.add_each(table.source, short, describe)


@dataclass(frozen=True)
class Layout:
    """A kind of table. In one of `counts`, an area may not be reported together with a part of it."""

    schema: Schema
    key: list[str]
    check: Callable[[Table], None] | None = None
    counts: list[str] | None = None


_STRATUM: Schema = {"area_id": Text(), "sex": Text(standard_sex), "age_group": Text(_age_group)}
_YEAR = Number(low=1900, high=2200, whole=True, may_be_blank=False)
_COUNT = Number(count=True)
_AMOUNT = Number(may_be_blank=False)
_ADVISORY_PROPORTION = Number(low=-1e12, proportion=True, required=False, advisory=True)
_ADVISORY_TEXT = Text(required=False, may_be_blank=True, advisory=True)
_ADVISORY_QUARTER = Text(_quarter_or_blank, required=False, may_be_blank=True, advisory=True)

LAYOUTS = {
    "population": Layout(
        {
            **_STRATUM,
            "calendar_quarter": Text(_quarter),
            "population": _COUNT,
            "year": Number(low=1900, high=2200, required=False, advisory=True),
            "area_name": _ADVISORY_TEXT,
        },
        key=[*_STRATUM, "calendar_quarter"],
        check=_check_population,
    ),
    "survey": Layout(
        {
            "indicator": Text(column_name),
            "survey_id": Text(),
            **_STRATUM,
            "n_eff_kish": Number(required=False),
            "n_observations": Number(count=True, required=False),
            "estimate": Number(low=-1e12, proportion=True),
            **dict.fromkeys(["std_error", "ci_lower", "ci_upper"], _ADVISORY_PROPORTION),
            "survey_mid_calendar_quarter": _ADVISORY_QUARTER,
            "res_type": _ADVISORY_TEXT,
            "area_name": _ADVISORY_TEXT,
        },
        key=["indicator", "survey_id", *_STRATUM],
        check=_check_survey,
    ),
    "art": Layout(
        {
            **_STRATUM,
            "calendar_quarter": Text(_quarter_or_blank, required=False, may_be_blank=True),
            "year": Number(low=1900, high=2200, whole=True, required=False),
            "art_current": _COUNT,
            "art_current_adjusted": Number(count=True, required=False, advisory=True),
            "art_adjustment_factor": Number(high=10, proportion=True, required=False, advisory=True),
            "area_name": _ADVISORY_TEXT,
        },
        key=[*_STRATUM, "calendar_quarter"],
        check=_check_art,
        counts=["art_current"],
    ),
    "anc": Layout(
        {
            "area_id": Text(),
            "age_group": Text(_age_group),
            "year": _YEAR,
            **dict.fromkeys(ANC_COUNTS, _COUNT),
            "anc_known_neg": Number(count=True, required=False),
            "anc_clients": Number(count=True, required=False, advisory=True),
            "calendar_quarter": _ADVISORY_QUARTER,
            "area_name": _ADVISORY_TEXT,
        },
        key=["area_id", "age_group", "year"],
        check=_check_anc,
        counts=ANC_COUNTS,
    ),
    "spectrum": Layout(
        {
            "spectrum_region_code": Number(whole=True, may_be_blank=False),
            "year": _YEAR,
            "quarter": Number(low=1, high=4, whole=True, may_be_blank=False),
            "age": Number(high=130, whole=True, may_be_blank=False),
            "sex": Text(standard_sex),
            **dict.fromkeys(["totpop", "hivpop", "artpop", "infections"], _AMOUNT),
            "asfr": Number(high=1),
            "pregprev": Number(high=1, proportion=True),
            "pregartcov": Number(high=1, proportion=True),
            "artpop_dec31": _AMOUNT,
            "unaware": Number(low=-1e12, required=False, advisory=True),
        },
        key=SPECTRUM_KEY,
        check=_check_spectrum,
    ),
}


def read_table(sheet: Sheet, layout: Layout, areas: pd.DataFrame | None) -> pd.DataFrame:
    """A clean table, indexed by row number. Without `areas`, the checks that need them are skipped."""
    table = Table(sheet, layout.schema, Problems())
    _refuse_ambiguous_sexes(table)
    if layout.check:
        layout.check(table)
    if areas is not None and "area_id" in layout.schema:
        match_area_ids(table, "area_id", set(areas["area_id"]))
        if "area_name" in table.frame:
            doubt_names(table, areas)
    table.reject_repeats(layout.key)
    if areas is not None and layout.counts:
        _reject_nested(table, layout, areas)
    table.problems.raise_any()
    whole = [name for name, kind in layout.schema.items() if isinstance(kind, Number) and kind.whole]
    frame = table.finished().drop(columns="area_name", errors="ignore")
    return frame.astype({name: int for name in whole if name in frame})


def _refuse_ambiguous_sexes(table: Table) -> None:
    cells = table.sheet.cells.get("sex", np.array([]))
    initials = {cell_text(cell).upper(): cell for cell in set(cells.tolist())}
    if "H" in initials and "M" in initials:
        table.reject(cells == initials["M"], "sex", "may be male or mulher, as H is used too. Write the words in full")


def _reject_nested(table: Table, layout: Layout, areas: pd.DataFrame) -> None:
    key = [name for name in layout.key if name != "area_id"]
    reported = table.frame.dropna(subset=[*layout.key, *(layout.counts or [])]).drop_duplicates(layout.key)
    pairs = nested_rows(reported, key, parent_map(areas)).to_dict("records")
    table.problems.add_each(
        table.source,
        pairs,
        lambda pair: (
            f"{place(table.source, pair['whole_row'], 'area_id')}: {pair['whole']} is reported together with its "
            f"part {pair['part']} (row {pair['part_row']}) for {listed(cell_text(pair[name]) for name in key)}, "
            "which counts people twice. Keep the whole or its parts."
        ),
    )
