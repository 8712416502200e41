"""Warnings about inputs that can be fitted, but are probably wrong."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from naomi.inputs.ages import AGE_GROUPS, age_label
from naomi.inputs.problems import cases
from naomi.prepare import dates
from naomi.prepare.cells import fits_strata
from naomi.prepare.expectations import Expectations
from naomi.prepare.geography import Geography
from naomi.prepare.ledger import Ledger

_SURVEY_TABLES = ("survey_prevalence", "survey_art_coverage", "survey_recency")


@dataclass(frozen=True)
class Moment:
    """What was prepared for one quarter.

    Attributes
    ----------
    time : int
        The quarter's index.
    anc_year : int
    tables : dict of DataFrame
        ``strata`` and ``art``; and ``anc`` and the three survey tables, which may be empty, with their ``_strata``.
    population, region_totals : ndarray
        The population before calibration, and that of each district's Spectrum region, as (districts, 2, 17).
    """

    time: int
    anc_year: int
    tables: Mapping[str, pd.DataFrame]
    population: np.ndarray
    region_totals: np.ndarray


def implausible_inputs(
    moment: Moment, geography: Geography, ledgers: Mapping[str, Ledger], calibration: str
) -> list[str]:
    expected = Expectations(moment.tables, geography)
    found = [
        *_from_dates(moment, geography, ledgers),
        *(("survey", message) for message in expected.survey()),
        *(("anc", message) for message in expected.anc()),
        *(("spectrum", message) for message in expected.spectrum()),
        *(("art", message) for message in expected.art()),
        *(("population", text) for text in expected.population(moment.population, moment.region_totals, calibration)),
        *(("areas", message) for message in _map_warnings(geography)),
    ]
    return [f"{ledgers[role].source}: {message}" for role, message in found]


def _from_dates(moment: Moment, geography: Geography, ledgers: Mapping[str, Ledger]) -> Iterator[tuple[str, str]]:
    def in_scope(role: str) -> tuple[Ledger, pd.DataFrame]:
        rows = ledgers[role].rows
        return ledgers[role], rows[geography.in_scope(rows["area_id"])]

    surveys = {survey for name in _SURVEY_TABLES for survey in moment.tables[name]["survey_id"].unique()}
    population = in_scope("population")
    found = {
        "survey": [*dates.survey_dates(ledgers["survey"], surveys, moment.time)],
        "population": [*dates.population_dates(*population, moment.time), *_incomplete_ages(*population)],
    }
    if len(moment.tables["art"]):
        ledger, rows = in_scope("art")
        found["art"] = [*dates.art_dates(ledger, rows, moment.time), *_empty_parts(rows, geography)]
    if len(moment.tables["anc"]):
        found["anc"] = [*dates.anc_dates(*in_scope("anc"), moment.anc_year, moment.time)]
    return ((role, message) for role, messages in found.items() for message in messages)


def _incomplete_ages(ledger: Ledger, rows: pd.DataFrame) -> Iterator[str]:
    """Finer ages that could not be summed are passed over, and another date then stands in for theirs."""
    fits, key = fits_strata(rows), ["area_id", "sex", "calendar_quarter"]
    if fits.all():
        return
    n_groups = pd.Series(fits, rows.index).groupby([rows[name] for name in key]).transform("sum")
    lost = rows[~fits & (n_groups < len(AGE_GROUPS)) & (rows["sex"] != "both")].drop_duplicates("area_id")
    if found := cases(
        [f"{ledger.name(row.area_id)}, {age_label(row.age_group)} (row {row.row})" for row in lost.itertuples()]
    ):
        yield f"these ages are not used, as the rest of their five-year group is missing: {found}. Add it."


def _empty_parts(rows: pd.DataFrame, geography: Geography) -> Iterator[str]:
    """A part of a district that reports only zeros hides in the district's sum."""
    parts = rows[~rows["area_id"].isin(list(geography.members))]
    if parts.empty:
        return
    most = parts.groupby("area_id")["art_current"].max()
    if found := cases([geography.name(area) for area in most.index[most == 0]]):
        yield (
            f"art_current is 0 at every date in {found}, and is added to its district's count as such. Leave the "
            "cells blank if the reports are missing."
        )


def _map_warnings(geography: Geography) -> Iterator[str]:
    borders, n_districts = geography.borders, len(geography.ids)
    n_alone = n_districts - len(np.unique(borders.pairs))
    if n_districts > 2 and n_alone > n_districts / 2:
        yield (
            f"{n_alone} of the {n_districts} districts touch no other. Unless they are islands, the boundaries have "
            "gaps: simplify them with a tool that keeps shared borders."
        )
    if found := cases([f"{geography.pair_name(pair)}, {gap:,.0f} m" for pair, gap in borders.suspect.items()]):
        yield (
            f"a narrow gap runs between {found}. They are not taken for neighbours: if they share a border, close "
            "the gap in the map."
        )
    if found := cases([f"{geography.pair_name(pair)}, {share:.0%}" for pair, share in borders.overlapping.items()]):
        yield f"much of one district lies on top of another: {found}. Check that each has its own boundary."
