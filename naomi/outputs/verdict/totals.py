"""The fit's national totals, before any calibration, beside Spectrum's."""

from collections.abc import Mapping
from typing import TypedDict

import numpy as np
import pandas as pd

# The gap, as a share of Spectrum's total, beyond which the two disagree. Few surveys say much about incidence.
LIMITS = {"plhiv": 0.15, "art_current_residents": 0.15, "infections": 0.5}


class Total(TypedDict):
    """One count of all ages at one quarter. It is `apart` if the gap is large, and beyond the fit's 95% interval."""

    indicator: str
    calendar_quarter: str
    mean: float
    lower: float
    upper: float
    spectrum: float
    apart: bool


def national_totals(tables: Mapping[str, pd.DataFrame], strata: pd.DataFrame, indicators: pd.DataFrame) -> list[Total]:
    """`strata` and `indicators` are those of one quarter. A part of a Spectrum region has no totals to compare."""
    people = _spectrum_population(strata, tables["districts"])
    usage, areas = tables["row_usage"], tables["areas"]
    is_part = ((usage["file"] == "areas") & (usage["status"] == "area outside the scope")).any()
    is_calibrated = "totpop" in strata and np.isclose(people.sum(), strata["population"].sum(), rtol=1e-3)
    if is_part and not is_calibrated:
        return []
    plhiv = people * strata["spectrum_prevalence"]
    spectrum = {
        "plhiv": plhiv,
        "art_current_residents": plhiv * strata["spectrum_art_coverage"],
        "infections": (people - plhiv) * strata["spectrum_incidence"],
    }
    largest = areas.loc[~areas["parent_area_id"].isin(areas["area_id"]), "area_id"]
    rows = indicators[indicators["age_group"] == "Y000_999"]
    rows = rows[(rows["sex"] == "both") & rows["area_id"].isin(largest)]
    return [_total(name, rows[rows["indicator"] == name], float(counts.sum())) for name, counts in spectrum.items()]


def _spectrum_population(strata: pd.DataFrame, districts: pd.DataFrame) -> pd.Series:
    """Each region's people, shared among its districts. Fits saved without `totpop` have only their own."""
    if "totpop" not in strata:
        return strata["population"]
    sharing = districts.groupby("spectrum_region_code")["area_id"].transform("size")
    return strata["totpop"] / strata["area_id"].map(dict(zip(districts["area_id"], sharing, strict=True)))


def _total(indicator: str, rows: pd.DataFrame, spectrum: float) -> Total:
    # If the map has several roots, adding up their limits errs on the wide side.
    mean, lower, upper = (float(rows[name].sum()) for name in ("mean", "lower", "upper"))
    return Total(
        indicator=indicator,
        calendar_quarter=str(rows["calendar_quarter"].iloc[0]),
        mean=mean,
        lower=lower,
        upper=upper,
        spectrum=spectrum,
        apart=abs(mean - spectrum) > LIMITS[indicator] * spectrum and not lower <= spectrum <= upper,
    )
