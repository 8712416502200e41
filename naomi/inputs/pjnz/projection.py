"""A PJNZ file, or a zip of regional ones, as one table by region, year, sex and single year of age."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from naomi.inputs.ages import OLDEST
from naomi.inputs.files import MEGABYTE, Archive, is_zip
from naomi.inputs.pjnz.awareness import unaware
from naomi.inputs.pjnz.pregnancy import FERTILE, fertility, pregnancy
from naomi.inputs.pjnz.tagged import Tagged, version_number
from naomi.inputs.pjnz.treatment import art_at_year_end
from naomi.inputs.problems import InputError, Problems, listed, quoted

MAX_MEMBER_BYTES = 100 * MEGABYTE
_CALENDAR_YEARS_FROM = 6.2
_REGION = "<Projection Parameters - Subnational Region Name2>"
# For each tag, newest first: the rows of males and of females aged 0, and the step from one age to the next.
_POPULATIONS = {
    "totpop": {"<BigPop MV3>": (3, 84, 1), "<BigPop MV2>": (3, 246, 1)},
    "hivpop": {"<HIVBySingleAge MV2>": (3, 84, 1), "<HIVBySingleAge MV>": (3, 85, 1)},
    "artpop": {"<OnARTBySingleAge MV>": (3, 4, 3)},
    "infections": {"<NewInfectionsBySingleAge MV>": (3, 4, 3)},
}


@dataclass(frozen=True)
class _Projection:
    source: str
    country: str
    region: int
    region_name: str
    version: str
    warnings: list[str]
    unreadable: list[str]
    table: pd.DataFrame


def read_projections(content: bytes, source: str) -> pd.DataFrame | None:
    """The table of a PJNZ file or a zip of them, or None if the content may be a ready-made table."""
    if not is_zip(content):
        if source.lower().endswith((".pjnz", ".zip")):
            raise InputError(f"{source}: this is not a zip archive, as a PJNZ file is. Save it again from Spectrum.")
        return None
    archive = Archive(content, source)
    if archive.ending("xl/workbook.xml"):
        return None
    projections = [_read_projection(archive)] if archive.ending(".dp") else _read_regions(archive)
    if projections:
        table = pd.concat([one.table for one in sorted(projections, key=lambda one: one.region)])
        if table["artpop_dec31_unadjusted"].equals(table["artpop_dec31"]):
            del table["artpop_dec31_unadjusted"]
        table.attrs = {
            "region_names": {one.region: one.region_name for one in projections},
            "spectrum_versions": sorted({one.version for one in projections}),
            "warnings": [message for one in projections for message in one.warnings],
            "unreadable": {"unaware": [message for one in projections for message in one.unreadable]},
        }
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="row"))
    if len(archive.ending(".csv")) == 1 and not source.lower().endswith(".pjnz"):
        return None
    raise InputError(f"{source}: there is neither a .DP file nor any PJNZ file inside, only: {listed(archive.names)}.")


def _read_regions(archive: Archive) -> list[_Projection]:
    projections, skipped, problems = [], [], Problems()
    for name in archive.names:
        content = archive.read(name)
        with problems.gather():
            if is_zip(content) and (inner := Archive(content, f"{archive.source}/{name}", archive)).ending(".dp"):
                projections.append(_read_projection(inner))
            elif name.lower().endswith(".pjnz"):
                skipped.append(f"{archive.source}: {name} is not read, as it is damaged or holds no .DP file.")
    first: dict[int, _Projection] = {}
    for one in projections:
        if first.setdefault(one.region, one) is not one:
            problems.append(
                f"{one.source}: spectrum_region_code {one.region} is repeated from {first[one.region].source}. "
                "Keep one file for each region."
            )
    countries = sorted({one.country for one in projections})
    if len(countries) > 1:
        problems.append(f"{archive.source}: the files are of several countries (codes {listed(countries)}). Keep one.")
    problems.raise_any()
    if projections:
        projections[0].warnings.extend(skipped)
    return projections


def _member(archive: Archive, suffix: str) -> Tagged:
    names = archive.ending(suffix.lower())
    if len(names) != 1:
        raise InputError(
            f"{archive.source}: a PJNZ file holds one {suffix} file, but this has {listed(names)}. "
            "Save it again from Spectrum."
        )
    return Tagged(archive.read(names[0], MAX_MEMBER_BYTES), archive.source)


def _read_projection(archive: Archive) -> _Projection:
    dp, pjn = _member(archive, ".DP"), _member(archive, ".PJN")
    dp.years = _years(dp)
    region = int(pjn.value(_REGION, 3))
    arrays, unreadable, is_mid_year = _arrays(dp), Problems(), _version(dp) < _CALENDAR_YEARS_FROM
    with unreadable.gather():  # Only the full model's awareness needs these, and it reports their faults.
        arrays["unaware"] = unaware(dp, arrays["hivpop"], arrays["artpop"], is_mid_year)
    year, sex, age = np.indices((len(dp.years), 2, OLDEST + 1)).reshape(3, -1)
    table = pd.DataFrame(
        {
            "spectrum_region_code": region,
            "year": dp.years.start + year,
            "quarter": 2 if is_mid_year else 4,
            "age": age,
            "sex": np.array(["male", "female"], dtype=object)[sex],
            **{name: values[sex, age, year] for name, values in arrays.items()},
        }
    )
    country, version = pjn.text("<Projection Parameters>"), dp.text("<ValidVers MV>")
    return _Projection(
        archive.source, country, region, pjn.text(_REGION), version, list(dp.warnings.values()), unreadable, table
    )


def _years(dp: Tagged) -> range:
    first, final = int(dp.value("<FirstYear MV2>")), int(dp.value("<FinalYear MV2>"))
    if not 1900 <= first <= final <= 2200:
        raise dp.error("<FinalYear MV2>", f"{first} to {final} is not a range of years")
    return range(first, final + 1)


def _version(dp: Tagged) -> float:
    text = dp.text("<ValidVers MV>")
    if (number := version_number(text)) is None:
        raise dp.error("<ValidVers MV>", f"the version {quoted(text)} does not start with a number")
    return number


def _arrays(dp: Tagged) -> dict[str, np.ndarray]:
    """The table's columns, with the axes sex (male first), age and year."""
    arrays = {}
    for name, layouts in _POPULATIONS.items():
        tag = dp.first_of(*layouts)
        *firsts, step = layouts[tag]
        arrays[name] = np.array([dp.series(tag, range(row, row + step * (OLDEST + 1), step)) for row in firsts])
    pregprev, pregartcov = pregnancy(dp, *(arrays[name][1] for name in ("totpop", "hivpop", "artpop")))
    for name, values in {"asfr": fertility(dp), "pregprev": pregprev, "pregartcov": pregartcov}.items():
        arrays[name] = np.full_like(arrays["totpop"], np.nan)
        arrays[name][1, FERTILE] = values
    return arrays | art_at_year_end(dp, arrays["artpop"])
