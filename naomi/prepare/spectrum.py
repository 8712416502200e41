"""Spectrum's values at the quarter, for each district's region, sex and age group."""

import numpy as np
import pandas as pd

from naomi.inputs.ages import AGE_GROUPS, OLDEST
from naomi.inputs.problems import InputError, Problems, listed, place
from naomi.inputs.quarters import quarter_code
from naomi.prepare.cells import N_AGES, N_CELLS
from naomi.prepare.geography import Geography
from naomi.prepare.ledger import Ledger
from naomi.prepare.series import Brackets

_MARGIN = 1e-5
_SUMMED = ["totpop", "hivpop", "artpop", "infections", "births", "hiv_births", "art_births"]
_COUNTS = [*_SUMMED, "artpop_dec31"]


def spectrum_values(ledger: Ledger, geography: Geography, time: int) -> dict[str, np.ndarray]:
    """Arrays of shape (districts, 2, 17): the region's ``totpop``, and the Spectrum columns of the strata."""
    rows = ledger.rows
    regions, region_of = np.unique(_region_codes(geography, ledger), return_inverse=True)
    rows = ledger.keep(rows, rows["spectrum_region_code"].isin(regions), "region outside the scope")
    _require_quarter(rows, time, ledger.source)
    sums = _sum_ages(rows)
    series = np.searchsorted(regions, sums["spectrum_region_code"]) * N_CELLS + sums["cell"].to_numpy()
    brackets = Brackets(series, (4 * sums["year"] + sums["quarter"]).to_numpy(), time)
    _require_counts(sums[brackets.needed], ledger.source)
    sums[_COUNTS] = sums[_COUNTS].clip(lower=0)
    totals = {name: brackets.log_linear(sums[name].to_numpy()) for name in _SUMMED}
    totals["on_art"], for_art = _on_art(sums, series, time)
    ledger.keep(sums, brackets.needed | for_art, "year not needed for the quarter")
    values = _rates(totals)
    _require_positive_ratios(values, regions, ledger.source)
    return {name: value.reshape(-1, 2, N_AGES)[region_of] for name, value in values.items()}


def _region_codes(geography: Geography, ledger: Ledger) -> np.ndarray:
    districts, problems = geography.districts, Problems()
    codes, available = districts["spectrum_region_code"], sorted(ledger.rows["spectrum_region_code"].unique())
    problems.add_each(
        geography.source,
        districts[codes.isna()].to_dict("records"),
        lambda area: (
            f"{place(geography.source, area['row'], 'spectrum_region_code')}: the district {area['area_id']} has "
            f"no code. Give it one of those in {ledger.source} ({listed(available)}), or choose an area_level whose "
            "areas each lie in one region."
        ),
    )
    needed = sorted(codes.dropna().astype(int).unique())
    if not set(needed) <= set(available):
        problems.append(
            f"{geography.source}, column spectrum_region_code: the districts have the codes {listed(needed)}, but "
            f"{ledger.source} has {listed(available)}. Give the Spectrum files of those regions, or correct the "
            "codes; a national file has code 0."
        )
    problems.raise_any()
    return codes.to_numpy(dtype=int)


def _require_quarter(rows: pd.DataFrame, time: int, source: str) -> None:
    spans = (4 * rows["year"] + rows["quarter"]).groupby(rows["spectrum_region_code"]).agg(["min", "max"])
    first, last = spans["min"].max(), spans["max"].min()
    if not first <= time <= last:
        raise InputError(
            f"Option calendar_quarter: {quarter_code(time)} is outside the years of {source}, which covers "
            f"{quarter_code(first)} to {quarter_code(last)}."
        )


