"""The operators that carry people with HIV from one time to the next: survival S, incidence L and births P.

Spectrum's counts are split into quarter-years of age, so that each cohort can be followed from its age group at the
start of a step to its age group at the end. An operator has the axes (region or district, sex, from, to).
"""

from itertools import pairwise

import numpy as np
import pandas as pd

from naomi.inputs.ages import OLDEST
from naomi.inputs.problems import InputError, listed
from naomi.prepare.cells import AGE_STARTS, N_AGES, N_CELLS
from naomi.prepare.ledger import Ledger
from naomi.prepare.spectrum import YEARS_AROUND, Spectrum
from naomi.prepare.splitting import split_counts
from naomi.prepare.times import at

_K = np.arange(400)
_SINGLE_AGES, _AGE_GROUPS = (4 * np.diff([*starts, 100]) for starts in (range(OLDEST + 1), AGE_STARTS))
_UNBORN = N_AGES
_YOUNGEST_INFECTED = 10
# As in the R package, women aged 45-49 are not among the mothers.
_MOTHERS = (AGE_STARTS >= 15) & (AGE_STARTS < 45)


def projection_tables(
    spectrum: Spectrum, population: np.ndarray, adjust_area_growth: bool, ledger: Ledger
) -> dict[str, pd.DataFrame]:
    """For each later time, the entries of the operators that lead to it. `population` has a first axis of times."""
    tables = {}
    for time, (start, end) in enumerate(pairwise(spectrum.times.values()), 2):
        by_region = [_Step(_years(spectrum, region, start, end, ledger), start, end) for region in spectrum.regions]
        survival, incidence, births, expected_growth = (
            np.array([getattr(step, name) for step in by_region])[spectrum.region_of]
            for name in ("survival", "incidence", "births", "growth")
        )
        if adjust_area_growth:
            before, after = split_counts(population[time - 2 : time], _AGE_GROUPS)
            growth = _growth(before, after, end - start)
            survival = survival * _ratio(growth, expected_growth)
            of_women = _ratio(growth[:, :1].sum(axis=-1), expected_growth[:, :1].sum(axis=-1))
            births = births * np.sqrt(of_women)[..., None]
        tables[at("projection", time)] = _entries(survival, incidence, births)
    return tables


class _Step:
    """One region's operators. `births` goes from the women's age groups to those of either sex."""

    def __init__(self, rows: pd.DataFrame, start: int, end: int) -> None:
        # As in the R package, a year stands at its middle, whatever its column `quarter` says.
        placed = 4 * np.unique(rows["year"]) + 2
        rows = rows.assign(infections=rows["infections"].where(rows["age"] >= _YOUNGEST_INFECTED, 0))
        by_year = {name: _by_quarter_of_age(rows, name) for name in ("hivpop", "totpop", "infections")}
        plhiv, people = ([_at(by_year[name], placed, q) for q in (start, end)] for name in ("hivpop", "totpop"))
        by_quarter = split_counts(np.moveaxis(by_year["infections"], 0, -1), np.full(len(placed), 4))
        infections = {placed[0] - 4 + i: values for i, values in enumerate(np.moveaxis(by_quarter, -1, 0))}

        H1, H2 = _by_group(plhiv[0]), _by_groups(plhiv[1], _K - (end - start), _K)
        J = sum(_by_groups(infections[s], _K - (s - start), _K + end - s) for s in range(start, end))
        K = sum(_by_groups(infections[s], _K, _K + end - s) for s in range(start, end))
        K0 = _by_group(np.sum([infections[s] for s in range(start - 4, start) if s in infections], axis=0))
        is_cohort = _by_groups(np.ones(len(_K)), _K - (end - start), _K) > 0

        self.survival = _ratio(((H2 - J) * is_cohort)[:, :_UNBORN], H1[..., None])
        self.incidence = _ratio(np.asarray(K)[:, :_UNBORN], K0[..., None])
        self.births = _MOTHERS[:, None] * _ratio(H2[:, _UNBORN:], H1[0, _MOTHERS].sum())
        self.growth = _growth(people[0], people[1], end - start)


