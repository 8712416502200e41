"""The table of strata, with their age levels and offsets, and the effects that the data can inform."""

import numpy as np
import pandas as pd

from naomi.inputs.ages import AGE_GROUPS, age_range
from naomi.prepare.cells import ADULT, AGE_15_TO_49, AGE_STARTS, N_AGES, SEXES, cell_numbers

_BROAD_AGES = {"Y000_014", "Y015_049"}


def strata_table(
    ids: list[str], population: np.ndarray, spectrum: dict[str, np.ndarray], tables: dict[str, pd.DataFrame]
) -> pd.DataFrame:
    """`population` and the `spectrum` values have the shape (districts, 2, 17)."""
    rho, alpha = spectrum["spectrum_prevalence"], spectrum["spectrum_art_coverage"]
    female = (np.array(SEXES) == "female")[:, None]
    rho_15to49 = _district_mean(rho, population * AGE_15_TO_49)
    alpha_15to49 = _district_mean(alpha, population * rho * AGE_15_TO_49)
    rho_level, rho_offset = _levels_and_offsets(tables["survey_prevalence"], rho, rho_15to49)
    alpha_level, alpha_offset = _levels_and_offsets(tables["survey_art_coverage"], alpha, alpha_15to49)
    indicators = {"adult": ADULT, "child": ~ADULT, "female_adult": female & ADULT, "age_15to49": AGE_15_TO_49}
    columns = {
        "stratum": np.arange(population.size).reshape(population.shape),
        "area_id": np.array(ids, dtype=object)[:, None, None],
        "sex": np.array(SEXES, dtype=object)[:, None],
        "age_group": np.array(AGE_GROUPS, dtype=object),
        "age_start": AGE_STARTS,
        "population": population,
        "rho_age_level": np.where(ADULT, rho_level, np.nan),
        "alpha_age_level": alpha_level,
        "logit_rho_offset": np.where(ADULT, rho_offset, 0.0),
        "logit_alpha_offset": alpha_offset,
        **{name: values for name, values in spectrum.items() if name != "totpop"},
        **{name: values.astype(float) for name, values in indicators.items()},
        "age_5plus": (AGE_STARTS >= 5).astype(float),
        "spectrum_prevalence_15to49": rho_15to49,
        "spectrum_prevalence_female_15to49": _district_mean(rho, population * (female & AGE_15_TO_49)),
        "spectrum_art_coverage_15to49": alpha_15to49,
    }
    return pd.DataFrame({name: np.broadcast_to(values, population.shape).ravel() for name, values in columns.items()})


def _district_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.average(values, axis=(1, 2), weights=weights, keepdims=True)


def _logit(p: np.ndarray) -> np.ndarray:
    return np.log(p / (1 - p))


def _has_age_detail(rows: pd.DataFrame) -> bool:
    return not _BROAD_AGES.issuperset(rows["age_group"].unique())


def _levels_and_offsets(rows: pd.DataFrame, own: np.ndarray, at_15to49: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the survey's ages end, Spectrum's age pattern carries on from the nearest age that it covers."""
    if not _has_age_detail(rows):
        return np.full(N_AGES, np.nan), _logit(own) - _logit(at_15to49)
    kinds = rows[["sex", "age_group"]].drop_duplicates().itertuples(index=False)
    sexes, ages = np.divmod([cell for kind in kinds for cell in cell_numbers(*kind)], N_AGES)
    covered = [ages[sexes == sex] if sex in sexes else ages for sex in range(len(SEXES))]
    nearest = np.array([np.clip(np.arange(N_AGES), span.min(), span.max()) for span in covered])
    return AGE_STARTS[nearest].astype(float), _logit(own) - _logit(np.take_along_axis(own, nearest[None], axis=2))


def effects_table(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    prevalence, coverage, art = tables["survey_prevalence"], tables["survey_art_coverage"], tables["art"]
    recency = (len(tables["survey_recency"]) > 0, "there are no survey rows on recent infection")
    rho_ages = (_has_age_detail(prevalence), "the prevalence rows have no age groups but 0-14 and 15-49")
    lack = "have no age groups but 0-14 and 15-49" if len(coverage) else "are absent"
    alpha_ages = (_has_age_detail(coverage), f"survey rows on ART coverage {lack}")
    rules = {
        "beta_lambda": recency,
        "u_rho_xs": (_has_each_sex(prevalence), "the prevalence rows do not give men and women separately"),
        "u_rho_a": rho_ages,
        "u_rho_as": rho_ages,
        "u_alpha_xs": (
            _has_each_sex(coverage) or _has_each_sex(art),
            "neither the survey's coverage rows nor the ART counts give men and women separately",
        ),
        "u_alpha_a": alpha_ages,
        "u_alpha_as": alpha_ages,
        "u_alpha_xa": (
            any(age_range(code)[1] < 15 for code in art["age_group"].unique()),
            "no ART count is for children only",
        ),
        "ui_lambda_x": recency,
    }
    rows = [(effect, included, "" if included else reason) for effect, (included, reason) in rules.items()]
    return pd.DataFrame(rows, columns=["effect", "included", "reason"])


def _has_each_sex(rows: pd.DataFrame) -> bool:
    return set(SEXES) <= set(rows["sex"].unique())
