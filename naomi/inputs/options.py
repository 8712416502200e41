"""The model's options, which come from a case file or from the arguments of `Prepare`."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import pairwise
from numbers import Real
from typing import Any

from naomi.inputs.advice import option_advice
from naomi.inputs.columns import cell_text
from naomi.inputs.problems import Problems, choose_from, listed, quoted
from naomi.inputs.quarters import quarter_code, quarter_index

NO_YEAR = 0
_QUARTERS = ("calendar_quarter", "calendar_quarter_t2", "calendar_quarter_t3", "calendar_quarter_t4")
_QUARTERS_FROM_T3_TO_T4 = 6
CALIBRATIONS = ("national", "subnational", "none")


@dataclass(frozen=True)
class Options:
    """Checked options; `Prepare` describes them. One that is absent or faulty has its default."""

    area_scope: tuple[str, ...] = ()
    area_level: int | None = None
    calendar_quarter: str = ""
    survey_prevalence: tuple[str, ...] = ()
    survey_art_coverage: tuple[str, ...] = ()
    survey_recently_infected: tuple[str, ...] = ()
    anc_year: int | None = None
    artattend: bool = True
    artattend_log_gamma_offset: float = -4.0
    spectrum_population_calibration: str = "national"
    use_survey_aggregate: bool = False
    use_kish: bool = True
    deff: float = 1.0
    use_adjusted_art: bool = False
    use_kish_prev: bool | None = None
    use_kish_artcov: bool | None = None
    use_kish_recent: bool | None = None
    deff_prev: float | None = None
    deff_artcov: float | None = None
    deff_recent: float | None = None
    calendar_quarter_t2: str = ""
    calendar_quarter_t3: str = ""
    calendar_quarter_t4: str = ""
    include_art_t1: bool | None = None
    include_art_t2: bool | None = None
    anc_prevalence_year1: int | None = None
    anc_art_coverage_year1: int | None = None
    anc_prevalence_year2: int = NO_YEAR
    anc_art_coverage_year2: int = NO_YEAR
    anc_clients_year2: int = NO_YEAR
    anc_clients_year2_num_months: float = 12
    artattend_t2: bool = False
    anchor_home_district: bool = True
    rho_paed_15to49f_ratio: bool = True
    rho_paed_x_term: bool = False
    alpha_xst_term: bool = False
    adjust_area_growth: bool = False
    output_aware_plhiv: bool = True
    vls_survey_ids: tuple[str, ...] = ()
    use_kish_vls: bool | None = None
    deff_vls: float | None = None
    psnu_level: int | None = None
    faulty: frozenset[str] = frozenset()

    @property
    def is_full(self) -> bool:
        return bool(self.calendar_quarter_t2) or "calendar_quarter_t2" in self.faulty

    @property
    def times(self) -> dict[int, int]:
        """The quarter's index for each of the model's times, from 1. It is empty if one of them is faulty."""
        if not self.faulty.isdisjoint(_QUARTERS):
            return {}
        times = [quarter_index(code) for name in _QUARTERS if (code := getattr(self, name))]
        if len(times) == 3:
            times.append(times[-1] + _QUARTERS_FROM_T3_TO_T4)
        return dict(enumerate(times, 1))


def _ids(value: object) -> tuple[str, ...]:
    items = list(value) if isinstance(value, Iterable) and not isinstance(value, str | Mapping) else [value]
    if not all(isinstance(item, str | Real) and not isinstance(item, bool) for item in items):
        raise ValueError("must be an id or a list of ids")
    return tuple(sorted({cell_text(item) for item in items}))


def _whole(value: object) -> int:
    if isinstance(value, str) and value.strip().isdecimal():
        return int(value)
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0:
        raise ValueError("must be a whole number")
    return int(float(value))


def _year_or_none(value: object) -> int:
    if isinstance(value, str) and not value.strip():
        return NO_YEAR
    with suppress(ValueError):
        if (year := _whole(value)) != NO_YEAR:
            return year
    raise ValueError('must be a year, or "" to leave these data out')


def _quarter(value: object) -> str:
    return quarter_code(quarter_index(str(value)))


def _unquoted(value: object) -> str:
    return ", without quotation marks" if isinstance(value, str) else ""


def _between(low: float, high: float) -> Callable[[object], float]:
    def parse(value: object) -> float:
        if isinstance(value, bool) or not isinstance(value, Real) or value < low or not value <= high:
            raise ValueError(f"must be a number from {low:g} to {high:g}{_unquoted(value)}")
        return float(value)

    return parse


def _switch(value: object) -> bool:
    if isinstance(value, Iterable) or value not in (True, False):
        raise ValueError(f"must be true or false{_unquoted(value)}")
    return bool(value)


def _calibration(value: object) -> str:
    if str(value).strip().lower() not in CALIBRATIONS:
        raise ValueError(f"is not known. {choose_from(value, CALIBRATIONS)}")
    return str(value).strip().lower()


_PARSERS: dict[str, Callable[[object], object]] = {
    "area_scope": _ids,
    "area_level": _whole,
    "calendar_quarter": _quarter,
    "survey_prevalence": _ids,
    "survey_art_coverage": _ids,
    "survey_recently_infected": _ids,
    "anc_year": _whole,
    "artattend": _switch,
    "artattend_log_gamma_offset": _between(-50, 50),
    "spectrum_population_calibration": _calibration,
    "use_survey_aggregate": _switch,
    "use_kish": _switch,
    "deff": _between(0.001, 1000),
    "use_adjusted_art": _switch,
    **{f"use_kish_{indicator}": _switch for indicator in ("prev", "artcov", "recent")},
    **{f"deff_{indicator}": _between(0.001, 1000) for indicator in ("prev", "artcov", "recent")},
}
_FULL_MODEL: dict[str, Callable[[object], object]] = {
    **dict.fromkeys(_QUARTERS[1:], _quarter),
    **{f"anc_{test}_year{time}": _year_or_none for time in (1, 2) for test in ("prevalence", "art_coverage")},
    "anc_clients_year2": _year_or_none,
    "anc_clients_year2_num_months": _between(1, 12),
    **dict.fromkeys(["include_art_t1", "include_art_t2", "artattend_t2", "anchor_home_district"], _switch),
    **dict.fromkeys(["rho_paed_15to49f_ratio", "rho_paed_x_term", "alpha_xst_term", "adjust_area_growth"], _switch),
    "output_aware_plhiv": _switch,
    "vls_survey_ids": _ids,
    "use_kish_vls": _switch,
    "deff_vls": _between(0.001, 1000),
    "psnu_level": _whole,
}
_PARSERS |= _FULL_MODEL
OPTION_NAMES = _PARSERS.keys()
_AT_ONE_TIME = {
    **dict.fromkeys(["anc_prevalence_year1", "anc_art_coverage_year1"], "use anc_year, the year of both"),
    "include_art_t1": "delete the line: ART counts are then used if [inputs] has a line art",
}
_REQUIRED = {"calendar_quarter": 'such as "CY2016Q1"', "survey_prevalence": "a list of one or more survey ids"}


def parse_options(given: Mapping[str, object], problems: Problems) -> Options:
    parsed: dict[str, Any] = {}
    faulty: set[str] = set()
    for name, value in given.items():
        if name not in _PARSERS and (advice := option_advice(name)):
            problems.append(f"There is no option {quoted(name)}. {advice}")
            faulty.update(_PARSERS.keys() & re.findall(r"called (\w+)", advice))
        elif name not in _PARSERS:
            problems.append(f"There is no option {quoted(name)}. {choose_from(name, _PARSERS)}")
            faulty.update(get_close_matches(name.lower(), _PARSERS.keys() - given.keys(), n=1))  # the one meant
        elif value is not None:
            try:
                parsed[name] = _PARSERS[name](value)
            except ValueError as error:
                end = "" if str(error).endswith((".", "?")) else "."
                problems.append(f"Option {name}: {quoted(value)} {error}{end}")
                faulty.add(name)
    for name, example in _REQUIRED.items():
        if not parsed.get(name) and name not in faulty:
            problems.append(f"Option {name} is required: {example}.")
            faulty.add(name)
    options = Options(**parsed, faulty=frozenset(faulty))
    conflicts = dict(_conflicts(options) if options.is_full else _needing_later_times(options))
    problems.extend(f"Option {name} {conflict}" for name, conflict in conflicts.items())
    sound = {name: value for name, value in parsed.items() if name not in conflicts}
    return Options(**sound, faulty=frozenset({*faulty, *conflicts}))


def _needing_later_times(options: Options) -> Iterator[tuple[str, str]]:
    for name in _FULL_MODEL:
        if getattr(options, name) != getattr(Options, name):
            instead = _AT_ONE_TIME.get(name, "delete the line")
            yield name, f"belongs to the full model. Add calendar_quarter_t2 and calendar_quarter_t3, or {instead}."


def _conflicts(options: Options) -> Iterator[tuple[str, str]]:
    if not options.calendar_quarter_t3 and "calendar_quarter_t3" not in options.faulty:
        yield "calendar_quarter_t3", "is required with calendar_quarter_t2: a later quarter to project to."
    given = [(name, code) for name in _QUARTERS if (code := getattr(options, name))]
    for (before, earlier), (name, code) in pairwise(given):
        if quarter_index(code) <= quarter_index(earlier):
            yield name, f"is {code}, but must be later than {before}, which is {earlier}."
    if both := [survey for survey in options.vls_survey_ids if survey in options.survey_art_coverage]:
        yield "vls_survey_ids", f"and survey_art_coverage both have {listed(both)}. Use a survey in only one of them."


def differing_options(given: Mapping[str, object], other: Mapping[str, object]) -> Iterator[str]:
    """How two sets of options differ in meaning. One that is absent has its default."""
    for name in sorted(given.keys() | other.keys()):
        values = [options.get(name) for options in (given, other)]
        if _meaning(name, values[0]) != _meaning(name, values[1]):
            ours, theirs = ("not set" if value is None else json.dumps(value, default=str) for value in values)
            yield f"the [model] option {name} is {ours} against {theirs}"


def _meaning(name: str, value: object) -> object:
    if value is None:
        return getattr(Options, name, None)
    with suppress(KeyError, ValueError):
        return _PARSERS[name](value)
    return value
