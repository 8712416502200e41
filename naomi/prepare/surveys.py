"""Observations from household surveys."""

from collections import Counter
from difflib import get_close_matches
from typing import NamedTuple

import numpy as np
import pandas as pd

from naomi.inputs.ages import AGE_GROUPS, OLDEST, age_range
from naomi.inputs.options import Options
from naomi.inputs.problems import InputError, Problems, choose_from, place, quoted
from naomi.prepare.cells import SEXES, fits_strata, number_observations, observation_strata, refuse_overlap
from naomi.prepare.geography import Geography
from naomi.prepare.ledger import Ledger, distinct_rows, each


class _Indicator(NamedTuple):
    """The option that chooses its surveys, the table that holds its observations, and its name in other options."""

    option: str
    table: str
    suffix: str


_INDICATORS = {
    "prevalence": _Indicator("survey_prevalence", "survey_prevalence", "prev"),
    "art_coverage": _Indicator("survey_art_coverage", "survey_art_coverage", "artcov"),
    "recent_infected": _Indicator("survey_recently_infected", "survey_recency", "recent"),
    "viral_suppression_plhiv": _Indicator("vls_survey_ids", "survey_vls", "vls"),
}
_COLUMNS = ["observation", "survey_id", "area_id", "sex", "age_group", "estimate", "size", "count"]


def _indicators(options: Options) -> dict[str, _Indicator]:
    return {name: kind for name, kind in _INDICATORS.items() if options.is_full or kind.suffix != "vls"}


def _setting(options: Options, name: str, kind: _Indicator) -> str:
    """The option that decides `use_kish` or `deff` for an indicator."""
    own = f"{name}_{kind.suffix}"
    return name if getattr(options, own) is None and own not in options.faulty else own


def _size_column(options: Options, kind: _Indicator) -> str:
    return "n_eff_kish" if getattr(options, _setting(options, "use_kish", kind)) else "n_observations"


def check_survey_options(ledger: Ledger, options: Options) -> None:
    rows, problems = ledger.rows, Problems()
    present = distinct_rows(rows, ["indicator", "survey_id"])
    for indicator, kind in _indicators(options).items():
        choices = sorted(present.loc[present["indicator"] == indicator, "survey_id"])
        problems.extend(
            f"Option {kind.option}: {ledger.source} has no {indicator} rows for the survey {quoted(survey)}. "
            f"{choose_from(survey, choices)}"
            for survey in getattr(options, kind.option)
            if survey not in choices
        )
        switch, column = _setting(options, "use_kish", kind), _size_column(options, kind)
        if column not in rows and switch not in options.faulty and getattr(options, kind.option):
            problems.append(
                f"{ledger.source}: there is no column {column}. Add it, or set the option "
                f"{switch} = {str(not getattr(options, switch)).lower()}."
            )
    Problems(dict.fromkeys(problems)).raise_any()


def survey_tables(ledger: Ledger, geography: Geography, options: Options) -> dict[str, pd.DataFrame]:
    usable, tables, problems = _usable_rows(ledger, geography, options), {}, Problems()
    # The reader leaves alone the estimates of an indicator that only some cases use.
    problems.add_each(
        ledger.source,
        usable["row"][~usable["estimate"].between(0, 1)],
        lambda row: f"{place(ledger.source, row, 'estimate')}: give a proportion from 0 to 1, such as 0.125 for 12.5%.",
    )
    for indicator, (option, name, _) in _indicators(options).items():
        rows = number_observations(usable[usable["indicator"] == indicator], geography, first=["survey_id"])
        tables[name], tables[f"{name}_strata"] = rows[_COLUMNS], observation_strata(rows, geography)
        with problems.gather():
            _report_unused_surveys(rows, indicator, getattr(options, option), options, ledger)
            if options.use_survey_aggregate:
                advice = f"With use_survey_aggregate, keep only {indicator} rows that do not overlap."
                refuse_overlap(rows, tables[f"{name}_strata"], ledger.source, advice, within="survey_id")
    problems.raise_any()
    return tables


def survey_list(ledger: Ledger, options: Options) -> pd.DataFrame:
    """Each survey that the file has for each indicator, with its quarter if known, and whether it is chosen."""
    columns = {"indicator": "indicator", "survey_id": "survey_id", "survey_mid_calendar_quarter": "calendar_quarter"}
    rows = distinct_rows(ledger.rows, list(columns)).rename(columns=columns)
    rows = rows[rows["indicator"].isin(list(_INDICATORS))].astype(object).fillna("").astype(str)
    rows = rows.sort_values(list(rows)).drop_duplicates(["indicator", "survey_id"], keep="last", ignore_index=True)
    chosen = [row.survey_id in getattr(options, _INDICATORS[row.indicator].option) for row in rows.itertuples()]
    return rows.assign(chosen=np.array(chosen, dtype=bool))


