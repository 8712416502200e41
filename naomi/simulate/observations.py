"""Who is sampled, and what is found. Sample sizes are fixed first, so that they say nothing about the truth."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from naomi.inputs.ages import AGE_GROUPS
from naomi.prepare.times import Tables, at, quarters
from naomi.simulate.epidemic import LATER_QUARTERS, LATER_YEAR, QUARTER, YEAR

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
    around = population[population["calendar_quarter"] != population["calendar_quarter"].max()]
    strata = around.groupby(_KEY, sort=False)["population"].mean().reset_index().merge(_spectrum_rates(spectrum))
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
    files = {"survey": _survey(tables, truth, rng), "art": _art(tables, truth, rng, 1)}
    anc = tables["anc"][["area_id", "age_group"]].assign(year=YEAR)
    tested = tables["anc"]["tested"].to_numpy(int)
    return files | {"anc": anc.assign(**_anc_tests(tested, truth("anc_positive"), truth("anc_on_art"), rng))}


def plan_later(files: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """The ART and ANC files with rows for the full model's second time, which hold stand-ins for its findings."""
    art, anc = files["art"], files["anc"]
    later = {
        "art": art.assign(calendar_quarter=LATER_QUARTERS["calendar_quarter_t2"]),
        "anc": anc.assign(year=LATER_YEAR, anc_known_pos=anc["anc_known_pos"] + 1, anc_clients=1),
    }
    return _with_rows(files, later)


def observe_later(
    files: dict[str, pd.DataFrame], tables: Tables, truth: Truth, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """The ART and ANC files with the second time's rows, drawn from the full model's likelihood."""
    clients = rng.poisson(truth("anc_clients_t2"))
    tested = np.ceil(clients * rng.uniform(0.9, 1, len(clients))).astype(int)
    tests = _anc_tests(tested, truth("anc_t2"), truth("anc_art_t2"), rng)
    anc = tables["anc_t2"][["area_id", "age_group"]].assign(year=LATER_YEAR, **tests, anc_clients=clients)
    return _with_rows(files, {"art": _art(tables, truth, rng, 2), "anc": anc})


def _with_rows(files: dict[str, pd.DataFrame], more: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    return {role: pd.concat([files[role], rows], ignore_index=True) for role, rows in more.items()}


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


def _anc_tests(
    clients: np.ndarray, prevalence: np.ndarray, coverage: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    positive = rng.binomial(clients, prevalence)
    on_art = rng.binomial(positive, coverage)
    # The model reads only the totals above. The file also tells who knew her status before the visit.
    known_positive = on_art + rng.binomial(positive - on_art, 0.1)
    known_negative = rng.binomial(clients - positive, 0.04)
    return {
        "anc_known_pos": known_positive,
        "anc_already_art": on_art,
        "anc_tested": clients - known_positive - known_negative,
        "anc_tested_pos": positive - known_positive,
        "anc_known_neg": known_negative,
    }


def _art(tables: Tables, truth: Truth, rng: np.random.Generator, time: int) -> pd.DataFrame:
    name = at("art", time)
    terms = tables[f"{name}_terms"].merge(tables[f"{name}_group_strata"])
    people = tables["strata"][at("population", time)].to_numpy()[terms["stratum"]]
    rho, alpha, gamma = (truth(at(rate, time)) for rate in ("prevalence", "art_coverage", "attendance"))
    share = (rho * alpha)[terms["stratum"]] * gamma[terms["flow"]]
    variance = np.bincount(terms["observation"], people * share * (1 - share))
    count = np.maximum(np.rint(rng.normal(truth(name), np.sqrt(variance))), 0).astype(int)
    return tables[name][_KEY].assign(calendar_quarter=quarters(tables)[time], art_current=count)
