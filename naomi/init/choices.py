"""The options that suit a set of input files."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import pandas as pd

from naomi.init.finding import Found
from naomi.inputs.options import parse_options
from naomi.inputs.problems import InputError, Problems, listed
from naomi.inputs.quarters import quarter_code, quarter_index, quarter_year
from naomi.prepare.assembly import Assembly

Setting = str | int | bool | list[str]


@dataclass(frozen=True)
class Choice:
    """An option's value, and the reason for it."""

    value: Setting
    why: str


Choices = dict[str, Choice]


def choose_options(found: Found) -> Choices:
    frames = found.frames
    if faulty := [role for role in ("areas", "survey") if role not in frames]:
        raise InputError([problem for role in faulty for problem in found.chosen[role].problems])
    choices = _survey_choices(frames["survey"])
    time = quarter_index(str(choices["calendar_quarter"].value))
    if "anc" in frames:
        year = min(frames["anc"]["year"].unique(), key=lambda year: (abs(year - quarter_year(time)), -year))
        choices["anc_year"] = Choice(int(year), "The year of antenatal data nearest to the survey.")
    attempts = [level | choices for level in _levels(frames["areas"])]
    return next((attempt for attempt in attempts if _is_sound(frames, attempt)), attempts[0])


def _levels(areas: pd.DataFrame) -> Iterator[Choices]:
    for level, rows in reversed(list(areas.groupby("area_level"))):
        why = f"The finest level that the files cover: {rows['area_level_label'].iloc[0]}, with {len(rows):,} areas."
        yield {"area_level": Choice(int(level), why)}


def _survey_choices(rows: pd.DataFrame) -> Choices:
    surveys = sorted(rows.loc[rows["indicator"] == "prevalence", "survey_id"].unique())
    dates = rows.get("survey_mid_calendar_quarter", pd.Series("", rows.index)).dropna()
    times = {}
    for survey in surveys:
        given = [quarter_index(code) for code in dates[rows["survey_id"] == survey].unique() if code]
        year = re.search(r"(?:19|20)\d\d", survey)
        times[survey] = max(given, default=4 * int(year[0]) + 4 if year else 0)
    if not any(times.values()):
        raise InputError(f"No survey of prevalence has a date: {listed(surveys)}.")
    newest = max(surveys, key=times.__getitem__)
    return {
        "calendar_quarter": Choice(quarter_code(times[newest]), f"When {newest} was made."),
        "survey_prevalence": Choice([newest], "The newest survey."),
    }


def _is_sound(frames: Mapping[str, pd.DataFrame], choices: Choices) -> bool:
    problems = Problems()
    options = parse_options({name: choice.value for name, choice in choices.items()}, problems)
    with Problems().gather():
        Assembly(frames, {}, options, problems).run()
    return not problems
