"""From a fitted estimator to its results."""

import warnings
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from joblib import effective_n_jobs

import elgm
from naomi.outputs.aggregate import attendance_table, indicator_tables
from naomi.outputs.districts import DistrictCounts
from naomi.outputs.fitted import fitted_table
from naomi.outputs.plausibility import implausible_results
from naomi.outputs.record import as_json, describe_fit, describe_verdict
from naomi.outputs.results import Results
from naomi.outputs.verdict.totals import national_totals

_PARAMETER_SUMMARIES = ["mode", "mean", "sd", "lower", "upper"]


def indicators(fit: Any, n_draws: int = 1000, random_state: int | None = None) -> pd.DataFrame:
    """Estimate the 20 indicators for every area, sex and age group.

    Parameters
    ----------
    fit : Pipeline or estimator
        A fitted estimator of `SimplifiedModel`, or a fitted pipeline that ends in one.
    n_draws : int, default=1000
        The number of posterior draws to summarise, at least 2.
    random_state : int, optional
        Seeds the draws. The default is the estimator's own.

    Returns
    -------
    DataFrame
        The rows and columns of ``indicators.csv``. ``lower`` and ``upper`` bound a 95% interval, and ``mode`` is the
        value at the joint mode of the parameters.

    Warns
    -----
    UserWarning
        If adult prevalence is over 50%, or an ART count is above the number of people living with HIV.
    """
    estimator = _fitted_estimator(fit)
    tables = estimator.X_fit_
    _, points = _draws_and_mode(estimator, n_draws, random_state)
    counts = DistrictCounts(tables, estimator.evaluate, points)
    table, _ = indicator_tables(tables, counts, _n_threads(estimator))
    _require_finite(table, ["indicator", "area_id", "sex", "age_group"])
    for message in implausible_results(tables, counts, table):
        warnings.warn(message, stacklevel=2)
    return table.astype(dict.fromkeys(table.select_dtypes("category"), str))


def summarise(fit: Any, n_draws: int = 1000, random_state: int | None = None) -> Results:
    """Make every table of results from one set of draws, and judge the fit. The arguments are those of `indicators`."""
    estimator = _fitted_estimator(fit)
    tables = estimator.X_fit_
    parameters, points = _draws_and_mode(estimator, n_draws, random_state)
    fitted = fitted_table(tables, estimator.evaluate, points)
    counts = DistrictCounts(tables, estimator.evaluate, points)
    table, exceedance = indicator_tables(tables, counts, _n_threads(estimator))
    _require_finite(table, ["indicator", "area_id", "sex", "age_group"])
    flows = attendance_table(tables, counts)
    _require_finite(flows, ["reside_area_id", "attend_area_id"])
    _require_finite(fitted, ["source", "area_id", "sex", "age_group"])

    info = describe_fit(estimator, n_draws, implausible_results(tables, counts, table))
    info |= describe_verdict(info, tables, fitted, national_totals(tables, tables["strata"], table))
    if hasattr(fit, "steps"):
        info["model_options"] = as_json(fit[0].get_params())
    return Results(dict(tables), table, exceedance, flows, parameters, fitted, points.iloc[:-1], info)


def _fitted_estimator(fit: Any) -> Any:
    estimator = fit.steps[-1][1] if hasattr(fit, "steps") else fit
    if not hasattr(estimator, "X_fit_"):
        raise ValueError(f"`fit` must be a fitted estimator or pipeline. Call fit on this {type(fit).__name__} first.")
    if not {"strata", "areas", "attendance"} <= set(estimator.X_fit_):
        raise ValueError("`fit` is not a fit of Naomi: fit SimplifiedModel() to the tables that Prepare returns.")
    return estimator


def _draws_and_mode(estimator: Any, n_draws: int, random_state: int | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table of parameters, and the draws with the mode as one more row, so that one pass evaluates both."""
    if not isinstance(n_draws, Integral) or n_draws < 2:
        raise ValueError(f"n_draws must be a whole number of at least 2, not {n_draws!r}.")
    summary = estimator.summary(scale="unconstrained")
    parameters = summary.rename_axis("name").reset_index()
    _require_finite(parameters[["name", *_PARAMETER_SUMMARIES]], ["name"])
    draws = estimator.sample(n_draws, scale="unconstrained", random_state=random_state)
    points = np.vstack([draws.to_numpy(), summary["mode"].loc[draws.columns].to_numpy()])
    return parameters, pd.DataFrame(points, columns=draws.columns, copy=False)


def _n_threads(estimator: Any) -> int:
    return int(effective_n_jobs(getattr(estimator, "n_jobs", None)))


def _require_finite(table: pd.DataFrame, key: list[str]) -> None:
    is_finite = np.ones(len(table), bool)
    for name, dtype in table.dtypes.items():
        if dtype.kind == "f":
            is_finite &= np.isfinite(table[name].to_numpy())
    if not is_finite.all():
        first = ", ".join(map(str, table.loc[~is_finite, key].iloc[0]))
        raise elgm.FitError(
            f"{np.count_nonzero(~is_finite)} results are not finite, the first for {first}. The posterior reaches "
            "values too extreme to compute with: check the inputs, or fit larger areas."
        )
