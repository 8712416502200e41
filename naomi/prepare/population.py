"""The population of each stratum at each time, and its calibration to Spectrum."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from naomi.inputs.ages import AGE_GROUPS
from naomi.inputs.hierarchy import nested_rows
from naomi.inputs.problems import InputError, Problems, listed
from naomi.inputs.quarters import quarter_index
from naomi.prepare.cells import N_AGES, N_CELLS, SEXES
from naomi.prepare.geography import Geography
from naomi.prepare.ledger import Ledger, each
from naomi.prepare.series import Brackets, sum_to_districts

_KEY = ["sex", "age_group", "calendar_quarter"]
_IN_PLACE_OF_ZERO = 0.1
_PLAUSIBLE_SCALING = 1.5


def interpolate_population(ledger: Ledger, geography: Geography, times: Sequence[int]) -> np.ndarray:
    """An array of shape (times, districts, 2, 17)."""
    rows = sum_to_districts(_usable_rows(ledger, geography), _KEY, ["population"], geography, ledger)
    stratum = (
        N_CELLS * each(rows["area_id"], geography.position.get)
        + N_AGES * each(rows["sex"], SEXES.index)
        + each(rows["age_group"], AGE_GROUPS.index)
    )
    _require_every_stratum(stratum, geography, ledger.source)
    dates, people = each(rows["calendar_quarter"], quarter_index), rows["population"].to_numpy(dtype=float)
    brackets = [Brackets(stratum, dates, time) for time in times]
    ledger.keep(rows, np.any([one.needed for one in brackets], axis=0), "date not needed for the quarter")
    return np.array([one.log_linear(people) for one in brackets]).reshape(len(times), -1, 2, N_AGES)


def _usable_rows(ledger: Ledger, geography: Geography) -> pd.DataFrame:
    rows = ledger.keep(ledger.rows, geography.in_scope(ledger.rows["area_id"]), "area outside the scope")
    rows = ledger.keep(rows, rows["area_id"].isin(list(geography.district_of)), "total for an area above the districts")
    single = rows["sex"].isin(SEXES) & rows["age_group"].isin(AGE_GROUPS)
    rows = ledger.keep(rows, single, "not one sex and one five-year age group")
    rows = ledger.keep(rows, rows["population"].notna(), "population is blank", warn=True)
    inner = nested_rows(rows, _KEY, geography.parents)["part_row"]
    return ledger.keep(rows, ~rows.index.isin(inner), "part of an area that has its own row")


def _require_every_stratum(stratum: np.ndarray, geography: Geography, source: str) -> None:
    absent = np.bincount(stratum, minlength=N_CELLS * len(geography.ids)).reshape(-1, N_CELLS) == 0
    names = np.array([f"{sex} {age}" for sex in SEXES for age in AGE_GROUPS])
    problems = Problems()
    problems.add_each(
        source,
        np.flatnonzero(absent.any(axis=1)),
        lambda i: (
            f"{source}: there is no population for {geography.ids[i]}, {listed(names[absent[i]], 4)}. Each district, "
            "or every part of it, needs both sexes in five-year age groups up to 80+."
        ),
    )
    problems.raise_any()


def rest_of_regions(geography: Geography) -> pd.Series:
    """The districts that the scope leaves out of its Spectrum regions."""
    outside = geography.outside
    return outside["area_id"][
        outside["spectrum_region_code"].isin(geography.districts["spectrum_region_code"].dropna())
    ]


def require_whole_regions(geography: Geography, calibration: str) -> None:
    if calibration != "none" and len(left_out := rest_of_regions(geography)):
        raise InputError(
            f'Option spectrum_population_calibration: "{calibration}" would inflate the population of area_scope to '
            f"that of its whole Spectrum region, which also has {listed(left_out, 3)}. "
            'Set spectrum_population_calibration = "none", or widen area_scope.'
        )


def calibrate(
    population: np.ndarray, region_totals: np.ndarray, geography: Geography, calibration: str, ledger: Ledger
) -> np.ndarray:
    """Scale each sex and age group to Spectrum's total, in each region or over all of them, and leave no zero."""
    if calibration != "none":
        _, first, region = np.unique(
            geography.districts["spectrum_region_code"], return_index=True, return_inverse=True
        )
        pool = region if calibration == "subnational" else np.zeros_like(region)
        given, wanted = np.zeros((2, pool.max() + 1, 2, N_AGES))
        np.add.at(given, pool, population)
        np.add.at(wanted, pool[first], region_totals[first])
        for ours, theirs in zip(given.sum(axis=(1, 2)), wanted.sum(axis=(1, 2)), strict=True):
            if max(ours, theirs) > _PLAUSIBLE_SCALING * min(ours, theirs):
                ledger.warn(
                    f"calibration scales a population of {ours:,.0f} to Spectrum's {theirs:,.0f}. Check that the "
                    "two cover the same territory."
                )
        population = population * np.divide(wanted, given, out=np.ones_like(given), where=given > 0)[pool]
    return np.where(population > 0, population, _IN_PLACE_OF_ZERO)
