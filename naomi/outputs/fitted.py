"""Each observation beside its fitted value."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from naomi.inputs.quarters import quarter_label
from naomi.outputs.districts import Evaluate, in_parts
from naomi.outputs.summaries import SUMMARIES, summarise_rows
from naomi.prepare.times import Tables, at, is_full, quarters

FITTED_COLUMNS = [
    *["source", "area_id", "sex", "age_group", "calendar_quarter", "survey_id"],
    *["size", "observed", "mean", "lower", "upper"],
]
_SURVEYS = ("survey_prevalence", "survey_art_coverage", "survey_recency", "survey_vls")
# For each source from clinics: the full model's table at T1, its count, and what that is a share of.
_CLINICS = {
    "anc_prevalence": ("anc", "positive", "tested"),
    "anc_art_coverage": ("anc_art", "on_art", "positive"),
    "anc_clients": ("anc_clients", "clients", None),
    "art": ("art", "art_current", None),
}
_SIMPLIFIED = {"anc": ("anc", "anc_positive"), "anc_art": ("anc", "anc_on_art")}


def fitted_table(tables: Tables, evaluate: Evaluate, draws: pd.DataFrame, n_threads: int = 1) -> pd.DataFrame:
    """The table `Results.fitted`. The last row of `draws` is the mode."""
    sources = {expression: rows for expression, rows in _observations(tables) if len(rows)}
    positions = {expression: np.arange(len(rows)) for expression, rows in sources.items()}
    summaries = {expression: np.empty((len(rows), len(SUMMARIES))) for expression, rows in sources.items()}

    def summarise(expression: str, part: slice, values: np.ndarray) -> None:
        summaries[expression][part] = summarise_rows(values)

    in_parts(evaluate, draws, positions, summarise, n_threads)
    parts = []
    for expression, rows in sources.items():
        own = dict(zip(SUMMARIES, summaries[expression].T, strict=True))
        part = pd.DataFrame({name: own[name] if name in own else rows[name] for name in FITTED_COLUMNS})
        # A clinic where nobody was positive has no proportion on ART to show.
        parts.append(part[part["observed"].notna()])
    return pd.concat(parts, ignore_index=True)


def _observations(tables: Tables) -> Iterator[tuple[str, pd.DataFrame]]:
    """For each source at each time, the model's name for its fitted value, and its rows."""
    codes = quarters(tables)
    for name in _SURVEYS:
        if name in tables:
            yield name, tables[name].assign(source=name, observed=tables[name]["estimate"], calendar_quarter=codes[1])
    for time, code in codes.items():
        for source, (kind, count, whole) in _CLINICS.items():
            name = at(kind, time)
            table, expression = (name, name) if is_full(tables) else _SIMPLIFIED.get(name, (name, name))
            if (rows := tables.get(table)) is not None:
                values = {"size": rows[whole or count], "observed": rows[count] / (rows[whole] if whole else 1)}
                label = quarter_label(code) if is_full(tables) else ""
                yield expression, rows.assign(source=source, calendar_quarter=code, survey_id=label, **values)