def _sum_ages(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.sort_values("age")  # so that rounding does not depend on the file's order
    births = rows["asfr"] * rows["totpop"]
    rows = rows.assign(
        births=births,
        hiv_births=births * rows["pregprev"],
        art_births=births * rows["pregprev"] * rows["pregartcov"],
        cell=N_AGES * (rows["sex"] == "male") + np.minimum(rows["age"], OLDEST) // 5,
    )
    groups = rows.groupby(["spectrum_region_code", "cell", "year", "quarter"], as_index=False)
    return groups[[*_COUNTS, "n_rows"]].sum()


def _require_counts(sums: pd.DataFrame, source: str) -> None:
    """A projection can dip below zero by rounding, but not by a whole person, in the years that matter."""
    counts = sums[_COUNTS].assign(**{"totpop less hivpop": sums["totpop"] - sums["hivpop"]})
    problems = Problems()
    problems.add_each(
        source,
        [(sums.iloc[i], counts.columns[j]) for i, j in np.argwhere(counts.to_numpy() <= -1)],
        lambda fault: (
            f"{source}: in region {fault[0]['spectrum_region_code']:.0f} in {fault[0]['year']:.0f}, {fault[1]} is "
            f"negative at ages {AGE_GROUPS[int(fault[0]['cell']) % N_AGES]}. Correct the projection in Spectrum."
        ),
    )
    problems.raise_any()


def _on_art(sums: pd.DataFrame, series: np.ndarray, time: int) -> tuple[np.ndarray, np.ndarray]:
    """The number on ART, through the counts within each year and at its end; and which rows that took."""
    within = np.flatnonzero(sums["quarter"] != 4)
    year_start = 4 * sums["year"].to_numpy()
    rows = np.concatenate([np.arange(len(sums)), within])
    times = np.concatenate([year_start + 4, (year_start + sums["quarter"].to_numpy())[within]])
    brackets = Brackets(series[rows], times, time)
    counts = np.concatenate([sums["artpop_dec31"], sums["artpop"].to_numpy()[within]])
    return brackets.log_linear(counts), np.isin(np.arange(len(sums)), rows[brackets.needed])


def _ratio(numerator: np.ndarray, denominator: np.ndarray, undefined: float = np.nan) -> np.ndarray:
    return np.divide(numerator, denominator, out=np.full(len(numerator), undefined), where=denominator != 0)


def _fertility_ratio(births: np.ndarray, women: np.ndarray, all_births: np.ndarray, everyone: np.ndarray) -> np.ndarray:
    """The fertility of some women against that of the rest."""
    # When the group is everyone, sums and interpolation can still leave a rest of rounding error, of either sign.
    rest = np.where(np.isclose(women, everyone, rtol=1e-12, atol=0), 0, everyone - women)
    return np.nan_to_num(_ratio(_ratio(births, women), _ratio(all_births - births, rest)), nan=1.0)


def _rates(totals: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    people, plhiv, births, hiv_births = (totals[name] for name in ("totpop", "hivpop", "births", "hiv_births"))
    return {
        "totpop": people,
        "spectrum_prevalence": np.clip(_ratio(plhiv, people, 0.0), _MARGIN, 1 - _MARGIN),
        "spectrum_art_coverage": np.clip(_ratio(totals["on_art"], plhiv, 0.0), _MARGIN, 1 - _MARGIN),
        "spectrum_incidence": _ratio(totals["infections"], np.maximum(people - plhiv, 0), 0.0),
        "asfr": _ratio(births, people, 0.0),
        "frr_plhiv": _fertility_ratio(hiv_births, plhiv, births, people),
        "frr_already_art": _fertility_ratio(totals["art_births"], totals["artpop"], hiv_births, plhiv),
    }


def _require_positive_ratios(values: dict[str, np.ndarray], regions: np.ndarray, source: str) -> None:
    causes = {
        "frr_plhiv": "pregprev must be above 0 where some women have HIV",
        "frr_already_art": "pregartcov must be above 0 where some women are on ART, and artpop at most hivpop",
    }
    problems = Problems()
    problems.add_each(
        source,
        [(name, i) for name in causes for i in np.flatnonzero(values[name] <= 0)],
        lambda fault: (
            f"{source}: in region {regions[fault[1] // N_CELLS]} at ages {AGE_GROUPS[fault[1] % N_AGES]}, the "
            f"fertility ratio {fault[0]} is {values[fault[0]][fault[1]]:.3g}, but must be positive: {causes[fault[0]]}."
        ),
    )
    problems.raise_any()
