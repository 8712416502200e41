"""Warnings about results that a fit can reach but a country hardly can."""

import pandas as pd

from naomi.inputs.ages import age_label
from naomi.outputs.aggregate import area_members
from naomi.outputs.definitions import STRATA, Group
from naomi.outputs.districts import DistrictCounts, Tables

_HIGHEST_PREVALENCE = 0.5
_MOST_LISTED = 5


def implausible_results(tables: Tables, counts: DistrictCounts, indicators: pd.DataFrame) -> list[str]:
    """One message for each kind of implausible result."""
    return _high_prevalence(tables, indicators) + _art_above_plhiv(tables, counts)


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


def _art_above_plhiv(tables: Tables, counts: DistrictCounts) -> list[str]:
    """Clinics may treat more people than live nearby, so a count is set against those who would attend."""
    members = dict(zip(tables["areas"]["area_id"], area_members(tables), strict=True))
    cases = []
    for area, rows in tables["art"].groupby("area_id", sort=False):
        attending = counts.mean_plhiv_attending(members[area])
        for row in rows.itertuples():
            plhiv = attending[[Group(row.sex, row.age_group).contains(stratum) for stratum in STRATA]].sum()
            if row.art_current > plhiv:
                who = f"{area} ({row.sex}, {age_label(row.age_group)})"
                cases.append(f"{who} reports {row.art_current:,.0f} against {plhiv:,.0f}")
    if not cases:
        return []
    return [
        f"ART counts are above the estimated number of people living with HIV, which is implausible: "
        f"{_listing(cases)}. Check those counts, and the population."
    ]


def _listing(cases: list[str]) -> str:
    more = f"; and {len(cases) - _MOST_LISTED} more" if len(cases) > _MOST_LISTED else ""
    return "; ".join(cases[:_MOST_LISTED]) + more
