"""Sums over the parts of a district, and interpolation in time."""

import numpy as np
import pandas as pd

from naomi.prepare.geography import Geography
from naomi.prepare.ledger import Ledger, each


def sum_to_districts(
    rows: pd.DataFrame, key: list[str], values: list[str], geography: Geography, ledger: Ledger, warn: bool = True
) -> pd.DataFrame:
    """Add up the rows of areas inside a district, where they cover all of it. No row may lie inside another."""
    rows = rows[["area_id", *key, *values, "row", "n_rows"]]
    is_part = each(rows["area_id"], lambda area: geography.district_of.get(area, area) != area, bool)
    if not is_part.any():
        return rows
    parts = rows[is_part].sort_values("area_id")  # so that rounding does not depend on the file's order
    parts = parts.assign(
        n_leaves=each(parts["area_id"], geography.n_leaves.get), area_id=parts["area_id"].map(geography.district_of)
    )
    how = {"row": "min", **dict.fromkeys([*values, "n_rows", "n_leaves"], "sum")}
    groups = parts.groupby(["area_id", *key], as_index=False)
    sums = groups.agg(how)
    ledger.merge(parts["row"], sums["row"].iloc[groups.ngroup()])
    complete = sums.pop("n_leaves") == each(sums["area_id"], geography.n_leaves.get)
    sums = ledger.keep(sums, complete, "another part of the same district is not reported", warn)
    return pd.concat([rows[~is_part], sums], ignore_index=True)


class Brackets:
    """For each series of rows, the row at or before a time and the row at or after it.

    Outside a series' range both are its nearest row. `before`, `after` and `share` (of the way from one to the
    other) have an element for each distinct series, in increasing order; `needed` has one for each row.
    """

    def __init__(self, series: np.ndarray, times: np.ndarray, time: int) -> None:
        order = np.lexsort((times, series))
        _, first, counts = np.unique(series[order], return_index=True, return_counts=True)
        n_earlier = np.add.reduceat((times[order] < time).astype(int), first)
        n_not_later = np.add.reduceat((times[order] <= time).astype(int), first)
        self.before = order[first + np.maximum(n_not_later - 1, 0)]
        self.after = order[first + np.minimum(n_earlier, counts - 1)]
        gap = times[self.after] - times[self.before]
        self.share = np.where(gap > 0, (time - times[self.before]) / np.maximum(gap, 1), 0.0)
        self.needed = np.zeros(len(series), dtype=bool)
        self.needed[self.before] = self.needed[self.after] = True

    def linear(self, values: np.ndarray) -> np.ndarray:
        return values[self.before] + self.share * (values[self.after] - values[self.before])

    def log_linear(self, values: np.ndarray) -> np.ndarray:
        """Zero between two values of which either is zero."""
        return values[self.before] ** (1 - self.share) * values[self.after] ** self.share
