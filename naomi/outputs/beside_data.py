"""The data beside the uncalibrated estimates for the same people: the R package's ``inputs_outputs.csv``."""

from collections.abc import Mapping

import pandas as pd

from naomi.outputs.definitions import GROUPS, Estimates
from naomi.outputs.summaries import SUMMARIES
from naomi.prepare.times import Tables, quarters

_KEY = ["area_id", "sex", "age_group", "calendar_quarter", "indicator"]
BESIDE_DATA_COLUMNS = [*_KEY, "mean", "se", "lower", "upper", "source", "median", "mode"]
# Clinic tests stand beside the rates of all women of their ages.
_ESTIMATE_OF = {"anc_prevalence_age_matched": "prevalence", "anc_art_coverage_age_matched": "art_coverage"}


def beside_data(tables: Tables, uncalibrated: Mapping[int, Estimates]) -> pd.DataFrame:
    """A row for each datum in the table `reported`, and one for each estimate that some datum matches."""
    if "reported" not in tables:  # A fit that the first release saved.
        return pd.DataFrame(columns=BESIDE_DATA_COLUMNS)
    reported, codes = tables["reported"], quarters(tables)
    parts = [reported.assign(calendar_quarter=reported["time"].map(codes))]
    for (time, name), rows in parts[0].drop_duplicates(_KEY).groupby(["time", "indicator"], observed=True):
        area = pd.Index(tables["areas"]["area_id"]).get_indexer(rows["area_id"])
        group = pd.MultiIndex.from_tuples(GROUPS).get_indexer(pd.MultiIndex.from_frame(rows[["sex", "age_group"]]))
        summaries = uncalibrated[time][_ESTIMATE_OF.get(name, name)][area, group]
        source = f"Naomi estimate {codes[time]}" + " females 15-49" * (name in _ESTIMATE_OF)
        parts.append(rows[_KEY].assign(source=source, **dict(zip(SUMMARIES, summaries.T, strict=True))))
    return pd.concat(parts, ignore_index=True).reindex(columns=BESIDE_DATA_COLUMNS)
