"""The first step: the mean counts of the strata are moved until their sums are Spectrum's."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from naomi.inputs.calibration import Calibration, Target
from naomi.inputs.problems import InputError
from naomi.outputs.definitions import STRATA, Totals, age_group_label
from naomi.prepare.cells import ADULT, N_AGES
from naomi.prepare.times import Tables, quarters

# For each option, in the order of calibration: Spectrum's total, the count of residents, the count that it is a
# proportion of, and its twin by the area attended.
_STEPS = {
    "plhiv": ("plhiv", "plhiv", "population", "plhiv_attend"),
    "artnum": ("art_current", "art_current_residents", "plhiv", "art_current"),
    "infections": ("infections", "infections", "susceptible", ""),
    "aware": ("unaware", "unaware_plhiv_num", "untreated_plhiv_num", "unaware_plhiv_attend"),
}
_LARGEST_SHIFT = 10.0
_HALVINGS = 48
_PROPORTION_SLACK, _TARGET_SLACK = 1e-5, 0.01


class CalibrationError(InputError):
    """The estimates cannot be brought to Spectrum's totals in the way that the options ask."""


class Regions:
    """Spectrum's regions at one time. `of_district` is each district's position among them."""

    def __init__(self, tables: Tables, time: int) -> None:
        self.codes, self.of_district = np.unique(tables["districts"]["spectrum_region_code"], return_inverse=True)
        self.quarter = quarters(tables)[time]
        self.totals, self.under_five = (
            tables[name][tables[name]["time"] == time] for name in ("spectrum_totals", "spectrum_under_five")
        )

    def sum(self, counts: np.ndarray) -> np.ndarray:
        """From the axes district and stratum to the rows of `totals`."""
        sums = np.zeros((len(self.codes), len(STRATA)))
        np.add.at(sums, self.of_district, counts)
        return sums.ravel()


def calibrate_strata(means: dict[str, np.ndarray], regions: Regions, options: Calibration) -> dict[str, np.ndarray]:
    """New values of the counts that follow from no others. Each has the axes district and stratum."""
    raw, new = Totals(means.__getitem__), dict(means)
    for option, (total, count, whole, attending) in _STEPS.items():
        target = options.targets[option]
        if target.level == "none" or count not in means:
            continue
        cells, newest = _Cells(regions, target, option), Totals(new.__getitem__)
        wanted = cells.sum_regions(regions.totals[total].to_numpy())
        proportion = np.divide(raw[count], raw[whole], out=np.zeros_like(raw[count]), where=raw[whole] != 0)
        wholes = {count: newest[whole]} | ({attending: newest["untreated_plhiv_attend"]} if option == "aware" else {})
        for name, people in wholes.items():
            is_logistic = options.method == "logistic"
            new[name] = cells.shift(proportion, people, wanted) if is_logistic else cells.scale(raw[name], wanted)
        if attending and attending not in wholes:
            finest = _Cells(regions, Target(target.level, "sex_age_group"), option)
            new[attending] = finest.scale(raw[attending], finest.sum(new[count]))
    return new


def calibration_table(raw: dict[str, np.ndarray], new: dict[str, np.ndarray], regions: Regions) -> pd.DataFrame:
    """Each region's totals in Spectrum, and before and after calibration. A count that the time lacks is missing."""
    totals = regions.totals
    table = totals[["spectrum_region_code", "sex", "age_group"]].assign(calendar_quarter=regions.quarter)
    counts = {"population": "population"} | {total: count for total, count, _, _ in _STEPS.values()}
    for total in "population", "plhiv", "art_current", "unaware", "infections":
        is_known = (count := counts[total]) in raw
        table[f"{total}_spectrum"] = totals[total]
        table[f"{total}_raw"] = regions.sum(raw[count]) if is_known else np.nan
        table[f"{total}_calibrated"] = regions.sum(new[count]) if is_known else np.nan
    return table.assign(population_raw=totals["population_raw"])


def shift_odds(proportion: np.ndarray, odds_ratio: np.ndarray) -> np.ndarray:
    """expit(logit p + log of the ratio), which leaves 0 and 1 as they are."""
    return proportion * odds_ratio / (1 - proportion + proportion * odds_ratio)


@dataclass
class _Cells:
    """The sets of strata within which one option makes the sums agree."""

    regions: Regions
    target: Target
    option: str

    def __post_init__(self) -> None:
        sex, age = np.divmod(np.arange(len(STRATA)), N_AGES)
        within = N_AGES * sex * self.target.by_sex + (ADULT[age] if self.target.is_coarse else age)
        region = np.arange(len(self.regions.codes))[:, None] * (self.target.level == "subnational")
        self._of_region = len(STRATA) * region + within
        self._of_district = self._of_region[self.regions.of_district]

    def sum(self, counts: np.ndarray) -> np.ndarray:
        return np.bincount(self._of_district.ravel(), counts.ravel())

    def sum_regions(self, totals: np.ndarray) -> np.ndarray:
        return np.bincount(self._of_region.ravel(), totals)

    def scale(self, counts: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        sums = self.sum(counts)
        return counts * np.divide(wanted, sums, out=np.ones_like(sums), where=sums != 0)[self._of_district]

    def shift(self, proportion: np.ndarray, people: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The counts, after one shift of the log odds in each cell. Bisection ends at a limit if it finds no root."""
        is_outside = np.abs(proportion - 0.5) > 0.5 + _PROPORTION_SLACK
        self._refuse(self.sum(is_outside) > 0, "an estimated proportion lies outside 0 to 1")
        self._refuse(
            wanted > self.sum(people) + _TARGET_SLACK,
            "Spectrum's total is more than all the people whom it could count. Calibrate the counts before it (plhiv, "
            "then artnum) at least as finely",
        )
        proportion, shift = np.clip(proportion, 0, 1), np.zeros(len(wanted))
        for step in _LARGEST_SHIFT / 2.0 ** np.arange(1, _HALVINGS):
            counts = people * shift_odds(proportion, np.exp(shift)[self._of_district])
            shift += np.where(self.sum(counts) < wanted, step, -step)
        return counts

    def _refuse(self, is_wrong: np.ndarray, fault: str) -> None:
        if is_wrong.any():
            region, stratum = np.argwhere(self._of_region == is_wrong.argmax())[0]
            sex, ages = STRATA[stratum]
            who = [f"region {self.regions.codes[region]}"] * (self.target.level == "subnational")
            who += [sex] * self.target.by_sex
            coarse = "15+" if ADULT[stratum % N_AGES] else "0-14"
            raise CalibrationError(
                f"Option spectrum_{self.option}_calibration_level: in {self.regions.quarter}, for "
                f"{', '.join([*who, 'ages'])} {coarse if self.target.is_coarse else age_group_label(ages)}, {fault}. "
                'Or use a coarser _strat, the level "none", or calibrate_method = "proportional".'
            )
