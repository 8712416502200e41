"""Adding up counts whose age groups are finer than the model's, such as under 1 and 1-4."""

import numpy as np
import pandas as pd

from naomi.inputs.ages import OLDEST, OPEN_ENDED, age_code, age_range
from naomi.inputs.columns import Number
from naomi.inputs.tables import LAYOUTS
from naomi.prepare.cells import fits_strata
from naomi.prepare.ledger import Ledger, each

_ALL_BUT_A_FEW = 99  # a table that stops at this age or later leaves out no one who matters


def sum_finer_ages(ledger: Ledger) -> None:
    """Replace each run of rows that together make whole age groups of the model by one row. Others are left."""
    rows, layout = ledger.rows, LAYOUTS[ledger.role]
    is_fine = ~fits_strata(rows)
    if not is_fine.any():
        return
    counts = [name for name, kind in layout.schema.items() if isinstance(kind, Number) and kind.count and name in rows]
    fine = _runs(rows[is_fine], [name for name in layout.key if name != "age_group"])
    runs = fine[fine["is_whole"]].groupby("run")
    sums = runs[list(rows)].first().assign(row=runs["row"].min(), n_rows=runs["n_rows"].sum())
    # A blank part makes the sum blank.
    sums[counts] = runs[counts].sum().where(runs[counts].count().eq(runs.size(), axis=0))
    sums["age_group"] = list(map(age_code, runs["first"].min(), runs["last"].max()))
    together = pd.concat([rows[~is_fine], fine.loc[~fine["is_whole"], list(rows)], sums], ignore_index=True)
    # Where a group has a row of its own as well, that row is used unless it has more blanks.
    by_blanks = together.iloc[np.argsort(together[counts].isna().sum(axis=1).to_numpy(), kind="stable")]
    repeated = by_blanks.duplicated(layout.key).sort_index()
    kept = ledger.keep(together, ~repeated, "ages that are given both whole and in parts")
    ledger.rows = kept.astype({"age_group": rows["age_group"].dtype}).reset_index(drop=True)


def _runs(rows: pd.DataFrame, key: list[str]) -> pd.DataFrame:
    """Number the runs, each from one of the model's boundaries to the row before the next, and judge them."""
    first, last = each(rows["age_group"], age_range).T
    rows = rows.assign(first=first, last=last, series=rows.groupby(key).ngroup()).sort_values(["series", "first"])
    at_boundary = (rows["first"] % 5 == 0) & (rows["first"] <= OLDEST)
    starts = at_boundary | (rows["series"].diff() != 0)
    ends = starts.shift(-1, fill_value=True)
    follows_on = np.where(starts, at_boundary, rows["first"] == rows["last"].shift() + 1)
    rows["last"] = rows["last"].mask(ends & (rows["last"] >= _ALL_BUT_A_FEW), OPEN_ENDED)
    closes = (rows["last"] == OPEN_ENDED) | ((rows["last"] % 5 == 4) & (rows["last"] < OLDEST))
    run = starts.cumsum()
    return rows.assign(run=run, is_whole=(follows_on & (closes | ~ends)).groupby(run).transform("all"))
