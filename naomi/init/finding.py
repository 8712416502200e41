"""The input files in a folder. Where several could serve, the choice is made by rule, and the others are named."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from naomi.init.recognition import roles_of
from naomi.init.surveys import newest_of_prevalence, surveys_in
from naomi.inputs.case import OPTIONAL_ROLES, ROLES
from naomi.inputs.map_files import companions
from naomi.inputs.pjnz.tagged import version_number
from naomi.inputs.problems import InputError, listed
from naomi.inputs.quarters import quarter_index
from naomi.inputs.reading import read_input

MAX_FILES = 500
_DEPTH = 3
_NEEDS = {
    "areas": "a map (GeoJSON, a shapefile or a GeoPackage)",
    "population": "a table with the columns population and age_group",
    "survey": "a table with the columns survey_id and estimate",
    "spectrum": "a PJNZ file, a zip of them, or a table with the columns totpop and hivpop",
}


@dataclass(frozen=True)
class Candidate:
    """A file in one role. `frame` is None if it has `problems`."""

    path: Path
    frame: pd.DataFrame | None
    problems: list[str]


@dataclass
class Found:
    """The file chosen for each role, the rivals that were not, and why each other file is of no use."""

    folder: Path
    chosen: dict[str, Candidate]
    rivals: dict[str, list[Candidate]]
    unused: dict[Path, str] = field(default_factory=dict)

    @property
    def frames(self) -> dict[str, pd.DataFrame]:
        return {role: one.frame for role, one in self.chosen.items() if one.frame is not None}


def find_inputs(folder: Path) -> Found:
    paths, unused = _recognise(folder)
    if missing := [role for role in ROLES if not paths[role] and role not in OPTIONAL_ROLES]:
        others = [f"{path.relative_to(folder)} is not used: {why}" for path, why in list(unused.items())[:20]]
        raise InputError([*(f"{folder}: no {role} file was found. Add {_NEEDS[role]}." for role in missing), *others])
    attempts = [_with_map(folder, path, paths) for path in paths["areas"]]
    best = max(attempts, key=lambda found: (len(found.frames), -len(found.chosen["areas"].path.parts)))
    best.rivals["areas"] = [other.chosen["areas"] for other in attempts if other is not best]
    best.unused = unused
    return best


def _recognise(folder: Path) -> tuple[dict[str, list[Path]], dict[Path, str]]:
    paths: dict[str, list[Path]] = {role: [] for role in ROLES}
    unused = {}
    files = list(_files(folder))
    if len(files) > MAX_FILES:
        raise InputError(f"{folder}: it holds over {MAX_FILES} files. Put the inputs in a folder of their own.")
    parts = {part for path in files for part in companions(path).values()}
    for path in (path for path in files if path not in parts):
        try:
            roles, why = roles_of(path), "it is not one of the inputs."
        except InputError as error:
            roles, why = [], str(error).removeprefix(f"{path.name}: ")
        if roles and not re.fullmatch(r"[^\x00-\x1f\\\ud800-\udfff]*", path.relative_to(folder).as_posix()):
            roles, why = [], "its name cannot be written in a case file. Rename it."
        for role in roles:
            paths[role].append(path)
        if not roles:
            unused[path] = why
    return paths, unused


def _files(folder: Path) -> Iterator[Path]:
    """Hidden files, the locks that Office leaves, and the outputs of earlier fits are passed over."""
    for parent, folders, names in os.walk(folder):
        depth = len(Path(parent).relative_to(folder).parts)
        folders[:] = sorted(name for name in folders if depth < _DEPTH and not name.startswith((".", "__MACOSX")))
        if depth and "fit.json" in names:
            folders.clear()
        else:
            yield from (Path(parent, name) for name in sorted(names) if not re.match(r"\.|~\$|.*\.toml$", name))


def _with_map(folder: Path, path: Path, paths: dict[str, list[Path]]) -> Found:
    areas = _read("areas", path, {})
    found = Found(folder, {"areas": areas}, {})
    for role in ROLES[1:]:
        candidates = [_read(role, other, found.frames) for other in paths[role]]
        candidates.sort(key=lambda one: _merit(one, path), reverse=True)
        if candidates:
            found.chosen[role], *found.rivals[role] = candidates
    return found


def _read(role: str, path: Path, others: Mapping[str, pd.DataFrame]) -> Candidate:
    try:
        frame = read_input(role, path, path.name, others.get("areas"))
    except InputError as error:
        return Candidate(path, None, error.problems)
    mismatch = _spectrum_mismatch(frame, others) if role == "spectrum" else ""
    return Candidate(path, None, [f"{path.name}: {mismatch}"]) if mismatch else Candidate(path, frame, [])


def _spectrum_mismatch(spectrum: pd.DataFrame, others: Mapping[str, pd.DataFrame]) -> str:
    if (areas := others.get("areas")) is not None:
        codes = set(areas.loc[~areas["area_id"].isin(areas["parent_area_id"]), "spectrum_region_code"].dropna())
        if lacking := sorted(codes - set(spectrum["spectrum_region_code"])):
            return f"it has no region with the map's spectrum_region_code {listed(map(int, lacking))}."
    survey = newest_of_prevalence(others["survey"]) if "survey" in others else None
    times = 4 * spectrum["year"] + spectrum["quarter"]
    if survey and survey.is_dated and not times.min() <= survey.time <= times.max():
        return f"its years do not cover the survey {survey.id}."
    return ""


def _merit(one: Candidate, areas: Path) -> tuple[float, ...]:
    """A sound file, then one beside the map, then the newest Spectrum, the latest data and the most rows."""
    if one.frame is None:
        return False, one.path.parent == areas.parent
    version = max((version_number(text) or 0 for text in one.frame.attrs.get("spectrum_versions", [])), default=0)
    return True, one.path.parent == areas.parent, version, _latest(one.frame), len(one.frame)


def _latest(frame: pd.DataFrame) -> int:
    if "survey_id" in frame:
        return max((survey.time for survey in surveys_in(frame)), default=0)
    return int(frame["year"].max()) if "year" in frame else quarter_index(frame["calendar_quarter"].max())
