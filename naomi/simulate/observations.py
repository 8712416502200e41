"""Who is sampled, and what is found. Sample sizes are fixed first, so that they say nothing about the truth."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from naomi.inputs.ages import AGE_GROUPS
from naomi.outputs.districts import Tables
from naomi.simulate.epidemic import QUARTER, YEAR

SURVEY_ID = f"SIM{YEAR}"
_KEY = ["area_id", "sex", "age_group"]
_SURVEYED_AGES = AGE_GROUPS[:13]
_ADULT_AGES = AGE_GROUPS[3:]
_TYPICAL_SAMPLE = 800
_UNSURVEYED_SHARE = 0.04
_SURVEY_TABLES = {
    "prevalence": "survey_prevalence",
    "art_coverage": "survey_art_coverage",
    "recent_infected": "survey_recency",
}
Truth = Callable[[str], np.ndarray]


def plan_observations(
    population: pd.DataFrame, spectrum: pd.DataFrame, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """The survey, ART and ANC files with their sample sizes, and with nobody yet found to have HIV."""
    strata = population.groupby(_KEY, sort=False)["population"].mean().reset_index().merge(_spectrum_rates(spectrum))
    births = (strata["population"] * strata["asfr"]).groupby(strata["area_id"], sort=False).sum()
    anc = pd.DataFrame({"area_id": births.index, "age_group": "Y015_049", "year": YEAR})
    anc["anc_tested"] = np.ceil(births.to_numpy() * rng.uniform(0.6, 0.95, len(anc)))
    art = pd.MultiIndex.from_product([births.index, ["both"], ["Y000_014", "Y015_999"]], names=_KEY).to_frame(
        index=False
    )
    return {
        "survey": _plan_survey(strata[strata["age_group"].isin(_SURVEYED_AGES)], rng),
        "art": art.assign(calendar_quarter=QUARTER, art_current=0),
        "anc": anc.assign(anc_known_pos=0, anc_already_art=0, anc_tested_pos=0, anc_known_neg=0),
    }


def observe(tables: Tables, truth: Truth, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
    """The same three files, drawn from the model's likelihood. `truth` evaluates the model's named expressions."""
    return {"survey": _survey(tables, truth, rng), "art": _art(tables, truth, rng), "anc": _anc(tables, truth, rng)}


def _spectrum_rates(spectrum: pd.DataFrame) -> pd.DataFrame:
    rows = spectrum[spectrum["year"] == YEAR]
    rows = rows.assign(age_group=np.array(AGE_GROUPS)[rows["age"] // 5], prevalence=rows["hivpop"] / rows["totpop"])
    return rows.groupby(["sex", "age_group"])[["prevalence", "asfr"]].mean().fillna(0).reset_index()


def _plan_survey(strata: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Larger districts get larger samples, but unevenly, and a few get none."""
    district, ids = pd.factorize(strata["area_id"])
    people = np.bincount(district, strata["population"])
    samples = _TYPICAL_SAMPLE * np.sqrt(people / people.mean()) * rng.lognormal(0, 0.6, len(ids))
    samples[rng.choice(len(ids), int(_UNSURVEYED_SHARE * len(ids)), replace=False)] = 0
    tested = rng.poisson((samples / people)[district] * strata["population"])
    positive = rng.binomial(tested, strata["prevalence"])
    sizes = {
        "prevalence": tested,
        "art_coverage": positive,
        "recent_infected": positive * strata["age_group"].isin(_ADULT_AGES).to_numpy(),
    }
    rows = pd.concat([strata[_KEY].assign(indicator=name, n_eff_kish=size) for name, size in sizes.items()])
    return rows[rows["n_eff_kish"] > 0].assign(survey_id=SURVEY_ID, estimate=0.0)


def _survey(tables: Tables, truth: Truth, rng: np.random.Generator) -> pd.DataFrame:
    parts = []
    for indicator, name in _SURVEY_TABLES.items():
        if len(rows := tables[name]):
            size = rows["size"].to_numpy(int)
            estimate = rng.binomial(size, truth(name)) / size
            columns = {"n_observations": size, "n_eff_kish": size, "estimate": estimate}
            parts.append(pd.DataFrame({"indicator": indicator, **rows[["survey_id", *_KEY]], **columns}))
    return pd.concat(parts, ignore_index=True)


def _anc(tables: Tables, truth: Truth, rng: np.random.Generator) -> pd.DataFrame:
    clients = tables["anc"]["tested"].to_numpy(int)
    positive = rng.binomial(clients, truth("anc_positive"))
    on_art = rng.binomial(positive, truth("anc_on_art"))
    # The model reads only the totals above. The file also tells who knew her status before the visit.
    known_positive = on_art + rng.binomial(positive - on_art, 0.1)
    known_negative = rng.binomial(clients - positive, 0.04)
    return tables["anc"][["area_id", "age_group"]].assign(
        year=YEAR,
        anc_known_pos=known_positive,
        anc_already_art=on_art,
        anc_tested=clients - known_positive - known_negative,
        anc_tested_pos=positive - known_positive,
        anc_known_neg=known_negative,
    )


def _art(tables: Tables, truth: Truth, rng: np.random.Generator) -> pd.DataFrame:
    terms = tables["art_terms"].merge(tables["art_group_strata"])
    people = tables["strata"]["population"].to_numpy()[terms["stratum"]]
    share = (truth("prevalence") * truth("art_coverage"))[terms["stratum"]] * truth("attendance")[terms["flow"]]
    variance = np.bincount(terms["observation"], people * share * (1 - share))
    count = np.maximum(np.rint(rng.normal(truth("art"), np.sqrt(variance))), 0).astype(int)
    return tables["art"][_KEY].assign(calendar_quarter=QUARTER, art_current=count)
