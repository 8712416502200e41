"""Everything that is written or shown about one fit."""

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import pandas as pd

# The contents of fit.json.
Record: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Results:
    """The summaries of one fit.

    Attributes
    ----------
    tables : dict of DataFrame
        What `Prepare` made of the inputs.
    indicators, exceedance, art_attendance, parameters : DataFrame
        The contents of the CSV files of those names. Their text columns may be categorical.
    fitted : DataFrame
        One row per observation: ``source, area_id, sex, age_group, calendar_quarter, survey_id, size, observed``, and
        the ``mean, lower, upper`` of its fitted value. These are proportions, but counts for the sources ``art`` and
        ``anc_clients``. For the full model's clinic data, ``survey_id`` is the quarter in words.
    draws : DataFrame
        One row per draw and one column per parameter, on the unconstrained scale.
    info : dict
        The contents of ``fit.json``.
    chances : DataFrame
        As `exceedance`, with the further thresholds that a report may offer.
    calibration : DataFrame
        For the full model, each region's totals in Spectrum, and before and after calibration.
    beside_data : DataFrame
        The surveys' estimates for every area and group, and the full model's clinic data, each with a row for the
        uncalibrated estimate of the same people. ``source`` tells them apart.
    boundaries : DataFrame
        The map's rows for the areas of ``tables["areas"]``, with their ``geometry``. A fit alone does not have them.
    """

    tables: dict[str, pd.DataFrame]
    indicators: pd.DataFrame
    exceedance: pd.DataFrame
    art_attendance: pd.DataFrame
    parameters: pd.DataFrame
    fitted: pd.DataFrame
    draws: pd.DataFrame
    info: Record
    chances: pd.DataFrame = field(default_factory=pd.DataFrame)
    calibration: pd.DataFrame = field(default_factory=pd.DataFrame)
    beside_data: pd.DataFrame = field(default_factory=pd.DataFrame)
    boundaries: pd.DataFrame = field(default_factory=pd.DataFrame)
