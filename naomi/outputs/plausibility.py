"""Warnings about results that a fit can reach but a country hardly can."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from naomi.inputs.ages import age_label
from naomi.outputs.definitions import STRATA_ROWS, Estimates
from naomi.outputs.summaries import SUMMARIES
from naomi.prepare.cells import row_cells
from naomi.prepare.times import Tables, at, is_full, quarters

_HIGHEST_PREVALENCE = 0.5
# The model takes a count to scatter by about its square root, which matters where nearly everyone is on ART.
_CHANCE_SDS = 2
_MOST_LISTED = 5


def implausible_results(tables: Tables, uncalibrated: Mapping[int, Estimates], indicators: pd.DataFrame) -> list[str]:
    """One message for each kind of implausible result."""
    return _high_prevalence(tables, indicators) + _art_above_plhiv(tables, uncalibrated)


def _high_prevalence(tables: Tables, indicators: pd.DataFrame) -> list[str]:
    rows = indicators[(indicators["indicator"] == "prevalence") & (indicators["mean"] > _HIGHEST_PREVALENCE)]
    rows = rows[
        (rows["sex"] == "both")
        & rows["age_group"].isin(["Y015_049", "Y015_999"])
        & rows["area_id"].isin(tables["districts"]["area_id"])
    ]
    worst = rows.sort_values("mean", ascending=False, kind="stable").drop_duplicates("area_id")
    cases = [
        f"{row.area_name} ({row.area_id}) {row.mean:.0%} at ages {row.age_group_label}" for row in worst.itertuples()
    ]
    if not cases:
        return []
    return [
        f"Estimated adult HIV prevalence is over {_HIGHEST_PREVALENCE:.0%}, which is implausible: {_listing(cases)}. "
        "Check the survey estimates, ART counts and population there."
    ]


def _art_above_plhiv(tables: Tables, uncalibrated: Mapping[int, Estimates]) -> list[str]:
    """Clinics may treat more people than live nearby, so a count is set against those who would attend."""
    cases = []
    for time, estimates in uncalibrated.items():
        rows, when = tables[at("art", time)], f", {quarters(tables)[time]}" * is_full(tables)
        areas, (kind, cells) = pd.Index(tables["areas"]["area_id"]).get_indexer(rows["area_id"]), row_cells(rows)
        attending = estimates["plhiv_attend"][areas][:, STRATA_ROWS, SUMMARIES.index("mean")]
        rows = rows.assign(plhiv=np.array([own[cells[i]].sum() for own, i in zip(attending, kind, strict=True)]))
        cases += [
            f"{row.area_id} ({row.sex}, {age_label(row.age_group)}{when}) reports {row.art_current:,.0f} against "
            f"{row.plhiv:,.0f}"
            for row in rows[
                rows["art_current"] > rows["plhiv"] + _CHANCE_SDS * np.sqrt(rows["plhiv"].abs())
            ].itertuples()
        ]
    if not cases:
        return []
    return [
        f"ART counts are above the estimated number of people living with HIV, which is implausible: "
        f"{_listing(cases)}. Check those counts, and the population."
    ]


def _listing(cases: list[str]) -> str:
    more = f"; and {len(cases) - _MOST_LISTED} more" if len(cases) > _MOST_LISTED else ""
    return "; ".join(cases[:_MOST_LISTED]) + more
