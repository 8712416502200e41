"""Observations of the number of people on ART."""

import numpy as np
import pandas as pd

from naomi.inputs.ages import age_range
from naomi.inputs.options import Options
from naomi.inputs.problems import InputError, Problems, listed
from naomi.inputs.quarters import quarter_code, quarter_index, quarter_year
from naomi.prepare import cells
from naomi.prepare.clinics import WHO, no_rows, observations
from naomi.prepare.effects import has_each_sex
from naomi.prepare.geography import Geography
from naomi.prepare.ledger import Ledger, Use, each
from naomi.prepare.series import Brackets, sum_to_districts
from naomi.prepare.times import Tables, at

_HELD_BEFORE_FIRST = 3
_NOT_NEEDED = "quarter not needed"


def art_tables(
    ledger: Ledger | None, geography: Geography, options: Options, attendance: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """For T1 and any T2: the ART counts, and the groups of residents and the flows that add up to each."""
    if not options.is_full:
        rows = None if ledger is None else art_rows(ledger, geography, options.times[1], "calendar_quarter")
        return _tables("art", rows, ledger, geography, attendance)
    tables: dict[str, pd.DataFrame] = {}
    uses, problems = [], Problems()
    for time in 1, 2:
        option, quarter = f"include_art_t{time}", options.times[time]
        rows = use = None
        with problems.gather():
            if ledger is None and getattr(options, option):
                raise InputError(f"Option {option} is true, but there is no art input. Add one, or delete the option.")
            if ledger is not None and getattr(options, option) is not False and option not in options.faulty:
                uses.append(use := Use(ledger, f"in {quarter_code(quarter)}"))
                advice = f" Or set {option} = false."
                if (rows := art_rows(use, geography, quarter, at("calendar_quarter", time), advice)).empty:
                    raise InputError(f"{use.source} has no usable count for {quarter_code(quarter)}. Add some.{advice}")
            tables |= _tables(at("art", time), rows, use, geography, attendance)
    Problems(dict.fromkeys(problems)).raise_any()
    _check_terms(tables, options)
    if ledger is not None:
        ledger.settle(uses, _NOT_NEEDED, _NOT_NEEDED)
    return tables


def _check_terms(tables: Tables, options: Options) -> None:
    counts, problems = [tables["art"], tables["art_t2"]], Problems()
    if options.artattend_t2 and any(rows.empty for rows in counts):
        problems.append(
            "Option artattend_t2 needs ART counts at both calendar_quarter and calendar_quarter_t2. Give and include "
            "them, or set artattend_t2 = false."
        )
    if options.alpha_xst_term and not any(map(has_each_sex, counts)):
        problems.append(
            "Option alpha_xst_term needs ART counts for men and women separately. Give them, or set "
            "alpha_xst_term = false."
        )
    problems.raise_any()


def adjust_as_spectrum(ledger: Ledger, spectrum: pd.DataFrame, geography: Geography) -> int:
    """Multiply each count by Spectrum's factor for its region, year and people. Returns how many counts change."""
    totals = ["artpop_dec31", "artpop_dec31_unadjusted"]
    if totals[1] not in spectrum:
        return 0
    group = spectrum["sex"].where(spectrum["age"] >= 15, "child")
    sums = spectrum.groupby(["spectrum_region_code", "year", group])[totals].sum().round()
    by_key, codes = dict(zip(sums.index, sums.to_numpy(), strict=True)), geography.districts["spectrum_region_code"]

    def factor(area: str, sex: str, age_group: str, quarter: str) -> float:
        (first, last), year = age_range(age_group), quarter_year(quarter_index(quarter))
        groups = ["child"] * (first < 15) + [one for one in cells.SEXES if last >= 15 and sex in (one, "both")]
        regions = set(codes.iloc[geography.members.get(geography.district_of.get(area, area), [])])
        keys = [(region, year, group) for region in regions for group in groups]
        adjusted, entered = sum((by_key[key] for key in keys if key in by_key), np.zeros(2))
        return round(adjusted / entered, 2) if entered > 0 else 1.0

    rows = ledger.rows
    factors = np.array([factor(*key) for key in rows[[*WHO, "calendar_quarter"]].itertuples(index=False)])
    ledger.rows = rows.assign(art_current=rows["art_current"] * factors)
    return int((factors != 1).sum())


def _tables(
    name: str, rows: pd.DataFrame | None, ledger: Ledger | None, geography: Geography, attendance: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    rows = no_rows(["art_current"]) if rows is None or ledger is None else observations(rows, geography, ledger)
    kind, kinds = cells.row_cells(rows)
    group, cell = cells.expand(np.tile(np.arange(len(kinds)), len(geography.ids)), kinds)
    reside, attend = (each(attendance[name], geography.position.get) for name in ("reside_area_id", "attend_area_id"))
    arriving = np.split(np.argsort(attend, kind="stable"), np.cumsum(np.bincount(attend))[:-1])
    observation, district = cells.row_districts(rows, geography)
    pair, flow = cells.expand(district, arriving)
    terms = {"observation": observation[pair], "group": len(kinds) * reside[flow] + kind[observation[pair]]}
    return {
        name: rows[["observation", *WHO, "art_current"]],
        f"{name}_group_strata": pd.DataFrame(
            {"group": group, "stratum": group // max(len(kinds), 1) * cells.N_CELLS + cell}
        ),
        f"{name}_terms": pd.DataFrame({**terms, "flow": flow}),
    }


def art_rows(ledger: Ledger, geography: Geography, time: int, option: str, advice: str = "") -> pd.DataFrame:
    """The counts at a quarter, which `option` set, summed up to the districts."""
    rows = ledger.keep(ledger.rows, geography.in_scope(ledger.rows["area_id"]), "area outside the scope")
    rows = rows.assign(time=each(rows["calendar_quarter"], quarter_index))
    reported = rows.loc[rows["art_current"].notna(), "time"].unique()
    exact = time in reported  # otherwise a gap is bridged by interpolation, and needs no warning
    if exact:
        rows = ledger.keep(rows, rows["time"] == time, _NOT_NEEDED)
    rows = ledger.keep(rows, rows["art_current"].notna(), "art_current is blank", warn=exact)
    if len(reported) and not reported.min() - _HELD_BEFORE_FIRST <= time <= reported.max():
        raise InputError(
            f"Option {option}: {ledger.source} has no ART counts for {quarter_code(time)}. It has "
            f"{listed(map(quarter_code, sorted(reported)), 100)}. Choose a quarter that they cover, or add counts."
            f"{advice}"
        )
    rows = sum_to_districts(rows, [*WHO[1:], "time"], ["art_current"], geography, ledger, warn=exact)
    return _interpolate(rows, time, ledger)


def _interpolate(rows: pd.DataFrame, time: int, ledger: Ledger) -> pd.DataFrame:
    times = rows.groupby(WHO)["time"]
    covered = (times.transform("min") - _HELD_BEFORE_FIRST <= time) & (time <= times.transform("max"))
    rows = ledger.keep(rows, covered, "series ends before the quarter, or starts a year or more after it")
    if rows.empty:
        return rows
    brackets = Brackets(rows.groupby(WHO).ngroup().to_numpy(), rows["time"].to_numpy(), time)
    ledger.keep(rows, brackets.needed, _NOT_NEEDED)
    return rows.iloc[brackets.before].assign(art_current=brackets.linear(rows["art_current"].to_numpy(dtype=float)))
