"""The surveys in a file, and when they were made."""

from dataclasses import dataclass

import pandas as pd

from naomi.inputs.quarters import quarter_index, year_in_id


@dataclass(frozen=True)
class Survey:
    """`time` is a quarter's index, or 0. Unless `is_dated`, it is the middle of the year in the id."""

    id: str
    time: int
    is_dated: bool
    indicators: frozenset[str]
    n_rows: int


def surveys_in(rows: pd.DataFrame) -> list[Survey]:
    """The newest first, and among those of one date the largest."""
    found = []
    for name, own in rows[rows["estimate"].notna()].groupby("survey_id"):
        dates = own.get("survey_mid_calendar_quarter", pd.Series()).dropna()
        dates, year = dates[dates != ""], year_in_id(name)
        time = quarter_index(dates.mode().max()) if len(dates) else 4 * year + 3 if year else 0
        found.append(Survey(name, time, len(dates) > 0, frozenset(own["indicator"]), len(own)))
    return sorted(found, key=lambda survey: (survey.time, survey.n_rows), reverse=True)


def newest_of_prevalence(rows: pd.DataFrame) -> Survey | None:
    return next((survey for survey in surveys_in(rows) if "prevalence" in survey.indicators), None)
