"""Everything that is written or shown about one fit."""

from dataclasses import dataclass
from typing import Any

import pandas as pd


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
        One row per observation: ``source, area_id, sex, age_group, survey_id, size, observed``, and the ``mean, lower,
        upper`` of its fitted value. These are proportions, but counts for the source ``art``.
    draws : DataFrame
        One row per draw and one column per parameter, on the unconstrained scale.
    info : dict
        The contents of ``fit.json``.
    """

    tables: dict[str, pd.DataFrame]
    indicators: pd.DataFrame
    exceedance: pd.DataFrame
    art_attendance: pd.DataFrame
    parameters: pd.DataFrame
    fitted: pd.DataFrame
    draws: pd.DataFrame
    info: dict[str, Any]
