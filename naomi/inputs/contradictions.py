"""Warnings about columns that the model does not read, where they contradict those that it does."""

import numpy as np
import pandas as pd

from naomi.inputs.columns import Table
from naomi.inputs.numbers import BLANKS
from naomi.inputs.quarters import quarter_index, quarter_year
from naomi.inputs.words import folded

_WHOLE_POPULATION = {*BLANKS, "all", "both", "total", "tous", "tout", "ensemble", "todos", "ambos"}
_ROUNDING = 0.01


def other_year(frame: pd.DataFrame) -> np.ndarray:
    """Whether each row has a year and a quarter that is not in it."""
    if "year" not in frame or "calendar_quarter" not in frame:
        return np.zeros(len(frame), dtype=bool)
    quarters = frame["calendar_quarter"]
    years = {code: quarter_year(quarter_index(code)) for code in quarters.dropna().unique() if code}
    return ((quarters.map(years).astype(float) - frame["year"]).abs() > 0).to_numpy()


def doubt_dates(table: Table, unused: str, used: str) -> None:
    table.doubt(
        other_year(table.frame),
        unused,
        lambda i: f"disagrees with the {used} {table.sheet.cells[used][i]}, which is used. Correct one of them",
    )
    table.frame = table.frame.drop(columns=unused, errors="ignore")


def doubt_names(table: Table, areas: pd.DataFrame) -> None:
    """Spellings vary, so only a name that belongs to another area is suspect."""
    ids, names = table.frame["area_id"], table.frame["area_name"]
    own = dict(zip(areas["area_id"], areas["area_name"], strict=True))
    owner = {folded(name): area for area, name in own.items()}
    pairs = set(zip(ids.tolist(), names.tolist(), strict=True))
    swapped = {
        (area, name)
        for area, name in pairs
        if area in own and isinstance(name, str) and name != own[area] and folded(name) in owner
        # A city may go by the name of the district around it.
        if folded(name) not in folded(own[area]) and folded(own[area]) not in folded(name)
    }
    if swapped:
        table.doubt(
            [pair in swapped for pair in zip(ids, names, strict=True)],
            "area_name",
            lambda i: (
                f"is the name of {owner[folded(names.iloc[i])]}, but the row is used for {ids.iloc[i]}, which is "
                f"{own[ids.iloc[i]]}. Check that the ids are those of the areas file"
            ),
        )


def doubt_survey(table: Table, modelled: pd.Series) -> None:
    rows = table.frame
    if "n_eff_kish" in rows and "n_observations" in rows:
        table.doubt(
            modelled & (rows["n_eff_kish"] > (1 + _ROUNDING) * rows["n_observations"] + 1),
            "n_eff_kish",
            lambda i: (
                f"for {rows['area_id'].iloc[i]} is more than the {rows['n_observations'].iloc[i]:.12g} in "
                "n_observations, which a Kish sample size cannot be. Check the two columns"
            ),
        )
    if "res_type" in rows:
        kinds = rows["res_type"]
        table.doubt(
            modelled & kinds.isin([kind for kind in kinds.dropna().unique() if folded(kind) not in _WHOLE_POPULATION]),
            "res_type",
            lambda i: (
                f"is not 'all', but the row is taken for all of {rows['area_id'].iloc[i]}. Give rows for everyone"
            ),
        )
    table.frame = rows.drop(columns="res_type", errors="ignore")