def _usable_rows(ledger: Ledger, geography: Geography, options: Options) -> pd.DataFrame:
    _warn_of_misspellings(ledger, options)
    indicators = _indicators(options)
    rows = ledger.keep(ledger.rows, ledger.rows["indicator"].isin(list(indicators)), "indicator not in the model")
    is_chosen, size = np.zeros(len(rows), dtype=bool), np.full(len(rows), np.nan)
    for indicator, kind in indicators.items():
        own = (rows["indicator"].isin([indicator]) & rows["survey_id"].isin(getattr(options, kind.option))).to_numpy()
        if own.any() and (column := _size_column(options, kind)) in rows:
            size[own] = rows[column].to_numpy()[own] / (getattr(options, _setting(options, "deff", kind)) or 1)
        is_chosen |= own
    rows = ledger.keep(rows.assign(size=size), is_chosen, "survey not chosen for this indicator")
    rows = ledger.keep(rows, geography.in_scope(rows["area_id"]), "area outside the scope")
    aggregate = options.use_survey_aggregate
    rows = ledger.keep(rows, rows["area_id"].isin(list(geography.members)), "area smaller than a district", aggregate)
    fits = fits_strata(rows)
    rows = ledger.keep(rows, fits, "age group splits a five-year group", aggregate or _has_only_parts(rows, fits))
    if not aggregate:
        rows = _single_strata(rows, geography, ledger)
    rows = rows.assign(count=rows["size"] * rows["estimate"])
    rows = ledger.keep(rows, rows["count"].notna(), "estimate or sample size is blank", warn=True)
    return ledger.keep(rows, rows["size"] > 0, "sample size is 0")


def _has_only_parts(rows: pd.DataFrame, fits: np.ndarray) -> bool:
    """Whether a survey gives some ages only in finer groups. Its estimates cannot be summed without its weights."""
    if fits.all():
        return False
    kinds = rows[["indicator", "survey_id", "age_group"]].drop_duplicates()
    given = set(kinds.itertuples(index=False, name=None))
    fine = kinds[~fits_strata(kinds)].itertuples(index=False)
    wholes = Counter((*key, AGE_GROUPS[min(age_range(code)[0], OLDEST) // 5]) for *key, code in fine)
    return any(n_parts > 1 and whole not in given for whole, n_parts in wholes.items())


def _warn_of_misspellings(ledger: Ledger, options: Options) -> None:
    """Other indicators and surveys are expected, but a slip in a name would lose its rows in the same way."""
    chosen = {survey for kind in _INDICATORS.values() for survey in getattr(options, kind.option)}
    # Ids of different surveys often differ by one digit, so only a difference of case counts for them.
    for column, wanted, likeness in (("indicator", set(_indicators(options)), 0.88), ("survey_id", chosen, 1.0)):
        by_folded = {name.casefold(): name for name in wanted}
        for name in sorted(set(ledger.rows[column].unique()) - wanted):
            for close in get_close_matches(name.casefold(), by_folded, n=1, cutoff=likeness):
                ledger.warn(f"rows whose {column} is {quoted(name)} are not used. Did you mean {by_folded[close]}?")


def _single_strata(rows: pd.DataFrame, geography: Geography, ledger: Ledger) -> pd.DataFrame:
    larger = "area above the districts"
    rows = ledger.keep(rows, each(rows["area_id"], lambda area: len(geography.members[area])) == 1, larger)
    single = rows["sex"].isin(SEXES) & rows["age_group"].isin(AGE_GROUPS[:-1])
    rows = ledger.keep(rows, single, "not one sex and one five-year age group under 80")
    adult = each(rows["age_group"], lambda code: age_range(code)[0]) >= 15
    rows = ledger.keep(rows, adult | (rows["indicator"] != "recent_infected"), "recent infection in children")
    # A province of one district repeats that district's rows, and stands in for it only where it has none.
    rank = {area: i for i, area in enumerate(geography.members)}
    rows = rows.assign(rank=each(rows["area_id"], rank.get)).sort_values("rank")
    rows = rows.assign(area_id=each(rows["area_id"], lambda area: geography.ids[geography.members[area][0]], object))
    repeated = rows.duplicated(["indicator", "survey_id", "area_id", "sex", "age_group"], keep="last")
    return ledger.keep(rows, ~repeated, larger)


def _report_unused_surveys(
    rows: pd.DataFrame, indicator: str, chosen: tuple[str, ...], options: Options, ledger: Ledger
) -> None:
    advice = "Check area_level and area_scope."
    if not options.use_survey_aggregate:
        advice = (
            "A row must be for one district in the scope, one sex and one five-year age group, "
            "unless use_survey_aggregate = true."
        )
    if indicator == "prevalence" and chosen and rows.empty:
        raise InputError(f"{ledger.source}: no prevalence row of {', '.join(chosen)} can be used. {advice}")
    for survey in sorted(set(chosen).difference(rows["survey_id"].unique())):
        ledger.warn(f"no {indicator} row of {survey} can be used. {advice}")
