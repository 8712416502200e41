"""From draws of the parameters to the tables of estimates, one time after another so that memory stays bounded."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

import elgm
from naomi.inputs.calibration import Calibration
from naomi.inputs.thresholds import Thresholds
from naomi.outputs.aggregate import attendance_table, summarise_areas
from naomi.outputs.calibration.strata import Regions, calibration_table, shift_odds
from naomi.outputs.calibration.summaries import calibrate_time, strata_means
from naomi.outputs.definitions import Estimates, groups_of, indicator_names
from naomi.outputs.districts import DistrictCounts, Evaluate, area_members
from naomi.outputs.frames import exceedance_table, indicator_table
from naomi.outputs.prior_only import unsteady_note
from naomi.prepare.notes import prior_only_notes
from naomi.prepare.times import Tables, is_full, quarters

# What is set beside the data and beside Spectrum's totals, before calibration.
_BESIDE_DATA = (
    "prevalence",
    "art_coverage",
    "art_current",
    "plhiv_attend",
    "plhiv",
    "art_current_residents",
    "infections",
)


@dataclass(frozen=True)
class Estimated:
    """`uncalibrated` has a few indicators at the times with data, and `caveats` are warnings about some rows.

    The others are as in `Results`.
    """

    indicators: pd.DataFrame
    chances: pd.DataFrame
    art_attendance: pd.DataFrame
    calibration: pd.DataFrame
    uncalibrated: dict[int, Estimates]
    caveats: list[str]


@dataclass(frozen=True)
class _OneTime:
    estimates: Estimates
    uncalibrated: Estimates
    chances: dict[str, np.ndarray]
    flows: pd.DataFrame | None
    calibration: pd.DataFrame
    caveats: list[str]


def estimate(
    tables: Tables,
    evaluate: Evaluate,
    points: pd.DataFrame,
    calibration: Calibration | None,
    thresholds: Thresholds,
    n_threads: int = 1,
) -> Estimated:
    """Summarise `points`, whose last row is the mode and whose others are draws."""
    counts = partial(DistrictCounts, tables, evaluate, points, n_threads=n_threads)
    times = {time: _one_time(tables, counts(time), calibration, thresholds, n_threads) for time in quarters(tables)}
    chances = {time: one.chances for time, one in times.items()}
    return Estimated(
        indicator_table(tables, {time: one.estimates for time, one in times.items()}, calibration is not None),
        exceedance_table(tables, chances, thresholds) if thresholds else pd.DataFrame(),
        pd.concat([one.flows for one in times.values()], ignore_index=True),
        pd.concat([one.calibration for one in times.values()], ignore_index=True),
        {time: one.uncalibrated for time, one in times.items() if time <= 2},
        prior_only_notes(tables) + [caveat for one in times.values() for caveat in one.caveats],
    )


def _one_time(
    tables: Tables, counts: DistrictCounts, calibration: Calibration | None, thresholds: Thresholds, n_threads: int
) -> _OneTime:
    time, members = counts.time, area_members(tables)
    names = indicator_names(tables, time)
    limits = {name: np.array(own)[None, :, None] for name, own in thresholds.items() if name in names}
    raw, chances = summarise_areas(counts, members, names, limits if calibration is None else {}, n_threads)
    _require_finite(raw, tables, time)
    estimates, totals, flows = raw, pd.DataFrame(), None
    if calibration is not None:
        estimates, odds_ratios, totals = calibrate_time(raw, tables, time, calibration)
        # Calibration multiplies the odds of every draw in a row alike, which is the same as dividing the threshold's.
        limits |= {
            name: shift_odds(limits[name], 1 / odds_ratios[name][:, None]) for name in limits.keys() & odds_ratios
        }
        _, chances = summarise_areas(counts, members, [], limits, n_threads)
    elif is_full(tables):
        means = strata_means(raw, tables, time)
        totals = calibration_table(means, means, Regions(tables, time))
    if time <= 2:
        flows = attendance_table(counts, n_threads)
        if is_full(tables):
            flows.insert(2, "calendar_quarter", quarters(tables)[time])
    beside_data = {name: raw[name] for name in _BESIDE_DATA if time <= 2}
    return _OneTime(estimates, beside_data, chances, flows, totals, _caveats(tables, counts))


def _caveats(tables: Tables, counts: DistrictCounts) -> list[str]:
    out_of_range = (
        f"In {counts.n_out_of_range:,} of the draws, the projection to {quarters(tables)[counts.time]} takes the "
        "prevalence of some district, sex and age below 0 or above 1, as it can where incidence is very uncertain. "
        "Means and standard errors at that time may be unreliable: read the medians and the intervals."
    )
    return unsteady_note(counts.unsteady) * (counts.time == 1) + [out_of_range] * bool(counts.n_out_of_range)


def _require_finite(estimates: Estimates, tables: Tables, time: int) -> None:
    if all(np.isfinite(own).all() for own in estimates.values()):
        return
    wrong = {name: np.argwhere(~np.isfinite(own).all(axis=-1)) for name, own in estimates.items()}
    for name, rows in wrong.items():
        for area, group in rows[:1]:
            first = [name, tables["areas"]["area_id"].iloc[area], *groups_of(name)[group], quarters(tables)[time]]
            raise not_finite(sum(map(len, wrong.values())), first)


def not_finite(count: int, first: list[str]) -> Exception:
    return elgm.FitError(
        f"{count} results are not finite, the first for {', '.join(first)}. The posterior reaches values too extreme "
        "to compute with: check the inputs, or fit larger areas."
    )
