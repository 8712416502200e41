"""Each observation beside its fitted value."""

import pandas as pd

from naomi.outputs.districts import Evaluate, Tables, chunks, evaluate_rows
from naomi.outputs.summaries import SUMMARIES, summarise_rows

FITTED_COLUMNS = ["source", "area_id", "sex", "age_group", "survey_id", "size", "observed", "mean", "lower", "upper"]


def fitted_table(tables: Tables, evaluate: Evaluate, draws: pd.DataFrame) -> pd.DataFrame:
    """The table `Results.fitted`. The last row of `draws` is the mode."""
    parts = []
    for source, (expression, observations) in _observations(tables).items():
        if len(observations):
            values = evaluate_rows(evaluate, draws, expression, len(observations))
            summaries = [
                pd.DataFrame(summarise_rows(values[rows]), columns=SUMMARIES) for rows in chunks(*values.shape)
            ]
            part = observations.join(pd.concat(summaries, ignore_index=True)).assign(source=source)
            # A clinic where nobody was positive has no proportion on ART to show.
            parts.append(part.loc[part["observed"].notna(), FITTED_COLUMNS])
    return pd.concat(parts, ignore_index=True)


def _observations(tables: Tables) -> dict[str, tuple[str, pd.DataFrame]]:
    """For each source, the model's name for its fitted value, and its rows."""
    anc, art = tables["anc"].assign(survey_id=""), tables["art"].assign(survey_id="")
    surveys = {
        name: (name, tables[name].assign(observed=tables[name]["estimate"]))
        for name in ("survey_prevalence", "survey_art_coverage", "survey_recency")
    }
    return surveys | {
        "anc_prevalence": ("anc_positive", anc.assign(size=anc["tested"], observed=anc["positive"] / anc["tested"])),
        "anc_art_coverage": ("anc_on_art", anc.assign(size=anc["positive"], observed=anc["on_art"] / anc["positive"])),
        "art": ("art", art.assign(size=art["art_current"], observed=art["art_current"])),
    }