def _years(spectrum: Spectrum, region: int, start: int, end: int, ledger: Ledger) -> pd.DataFrame:
    """The region's rows for the years whose middles lie within two years of the step."""
    rows = spectrum.rows[spectrum.rows["spectrum_region_code"] == region]
    wanted = range(-((2 - start) // 4) - YEARS_AROUND, (end - 2) // 4 + YEARS_AROUND + 1)
    years = set(rows["year"].unique())
    if gaps := [year for year in wanted if min(years) < year < max(years) and year not in years]:
        raise InputError(
            f"{spectrum.source}: region {region} has no rows for {listed(gaps)}. The full model needs every year from "
            "two years before calendar_quarter to two years after calendar_quarter_t4, or to Spectrum's end."
        )
    if wanted[0] < min(years):
        ledger.warn(
            f"it starts in {min(years)}, less than two years before calendar_quarter, so the projection differs a "
            "little from that of the whole Spectrum file. Add the earlier years."
        )
    return rows[rows["year"].isin(wanted)]


def _by_quarter_of_age(rows: pd.DataFrame, name: str) -> np.ndarray:
    """An array of shape (years, 2, 400)."""
    years, year = np.unique(rows["year"], return_inverse=True)
    counts = np.zeros((len(years), 2, OLDEST + 1))
    sex, age = (rows["sex"] == "male").to_numpy(int), np.minimum(rows["age"].to_numpy(), OLDEST)
    np.add.at(counts, (year, sex, age), rows[name].to_numpy())
    return split_counts(np.maximum(counts, 0), _SINGLE_AGES)


def _at(by_year: np.ndarray, placed: np.ndarray, quarter: int) -> np.ndarray:
    before, quarters_past = divmod(quarter - placed[0], 4)
    share = quarters_past / 4
    return by_year[before] ** (1 - share) * by_year[before + 1] ** share if share else by_year[before]


def _group(k: np.ndarray) -> np.ndarray:
    return np.where(k < 0, _UNBORN, np.minimum(k // 20, N_AGES - 1))


def _by_group(values: np.ndarray) -> np.ndarray:
    return np.add.reduceat(values, 4 * AGE_STARTS, axis=-1)


def _by_groups(values: np.ndarray, age_before: np.ndarray, age_after: np.ndarray) -> np.ndarray:
    """Sum the last axis by each cohort's group at the start, which may be unborn, and at the end."""
    pair = _group(age_before) * N_AGES + _group(age_after)
    first = np.flatnonzero(np.diff(pair, prepend=-1))  # Both ages rise along the axis, so each pair is one run.
    sums = np.zeros((*values.shape[:-1], (N_AGES + 1) * N_AGES))
    sums[..., pair[first]] = np.add.reduceat(values, first, axis=-1)
    return sums.reshape(*values.shape[:-1], N_AGES + 1, N_AGES)


def _growth(before: np.ndarray, after: np.ndarray, n_quarters: int) -> np.ndarray:
    """Each cohort's size at the end, over the size of its age group at the start."""
    return _ratio(_by_groups(after, _K - n_quarters, _K)[..., :_UNBORN, :], _by_group(before)[..., None])


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros(np.broadcast_shapes(above.shape, below.shape)), where=below > 0)


def _entries(survival: np.ndarray, incidence: np.ndarray, births: np.ndarray) -> pd.DataFrame:
    """A row for each pair of strata with an entry that is not 0, and for each stratum with itself."""
    operators: np.ndarray = np.zeros((3, len(survival), 2, N_AGES, 2, N_AGES))
    for sex in range(2):
        operators[:, :, sex, :, sex] = survival[:, sex], incidence[:, sex], np.zeros_like(births[:, sex])
    operators[2, :, 0] = births.transpose(0, 2, 1, 3)
    operators = operators.reshape(3, -1, N_CELLS, N_CELLS)
    district, source, target = np.nonzero(operators.any(axis=0) | np.eye(N_CELLS, dtype=bool))
    columns = dict(zip(["survival", "incidence", "births"], operators[:, district, source, target], strict=True))
    return pd.DataFrame(
        {"from_stratum": N_CELLS * district + source, "stratum": N_CELLS * district + target, **columns}
    )
