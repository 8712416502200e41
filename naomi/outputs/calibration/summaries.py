"""The second and third steps: every row follows its strata's new counts, and ages 0-4 are split in two."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from naomi.inputs.calibration import Calibration
from naomi.inputs.problems import InputError
from naomi.outputs.calibration.strata import Regions, calibrate_strata, calibration_table, shift_odds
from naomi.outputs.definitions import (
    CALIBRATED_GROUPS,
    DIFFERENCES,
    GROUPS,
    RATIOS,
    STRATA,
    STRATA_ROWS,
    SUM_TO_GROUPS,
    Estimates,
    Group,
    Totals,
    is_anc,
)
from naomi.outputs.districts import NEGLIGIBLE, area_members
from naomi.outputs.summaries import SUMMARIES
from naomi.prepare.targets import UNDER_FIVE
from naomi.prepare.times import Tables, quarters

_MEAN, _SE = SUMMARIES.index("mean"), SUMMARIES.index("se")
_SEXES = ("both", "female", "male")
_YOUNGEST_ROWS = [GROUPS.index(Group(sex, "Y000_004")) for sex in _SEXES]
_SPLIT_GROUPS = [Group(sex, age) for sex in _SEXES for age in UNDER_FIVE]
_IN_ORDER = [[*GROUPS, *_SPLIT_GROUPS].index(group) for group in CALIBRATED_GROUPS]
# Spectrum's total whose shares under 1 and at 1-4 each count takes. A difference takes those of their difference.
_SHARES_OF = {
    **{"population": "population", "plhiv": "plhiv", "plhiv_attend": "plhiv", "infections": "infections"},
    **{"art_current": "art_current", "art_current_residents": "art_current"},
    **{"unaware_plhiv_num": "unaware", "unaware_plhiv_attend": "unaware"},
}


class Calibrated(NamedTuple):
    """One time's calibrated results.

    Attributes
    ----------
    estimates : dict of ndarray
        With rows for ages under 1 and 1-4 too.
    odds_ratios : dict of ndarray
        For each proportion, by area and group, the factor on the odds of its every draw.
    table : DataFrame
        Each region's totals in Spectrum, and before and after.
    """

    estimates: Estimates
    odds_ratios: dict[str, np.ndarray]
    table: pd.DataFrame


def calibrate_time(old: Estimates, tables: Tables, time: int, options: Calibration) -> Calibrated:
    """Calibrate one time's summaries. Only the means of the strata's counts must be there: NaN elsewhere stays NaN."""
    regions, areas = Regions(tables, time), _Areas(tables)
    raw = strata_means(old, tables, time)
    new = calibrate_strata(raw, regions, options)
    by_stratum = Totals(new.__getitem__)
    means = Totals(lambda name: areas.sum(new[name] @ SUM_TO_GROUPS.T))
    estimates, odds_ratios = dict(old), {}
    with np.errstate(divide="ignore", invalid="ignore"):
        split = _split_counts([name for name in old if not is_anc(name)], by_stratum, regions, areas)
        for name in (name for name in old if not is_anc(name)):
            if name not in RATIOS:
                rows = old[name] * _factor(means[name], old[name])
            elif time < 4:  # As in the R package, T4's incidence stays as it was.
                odds_ratios[name] = _odds_ratio(means[name], old[name][..., _MEAN])
                rows = _shifted(old[name], odds_ratios[name], means[name])
            else:
                rows = old[name]
            youngest = np.repeat(rows[:, _YOUNGEST_ROWS], len(UNDER_FIVE), axis=1)
            rows = np.concatenate([rows, youngest * _factor(split[name], youngest)], axis=1)[:, _IN_ORDER]
            estimates[name] = np.where(np.abs(rows) < NEGLIGIBLE**0.5, 0.0, rows)
    return Calibrated(estimates, odds_ratios, calibration_table(raw, new, regions))


def strata_means(estimates: Estimates, tables: Tables, time: int) -> dict[str, np.ndarray]:
    """The means of the counts that follow from no others, by district and stratum."""
    ids = tables["districts"]["area_id"]
    rows = pd.Index(tables["areas"]["area_id"]).get_indexer(ids)
    means = {name: estimates[name][rows][:, STRATA_ROWS, _MEAN] for name in _SHARES_OF if name in estimates}
    for name, own in means.items():
        for district, stratum in np.argwhere(~np.isfinite(own))[:1]:
            raise InputError(
                f"There is no mean of {name} for {ids.iloc[district]}, {', '.join(STRATA[stratum])} in "
                f"{quarters(tables)[time]}. Calibration needs every district's counts by sex and five-year age group."
            )
    return means


class _Areas:
    def __init__(self, tables: Tables) -> None:
        members = area_members(tables)
        pointers = np.cumsum([0, *map(len, members)])
        self._districts = sparse.csr_array((np.ones(pointers[-1]), np.concatenate(members), pointers))

    def sum(self, by_district: np.ndarray) -> np.ndarray:
        return self._districts @ by_district


def _factor(new_means: np.ndarray, summaries: np.ndarray) -> np.ndarray:
    """What takes each row's mean to the new one. It is 0 where the old one is 0, or the new one is 0/0."""
    old = summaries[..., _MEAN]
    return np.where((old == 0) | np.isnan(new_means), 0.0, new_means / old)[..., None]


def _odds_ratio(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    ratio = np.minimum(new * (1 - old) / (old * (1 - new)), 1 / NEGLIGIBLE)
    return np.where((new > 0) & (new <= 1) & (old > 0) & (old < 1), ratio, 1.0)


def _shifted(summaries: np.ndarray, odds_ratio: np.ndarray, new_mean: np.ndarray) -> np.ndarray:
    shifted = shift_odds(summaries, odds_ratio[..., None])
    # As in the R package, the slope of the shift is taken at the new mean.
    slope = odds_ratio / ((odds_ratio - 1) * np.nan_to_num(new_mean) + 1) ** 2
    shifted[..., _SE] = summaries[..., _SE] * slope
    return shifted


def _split_counts(names: list[str], by_stratum: Totals, regions: Regions, areas: _Areas) -> Totals:
    """The mean of each indicator under 1 and at 1-4, by area and `_SPLIT_GROUPS`."""
    spectrum = Totals(lambda name: regions.under_five[_SHARES_OF[name]].to_numpy().reshape(-1, len(UNDER_FIVE)))

    def split(name: str) -> np.ndarray:
        shares = np.nan_to_num(spectrum[name] / spectrum[name].sum(axis=1, keepdims=True))[regions.of_district]
        youngest = by_stratum[name] @ SUM_TO_GROUPS[_YOUNGEST_ROWS].T
        return areas.sum((youngest[:, :, None] * shares[:, None]).reshape(len(youngest), -1))

    totals = Totals(split)
    totals.update({name: split(name) for name in names if name in DIFFERENCES})
    return totals
