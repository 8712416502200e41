"""A made-up country's population and Spectrum table. The curves have the shapes of a mature, generalised epidemic."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from naomi.inputs.ages import AGE_GROUPS

YEAR = 2021
QUARTER = f"CY{YEAR}Q4"
LATER_YEAR = YEAR + 3
LATER_QUARTERS = {"calendar_quarter_t2": f"CY{LATER_YEAR}Q4", "calendar_quarter_t3": f"CY{LATER_YEAR + 1}Q4"}
_LAST_YEAR = YEAR + 8
_AGES = np.arange(81)
_GROWTH = 0.026
_TYPICAL_SIZE = {"rural": 330_000, "city": 600_000, "island": 40_000}


def simulate_population(districts: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The population file: a census before the model's quarter and two projections after it."""
    sizes = districts["kind"].map(_TYPICAL_SIZE).to_numpy(float) * rng.lognormal(0, 0.5, len(districts))
    pyramid = np.array([np.add.reduceat(_pyramid(sex), _AGES[::5]) for sex in ("female", "male")])
    # Cities draw young adults.
    is_city = (districts["kind"] == "city").to_numpy()[:, None, None]
    shares = pyramid * (1 + 0.4 * is_city * _bell(_AGES[::5], 27, 9)) * rng.lognormal(0, 0.04, (len(districts), 2, 17))
    people = sizes[:, None, None] * shares / shares.sum(axis=(1, 2), keepdims=True)

    offsets = {f"CY{YEAR - 3}Q4": -3, f"CY{YEAR + 2}Q4": 2, f"CY{_LAST_YEAR}Q4": _LAST_YEAR - YEAR}
    index = pd.MultiIndex.from_product(
        [offsets, districts["area_id"], ["female", "male"], AGE_GROUPS],
        names=["calendar_quarter", "area_id", "sex", "age_group"],
    )
    values = np.concatenate([people.ravel() * np.exp(_GROWTH * years) for years in offsets.values()])
    return pd.DataFrame({"population": np.ceil(values)}, index).reset_index()


def simulate_spectrum(population: pd.DataFrame) -> pd.DataFrame:
    """The national Spectrum table for the years around the model's, sized to match the population file."""
    first_count = population.groupby("calendar_quarter")["population"].sum().iloc[0]
    total = first_count * np.exp(3 * _GROWTH)
    years = range(YEAR - 2, _LAST_YEAR + 1)
    parts = [_spectrum_rows(sex, year, total) for year in years for sex in ("male", "female")]
    return pd.concat(parts, ignore_index=True)


def _spectrum_rows(sex: str, year: int, total: float) -> pd.DataFrame:
    is_female, elapsed = sex == "female", year - YEAR
    people = total * np.exp(_GROWTH * elapsed) * _pyramid(sex)
    adult_prevalence = 0.2 * _bell(_AGES, 43, 13) if is_female else 0.155 * _bell(_AGES, 48, 12)
    prevalence = 0.004 + 0.007 * _bell(_AGES, 13, 6) + adult_prevalence * expit(_AGES - 16)
    adult_coverage = (0.55 if is_female else -0.1) + 1.3 * np.tanh((_AGES - 24) / 18)
    coverage = expit(np.where(_AGES < 15, 0.3, adult_coverage) + 0.15 * elapsed)
    adult_incidence = 0.0075 * _bell(_AGES, 25, 12) if is_female else 0.005 * _bell(_AGES, 32, 12)
    incidence = np.select([_AGES < 2, _AGES < 15], [0.003, 0.0], adult_incidence) * np.exp(-0.07 * elapsed)
    only_mothers = np.where(is_female & (_AGES >= 15) & (_AGES < 50), 1.0, np.nan)
    columns = {
        "totpop": people,
        "hivpop": people * prevalence,
        "artpop": people * prevalence * coverage,
        "infections": people * (1 - prevalence) * incidence,
        "asfr": only_mothers * 0.2 * _bell(_AGES, 27, 9),
        "pregprev": only_mothers * expit(logit(prevalence) + 0.15 - 0.025 * (_AGES - 15)),
        "pregartcov": only_mothers * expit(logit(coverage) - 0.2),
        "artpop_dec31": people * prevalence * coverage,
        "unaware": people * prevalence * (1 - coverage) * (0.4 + 0.3 * np.exp(-_AGES / 25)),
    }
    return pd.DataFrame({"spectrum_region_code": 0, "year": year, "quarter": 4, "age": _AGES, "sex": sex, **columns})


def _pyramid(sex: str) -> np.ndarray:
    """The share of the whole population at each single age, the last being 80 and over."""
    is_female = sex == "female"
    survivors = np.exp(-0.032 * _AGES - (_AGES / (78 if is_female else 72)) ** 4) * np.where(_AGES == 80, 5, 1)
    return (0.51 if is_female else 0.49) * survivors / survivors.sum()


def _bell(ages: np.ndarray, peak: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((ages - peak) / width) ** 2)
