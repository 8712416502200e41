"""Reading all the inputs together."""

import gc
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from naomi.inputs.areas import read_areas
from naomi.inputs.case import OPTIONAL_ROLES, ROLES
from naomi.inputs.files import read_bytes
from naomi.inputs.pjnz.projection import read_projections
from naomi.inputs.problems import InputError, Problems
from naomi.inputs.sheets import read_sheet, sheet_from_frame
from naomi.inputs.tables import LAYOUTS, read_table

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


@dataclass(eq=False, repr=False, kw_only=True)
class Inputs:
    """The inputs, as `read_inputs` has checked and cleaned them.

    Attributes
    ----------
    areas, population, survey, spectrum : DataFrame
        Each is indexed by the row number in its file. `areas` has a shapely ``geometry`` column.
    art, anc : DataFrame or None
    sources : dict
        The name of the file behind each input, for messages.
    """

    areas: pd.DataFrame
    population: pd.DataFrame
    survey: pd.DataFrame
    art: pd.DataFrame | None = None
    anc: pd.DataFrame | None = None
    spectrum: pd.DataFrame
    sources: dict[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        sizes = [f"{role}: {len(frame):,} rows" for role in ROLES if (frame := getattr(self, role)) is not None]
        return f"<Inputs with {', '.join(sizes)}>"


def read_inputs(
    *,
    areas: str | os.PathLike[str],
    population: Source,
    survey: Source,
    art: Source | None = None,
    anc: Source | None = None,
    spectrum: Source,
) -> Inputs:
    """Read and check the input files.

    Parameters
    ----------
    areas : path
        GeoJSON, a shapefile or a GeoPackage, zipped or not, with a feature for each area at every level.
    population, survey : path or DataFrame
        Tables, as delimited text or ``.xlsx``.
    art, anc : path or DataFrame, optional
        Counts of people on ART, and of tests at antenatal care.
    spectrum : path or DataFrame
        A PJNZ file, a zip of regional PJNZ files, or a table.

    Returns
    -------
    Inputs

    Raises
    ------
    InputError
        With the problems of all the files.
    """
    given = {"areas": areas, "population": population, "survey": survey, "art": art, "anc": anc, "spectrum": spectrum}
    problems = Problems()
    problems.extend(f"{role} is required." for role in ROLES if given[role] is None and role not in OPTIONAL_ROLES)
    frames, sources = read_each(given, problems)
    problems.raise_any()
    return Inputs(**frames, sources=sources)


def read_each(given: Mapping[str, Source | None], problems: Problems) -> tuple[dict[str, pd.DataFrame], dict[str, str]]:
    """The inputs that have no fault, and the names of all. The others' faults go to `problems`."""
    frames: dict[str, pd.DataFrame] = {}
    sources: dict[str, str] = {}
    for role in ROLES:
        if (source := given.get(role)) is not None:
            sources[role] = Path(source).name if isinstance(source, str | os.PathLike) else f"the {role} table"
            with problems.gather(), _collector_paused():
                frames[role] = read_input(role, source, sources[role], frames.get("areas"))
    return frames, sources


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Parsing makes a list for every row and coordinate, and no cycles. Searching them took a fifth of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def read_input(role: str, source: Source, name: str, areas: pd.DataFrame | None) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame) and role != "areas":
        return read_table(sheet_from_frame(source, name, LAYOUTS[role].schema), LAYOUTS[role], areas)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{role} must be the path of a file, not a {type(source).__name__}.")
    if role == "areas":
        return read_areas(Path(source))
    content = read_bytes(Path(source))
    if role == "spectrum" and (projections := read_projections(content, name)) is not None:
        return projections
    return read_table(read_sheet(content, name, LAYOUTS[role].schema), LAYOUTS[role], areas)
