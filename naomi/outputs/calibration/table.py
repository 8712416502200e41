"""Calibration of a table of indicators, and the checks before and after any calibration."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from naomi.inputs.calibration import check_calibration, parse_calibration
from naomi.inputs.problems import InputError, Problems, listed
from naomi.outputs.calibration.summaries import calibrate_time
from naomi.outputs.definitions import RATIOS
from naomi.outputs.frames import INDICATOR_KEY, estimates_of, indicator_table
from naomi.outputs.summaries import SUMMARIES
from naomi.prepare.targets import UNDER_FIVE
from naomi.prepare.times import Tables, quarters

_ROUNDING = 1e-9


def calibrate(summaries: pd.DataFrame, fit: BaseEstimator | Tables, **options: str) -> pd.DataFrame:
    """Bring the full model's indicators to Spectrum's totals, and add rows for ages under 1 and 1-4.

    Parameters
    ----------
    summaries : DataFrame
        Uncalibrated rows, as from `indicators`. It needs the ``mean`` of every district's counts by sex and five-year
        age group at each of its times, and may lack any other row or summary.
    fit : Pipeline, estimator or dict of DataFrame
        The fit of `FullModel` that they came from, or the tables that `Prepare` made for it.
    **options : str
        Those of a case file's section ``[calibration]``, as in ``read_case(path).calibration``.

    Returns
    -------
    DataFrame
        The same rows and the new ones, in the order and with the columns of ``indicators.csv``.

    Raises
    ------
    InputError
        If the rows are calibrated already, an option is wrong, or a total cannot be reached.

    Warns
    -----
    UserWarning
        If a calibrated count is negative, or a proportion is above 1.
    """
    estimator = fit.steps[-1][1] if hasattr(fit, "steps") else fit
    tables = estimator if isinstance(estimator, Mapping) else getattr(estimator, "X_fit_", None)
    if not isinstance(tables, Mapping) or "settings" not in tables:
        raise InputError("`fit` must be a fit of FullModel, or the tables that Prepare made for it.")
    problems = Problems()
    calibration = parse_calibration(options, problems)
    check_calibration(calibration, tables, problems)
    problems.raise_any()
    _check_summaries(summaries)
    by_time = {
        time: calibrate_time(estimates_of(summaries, tables, time), tables, time, calibration).estimates
        for time, quarter in quarters(tables).items()
        if (summaries["calendar_quarter"] == quarter).any()
    }
    table = indicator_table(tables, by_time, calibrated=True) if by_time else summaries[:0]
    table = table[table["mean"].notna()].drop(columns=[name for name in SUMMARIES if name not in summaries])
    if lost := len(summaries) - (~table["age_group"].isin(UNDER_FIVE)).sum():
        raise InputError(f"{lost:,} of the rows are repeated, have no mean, or are not rows of this fit. Remove them.")
    for message in out_of_range(table):
        warnings.warn(message, stacklevel=2)
    return table.astype(dict.fromkeys(table.select_dtypes("category"), str)).reset_index(drop=True)


def _check_summaries(summaries: pd.DataFrame) -> None:
    if missing := [name for name in [*INDICATOR_KEY, "mean"] if name not in summaries]:
        raise InputError(f"The summaries have no column {listed(missing)}. Give the table that `indicators` returns.")
    if summaries["age_group"].isin(UNDER_FIVE).any():
        raise InputError(
            "These summaries are calibrated already, as they have rows for ages under 1. Give the table that "
            "`indicators` returns, or run `naomi calibrate` on the output folder."
        )


def out_of_range(table: pd.DataFrame) -> list[str]:
    """Warnings of calibrated rows that cannot be true. The R package's calibration gives the same ones."""
    columns = [table[name].to_numpy() for name in SUMMARIES if name in table and name != "se"]
    is_negative, is_above_one = np.zeros((2, len(table)), dtype=bool)
    for values in columns:
        is_negative |= values < -_ROUNDING
        is_above_one |= values > 1 + _ROUNDING
    faults = {
        "a negative count": (is_negative, "Counts by the area attended are scaled apart, so one can pass another."),
        "a proportion above 1": (
            is_above_one & table["indicator"].isin(list(RATIOS)).to_numpy(),
            "Neither the split of ages 0-4 nor the proportional method has a bound.",
        ),
    }
    return [
        f"Calibration gives {fault} in {_where(table[is_wrong])}. {cause} Use wider age groups or larger areas there."
        for fault, (is_wrong, cause) in faults.items()
        if is_wrong.any()
    ]


def _where(rows: pd.DataFrame) -> str:
    counts, first = rows["indicator"].value_counts(), rows.iloc[0]
    example = ", ".join(first[INDICATOR_KEY[1:]])
    return f"{listed(f'{n:,} rows of {name}' for name, n in counts[counts > 0].items())} (the first is {example})"
