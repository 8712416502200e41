"""The model's options, which come from a case file or from the arguments of `Prepare`."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Real
from typing import Any

from naomi.inputs.advice import option_advice
from naomi.inputs.columns import cell_text
from naomi.inputs.problems import Problems, choose_from, quoted
from naomi.inputs.quarters import quarter_code, quarter_index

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
    faulty: frozenset[str] = frozenset()


def _ids(value: Any) -> tuple[str, ...]:
    items = list(value) if isinstance(value, Iterable) and not isinstance(value, str | Mapping) else [value]
    if not all(isinstance(item, str | Real) and not isinstance(item, bool) for item in items):
        raise ValueError("must be an id or a list of ids")
    return tuple(sorted({cell_text(item) for item in items}))


def _whole(value: Any) -> int:
    if isinstance(value, str) and value.strip().isdecimal():
        return int(value)
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0:
        raise ValueError("must be a whole number")
    return int(float(value))


def _unquoted(value: object) -> str:
    return ", without quotation marks" if isinstance(value, str) else ""


def _between(low: float, high: float) -> Callable[[Any], float]:
    def parse(value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, Real) or value < low or not value <= high:
            raise ValueError(f"must be a number from {low:g} to {high:g}{_unquoted(value)}")
        return float(value)

    return parse


def _switch(value: Any) -> bool:
    if isinstance(value, Iterable) or value not in (True, False):
        raise ValueError(f"must be true or false{_unquoted(value)}")
    return bool(value)


def _calibration(value: Any) -> str:
    if str(value).strip().lower() not in CALIBRATIONS:
        raise ValueError(f"is not known. {choose_from(value, CALIBRATIONS)}")
    return str(value).strip().lower()


_PARSERS: dict[str, Callable[[Any], Any]] = {
    "area_scope": _ids,
    "area_level": _whole,
    "calendar_quarter": lambda value: quarter_code(quarter_index(str(value))),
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
}
OPTION_NAMES = _PARSERS.keys()
_REQUIRED = {"calendar_quarter": 'such as "CY2016Q1"', "survey_prevalence": "a list of one or more survey ids"}


def parse_options(given: Mapping[str, Any], problems: Problems) -> Options:
    parsed, faulty = {}, set()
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
    return Options(**parsed, faulty=frozenset(faulty))
