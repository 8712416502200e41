"""The table of strata, with their age levels and offsets, and each time's population and Spectrum values."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from naomi.inputs.ages import AGE_GROUPS
from naomi.prepare.cells import ADULT, AGE_15_TO_49, AGE_STARTS, N_AGES, SEXES, cell_numbers
from naomi.prepare.effects import coverage_rows, fits_coverage_change, has_age_detail
from naomi.prepare.spectrum import Arrays
from naomi.prepare.times import Tables, at

_FEMALE = (np.array(SEXES) == "female")[:, None]


def strata_table(
    ids: list[str], population: np.ndarray, spectrum: Sequence[Arrays], tables: Tables, children_follow_mothers: bool
) -> pd.DataFrame:
    """`population` and `spectrum` have an item for each time, whose arrays have the shape (districts, 2, 17)."""
    by_time = [_at_one_time(people, values) for people, values in zip(population, spectrum, strict=True)]
    indicators = {"adult": ADULT, "child": ~ADULT, "female_adult": _FEMALE & ADULT, "age_15to49": AGE_15_TO_49}
    columns = {
        "stratum": np.arange(population[0].size).reshape(population[0].shape),
        "area_id": np.array(ids, dtype=object)[:, None, None],
        "sex": np.array(SEXES, dtype=object)[:, None],
        "age_group": np.array(AGE_GROUPS, dtype=object),
        "age_start": AGE_STARTS,
        **{name: values.astype(float) for name, values in indicators.items()},
        "age_5plus": (AGE_STARTS >= 5).astype(float),
        **_age_columns(by_time[0], tables, ADULT | (not children_follow_mothers)),
        **{at(name, time): values for time, own in enumerate(by_time, 1) for name, values in own.items()},
    }
    steps = np.diff([_logit(own["spectrum_art_coverage"]) for own in by_time], axis=0)
    for time, step in enumerate(steps, 2):
        columns[at("logit_alpha_offset", time)] = step * (time > 2 or not fits_coverage_change(tables))
    shape = population[0].shape
    return pd.DataFrame({name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()})


def _at_one_time(population: np.ndarray, spectrum: Arrays) -> Arrays:
    rho, alpha, people = spectrum["spectrum_prevalence"], spectrum["spectrum_art_coverage"], population * AGE_15_TO_49
    return {
        "population": population,
        **spectrum,
        "spectrum_prevalence_15to49": _district_mean(rho, people),
        "spectrum_prevalence_female_15to49": _district_mean(rho, people * _FEMALE),
        "spectrum_art_coverage_15to49": _district_mean(alpha, people * rho),
    }


def _age_columns(t1: Arrays, tables: Tables, has_regression: np.ndarray) -> Arrays:
    rho_level, rho_offset = _levels_and_offsets(
        tables["survey_prevalence"], t1["spectrum_prevalence"], t1["spectrum_prevalence_15to49"]
    )
    alpha_level, alpha_offset = _levels_and_offsets(
        coverage_rows(tables), t1["spectrum_art_coverage"], t1["spectrum_art_coverage_15to49"]
    )
    return {
        "rho_age_level": np.where(has_regression, rho_level, np.nan),
        "alpha_age_level": alpha_level,
        "logit_rho_offset": np.where(has_regression, rho_offset, 0.0),
        "logit_alpha_offset": alpha_offset,
    }


def _district_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.average(values, axis=(1, 2), weights=weights, keepdims=True)


def _logit(p: np.ndarray) -> np.ndarray:
    return np.log(p / (1 - p))


def _levels_and_offsets(rows: pd.DataFrame, own: np.ndarray, at_15to49: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the survey's ages end, Spectrum's age pattern carries on from the nearest age that it covers."""
    if not has_age_detail(rows):
        return np.full(N_AGES, np.nan), _logit(own) - _logit(at_15to49)
    kinds = rows[["sex", "age_group"]].drop_duplicates().itertuples(index=False)
    sexes, ages = np.divmod([cell for kind in kinds for cell in cell_numbers(*kind)], N_AGES)
    covered = [ages[sexes == sex] if sex in sexes else ages for sex in range(len(SEXES))]
    nearest = np.array([np.clip(np.arange(N_AGES), span.min(), span.max()) for span in covered])
    return AGE_STARTS[nearest].astype(float), _logit(own) - _logit(np.take_along_axis(own, nearest[None], axis=2))
