"""The options that suit a set of input files."""

import re

import pandas as pd

from naomi.init.finding import Found
from naomi.init.later_times import NoLaterTime, later_choices
from naomi.init.plan import Choice, Choices, Frames, Plan, anc_years, art_reaches, art_times
from naomi.init.surveys import Survey, newest_of_prevalence, surveys_in
from naomi.inputs.ages import AGE_GROUPS
from naomi.inputs.options import parse_options
from naomi.inputs.problems import InputError, Problems, listed
from naomi.inputs.quarters import quarter_code, quarter_index, quarter_year
from naomi.prepare.assembly import Assembly

_NEAR_QUARTERS = 4
_OTHER_INDICATORS = {
    "survey_art_coverage": ("art_coverage", "ART coverage"),
    "survey_recently_infected": ("recent_infected", "recent infection"),
}
_ABOUT_LATER_TIMES = re.compile(r"Option \w+(_t[234]|_year[12])\b")
_FULL = "The full model: the survey's quarter, the current estimates and two projections."
_NO_AWARENESS = {"output_aware_plhiv": Choice(False, "Spectrum's file does not say how many know their status.")}


def choose_options(found: Found) -> Plan:
    frames = found.frames
    if faulty := [role for role in ("areas", "survey") if role not in frames]:
        raise InputError([problem for role in faulty for problem in found.chosen[role].problems])
    if (survey := newest_of_prevalence(frames["survey"])) is None:
        raise InputError(f"{found.chosen['survey'].path.name}: no row has the indicator prevalence. Add such a survey.")
    quarter = _quarter(frames, survey)
    time = quarter_index(str(quarter.value))
    choices = {**_level(frames, survey), "calendar_quarter": quarter, **_surveys(frames["survey"], survey)}
    anc_year = min(anc_years(frames), key=lambda year: (abs(year - quarter_year(time)), -year), default=0)
    if anc_year:
        choices["anc_year"] = Choice(anc_year, "The year of antenatal data nearest to the survey.")
    try:
        if len(frames) < len(found.chosen):
            raise NoLaterTime("some of the files cannot be read")
        return _full_plan(found, choices | later_choices(frames, time, anc_year))
    except NoLaterTime as reason:
        plan = Plan(choices, f"The model for one quarter, as {str(reason).rstrip('.')}.")
    if "art" in frames and not art_reaches(frames, time):
        plan.left_out["art"] = f"Its counts do not reach {quarter.value}."
    return plan


def _full_plan(found: Found, choices: Choices) -> Plan:
    """Faults in the files themselves are left for the user to mend: only one in the later times rules them out."""
    problems = _problems(found, choices)
    if any("output_aware_plhiv" in problem for problem in problems):
        choices = choices | _NO_AWARENESS
        problems = _problems(found, choices)
    if blocking := [problem for problem in problems if _ABOUT_LATER_TIMES.match(problem)]:
        raise NoLaterTime(f"the full one cannot be fitted. {blocking[0]}")
    return Plan(choices, _FULL)


def _problems(found: Found, choices: Choices) -> list[str]:
    problems = Problems()
    options = parse_options({name: choice.value for name, choice in choices.items()}, problems)
    with Problems().gather():
        Assembly(found.frames, {role: one.path.name for role, one in found.chosen.items()}, options, problems).run()
    return problems


def _level(frames: Frames, survey: Survey) -> Choices:
    areas, rows = frames["areas"], frames["survey"]
    rows = rows[(rows["survey_id"] == survey.id) & (rows["indicator"] == "prevalence")]
    levels = areas.set_index("area_id")["area_level"]
    reach = {"the map": levels.max(), survey.id: levels[rows["area_id"].unique()].max()}
    if "population" in frames:
        reach["the population"] = levels[frames["population"]["area_id"].unique()].max()
    limit = min(reach, key=reach.__getitem__)
    own = areas[areas["area_level"] == reach[limit]]
    why = f"The finest level of {limit}: {own['area_level_label'].iloc[0]}, with {len(own):,} areas."
    choices = {"area_level": Choice(int(reach[limit]), why)}
    if not ((rows["sex"] != "both") & rows["age_group"].isin(AGE_GROUPS)).any():
        choices["use_survey_aggregate"] = Choice(True, "The survey has no rows by sex and five-year age group.")
    if rows.get("n_eff_kish", pd.Series()).isna().all():
        choices["use_kish"] = Choice(False, "The survey has no n_eff_kish. Set deff to its design effect, if known.")
    return choices


def _quarter(frames: Frames, survey: Survey) -> Choice:
    if survey.is_dated:
        return Choice(quarter_code(survey.time), f"When {survey.id} was made.")
    clinic_times = art_times(frames) or [4 * year + 4 for year in anc_years(frames)]
    if survey.time:
        same_year = [time for time in clinic_times if quarter_year(time) == quarter_year(survey.time)]
        time, basis = max(same_year, default=survey.time), "the year in its id"
    elif clinic_times:
        time, basis = clinic_times[-1], "the latest clinic data"
    else:
        raise InputError(
            f"The survey {survey.id} has no date. Add the column survey_mid_calendar_quarter, with a quarter such as "
            "CY2016Q1."
        )
    why = f"A GUESS, from {basis}: {survey.id} has no survey_mid_calendar_quarter. Set the quarter when it was made."
    return Choice(quarter_code(time), why)


def _surveys(rows: pd.DataFrame, newest: Survey) -> Choices:
    near = [one for one in surveys_in(rows) if one.time and abs(one.time - newest.time) <= _NEAR_QUARTERS]
    others = [one.id for one in near if one != newest and "prevalence" in one.indicators]
    hint = f" Made within a year of it, and so worth adding: {listed(others)}." * bool(others)
    choices = {"survey_prevalence": Choice([newest.id], f"The newest survey of prevalence.{hint}")}
    for option, (indicator, words) in _OTHER_INDICATORS.items():
        if source := next((one for one in [newest, *near] if indicator in one.indicators), None):
            choices[option] = Choice([source.id], f"A survey of that time that measured {words}.")
    return choices
