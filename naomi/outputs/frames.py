"""The long tables of indicators and exceedance probabilities, to and from each time's arrays."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from naomi.inputs.quarters import quarter_label
from naomi.outputs.definitions import GROUPS, LABELS, Estimates, age_group_label, groups_of, indicator_names
from naomi.outputs.summaries import SUMMARIES
from naomi.prepare.times import Tables, is_full, quarters

INDICATOR_KEY = ["indicator", "area_id", "sex", "age_group", "calendar_quarter"]
INDICATOR_COLUMNS = [
    *["area_level", "area_level_label", "area_id", "area_name", "sex", "age_group", "age_group_label"],
    *["calendar_quarter", "quarter_label", "indicator", "indicator_label", *SUMMARIES],
]


def indicator_table(tables: Tables, by_time: Mapping[int, Estimates], calibrated: bool) -> pd.DataFrame:
    """The rows of ``indicators.csv``: by area, then by time, indicator, sex and age group."""
    codes = quarters(tables)
    rows = pd.DataFrame(
        [
            (codes[time], name, *group)
            for time, estimates in by_time.items()
            for name in estimates
            for group in groups_of(name, calibrated)
        ],
        columns=["calendar_quarter", "indicator", "sex", "age_group"],
        dtype="category",
    )
    labels = {"indicator": LABELS.get, "age_group": age_group_label}
    rows = rows.assign(
        quarter_label=rows["calendar_quarter"].map(quarter_label),
        **{f"{name}_label": rows[name].map(label) for name, label in labels.items()},
    )
    columns = _cross(tables["areas"].drop(columns="parent_area_id"), rows)
    arrays = [values for estimates in by_time.values() for values in estimates.values()]
    for i, name in enumerate(SUMMARIES):
        columns[name] = np.concatenate([values[..., i] for values in arrays], axis=1).ravel()
    return pd.DataFrame({name: columns[name] for name in INDICATOR_COLUMNS}, copy=False)


def estimates_of(table: pd.DataFrame, tables: Tables, time: int) -> Estimates:
    """One time's arrays from uncalibrated rows. A row or a summary that the table lacks is NaN."""
    rows = table[table["calendar_quarter"] == quarters(tables)[time]]
    area = pd.Index(tables["areas"]["area_id"]).get_indexer(rows["area_id"])
    values, by_indicator = rows.reindex(columns=SUMMARIES).to_numpy(float), rows.groupby("indicator").indices
    groups, estimates = pd.MultiIndex.from_frame(rows[["sex", "age_group"]]), {}
    for name in indicator_names(tables, time):
        own = by_indicator.get(name, np.zeros(0, dtype=int))
        group = pd.MultiIndex.from_tuples(groups_of(name)).get_indexer(groups[own])
        known = (group >= 0) & (area[own] >= 0)
        estimates[name] = np.full((len(tables["areas"]), len(groups_of(name)), len(SUMMARIES)), np.nan)
        estimates[name][area[own][known], group[known]] = values[own[known]]
    return estimates


def exceedance_table(
    tables: Tables, by_time: Mapping[int, Mapping[str, np.ndarray]], thresholds: Mapping[str, Sequence[float]]
) -> pd.DataFrame:
    """The rows of ``exceedance.csv``, from arrays with the axes area, threshold and group."""
    codes = quarters(tables)
    rows = pd.DataFrame(
        [
            (name, *group, codes[time], threshold)
            for time, shares in by_time.items()
            for name in shares
            for threshold in thresholds[name]
            for group in GROUPS
        ],
        columns=["indicator", "sex", "age_group", "calendar_quarter", "threshold"],
    )
    columns = _cross(tables["areas"][["area_id"]], rows)
    arrays = [values.reshape(len(values), -1) for shares in by_time.values() for values in shares.values()]
    columns["probability"] = np.concatenate(arrays, axis=1).ravel()
    order = ["indicator", "area_id", "sex", "age_group", *["calendar_quarter"] * is_full(tables), "threshold"]
    return pd.DataFrame({name: columns[name] for name in [*order, "probability"]}, copy=False)


def at_thresholds(chances: pd.DataFrame, thresholds: Mapping[str, Sequence[float]]) -> pd.DataFrame:
    is_wanted = [(chances["indicator"] == name) & chances["threshold"].isin(own) for name, own in thresholds.items()]
    return chances[np.any(is_wanted, axis=0)].reset_index(drop=True)


def _cross(outer: pd.DataFrame, inner: pd.DataFrame) -> dict[str, np.ndarray | pd.Categorical]:
    """The columns of every pair of rows. Text is categorical, since a large country has millions of rows."""
    columns = {}
    for table, spread, count in (outer, np.repeat, len(inner)), (inner, np.tile, len(outer)):
        for name, column in table.items():
            if column.dtype.kind in "if":
                columns[name] = spread(column.to_numpy(), count)
            else:
                own = pd.Categorical(column)
                columns[name] = pd.Categorical.from_codes(spread(own.codes, count), dtype=own.dtype, validate=False)
    return columns
