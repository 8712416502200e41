"""Warnings about inputs that can be fitted, but are probably wrong."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from naomi.inputs.ages import age_range
from naomi.inputs.problems import listed
from naomi.prepare.cells import observation_strata
from naomi.prepare.geography import Geography
from naomi.prepare.ledger import each

_HIGH_PREVALENCE = 0.5
_ENOUGH_PEOPLE = 50
# Cities treat their neighbours' residents and have more HIV than their region, so one area gets this much room.
_LOCAL_EXCESS = 10


def implausible_inputs(tables: dict[str, pd.DataFrame], geography: Geography, sources: Mapping[str, str]) -> list[str]:
    survey, strata = tables["survey_prevalence"], tables["strata"]
    adults = survey[each(survey["age_group"], lambda code: age_range(code)[0]) >= 15]
    high = {
        "survey": _high_share(adults, "count", "size"),
        "anc": _high_share(tables["anc"], "positive", "tested"),
        "spectrum": strata.loc[strata["spectrum_prevalence_15to49"] > _HIGH_PREVALENCE, "area_id"].unique().tolist(),
    }
    found = [
        *(
            (role, f"adult prevalence is over 50% in {listed(ids, 10)}. Check the values.")
            for role, ids in high.items()
            if ids
        ),
        *(("art", message) for message in _art_warnings(tables, geography)),
        *(("areas", message) for message in _map_warnings(tables["neighbours"], geography)),
    ]
    return [f"{sources[role]}: {message}" for role, message in found]


def _high_share(rows: pd.DataFrame, part: str, whole: str) -> list[str]:
    sums = rows.groupby("area_id")[[part, whole]].sum()
    return sums.index[(sums[whole] >= _ENOUGH_PEOPLE) & (sums[part] > _HIGH_PREVALENCE * sums[whole])].tolist()


def _art_warnings(tables: dict[str, pd.DataFrame], geography: Geography) -> Iterator[str]:
    art, strata = tables["art"], tables["strata"]
    links = observation_strata(art, geography)
    people, plhiv = (
        np.bincount(links["observation"], values.to_numpy()[links["stratum"]], len(art))
        for values in (strata["population"], strata["population"] * strata["spectrum_prevalence"])
    )
    counts = art["art_current"]
    if counts.sum() > plhiv.sum():
        yield (
            f"the ART counts add up to {counts.sum():,.0f}, above the {plhiv.sum():,.0f} people living with HIV that "
            "Spectrum's prevalence gives for the same areas and ages. Check the counts and the population."
        )
    excessive = art.loc[(counts > np.minimum(people, _LOCAL_EXCESS * plhiv)) & (counts >= _ENOUGH_PEOPLE), "area_id"]
    if len(excessive):
        yield (
            f"the ART count in {listed(excessive.unique(), 10)} is above the population, or {_LOCAL_EXCESS} times "
            "the people living with HIV that Spectrum's prevalence gives. Check the counts and the population."
        )


def _map_warnings(neighbours: pd.DataFrame, geography: Geography) -> Iterator[str]:
    n_districts = len(geography.ids)
    n_alone = n_districts - len({*neighbours["area_id"], *neighbours["other_id"]})
    if n_districts > 2 and n_alone > n_districts / 2:
        yield (
            f"{n_alone} of the {n_districts} districts touch no other. Unless they are islands, the boundaries have "
            "gaps: simplify them with a tool that keeps shared borders."
        )
