"""The tables of indicators, exceedance probabilities and ART flows. Each draw is aggregated, and then summarised."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

from naomi.inputs.ages import age_label
from naomi.outputs.definitions import GROUPS, LABELS, SAME_AS, THRESHOLDS, groups_of, indicator_values
from naomi.outputs.districts import NEGLIGIBLE, DistrictCounts, Tables
from naomi.outputs.summaries import SUMMARIES, summarise_constants, summarise_rows

INDICATOR_COLUMNS = [
    *["area_level", "area_level_label", "area_id", "area_name", "sex", "age_group", "age_group_label"],
    *["calendar_quarter", "quarter_label", "indicator", "indicator_label", *SUMMARIES],
]
_LAST_MONTHS = {"1": "March", "2": "June", "3": "September", "4": "December"}


def indicator_tables(tables: Tables, counts: DistrictCounts, n_threads: int = 1) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The indicators and the exceedance probabilities of every area. The last draw in `counts` is the mode."""
    members = area_members(tables)
    # An area that has just one child is the same as that child, so there is no need to do it twice.
    distinct = list(dict.fromkeys(members))
    pool = ThreadPoolExecutor(n_threads)
    try:
        done = dict(zip(distinct, pool.map(partial(_summarise_area, counts), distinct), strict=True))
    finally:
        pool.shutdown(cancel_futures=True)
    summaries, probabilities = (np.concatenate(parts) for parts in zip(*map(done.get, members), strict=True))

    indicators = _cross(tables["areas"], _indicator_rows(tables["settings"]["calendar_quarter"].iloc[0]))
    indicators.update(zip(SUMMARIES, summaries.T, strict=True))
    exceedance = _cross(tables["areas"][["area_id"]], _exceedance_rows()) | {"probability": probabilities}
    return (
        pd.DataFrame(indicators, columns=INDICATOR_COLUMNS),
        pd.DataFrame(exceedance, columns=["indicator", "area_id", "sex", "age_group", "threshold", "probability"]),
    )


def area_members(tables: Tables) -> list[tuple[int, ...]]:
    """For each row of the table `areas`, the positions of its districts."""
    links = tables["area_districts"]
    positions = pd.Index(tables["districts"]["area_id"]).get_indexer(links["district_id"])
    rows = links.groupby("area_id").indices
    return [tuple(sorted(positions[rows[area]].tolist())) for area in tables["areas"]["area_id"]]


def attendance_table(tables: Tables, counts: DistrictCounts) -> pd.DataFrame:
    """People of all ages on ART, by where they live and where they attend. The last draw in `counts` is the mode."""
    number = counts.on_art.sum(axis=1)[counts.reside] * counts.attendance
    attendees = np.zeros((len(counts.ids), number.shape[1]))
    for district, flow in zip(counts.attend, number, strict=True):
        attendees[district] += flow
    flows = {"artnum": number, "prop_residents": counts.attendance, "prop_attendees": number / attendees[counts.attend]}
    summaries = [
        pd.DataFrame(summarise_rows(values), columns=[f"{prefix}_{summary}" for summary in SUMMARIES])
        for prefix, values in flows.items()
    ]
    return pd.concat([tables["attendance"][["reside_area_id", "attend_area_id"]], *summaries], axis=1)


def _summarise_area(counts: DistrictCounts, districts: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    # The caller checks the finished table, where it can say which value is not finite.
    with np.errstate(all="ignore"):
        values = indicator_values(counts.in_area(districts))
        by_name = {
            name: summarise_constants(rows[:, 0]) if rows.shape[1] == 1 else summarise_rows(rows)
            for name, rows in values.items()
        }
    summaries = np.concatenate([by_name[SAME_AS.get(name, name)] for name in LABELS])
    summaries[np.abs(summaries) < NEGLIGIBLE] = 0.0
    probabilities = [(values[name][:, :-1] > threshold).mean(axis=1) for name, threshold in THRESHOLDS.items()]
    return summaries, np.concatenate(probabilities)


def _indicator_rows(quarter: str) -> pd.DataFrame:
    rows = pd.DataFrame(
        [
            (name, label, *group, age_label(group.age_group))
            for name, label in LABELS.items()
            for group in groups_of(name)
        ],
        columns=["indicator", "indicator_label", "sex", "age_group", "age_group_label"],
    )
    return rows.assign(calendar_quarter=quarter, quarter_label=f"{_LAST_MONTHS[quarter[-1]]} {quarter[2:-2]}")


def _exceedance_rows() -> pd.DataFrame:
    return pd.DataFrame(
        [(name, *group, threshold) for name, threshold in THRESHOLDS.items() for group in GROUPS],
        columns=["indicator", "sex", "age_group", "threshold"],
    )


def _cross(outer: pd.DataFrame, inner: pd.DataFrame) -> dict[str, object]:
    """The columns of every pair of rows. Text is categorical, since a large country has a million rows."""
    outer_rows, inner_rows = np.divmod(np.arange(len(outer) * len(inner)), len(inner))
    columns: dict[str, object] = {}
    for table, rows in (outer, outer_rows), (inner, inner_rows):
        for name, column in table.items():
            columns[name] = (column.to_numpy() if column.dtype.kind in "if" else pd.Categorical(column)).take(rows)
    return columns
