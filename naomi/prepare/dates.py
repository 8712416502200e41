"""Warnings from the dates in the inputs: data from another time, and counts that leap from one date to the next."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from naomi.inputs.ages import age_label
from naomi.inputs.problems import cases
from naomi.inputs.quarters import quarter_code, quarter_index, quarter_year, year_in_id
from naomi.prepare.ledger import Ledger, distinct_rows, each
from naomi.prepare.series import Brackets

_SURVEY_WITHIN_QUARTERS = 4
_ANC_WITHIN_YEARS = 2
_POPULATION_WITHIN_QUARTERS = 20
_ART_WITHIN_QUARTERS = 8
# The square root of a count has a standard deviation near 1/2, so chance cannot move it this far.
BEYOND_CHANCE = 3.0


@dataclass(frozen=True)
class _Pace:
    """The least and the most that a count can be multiplied by in a year."""

    fall: float
    rise: float


_POPULATION, _ART, _ANC, _ANC_TREATED = _Pace(0.67, 1.5), _Pace(0.6, 2.5), _Pace(0.4, 3.0), _Pace(0.33, np.inf)


def survey_dates(ledger: Ledger, used: set[str], time: int) -> Iterator[str]:
    rows = distinct_rows(ledger.rows, ["survey_id", "survey_mid_calendar_quarter"])
    for survey in sorted(used):
        given = rows.loc[rows["survey_id"] == survey, "survey_mid_calendar_quarter"].dropna()
        times = sorted(quarter_index(code) for code in given if code)
        distant = [made for made in times if abs(made - time) > _SURVEY_WITHIN_QUARTERS]
        year = year_in_id(survey)
        if distant:
            when = f"{quarter_code(distant[0])}, by its survey_mid_calendar_quarter"
        elif not times and year and abs(year - quarter_year(time)) > 1:
            when = f"{year}, to judge by its id"
        else:
            continue
        yield (
            f"the survey {survey} was made in {when}, but is fitted as if made in {quarter_code(time)}. Set "
            "calendar_quarter to the survey's quarter, or choose a survey of that time."
        )


def population_dates(ledger: Ledger, rows: pd.DataFrame, time: int) -> Iterator[str]:
    rows = _series(rows, ["area_id", "sex", "age_group"], "population", time)
    if distant := _distant(ledger, rows, time, _POPULATION_WITHIN_QUARTERS):
        yield f"the nearest population is over five years from {quarter_code(time)} in {distant}. Add a nearer one."
    if leaps := _leaps(ledger, rows, "population", _POPULATION):
        yield f"the population changes too fast to be true: {leaps}. Check those rows."


def art_dates(ledger: Ledger, rows: pd.DataFrame, time: int) -> Iterator[str]:
    rows = _series(rows, ["area_id", "sex", "age_group"], "art_current", time)
    if (rows["time"] == time).any():
        rows["needed"] = rows["time"] == time
    if distant := _distant(ledger, rows, time, _ART_WITHIN_QUARTERS):
        yield f"the nearest count is over two years from {quarter_code(time)} in {distant}. Add a nearer one."
    if leaps := _leaps(ledger, rows, "art_current", _ART):
        yield f"art_current changes too fast to be true: {leaps}. Check those rows, and leave a missing report blank."


def anc_dates(ledger: Ledger, rows: pd.DataFrame, year: int, time: int) -> Iterator[str]:
    if abs(year - quarter_year(time)) > _ANC_WITHIN_YEARS:
        yield f"the counts for {year} are fitted as if made in {quarter_code(time)}. Choose a nearer year."
    rows = rows.assign(
        tested=rows["anc_known_pos"] + rows["anc_tested"] + rows["anc_known_neg"],
        positive=rows["anc_known_pos"] + rows["anc_tested_pos"],
        calendar_quarter=each(rows["year"], lambda year: quarter_code(4 * year + 4), object),
    )
    rows = _series(rows[rows["tested"] > 0], ["area_id", "age_group"], "positive", 4 * year + 4)
    rows = rows.assign(needed=rows["year"] == year, calendar_quarter=rows["year"])
    # A year may cover only some months, which does no harm to a proportion. So counts are set against their totals.
    for count, total, pace, words in (
        ("positive", "tested", _ANC, "the share of women with HIV"),
        ("anc_already_art", "positive", _ANC_TREATED, "the share already on ART"),
    ):
        if leaps := _leaps(ledger, rows[rows[total] > 0], count, pace, total):
            yield f"{words} changes too fast to be true: {leaps}. Check those rows, and leave a missing count blank."


def _series(rows: pd.DataFrame, key: list[str], value: str, time: int) -> pd.DataFrame:
    """The rows in order of series and time. Those from which the value at `time` is found are `needed`."""
    rows = rows[rows[value].notna()]
    series, times = rows.groupby(key).ngroup().to_numpy(), each(rows["calendar_quarter"], quarter_index)
    needed = Brackets(series, times, time).needed if len(rows) else np.zeros(0, dtype=bool)
    return rows.assign(series=series, time=times, needed=needed).iloc[np.lexsort((times, series))]


def _distant(ledger: Ledger, rows: pd.DataFrame, time: int, limit: int) -> str:
    rows = rows[rows["needed"]]
    gaps = (rows["time"] - time).abs()
    if not (gaps > limit).any():
        return ""
    nearest = rows.loc[gaps.groupby(rows["area_id"]).idxmin()]
    nearest = nearest[(nearest["time"] - time).abs() > limit]
    return cases([f"{ledger.name(row.area_id)}, {row.calendar_quarter}" for row in nearest.itertuples()])


def _leaps(ledger: Ledger, rows: pd.DataFrame, count: str, pace: _Pace, total: str | None = None) -> str:
    """The largest step in each area, to or from a needed row, that is faster than `pace`."""
    values, needed = rows[count].to_numpy(dtype=float), rows["needed"].to_numpy()
    sizes = rows[total].to_numpy(dtype=float) if total else np.ones(len(rows))
    common = np.minimum(sizes[:-1], sizes[1:])
    before, after = values[:-1] / sizes[:-1] * common, values[1:] / sizes[1:] * common
    years = np.clip(np.diff(rows["time"].to_numpy()) / 4, 1, 50)
    too_fast = (after < before * pace.fall**years) | (after / pace.rise**years > before)
    size = np.abs(np.sqrt(after) - np.sqrt(before))
    is_step = (np.diff(rows["series"].to_numpy()) == 0) & (needed[:-1] | needed[1:])
    steps = np.flatnonzero(is_step & too_fast & (size > BEYOND_CHANCE))
    steps = steps[np.argsort(-size[steps], kind="stable")]
    steps = steps[~rows["area_id"].iloc[steps].duplicated().to_numpy()]

    def value(i: int) -> str:
        shown = f"{values[i]:,.0f}" + (f" of {sizes[i]:,.0f}" if total else "")
        return f"{shown} in {rows['calendar_quarter'].iloc[i]} (row {rows['row'].iloc[i]})"

    def step(i: int) -> str:
        row = rows.iloc[i]
        sex = row.get("sex", "both")
        who = f"{sex} " * (sex != "both") + age_label(row["age_group"])
        return f"{ledger.name(row['area_id'])}, {who}, from {value(i)} to {value(i + 1)}"

    return cases([step(i) for i in steps])
