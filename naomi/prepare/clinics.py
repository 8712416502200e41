"""Observations from clinics: tests at antenatal care, and counts of people on ART."""

import numpy as np
import pandas as pd

from naomi.inputs.ages import age_range
from naomi.inputs.problems import InputError, Problems, listed, place
from naomi.inputs.quarters import quarter_code, quarter_index
from naomi.inputs.tables import ANC_COUNTS
from naomi.prepare import cells
from naomi.prepare.geography import Geography
from naomi.prepare.ledger import Ledger, each
from naomi.prepare.series import Brackets, sum_to_districts

_WHO = ["area_id", "sex", "age_group"]
_ANC_VALUES = ["tested", "positive", "on_art"]
_HELD_BEFORE_FIRST = 3
_OVERLAP_ADVICE = "Keep the whole or its parts."


def _no_rows(values: list[str]) -> pd.DataFrame:
    types = {"observation": int, **dict.fromkeys(_WHO, str), **dict.fromkeys(values, float)}
    return pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in types.items()})


def check_anc_year(ledger: Ledger, year: int) -> None:
    years = sorted(ledger.rows["year"].unique())
    if year not in years:
        raise InputError(f"Option anc_year: {ledger.source} has no rows for {year}. The choices are: {listed(years)}.")


def anc_tables(ledger: Ledger | None, geography: Geography, year: int) -> dict[str, pd.DataFrame]:
    rows = (
        _no_rows(_ANC_VALUES)
        if ledger is None
        else _observations(_anc_rows(ledger, geography, year), geography, ledger)
    )
    return {"anc": rows[["observation", *_WHO, *_ANC_VALUES]], "anc_strata": cells.observation_strata(rows, geography)}


def _anc_rows(ledger: Ledger, geography: Geography, year: int) -> pd.DataFrame:
    rows = ledger.keep(ledger.rows, ledger.rows["year"] == year, "year other than anc_year")
    rows = ledger.keep(rows, geography.in_scope(rows["area_id"]), "area outside the scope")
    fertile = each(rows["age_group"], lambda code: age_range(code)[0] < 50 and age_range(code)[1] >= 15, bool)
    rows = ledger.keep(rows, fertile, "ages outside 15-49", warn=True)
    rows = ledger.keep(rows, rows[ANC_COUNTS].notna().all(axis=1), "a count is blank", warn=True)
    rows = rows.assign(
        sex="female",
        tested=rows["anc_known_pos"] + rows["anc_tested"] + rows["anc_known_neg"],
        positive=rows["anc_known_pos"] + rows["anc_tested_pos"],
        on_art=rows["anc_already_art"],
    )
    rows = sum_to_districts(rows, _WHO[1:], _ANC_VALUES, geography, ledger)
    return ledger.keep(rows, rows["tested"] > 0, "no one was tested")


def _observations(rows: pd.DataFrame, geography: Geography, ledger: Ledger) -> pd.DataFrame:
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
    cells.refuse_overlap(rows, strata, ledger.source, _OVERLAP_ADVICE)
    unobserved = np.setdiff1d(np.arange(len(geography.ids)), strata["stratum"] // cells.N_CELLS)
    if len(unobserved):
        ledger.warn(f"there is no usable count for {listed((ledger.name(geography.ids[i]) for i in unobserved), 10)}.")
    return rows


def art_tables(
    ledger: Ledger | None, geography: Geography, time: int, attendance: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """The ART counts, and the groups of residents and the flows that add up to each."""
    rows = _no_rows(["art_current"])
    if ledger is not None:
        rows = _observations(_art_rows(ledger, geography, time), geography, ledger)
    kind, kinds = cells.row_cells(rows)
    group, cell = cells.expand(np.tile(np.arange(len(kinds)), len(geography.ids)), kinds)
    reside, attend = (each(attendance[name], geography.position.get) for name in ("reside_area_id", "attend_area_id"))
    arriving = np.split(np.argsort(attend, kind="stable"), np.cumsum(np.bincount(attend))[:-1])
    observation, district = cells.row_districts(rows, geography)
    pair, flow = cells.expand(district, arriving)
    terms = {"observation": observation[pair], "group": len(kinds) * reside[flow] + kind[observation[pair]]}
    return {
        "art": rows[["observation", *_WHO, "art_current"]],
        "art_group_strata": pd.DataFrame(
            {"group": group, "stratum": group // max(len(kinds), 1) * cells.N_CELLS + cell}
        ),
        "art_terms": pd.DataFrame({**terms, "flow": flow}),
    }


def _art_rows(ledger: Ledger, geography: Geography, time: int) -> pd.DataFrame:
    rows = ledger.keep(ledger.rows, geography.in_scope(ledger.rows["area_id"]), "area outside the scope")
    rows = rows.assign(time=each(rows["calendar_quarter"], quarter_index))
    reported = rows.loc[rows["art_current"].notna(), "time"].unique()
    exact = time in reported  # otherwise a gap is bridged by interpolation, and needs no warning
    if exact:
        rows = ledger.keep(rows, rows["time"] == time, "quarter not needed")
    rows = ledger.keep(rows, rows["art_current"].notna(), "art_current is blank", warn=exact)
    if len(reported) and not reported.min() - _HELD_BEFORE_FIRST <= time <= reported.max():
        raise InputError(
            f"Option calendar_quarter: {ledger.source} has no ART counts for {quarter_code(time)}. It has "
            f"{listed(map(quarter_code, sorted(reported)), 100)}. Choose a quarter that they cover, or add counts."
        )
    rows = sum_to_districts(rows, [*_WHO[1:], "time"], ["art_current"], geography, ledger, warn=exact)
    return _interpolate(rows, time, ledger)


def _interpolate(rows: pd.DataFrame, time: int, ledger: Ledger) -> pd.DataFrame:
    times = rows.groupby(_WHO)["time"]
    covered = (times.transform("min") - _HELD_BEFORE_FIRST <= time) & (time <= times.transform("max"))
    rows = ledger.keep(rows, covered, "series ends before the quarter, or starts a year or more after it")
    if rows.empty:
        return rows
    brackets = Brackets(rows.groupby(_WHO).ngroup().to_numpy(), rows["time"].to_numpy(), time)
    ledger.keep(rows, brackets.needed, "quarter not needed")
    return rows.iloc[brackets.before].assign(art_current=brackets.linear(rows["art_current"].to_numpy(dtype=float)))
