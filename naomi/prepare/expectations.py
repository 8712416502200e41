"""Warnings from setting each input beside what Spectrum and the population lead one to expect."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from naomi.inputs.ages import AGE_GROUPS, age_label, age_range
from naomi.inputs.problems import cases
from naomi.prepare.cells import N_CELLS, SEXES, cell_numbers, observation_strata
from naomi.prepare.dates import BEYOND_CHANCE
from naomi.prepare.geography import Geography
from naomi.prepare.ledger import each

_HIGH_PREVALENCE = 0.5
_HIGH_RECENCY = 0.25
_ENOUGH_PEOPLE = 50
# How many times too large or too small a value may be. Spectrum is fitted to the same national data, but a district
# can be far from its region, and a city treats its neighbours' residents too.
_NATIONAL_ART, _NATIONAL_POPULATION, _NATIONAL_RATE = 1.25, 1.5, 2.0
_LOCAL, _LOCAL_BIRTHS, _LOCAL_ART = 10.0, 4.0, 5.0
_BETWEEN_SOURCES = 4.0


def _far(observed: np.ndarray, expected: np.ndarray, factor: float | np.ndarray) -> np.ndarray:
    beyond_chance = np.abs(np.sqrt(observed) - np.sqrt(expected)) > BEYOND_CHANCE
    return beyond_chance & ((observed > factor * expected) | (expected > factor * observed))


def _unsupported(rows: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """The sums of the areas that are far from Spectrum, and also from what a second source finds there."""
    sums = rows.groupby("area_id")[["count", "expected"]].sum()
    sums = sums[_far(sums["count"].to_numpy(), sums["expected"].to_numpy(), _LOCAL)]
    if sums.empty:
        return sums
    second = other.groupby("area_id")[["count", "expected"]].sum().reindex(sums.index)
    by_second = (sums["expected"] * (second["count"] + 1) / (second["expected"] + 1)).fillna(sums["expected"])
    return sums[_far(sums["count"].to_numpy(), by_second.to_numpy(), _BETWEEN_SOURCES)]


class Expectations:
    """The observations at one time, each beside the counts that Spectrum's rates give for the same people."""

    def __init__(self, tables: Mapping[str, pd.DataFrame], geography: Geography) -> None:
        self.tables, self.geography, self.name = tables, geography, geography.name
        strata = tables["strata"]
        people, rho, alpha, asfr, frr = (
            strata[name].to_numpy()
            for name in ("population", "spectrum_prevalence", "spectrum_art_coverage", "asfr", "frr_plhiv")
        )
        hiv_births = people * asfr * frr * rho / (1 - rho + frr * rho)
        self._counts = {
            "people": people,
            "plhiv": people * rho,
            "treated": people * rho * alpha,
            "births": people * asfr,
            "hiv_births": hiv_births,
            "treated_births": hiv_births * alpha,
        }
        rows = self._beside("survey_prevalence")
        self._prevalence = rows.assign(expected=rows["size"] * rows["plhiv"] / rows["people"])
        rows = self._beside("anc")
        expected = rows["tested"] * rows["hiv_births"] / rows["births"]
        self._anc = rows.assign(count=rows["positive"], size=rows["tested"], expected=expected)
        codes = geography.districts["spectrum_region_code"]
        self._is_whole_regions = not geography.outside["spectrum_region_code"].isin(codes).any()

    def _beside(self, name: str) -> pd.DataFrame:
        rows, links = self.tables[name], self.tables.get(f"{name}_strata")
        links = observation_strata(rows, self.geography) if links is None else links
        observation, stratum = links["observation"].to_numpy(dtype=int), links["stratum"].to_numpy(dtype=int)
        sums = {what: np.bincount(observation, counts[stratum], len(rows)) for what, counts in self._counts.items()}
        return pd.concat([rows, pd.DataFrame(sums, index=rows.index)], axis=1)

    def _by_area(self, rows: pd.DataFrame, observed: str, expected: str, factor: float) -> str:
        if rows.empty:
            return ""
        sums = rows.groupby("area_id")[[observed, expected]].sum()
        return self._against(sums[_far(sums[observed].to_numpy(), sums[expected].to_numpy(), factor)])

    def _against(self, sums: pd.DataFrame) -> str:
        return cases([f"{self.name(area)} has {has:,.0f} against {due:,.0f}" for area, has, due in sums.itertuples()])

    def _high_prevalence(self, rows: pd.DataFrame) -> str:
        sums = rows.groupby("area_id")[["count", "size"]].sum()
        return self._over_half((sums["count"] / sums["size"])[sums["size"] >= _ENOUGH_PEOPLE])

    def _over_half(self, shares: pd.Series) -> str:
        high = cases([f"{self.name(area)}, {share:.0%}" for area, share in shares[shares > _HIGH_PREVALENCE].items()])
        return high and f"adult prevalence is over 50% in {high}. Check the values."

    def _rates(self, rows: pd.DataFrame, what: str, advice: str, other: pd.DataFrame) -> Iterator[str]:
        """One warning for all the rows together or, if they pass, for the odd areas that `other` does not back."""
        observed, expected, total = rows[["count", "expected", "size"]].sum()
        is_national = self._is_whole_regions and 2 * rows["people"].sum() > self._people_like(rows)
        if _far(observed, expected, _NATIONAL_RATE if is_national else _LOCAL):
            yield f"{what} is {observed / total:.2%} overall, where Spectrum gives {expected / total:.2%}. {advice}"
        elif found := self._against(_unsupported(rows, other)):
            yield f"{what} is far from Spectrum's. In people of the sample, {found}. {advice}"

    def _people_like(self, rows: pd.DataFrame) -> float:
        """The people in all districts of the sexes and ages that the rows cover."""
        kinds = set(zip(rows["sex"].tolist(), rows["age_group"].tolist(), strict=True))
        cells = sorted({cell for kind in kinds for cell in cell_numbers(*kind)})
        return float(self._counts["people"].reshape(-1, N_CELLS)[:, cells].sum())

    def spectrum(self) -> Iterator[str]:
        districts = self.tables["strata"].iloc[::N_CELLS]
        if high := self._over_half(districts.set_index("area_id")["spectrum_prevalence_15to49"]):
            yield high

    def survey(self) -> Iterator[str]:
        rows, advice = self._prevalence, "Check the estimates, and leave one that is not known blank."
        adults = rows[each(rows["age_group"], lambda code: age_range(code)[0]) >= 15]
        if high := self._high_prevalence(adults):
            yield high
        for survey, own in rows.groupby("survey_id"):
            if not high:
                yield from self._rates(own, f"prevalence in {survey}", advice, self._anc)
            if found := self._by_area(own[own["size"] > own["people"]], "size", "people", 1):
                yield f"the sample of {survey} is larger than the population: {found}. Check both."
        rows = self._beside("survey_art_coverage")
        for survey, own in rows.assign(expected=rows["size"] * rows["treated"] / rows["plhiv"]).groupby("survey_id"):
            yield from self._rates(own, f"ART coverage in {survey}", advice, own[:0])
        for survey, recent, size in (
            self.tables["survey_recency"].groupby("survey_id")[["count", "size"]].sum().itertuples()
        ):
            if size >= _ENOUGH_PEOPLE and recent > _HIGH_RECENCY * size:
                yield f"{recent / size:.0%} of infections in {survey} are recent. Give a proportion: 0.005 for 0.5%."

    def anc(self) -> Iterator[str]:
        rows, advice = self._anc, "Check the counts, and leave one that is not known blank."
        if rows.empty:
            return
        if high := self._high_prevalence(rows):
            yield high
        else:
            yield from self._rates(rows, "prevalence", advice, self._prevalence)
        # Early in a programme, far fewer pregnant women than others were on ART. So only a zero is suspect.
        treated = rows.assign(expected=rows["positive"] * rows["treated_births"] / rows["hiv_births"])
        if found := self._by_area(treated[treated["on_art"] == 0], "on_art", "expected", 1):
            yield f"anc_already_art is 0 where Spectrum's coverage gives many: {found}. {advice}"
        # Testing may reach few women anywhere, so a low count is judged against the other areas.
        reach = min(1.0, float((rows["tested"] / rows["births"]).median()))
        rows = rows.assign(births=rows["births"].where(rows["tested"] > rows["births"], reach * rows["births"]))
        if found := self._by_area(rows, "tested", "births", _LOCAL_BIRTHS):
            yield f"the women tested are far from the number that births would give: {found}. Check the population too."

    def art(self) -> Iterator[str]:
        rows, advice = self._beside("art"), "Check the counts and the population."
        if rows.empty:
            return
        total, plhiv, treated = rows[["art_current", "plhiv", "treated"]].sum()
        is_national = self._is_whole_regions and rows["people"].sum() > 0.9 * self._people_like(rows)
        if total > plhiv:
            yield (
                f"the ART counts add up to {total:,.0f}, above the {plhiv:,.0f} people living with HIV that "
                f"Spectrum's prevalence gives for the same areas and ages. {advice}"
            )
        elif is_national and _far(total, treated, _NATIONAL_ART):
            yield f"the ART counts add up to {total:,.0f}, but Spectrum has {treated:,.0f} on ART. Check both."
        is_zero = (rows["art_current"] == 0) & _far(np.zeros(1), rows["treated"].to_numpy(), 1)
        if found := self._by_area(rows[is_zero], "art_current", "treated", 1):
            yield (
                f"art_current is 0 where Spectrum's rates give many people on ART: {found}. A 0 is fitted as no one "
                "on ART, so leave the cell blank if the report is missing."
            )
        if found := self._local_art(rows[~is_zero]):
            yield f"the ART count is far from what the population and its prevalence give: {found}. {advice}"

    def _local_art(self, rows: pd.DataFrame) -> str:
        """Where the survey and ANC show an area's own prevalence, its count can be judged more closely."""
        samples = pd.concat([self._prevalence, self._anc])
        found, due = samples.groupby("area_id")[["count", "expected"]].sum().reindex(rows["area_id"]).to_numpy().T
        is_known = due >= _ENOUGH_PEOPLE
        expected = rows["treated"].to_numpy() * np.divide(found + 1, due, out=np.ones(len(rows)), where=is_known)
        counts = rows["art_current"].to_numpy()
        # The prevalence may be what is wrong, so the count must be some way from Spectrum's rates as well.
        wrong = _far(counts, expected, np.where(is_known, _LOCAL_ART, _LOCAL))
        wrong &= _far(counts, rows["treated"].to_numpy(), _LOCAL_ART / 2)
        wrong |= counts > np.maximum(rows["people"].to_numpy(), _ENOUGH_PEOPLE)
        return self._against(
            rows.assign(expected=expected)[wrong].groupby("area_id")[["art_current", "expected"]].sum()
        )

    def population(self, given: np.ndarray, region_totals: np.ndarray, calibration: str) -> Iterator[str]:
        """`given` is the population before calibration. Both arrays have the shape (districts, 2, 17)."""
        totals, ids = given.sum(axis=(1, 2)), self.geography.ids
        if empty := cases([self.name(ids[i]) for i in np.flatnonzero(totals < 1)]):
            yield f"the population is 0 in {empty}. Give the real one."
        usual = totals[:, None, None] * region_totals / np.maximum(region_totals.sum(axis=(1, 2), keepdims=True), 1)
        odd = np.argwhere(_far(given, usual, _LOCAL) & (np.maximum(given, usual) >= 10 * _ENOUGH_PEOPLE))
        if found := cases(
            [
                f"{self.name(ids[i])}, {SEXES[sex]} {age_label(AGE_GROUPS[age])}, has {given[i, sex, age]:,.0f} "
                f"against {usual[i, sex, age]:,.0f}"
                for i, sex, age in odd
            ]
        ):
            yield f"an age group is far from its share of Spectrum's population: {found}. Check those rows."
        yield from self._regions(totals, region_totals.sum(axis=(1, 2)), calibration)

    def _regions(self, totals: np.ndarray, region_totals: np.ndarray, calibration: str) -> Iterator[str]:
        codes, first, region = np.unique(
            self.geography.districts["spectrum_region_code"], return_index=True, return_inverse=True
        )
        ours, theirs = np.bincount(region, totals), region_totals[first]
        # Calibration has its own warning, for the totals that it scales.
        if calibration == "subnational" or (
            calibration == "national" and _far(ours.sum(), theirs.sum(), _NATIONAL_POPULATION)
        ):
            return
        is_whole = ~np.isin(codes, self.geography.outside["spectrum_region_code"])
        for i in np.flatnonzero(_far(ours, theirs, _NATIONAL_POPULATION) & (is_whole | (ours > theirs))):
            yield (
                f"the districts of Spectrum region {codes[i]:.0f} have {ours[i]:,.0f} people, but Spectrum has "
                f"{theirs[i]:,.0f}. Check the population, and each district's spectrum_region_code."
            )
