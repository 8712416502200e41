"""From a fitted estimator to its results."""

import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import effective_n_jobs
from sklearn.base import BaseEstimator

import elgm
from naomi.inputs.calibration import Calibration
from naomi.inputs.thresholds import ALWAYS_WRITTEN, OFFERED, Thresholds
from naomi.outputs.beside_data import beside_data
from naomi.outputs.calibration.table import out_of_range
from naomi.outputs.estimates import Estimated, estimate, not_finite
from naomi.outputs.fitted import fitted_table
from naomi.outputs.frames import at_thresholds, indicator_table
from naomi.outputs.plausibility import implausible_results
from naomi.outputs.record import as_json, describe_fit, describe_verdict
from naomi.outputs.results import Results
from naomi.outputs.verdict.totals import LIMITS, Total, national_totals
from naomi.prepare.times import Tables, strata_at

_PARAMETER_SUMMARIES = ["mode", "mean", "sd", "lower", "upper"]


class Sample(NamedTuple):
    """The table of parameters, and the draws with the mode as one more row, so that one pass evaluates both."""

    parameters: pd.DataFrame
    points: pd.DataFrame

    @classmethod
    def of(cls, parameters: pd.DataFrame, draws: pd.DataFrame) -> "Sample":
        points = np.vstack([draws.to_numpy(), parameters.set_index("name")["mode"].loc[draws.columns].to_numpy()])
        return cls(parameters, pd.DataFrame(points, columns=draws.columns, copy=False))


def indicators(fit: BaseEstimator, n_draws: int = 1000, random_state: int | None = None) -> pd.DataFrame:
    """Estimate every indicator for each area, time, sex and age group.

    Parameters
    ----------
    fit : Pipeline or estimator
        A fitted estimator of `SimplifiedModel` or `FullModel`, or a fitted pipeline that ends in one.
    n_draws : int, default=1000
        The number of posterior draws to summarise, at least 2.
    random_state : int, optional
        Seeds the draws. The default is the estimator's own.

    Returns
    -------
    DataFrame
        The rows and columns of ``indicators.csv``. ``lower`` and ``upper`` bound a 95% interval, and ``mode`` is the
        value at the joint mode of the parameters. The full model's are not calibrated: pass them to `calibrate`.

    Warns
    -----
    UserWarning
        If adult prevalence is over 50%, or an ART count is above the number of people living with HIV; and if
        some of the full model's ANC indicators rest on their prior alone.
    """
    estimator = _fitted_estimator(fit)
    tables, points = estimator.X_fit_, draw_sample(estimator, n_draws, random_state).points
    found = estimate(tables, estimator.evaluate, points, None, {}, _n_threads(estimator))
    for message in implausible_results(tables, found.uncalibrated, found.indicators) + found.caveats:
        warnings.warn(message, stacklevel=2)
    return found.indicators.astype(dict.fromkeys(found.indicators.select_dtypes("category"), str))


def summarise(fit: BaseEstimator, n_draws: int = 1000, random_state: int | None = None) -> Results:
    """Make every table of results from new draws, uncalibrated. The arguments are those of `indicators`."""
    return summarise_sample(fit, draw_sample(_fitted_estimator(fit), n_draws, random_state))


def summarise_sample(
    fit: BaseEstimator,
    sample: Sample,
    calibration: Calibration | None = None,
    thresholds: Thresholds = ALWAYS_WRITTEN,
    faults: Sequence[str] = (),
) -> Results:
    """Make every table of results from one set of draws, and judge the fit. `faults` are further warnings."""
    estimator, (parameters, points) = _fitted_estimator(fit), sample
    tables, offered = (
        estimator.X_fit_,
        {name: tuple(sorted({*own, *OFFERED[name]})) for name, own in thresholds.items()},
    )
    fitted = fitted_table(tables, estimator.evaluate, points, _n_threads(estimator))
    found = estimate(tables, estimator.evaluate, points, calibration, offered, _n_threads(estimator))
    _require_finite(found.art_attendance, ["reside_area_id", "attend_area_id"])
    _require_finite(fitted, ["source", "area_id", "sex", "age_group"])

    caveats = found.caveats + (out_of_range(found.indicators) if calibration else [])
    doubts = [*faults, *implausible_results(tables, found.uncalibrated, found.indicators)]
    info = describe_fit(estimator, len(points) - 1, doubts, caveats)
    info |= {"calibration": calibration and calibration.options, "thresholds": as_json(thresholds)}
    info |= describe_verdict(info, tables, fitted, _totals(tables, found))
    if hasattr(fit, "steps"):
        info["model_options"] = as_json(fit[0].get_params())
    return Results(
        dict(tables),
        found.indicators,
        at_thresholds(found.chances, thresholds),
        found.art_attendance,
        parameters,
        fitted,
        points.iloc[:-1],
        info,
        found.chances,
        found.calibration,
        beside_data(tables, found.uncalibrated),
    )


def _totals(tables: Tables, found: Estimated) -> list[Total]:
    is_root = ~tables["areas"]["parent_area_id"].isin(tables["areas"]["area_id"]).to_numpy()
    roots = {**tables, "areas": tables["areas"][is_root]}
    by_time = {
        time: indicator_table(roots, {time: {name: own[name][is_root] for name in LIMITS}}, calibrated=False)
        for time, own in found.uncalibrated.items()
    }
    return [total for time, rows in by_time.items() for total in national_totals(tables, strata_at(tables, time), rows)]


def _fitted_estimator(fit: BaseEstimator) -> elgm.Estimator:
    estimator = fit.steps[-1][1] if hasattr(fit, "steps") else fit
    if not hasattr(estimator, "X_fit_"):
        raise ValueError(f"`fit` must be a fitted estimator or pipeline. Call fit on this {type(fit).__name__} first.")
    if not {"strata", "areas", "attendance"} <= set(estimator.X_fit_):
        raise ValueError(
            "`fit` is not a fit of Naomi: fit SimplifiedModel() or FullModel() to the tables that Prepare returns."
        )
    return estimator


def draw_sample(estimator: elgm.Estimator, n_draws: int, random_state: int | None = None) -> Sample:
    if not isinstance(n_draws, Integral) or n_draws < 2:
        raise ValueError(f"n_draws must be a whole number of at least 2, not {n_draws!r}.")
    parameters = estimator.summary(scale="unconstrained").rename_axis("name").reset_index()
    _require_finite(parameters[["name", *_PARAMETER_SUMMARIES]], ["name"])
    return Sample.of(parameters, estimator.sample(n_draws, scale="unconstrained", random_state=random_state))


def _n_threads(estimator: elgm.Estimator) -> int:
    return int(effective_n_jobs(getattr(estimator, "n_jobs", None)))


def _require_finite(table: pd.DataFrame, key: list[str]) -> None:
    is_finite = np.ones(len(table), bool)
    for name, dtype in table.dtypes.items():
        if dtype.kind == "f":
            is_finite &= np.isfinite(table[name].to_numpy())
    if not is_finite.all():
        raise not_finite(int((~is_finite).sum()), list(map(str, table.loc[~is_finite, key].iloc[0])))
