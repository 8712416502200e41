"""The data that match a row of the outputs, whether or not they are fitted, to be set beside the estimates."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from naomi.inputs.ages import OPEN_ENDED, OUTPUT_AGE_GROUPS, age_range
from naomi.inputs.options import Options
from naomi.inputs.problems import InputError
from naomi.inputs.quarters import quarter_code, quarter_year
from naomi.prepare.anc import anc_rows
from naomi.prepare.art import art_rows
from naomi.prepare.cells import expand
from naomi.prepare.clinics import WHO
from naomi.prepare.geography import Geography
from naomi.prepare.ledger import Ledger, Use

_TEXT = ["indicator", "source", *WHO]
_SURVEY_COLUMNS = {"estimate": "mean", "std_error": "se", "ci_lower": "lower", "ci_upper": "upper"}
_CLOSED_AGES = [code for code in OUTPUT_AGE_GROUPS if age_range(code)[1] != OPEN_ENDED]
_ANC_RATES = {
    "anc_prevalence_age_matched": ["tested", "positive"],
    "anc_art_coverage_age_matched": ["positive", "on_art"],
}


def reported_table(ledgers: Mapping[str, Ledger], geography: Geography, options: Options) -> pd.DataFrame:
    """The surveys' prevalence and coverage and, for the full model, the clinics' data at T1 and T2."""
    parts = [_surveys(ledgers["survey"].rows, geography, options)]
    for time in (1, 2) if options.is_full else ():
        for role, find in ("art", _art), ("anc", _anc):
            if role in ledgers:
                parts += [rows.assign(time=time) for rows in find(ledgers[role], geography, options.times[time])]
    rows = pd.concat(parts).reindex(columns=["time", *_TEXT, *_SURVEY_COLUMNS.values()])
    rows = rows[rows["mean"].notna() & rows["age_group"].isin(OUTPUT_AGE_GROUPS)]
    return rows.astype(dict.fromkeys(_TEXT, "category")).sort_values(["time", *_TEXT], ignore_index=True)


def _surveys(rows: pd.DataFrame, geography: Geography, options: Options) -> pd.DataFrame:
    rows = rows[rows["survey_id"].isin(options.survey_prevalence)]
    rows = rows[
        rows["indicator"].isin(["prevalence", "art_coverage"])
        & rows["area_id"].isin(list(geography.members))
        & rows["age_group"].isin(_CLOSED_AGES)
    ]
    return rows.rename(columns=_SURVEY_COLUMNS).assign(
        time=1, source=rows["survey_id"] + f" {options.calendar_quarter}"
    )


def _art(ledger: Ledger, geography: Geography, quarter: int) -> Iterator[pd.DataFrame]:
    with suppress(InputError):  # There are no counts at that time, and none are fitted.
        rows = art_rows(Use(ledger), geography, quarter, "")
        kind = "programme" if (rows["time"] == quarter).all() else "interpolated"
        for (sex, age_group), own in rows.groupby(WHO[1:]):
            sums = _sums_by_area(own, ["art_current"], geography).rename(columns={"art_current": "mean"})
            yield sums.assign(
                indicator="art_current", source=f"{kind} {quarter_code(quarter)}", sex=sex, age_group=age_group
            )


def _anc(ledger: Ledger, geography: Geography, quarter: int) -> Iterator[pd.DataFrame]:
    year = quarter_year(quarter)
    for indicator, (whole, part) in _ANC_RATES.items():
        rows = anc_rows(Use(ledger), geography, year, [whole, part])
        sums = _sums_by_area(rows.groupby("area_id", as_index=False)[[whole, part]].sum(), [whole, part], geography)
        who = {"sex": "female", "age_group": "Y015_049"}
        yield sums.assign(indicator=indicator, source=f"programme CY{year}Q4", mean=sums[part] / sums[whole], **who)


def _sums_by_area(rows: pd.DataFrame, values: list[str], geography: Geography) -> pd.DataFrame:
    """For each area that is made up of some of the rows' areas, the sums of those rows."""
    from scipy import sparse  # Only the full model comes here, and a fit waits for the imports of this folder.

    members = list(geography.members.values())
    area, district = expand(np.arange(len(members)), members)
    holds = sparse.csr_array((np.ones(len(area)), (area, district)))
    sizes, own = holds.sum(axis=1), pd.Index(list(geography.members)).get_indexer(rows["area_id"])
    shared = sparse.coo_array(holds @ holds[own].T)
    inside = sparse.csr_array(((shared.data == sizes[own][shared.col]).astype(float), shared.coords), shared.shape)
    sums = pd.DataFrame(inside @ rows[values].to_numpy(float), columns=values).assign(area_id=list(geography.members))
    return sums[inside @ sizes[own] == sizes]
