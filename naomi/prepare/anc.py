"""Observations from antenatal care: the women tested, those with HIV, those already on ART, and the clients."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from naomi.inputs.ages import age_range
from naomi.inputs.options import NO_YEAR, Options
from naomi.inputs.problems import InputError, Problems, cases, listed
from naomi.prepare import cells
from naomi.prepare.clinics import WHO, no_rows, observations
from naomi.prepare.geography import Geography
from naomi.prepare.ledger import Ledger, Use, each
from naomi.prepare.series import sum_to_districts

_SUMS = {
    "tested": ["anc_known_pos", "anc_tested", "anc_known_neg"],
    "positive": ["anc_known_pos", "anc_tested_pos"],
    "on_art": ["anc_already_art"],
    "clients": ["anc_clients"],
}
_NOBODY = {"tested": "no one was tested", "positive": "no one had HIV"}
_OTHER_YEAR = "year other than anc_year"


class Likelihood(NamedTuple):
    """One of the full model's: its table, the option that sets its year, and its counts, the whole before the part."""

    table: str
    option: str
    values: tuple[str, ...]


LIKELIHOODS = (
    Likelihood("anc", "anc_prevalence_year1", ("tested", "positive")),
    Likelihood("anc_art", "anc_art_coverage_year1", ("positive", "on_art")),
    Likelihood("anc_t2", "anc_prevalence_year2", ("tested", "positive")),
    Likelihood("anc_art_t2", "anc_art_coverage_year2", ("positive", "on_art")),
    Likelihood("anc_clients_t2", "anc_clients_year2", ("clients",)),
)


def check_anc_year(ledger: Ledger, year: int, option: str = "anc_year") -> None:
    years = sorted(ledger.rows["year"].unique())
    if year not in years:
        raise InputError(f"Option {option}: {ledger.source} has no rows for {year}. The choices are: {listed(years)}.")


def anc_tables(ledger: Ledger | None, geography: Geography, year: int) -> dict[str, pd.DataFrame]:
    """The simplified model's one table, of rows that have all three counts."""
    return _tables("anc", ("tested", "positive", "on_art"), ledger, geography, year)


def anc_years(options: Options, anc_year: int, has_file: bool) -> dict[str, int]:
    """The year of each of the full model's likelihoods, by its option."""
    given = {kind.option: getattr(options, kind.option) for kind in LIKELIHOODS}
    return {option: (anc_year if has_file else NO_YEAR) if year is None else year for option, year in given.items()}


def full_anc_tables(
    ledger: Ledger | None, geography: Geography, options: Options, years: dict[str, int]
) -> dict[str, pd.DataFrame]:
    """A table for each likelihood, so that a blank drops a district only from those that need that cell."""
    tables: dict[str, pd.DataFrame] = {}
    uses, problems = [], Problems()
    for kind in LIKELIHOODS:
        year, option = years[kind.option], "anc_year" if getattr(options, kind.option) is None else kind.option
        use = None if ledger is None or year == NO_YEAR else Use(ledger, f"for {kind.option}")
        with problems.gather():
            if year != NO_YEAR:
                _check_source(ledger, kind, year, option)
            tables |= _tables(kind.table, kind.values, use, geography, year)
            if use is not None:
                uses.append(use)
                _require_rows(tables[kind.table], kind, use, year)
    Problems(dict.fromkeys(problems)).raise_any()
    if ledger is not None:
        ledger.settle(uses, _OTHER_YEAR, "year not chosen")
        _warn_of_no_clients(tables["anc_clients_t2"], ledger)
    for kind in LIKELIHOODS:
        links = tables[f"{kind.table}_strata"]
        n_districts = each(tables[kind.table]["area_id"], lambda area: len(geography.members[area]))
        links["spans_districts"] = (n_districts > 1)[links["observation"]].astype(float)
    tables["anc_clients_t2"] = tables["anc_clients_t2"].assign(share_of_year=options.anc_clients_year2_num_months / 12)
    return tables


def _check_source(ledger: Ledger | None, kind: Likelihood, year: int, option: str) -> None:
    if ledger is None:
        raise InputError(f"Option {option} is {year}, but there is no anc input. Add one, or delete the option.")
    check_anc_year(ledger, year, option)
    if "clients" in kind.values:
        if "anc_clients" not in ledger.rows:
            raise InputError(
                f"Option {option}: {ledger.source} has no column anc_clients. Add it, or delete the option."
            )
        Problems(ledger.unreadable.get("anc_clients", [])).raise_any()


def _require_rows(rows: pd.DataFrame, kind: Likelihood, ledger: Ledger, year: int) -> None:
    if rows.empty:
        columns = dict.fromkeys(column for value in kind.values for column in _SUMS[value] if column != "anc_known_neg")
        raise InputError(
            f"Option {kind.option}: no district in {ledger.source} has usable counts in {listed(columns)} for {year}. "
            f'Choose another year, or set {kind.option} = "" to leave these data out.'
        )


def _warn_of_no_clients(rows: pd.DataFrame, ledger: Ledger) -> None:
    if found := cases([ledger.name(area) for area in rows["area_id"][rows["clients"] == 0].unique()]):
        ledger.warn(f"anc_clients is 0 in {found}. A 0 is fitted as no clients: leave a missing report blank.")


def _tables(
    name: str, values: Sequence[str], ledger: Ledger | None, geography: Geography, year: int
) -> dict[str, pd.DataFrame]:
    rows = no_rows(values)
    if ledger is not None:
        rows = observations(anc_rows(ledger, geography, year, values), geography, ledger)
    return {name: rows[["observation", *WHO, *values]], f"{name}_strata": cells.observation_strata(rows, geography)}


def anc_rows(ledger: Ledger, geography: Geography, year: int, values: Sequence[str]) -> pd.DataFrame:
    """The year's rows that have these counts, summed up to the districts."""
    rows = ledger.keep(ledger.rows, ledger.rows["year"] == year, _OTHER_YEAR)
    rows = ledger.keep(rows, geography.in_scope(rows["area_id"]), "area outside the scope")
    fertile = each(rows["age_group"], lambda code: age_range(code)[0] < 50 and age_range(code)[1] >= 15, bool)
    rows = ledger.keep(rows, fertile, "ages outside 15-49", warn=True)
    rows = rows.assign(sex="female", **{value: rows[_SUMS[value]].to_numpy().sum(axis=1) for value in values})
    rows = ledger.keep(rows, ~np.isnan(rows[list(values)].to_numpy()).any(axis=1), "a count is blank", warn=True)
    rows = sum_to_districts(rows, WHO[1:], list(values), geography, ledger)
    return ledger.keep(rows, rows[values[0]] > 0, _NOBODY[values[0]]) if values[0] in _NOBODY else rows
