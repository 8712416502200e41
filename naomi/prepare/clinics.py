"""What the two kinds of clinic data share: counts for an area, a sex and an age group, which must not overlap."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from naomi.inputs.problems import Problems, listed, place
from naomi.prepare import cells
from naomi.prepare.geography import Geography
from naomi.prepare.ledger import Ledger

WHO = ["area_id", "sex", "age_group"]


def no_rows(values: Iterable[str]) -> pd.DataFrame:
    types = {"observation": int, **dict.fromkeys(WHO, str), **dict.fromkeys(values, float)}
    return pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in types.items()})


def observations(rows: pd.DataFrame, geography: Geography, ledger: Ledger) -> pd.DataFrame:
    """The rows, checked, in order and numbered."""
    problems = Problems()
    problems.add_each(
        ledger.source,
        rows[~cells.fits_strata(rows)].to_dict("records"),
        lambda row: (
            f"{place(ledger.source, row['row'], 'age_group')}: {row['age_group']} splits one of the model's age "
            "groups (0-4, 5-9, ..., 75-79 and 80+). Add rows for the rest of that group, and they will be summed."
        ),
    )
    problems.raise_any()
    rows = cells.number_observations(rows, geography)
    strata = cells.observation_strata(rows, geography)
    cells.refuse_overlap(rows, strata, ledger.source, "Keep the whole or its parts.")
    unobserved = np.setdiff1d(np.arange(len(geography.ids)), strata["stratum"] // cells.N_CELLS)
    if len(unobserved):
        ledger.warn(f"there is no usable count for {listed((ledger.name(geography.ids[i]) for i in unobserved), 10)}.")
    return rows
