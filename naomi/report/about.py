"""What the report says of the fit itself: its name, inputs, options and limits."""

import json
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import pandas as pd

from naomi.outputs.results import Record
from naomi.outputs.verdict.sentences import Finding, in_words
from naomi.prepare.notes import HELD
from naomi.report.figures import Figures, Moment
from naomi.report.language import Language
from naomi.report.phrases import INDICATORS, ROLES, TERMS, TIMES

_MOST_NAMES_IN_TITLE = 3
# The notes that say that some estimates do not come from data.
_LIMITS = ("awareness_by_age", "no_recency", "no_anc", "coverage_follows_spectrum")


class Option(NamedTuple):
    """`value` is as the case file would give it."""

    name: str
    value: str
    is_given: bool


def title(figures: Figures, language: Language) -> str:
    names = figures.areas.loc[figures.areas["parent"] < 0, "area_name"].tolist()
    if len(names) <= _MOST_NAMES_IN_TITLE:
        return language.fill("HIV estimates: {place}", place=", ".join(names))
    return language.fill("HIV estimates: {place} and {number:count} other areas", place=names[0], number=len(names) - 1)


def model_name(figures: Figures, language: Language) -> str:
    if len(figures.moments) == 1:
        return language.fill("Naomi model")
    if figures.results.info.get("calibration"):
        return language.fill("Naomi model, calibrated to Spectrum")
    return language.fill("Naomi model, not calibrated to Spectrum")


def time_label(moment: Moment, figures: Figures, language: Language) -> str:
    if len(figures.moments) == 1:
        return language.format_field(moment.quarter, "quarter")
    return language.fill(TIMES[moment.time], quarter=moment.quarter)


def level_labels(areas: pd.DataFrame, language: Language) -> list[str]:
    pairs = zip(areas["area_level_label"], areas["area_level"], strict=True)
    return [label or language.fill("Level {level}", level=level) for label, level in pairs]


def input_files(info: Record, language: Language) -> list[tuple[str, str, str]]:
    """Each file's role, name and SHA-256 digest. A fit from Python has none."""
    files = info.get("inputs", {})
    return [(language.translate(ROLES[role]), file["name"], file["sha256"]) for role, file in files.items()]


def options(info: Record) -> list[Option]:
    """The options in force: first those that the case file gives, and then the defaults."""
    case = info.get("case", {})
    given = {**case.get("model", {}), **case.get("calibration", {})}
    in_force = {**info.get("model_options", {}), **(info.get("calibration") or {})}
    found = [Option(name, _as_toml(value), name in given) for name, value in in_force.items() if value is not None]
    order = {name: i for i, name in enumerate(given)}
    return sorted(found, key=lambda option: order.get(option.name, len(order)))


def run_facts(figures: Figures, language: Language) -> list[tuple[str, str]]:
    info = figures.results.info
    facts = {
        language.fill("Quarter"): ", ".join(moment.quarter for moment in figures.moments),
        language.fill("Method"): " → ".join(info[key] for key in ("method", "method_") if key in info),
        language.fill("Draws"): language.format_field(info["options"]["draws"], "count"),
        language.fill("Seed"): info["seed"],
        language.fill("Spectrum version"): info.get("spectrum_version"),
        language.fill("Software"): ", ".join(f"{name} {version}" for name, version in info["versions"].items()),
    }
    return [(name, str(value)) for name, value in facts.items() if value is not None]


def terms(figures: Figures, language: Language) -> list[tuple[str, str]]:
    shown = [name for name in TERMS if name in figures.present.estimates]
    return [(language.translate(INDICATORS[name]), language.translate(TERMS[name])) for name in shown]


def chief_limits(info: Record, language: Language) -> list[Finding]:
    """The notes on what rests on a prior, or on Spectrum, alone."""
    pairs = zip(info["assessment"]["checks"], in_words(info["assessment"], language).checks, strict=True)
    return [words for check, words in pairs if check["key"] in _LIMITS or HELD in check["values"].get("message", "")]


def general_limits(figures: Figures, language: Language) -> Iterator[str]:
    if len(figures.moments) == 1:
        yield language.fill("The estimates are for one quarter and show no trend.")
    else:
        yield language.fill("Projections follow Spectrum, and their intervals leave out its uncertainty.")
    if figures.results.info.get("calibration"):
        yield language.fill(
            "The estimates are calibrated to Spectrum as the case file asks, but the ART flows and the values set "
            "beside the data are not."
        )
        yield language.fill(
            "Incidence in {quarter:quarter} is left out here. indicators.csv has it uncalibrated, as the R package "
            "does, so it may be far from that time's infections.",
            quarter=figures.moments[-1].quarter,
        )
    else:
        yield language.fill(
            "The estimates are not scaled to Spectrum's totals, so they may differ from the official national figures."
        )
    yield language.fill("The intervals leave out errors in the population figures and bias in the data.")
    if language.code != "en":
        yield language.fill("This translation is machine-made and has not been reviewed.")


def summary_rows(figures: Figures, language: Language) -> list[tuple[str, str]]:
    """All of the above and the verdict, as topics and their text, for the files that travel without the page."""
    info = figures.results.info
    verdict = in_words(info["assessment"], language)
    return [
        (title(figures, language), model_name(figures, language)),
        (verdict.headline, f"{verdict.passed} {verdict.advice}".strip()),
        *((check.topic, check.finding) for check in verdict.concerns),
        *((check.topic, check.finding) for check in verdict.checks if check.level == "note"),
        (language.fill("Limits"), " ".join(general_limits(figures, language))),
        *terms(figures, language),
        *((role, name) for role, name, _ in input_files(info, language)),
        *run_facts(figures, language),
        *((option.name, option.value) for option in options(info)),
    ]


def _as_toml(value: Mapping[str, object] | list[object] | str | float) -> str:
    return json.dumps(value, ensure_ascii=False)
