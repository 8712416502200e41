"""The input files in a folder. Where several could serve, the choice is made by rule, and the others are named."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from naomi.init.recognition import roles_of
from naomi.inputs.case import OPTIONAL_ROLES, ROLES
from naomi.inputs.map_files import companions
from naomi.inputs.pjnz.tagged import version_number
from naomi.inputs.problems import InputError, Problems, listed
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
    areas = _read("areas", path, None)
    found = Found(folder, {"areas": areas}, {})
    for role in ROLES[1:]:
        candidates = [_read(role, other, areas.frame) for other in paths[role]]
        candidates.sort(key=lambda one: _merit(one, path), reverse=True)
        if candidates:
            found.chosen[role], *found.rivals[role] = candidates
    return found


def _read(role: str, path: Path, areas: pd.DataFrame | None) -> Candidate:
    problems = Problems()
    frame = None
    with problems.gather():
        frame = read_input(role, path, path.name, areas)
    if role == "spectrum" and frame is not None and areas is not None:
        codes = set(areas.loc[areas["area_level"] == areas["area_level"].max(), "spectrum_region_code"].dropna())
        if not codes & set(frame["spectrum_region_code"]):
            return Candidate(
                path, None, [f"{path.name}: it lacks the map's regions, {listed(map(int, sorted(codes)))}."]
            )
    return Candidate(path, frame, problems)


def _merit(one: Candidate, areas: Path) -> tuple[float, ...]:
    """A sound file, then one beside the map, then the newest Spectrum, the latest data and the most rows."""
    frame = one.frame
    if frame is None:
        return (False,)
    version = max((version_number(text) or 0 for text in frame.attrs.get("spectrum_versions", [])), default=0)
    dates = [frame[name] for name in ("year", "calendar_quarter", "survey_mid_calendar_quarter") if name in frame]
    latest = (
        max((int(re.sub(r"\D", "", str(date)) or 0) for date in dates[0].dropna().unique()), default=0) if dates else 0
    )
    return True, one.path.parent == areas.parent, version, latest, len(frame)
