"""Checking a case without fitting it."""

import os
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from naomi.inputs.calibration import check_calibration
from naomi.inputs.case import load_case, parse_case
from naomi.inputs.problems import InputError, Problems, area_title, cases
from naomi.inputs.reading import read_each
from naomi.prepare.assembly import Assembly
from naomi.prepare.neighbours import without_neighbours
from naomi.prepare.notes import case_notes
from naomi.prepare.times import is_full, quarters

_SURVEYS = {
    "survey_prevalence": "survey prevalence",
    "survey_art_coverage": "survey ART coverage",
    "survey_recency": "survey recent infection",
}
_SIMPLIFIED = _SURVEYS | {"anc": "ANC", "art": "ART"}
_CLINICS = {"anc": "ANC prevalence", "anc_art": "ANC coverage", "art": "ART"}
_AT_T1 = _SURVEYS | {"survey_vls": "survey viral suppression"} | _CLINICS
_AT_T2 = {"anc_clients_t2": "ANC clients"} | {f"{name}_t2": label for name, label in _CLINICS.items()}


@dataclass(frozen=True)
class CheckReport:
    """What `check_case` found. The case can be fitted if `problems` is empty."""

    problems: list[str]
    warnings: list[str]
    details: list[str]

    def __str__(self) -> str:
        sections = ["\n".join(self.details)] if self.details else []
        for noun, messages in (("warning", self.warnings), ("problem", self.problems)):
            if messages:
                heading = f"{len(messages)} {noun}{'s' * (len(messages) > 1)}:"
                sections.append("\n".join([heading, *(f"- {message}" for message in messages)]))
        return "\n\n".join(sections if self.problems else [*sections, "No problems: the case is ready to fit."])


def check_case(path: str | os.PathLike[str]) -> CheckReport:
    """Read and prepare a case, going on past each problem to find the others."""
    problems = Problems()
    try:
        case = load_case(Path(path), problems)
    except InputError as error:
        return CheckReport(error.problems, [], [])
    options, calibration, _ = parse_case(case, problems)
    frames, sources = read_each(case.files, problems)
    assembly = Assembly(frames, sources, options, problems)
    try:
        tables = assembly.run()
    except InputError:
        return CheckReport(list(problems), assembly.warnings(), _usage_lines(assembly.usage(), sources))
    if options.is_full:
        check_calibration(calibration, tables, problems)
    details = [*_usage_lines(tables["row_usage"], sources), "", *_model_lines(tables)]
    return CheckReport(list(problems), tables["warnings"]["message"].tolist(), details)


def _usage_lines(usage: pd.DataFrame, sources: dict[str, str]) -> list[str]:
    lines = []
    for role, counts in usage.groupby("file", sort=False):
        used = counts["status"] == "used"
        lines.append(f"{role} ({sources[role]}): {counts['rows'][used].sum():,} of {counts['rows'].sum():,} rows used")
        lines.extend(f"  {row.rows:>9,} not used: {row.status}" for row in counts[~used].itertuples())
    return lines


def _map_lines(tables: dict[str, pd.DataFrame]) -> list[str]:
    alone = ", ".join(area_title(*district) for district in without_neighbours(tables).items())
    slivers = tables["slivers"]
    names = {area: area_title(area, name) for area, name in tables["districts"][["area_id", "area_name"]].to_numpy()}
    bridged = cases([f"{names[one]} and {names[other]}" for one, other, _ in slivers.to_numpy()])
    return [
        f"Pairs of neighbours: {len(tables['neighbours']):,}. Districts with no neighbour: {alone or 'none'}.",
        *[f"Neighbours across a gap of up to {slivers['metres'].max():.2g} m: {bridged}."] * bool(bridged),
    ]


def _model_lines(tables: dict[str, pd.DataFrame]) -> list[str]:
    def counted(labels: dict[str, str]) -> str:
        return ", ".join(f"{len(tables[name]):,} {label}" for name, label in labels.items())

    times, effects = list(quarters(tables).values()), tables["effects"]
    observations = {f" in {times[0]}": _AT_T1, f" in {times[1]}": _AT_T2} if is_full(tables) else {"": _SIMPLIFIED}
    return [
        f"Quarter{'s' * is_full(tables)}: {', '.join(times)}. Districts: {len(tables['districts']):,}.",
        *(f"Observations{when}: {counted(labels)}." for when, labels in observations.items()),
        *_map_lines(tables),
        *(f"Switched off: {row.effect}, as {row.reason}." for row in effects[~effects["included"]].itertuples()),
        *(f"Note: {note}" for note in case_notes(tables)),
    ]
