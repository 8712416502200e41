"""How well each source of data agrees with the fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri

from naomi.outputs.verdict.messages import TERMS

# Chance alone parts two 95% intervals less than once in twenty, so twice that share is a sign of conflict.
MAX_SHARE_APART = 0.1
# A total conflicts when chance cannot explain its gap, and the gap is also large enough to matter.
TOTAL_LEVEL = 0.999
MAX_TOTAL_GAP = 0.05


@dataclass(frozen=True)
class Agreement:
    """One source (and one survey, if it has several) beside the fit.

    Attributes
    ----------
    source, label : str
        The kind of data, and which of that kind, such as a survey's id.
    points : DataFrame
        ``area_id, sex, age_group, observed, data_lower, data_upper, mean, lower, upper`` and ``apart``, which is true
        where the 95% intervals of the data and of the fit do not overlap.
    observed, fitted : float
        The whole source, pooled.
    total_apart : bool
        Whether those two conflict.
    """

    source: str
    label: str
    is_count: bool
    points: pd.DataFrame
    observed: float
    fitted: float
    total_apart: bool

    @property
    def n_apart(self) -> int:
        return int(self.points["apart"].sum())

    @property
    def conflicts(self) -> bool:
        return self.total_apart or self.n_apart > MAX_SHARE_APART * len(self.points)


def compare_with_data(fitted: pd.DataFrame) -> list[Agreement]:
    """One `Agreement` for each source and survey in ``Results.fitted`` that has anyone in its sample."""
    agreements, (sources, names) = [], pd.factorize(fitted["source"])
    surveys, labels = pd.factorize(fitted["survey_id"].astype(object).fillna(""))
    has_people = fitted["size"].to_numpy() > 0
    for source in (source for source in TERMS["source"] if source in names):
        is_count = source in ("art", "anc_clients")
        rows = np.flatnonzero((sources == names.get_loc(source)) & (has_people | is_count))
        for survey in pd.unique(surveys[rows]):
            compare = _compare_counts if is_count else _compare_proportions
            agreements.append(compare(source, labels[survey], fitted.take(rows[surveys[rows] == survey])))
    return agreements


def _compare_counts(source: str, label: str, rows: pd.DataFrame) -> Agreement:
    # The model's variance of a count is at most its mean.
    margin = ndtri(0.975) * np.sqrt(np.maximum(rows["observed"], 1))
    points = rows.assign(data_lower=np.maximum(rows["observed"] - margin, 0), data_upper=rows["observed"] + margin)
    observed, fitted = float(rows["observed"].sum()), float(rows["mean"].sum())
    beyond_chance = abs(observed - fitted) > ndtri((1 + TOTAL_LEVEL) / 2) * np.sqrt(fitted)
    return _agreement(source, label, True, points, observed, fitted, beyond_chance)


def _compare_proportions(source: str, label: str, rows: pd.DataFrame) -> Agreement:
    # One sex and age in one district is a handful of people, so rows are pooled by area.
    # Averaging the fit's bounds treats an area's rows as moving together, which errs on the wide side.
    columns = ["observed", "mean", "lower", "upper"]
    (area, ids), weights = pd.factorize(rows["area_id"], sort=True), rows["size"].to_numpy(float)
    sums = {name: np.bincount(area, rows[name].to_numpy(float) * weights) for name in columns}
    sizes = np.bincount(area, weights)
    points = {"area_id": ids, **{name: own / sizes for name, own in sums.items()}, "sex": "", "age_group": ""}
    points["data_lower"], points["data_upper"] = exact_interval(sums["observed"], sizes, 0.95)
    observed, fitted = (float(sums[name].sum() / sizes.sum()) for name in ("observed", "mean"))
    lower, upper = exact_interval(sums["observed"].sum(), sizes.sum(), TOTAL_LEVEL)
    return _agreement(source, label, False, pd.DataFrame(points), observed, fitted, not lower <= fitted <= upper)


def _agreement(
    source: str, label: str, is_count: bool, points: pd.DataFrame, observed: float, fitted: float, beyond_chance: bool
) -> Agreement:
    data_lower, data_upper, lower, upper = (
        points[name].to_numpy() for name in ("data_lower", "data_upper", "lower", "upper")
    )
    points["apart"] = (data_lower > upper) | (data_upper < lower)
    total_apart = bool(beyond_chance) and abs(observed - fitted) > MAX_TOTAL_GAP * fitted
    return Agreement(source, label, is_count, points, observed, fitted, total_apart)


def exact_interval(count: np.ndarray | float, size: np.ndarray | float, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's interval, which holds for rare events and for counts that are not whole."""
    yes, no, tail = np.asarray(count), np.asarray(size - count), (1 - level) / 2
    lower = np.where(yes > 0, betaincinv(yes, no + 1, tail), 0.0)
    upper = np.where(no > 0, betaincinv(yes + 1, no, 1 - tail), 1.0)
    return lower, upper
