"""Spectrum's values at each time, for each district's region, sex and age group."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from naomi.inputs.ages import AGE_GROUPS, OLDEST
from naomi.inputs.problems import Problems, listed, place
from naomi.inputs.quarters import quarter_code, quarter_year
from naomi.prepare.cells import N_AGES, N_CELLS
from naomi.prepare.geography import Geography
from naomi.prepare.ledger import Ledger
from naomi.prepare.series import Brackets
from naomi.prepare.times import at

Arrays: TypeAlias = dict[str, np.ndarray]

YEARS_AROUND = 2
_MARGIN = 1e-5
_SUMMED = ["totpop", "hivpop", "artpop", "infections", "births", "hiv_births", "art_births"]
_COUNTS = [*_SUMMED, "artpop_dec31"]


class Spectrum:
    """The projections of the districts' regions, which must cover the quarter of each of `times`.

    Attributes
    ----------
    regions, region_of : ndarray
        The regions' codes, and each district's position among them.
    rows : DataFrame
        The input's rows for those regions.
    totals : list of dict
        For each time, the numbers of people, as arrays of shape (regions, 2, 17).
    values : list of dict
        For each time, the Spectrum columns of the strata, as arrays of shape (districts, 2, 17).
    """

    def __init__(self, ledger: Ledger, geography: Geography, times: Mapping[int, int]) -> None:
        self.source, self.times = ledger.source, times
        self.regions, self.region_of = np.unique(_region_codes(geography, ledger), return_inverse=True)
        in_scope = ledger.rows["spectrum_region_code"].isin(self.regions)
        # Sorted, so that rounding does not depend on the file's order.
        self.rows = rows = ledger.keep(ledger.rows, in_scope, "region outside the scope").sort_values("age")
        _require_quarters(rows, times, ledger.source)
        sums = self._sums(rows, N_AGES * (rows["sex"] == "male") + np.minimum(rows["age"], OLDEST) // 5, N_CELLS)
        needed = np.zeros(len(sums), dtype=bool)
        self.totals = [self._interpolate(sums, time, (2, N_AGES), needed) for time in times.values()]
        if len(times) > 1:
            needed |= self._is_near(sums)
        years = sums.loc[needed, ["spectrum_region_code", "year"]]
        is_used = pd.MultiIndex.from_frame(rows[list(years)]).isin(pd.MultiIndex.from_frame(years))
        ledger.keep(rows, is_used, "year not needed for the quarter")
        self.values = [self._values(totals, time) for totals, time in zip(self.totals, times.values(), strict=True)]

    def under_five(self) -> list[Arrays]:
        """As `totals`, for ages under 1 and 1-4 with the sexes together: arrays of shape (regions, 2)."""
        rows = self.rows[self.rows["age"] < 5]
        sums = self._sums(rows, np.minimum(rows["age"], 1), 2)
        return [self._interpolate(sums, time, (2,)) for time in self.times.values()]

    def _sums(self, rows: pd.DataFrame, cell: pd.Series, n_cells: int) -> pd.DataFrame:
        births = rows["asfr"] * rows["totpop"]
        rows = rows.assign(
            births=births,
            hiv_births=births * rows["pregprev"],
            art_births=births * rows["pregprev"] * rows["pregartcov"],
            series=np.searchsorted(self.regions, rows["spectrum_region_code"]) * n_cells + cell,
            unaware=rows.get("unaware", np.nan),
            blanks=lambda rows: rows["unaware"].isna(),
        )
        groups = rows.groupby(["series", "spectrum_region_code", "year", "quarter"], as_index=False)
        sums = groups[[*_COUNTS, "unaware", "blanks"]].sum()
        return sums.assign(time=4 * sums["year"] + sums["quarter"])

    def _is_near(self, sums: pd.DataFrame) -> np.ndarray:
        first, last = (quarter_year(end(self.times.values())) for end in (min, max))
        return sums["year"].between(first - YEARS_AROUND, last + YEARS_AROUND).to_numpy()

    def _interpolate(
        self, sums: pd.DataFrame, time: int, shape: tuple[int, ...], needed: np.ndarray | None = None
    ) -> Arrays:
        """The totals at a time. The rows that this takes are checked, and marked in `needed`, if that is given."""
        brackets = Brackets(sums["series"].to_numpy(), sums["time"].to_numpy(), time)
        totals = {name: brackets.log_linear(np.maximum(sums[name].to_numpy(), 0)) for name in _SUMMED}
        on_art, for_art = _on_art(sums, time)
        totals["on_art"] = np.minimum(on_art, totals["hivpop"])
        if needed is not None:
            _require_counts(sums[brackets.needed], self.source)
            needed |= brackets.needed | for_art
        if len(self.times) > 1:
            known = sums[self._is_near(sums) & (sums["blanks"] == 0)]
            unaware = _between_known_years(known, time, len(on_art))
            totals["unaware"] = np.minimum(np.nan_to_num(unaware), totals["hivpop"] - totals["on_art"])
            totals["unaware_is_missing"] = np.isnan(unaware)
        return {name: values.reshape(-1, *shape) for name, values in totals.items()}

    def _values(self, totals: Arrays, time: int) -> Arrays:
        values = _rates(totals)
        _require_positive_ratios(values, self.regions, self.source, time)
        return {name: value[self.region_of] for name, value in values.items()}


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


def _require_quarters(rows: pd.DataFrame, times: Mapping[int, int], source: str) -> None:
    spans = (4 * rows["year"] + rows["quarter"]).groupby(rows["spectrum_region_code"]).agg(["min", "max"])
    first, last = int(spans["min"].max()), int(spans["max"].min())
    if len(times) > 1:  # The projection places every year at its middle.
        first, last = max(first, 4 * quarter_year(first) + 2), min(last, 4 * quarter_year(last) + 2)
    advice = {4: " Set it to a quarter that is covered, or extend the projection in Spectrum."}
    Problems(
        f"Option {at('calendar_quarter', number)}: {quarter_code(time)} is outside the years of {source}, which "
        f"covers {quarter_code(first)} to {quarter_code(last)}"
        f"{', the middle of its last year' * (len(times) > 1)}.{advice.get(number, '')}"
        for number, time in times.items()
        if not first <= time <= last
    ).raise_any()


def _require_counts(sums: pd.DataFrame, source: str) -> None:
    """A projection can dip below zero by rounding, but not by a whole person, in the years that matter."""
    counts = sums[_COUNTS].assign(**{"totpop less hivpop": sums["totpop"] - sums["hivpop"]})
    problems = Problems()
    problems.add_each(
        source,
        [(sums.iloc[i], counts.columns[j]) for i, j in np.argwhere(counts.to_numpy() <= -1)],
        lambda fault: (
            f"{source}: in region {fault[0]['spectrum_region_code']:.0f} in {fault[0]['year']:.0f}, {fault[1]} is "
            f"negative at ages {AGE_GROUPS[int(fault[0]['series']) % N_AGES]}. Correct the projection in Spectrum."
        ),
    )
    problems.raise_any()


def _on_art(sums: pd.DataFrame, time: int) -> tuple[np.ndarray, np.ndarray]:
    """The number on ART, through the counts within each year and at its end; and which rows that took."""
    within = np.flatnonzero(sums["quarter"] != 4)
    year_start = 4 * sums["year"].to_numpy()
    rows = np.concatenate([np.arange(len(sums)), within])
    times = np.concatenate([year_start + 4, (year_start + sums["quarter"].to_numpy())[within]])
    brackets = Brackets(sums["series"].to_numpy()[rows], times, time)
    counts = np.concatenate([sums["artpop_dec31"], sums["artpop"].to_numpy()[within]])
    return brackets.log_linear(np.maximum(counts, 0)), np.isin(np.arange(len(sums)), rows[brackets.needed])


def _between_known_years(known: pd.DataFrame, time: int, n_series: int) -> np.ndarray:
    """The number unaware, for each series that has a known year on both sides of the time. Otherwise NaN."""
    unaware = np.full(n_series, np.nan)
    if len(known):
        series, times = known["series"].to_numpy(), known["time"].to_numpy()
        brackets = Brackets(series, times, time)
        is_between = (times[brackets.before] <= time) & (time <= times[brackets.after])
        values = brackets.log_linear(np.maximum(known["unaware"].to_numpy(), 0))
        unaware[series[brackets.before]] = np.where(is_between, values, np.nan)
    return unaware


def _ratio(numerator: np.ndarray, denominator: np.ndarray, undefined: float = np.nan) -> np.ndarray:
    return np.divide(numerator, denominator, out=np.full(numerator.shape, undefined), where=denominator != 0)


def _fertility_ratio(births: np.ndarray, women: np.ndarray, all_births: np.ndarray, everyone: np.ndarray) -> np.ndarray:
    """The fertility of some women against that of the rest."""
    # When the group is everyone, sums and interpolation can still leave a rest of rounding error, of either sign.
    rest = np.where(np.isclose(women, everyone, rtol=1e-12, atol=0), 0, everyone - women)
    return np.nan_to_num(_ratio(_ratio(births, women), _ratio(all_births - births, rest)), nan=1.0)


def _rates(totals: Arrays) -> Arrays:
    people, plhiv, births, hiv_births = (totals[name] for name in ("totpop", "hivpop", "births", "hiv_births"))
    rates = {
        "totpop": people,
        "spectrum_prevalence": np.clip(_ratio(plhiv, people, 0.0), _MARGIN, 1 - _MARGIN),
        "spectrum_art_coverage": np.clip(_ratio(totals["on_art"], plhiv, 0.0), _MARGIN, 1 - _MARGIN),
        "spectrum_incidence": _ratio(totals["infections"], np.maximum(people - plhiv, 0), 0.0),
        "asfr": _ratio(births, people, 0.0),
        "frr_plhiv": _fertility_ratio(hiv_births, plhiv, births, people),
        "frr_already_art": _fertility_ratio(totals["art_births"], totals["artpop"], hiv_births, plhiv),
    }
    if "unaware" in totals:
        rates["spectrum_unaware_untreated"] = _ratio(totals["unaware"], plhiv - totals["on_art"], 1.0)
    return rates


def _require_positive_ratios(values: Arrays, regions: np.ndarray, source: str, time: int) -> None:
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
            f"fertility ratio {fault[0]} is {values[fault[0]].flat[fault[1]]:.3g} in {quarter_code(time)}, but must be "
            f"positive: {causes[fault[0]]}."
        ),
    )
    problems.raise_any()
