"""The checks of plausibility, made at each time that has data."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from naomi.inputs.options import Options
from naomi.inputs.quarters import quarter_code
from naomi.prepare.clinics import WHO
from naomi.prepare.geography import Geography
from naomi.prepare.ledger import Ledger
from naomi.prepare.plausibility import Moment, implausible_inputs
from naomi.prepare.times import Tables, at, strata_at

_SURVEYS = ("survey_prevalence", "survey_art_coverage", "survey_recency")


def doubts_at_each_time(
    tables: Tables,
    geography: Geography,
    ledgers: Mapping[str, Ledger],
    options: Options,
    anc_years: Mapping[str, int],
    population: np.ndarray,
    region_totals: Sequence[np.ndarray],
) -> list[str]:
    """`population`, before its calibration, and `region_totals` have an item for each time."""
    messages: list[str] = []
    for time, quarter in list(options.times.items())[:2]:
        own = _as_one_time(tables, time) if options.is_full else tables
        moment = Moment(
            quarter, anc_years[f"anc_prevalence_year{time}"], own, population[time - 1], region_totals[time - 1]
        )
        found = implausible_inputs(moment, geography, ledgers, options.spectrum_population_calibration)
        when = "" if time == 1 else f" This is at calendar_quarter_t2, {quarter_code(quarter)}."
        messages += [message + when for message in found if message not in messages]
    return messages


def _as_one_time(tables: Tables, time: int) -> dict[str, pd.DataFrame]:
    """One time of the full model, under the names of the simplified model's tables and columns."""
    return {
        "strata": strata_at(tables, time),
        "art": tables[at("art", time)],
        "anc": tables[at("anc", time)].merge(tables[at("anc_art", time)][[*WHO, "on_art"]], on=WHO, how="left"),
        **{name: tables[name] if time == 1 else tables[name][:0] for name in _SURVEYS},
    }
