"""Fertility, and an approximation of HIV prevalence and ART coverage among pregnant women.

Arrays have a row for each age from 15 to 49, and a column for each year.
"""

import numpy as np

from naomi.inputs.pjnz.tagged import Tagged

FERTILE = slice(15, 50)
_AGES = np.arange(15, 50)[:, None]
_CD4_DECLINE_PER_YEAR_OF_AGE = 0.03


def _ratio(numerator: np.ndarray, denominator: np.ndarray, undefined: float = 0.0) -> np.ndarray:
    return np.divide(numerator, denominator, out=np.full(numerator.shape, undefined), where=denominator > 0)


def _single_ages(groups: np.ndarray) -> np.ndarray:
    return np.repeat(groups, 5, axis=0)


def fertility(dp: Tagged) -> np.ndarray:
    shares = dp.series("<ASFR MV>", range(3, 10))
    return _single_ages(dp.series("<TFR MV>", [2]) * _ratio(shares, shares.sum(axis=0)) / 5)


def pregnancy(dp: Tagged, totpop: np.ndarray, hivpop: np.ndarray, artpop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``pregprev`` and ``pregartcov``, from the populations of women at all ages."""
    women, plhiv, treated = totpop[FERTILE], hivpop[FERTILE], artpop[FERTILE]
    local = dp.value("<FRRbyLocation MV>") if "<FRRbyLocation MV>" in dp else 1.0
    by_age = _single_ages(dp.series(dp.first_of("<HIVTFR MV4>", "<HIVTFR MV3>"), range(2, 9)))
    off_art = local * by_age * _cd4_multiplier(dp, np.maximum(plhiv - treated, 0))
    year_before = np.pad(artpop[14:49, :-1], [(0, 0), (1, 0)])
    just_started = np.clip(0.5 * _ratio(treated - year_before, treated), 0, 1)
    on_art = just_started * off_art + (1 - just_started) * local * _established_on_art(dp)
    coverage = np.clip(_ratio(treated, plhiv), 0, 1)
    overall = (1 - coverage) * off_art + coverage * on_art
    positive, negative = overall * _mean_with_year_before(plhiv), _mean_with_year_before(women - plhiv)
    return _ratio(positive, positive + negative), _ratio(coverage * on_art, overall)


def _mean_with_year_before(values: np.ndarray) -> np.ndarray:
    return (values + np.hstack([values[:, :1], values[:, :-1]])) / 2


def _cd4_multiplier(dp: Tagged, untreated: np.ndarray) -> np.ndarray:
    """The mean over CD4 stages, tilted because older untreated women have lower counts."""
    discount = dp.values("<FertCD4Discount MV>", 2, 7, column=4)
    stages = dp.series("<CD4Distribution15_49 MV2>", range(19, 26))
    mean = _ratio(discount @ stages, stages.sum(axis=0), 1.0)
    mean_age = _ratio((_AGES * untreated).sum(axis=0), untreated.sum(axis=0), 32.0)
    tilted = 1 - (1 - mean) * (1 + _CD4_DECLINE_PER_YEAR_OF_AGE * (_AGES - mean_age))
    return np.clip(tilted, discount.min(), discount.max())


def _established_on_art(dp: Tagged) -> np.ndarray | float:
    tag = dp.first_of("<RatioWomenOnART MV2>", "<RatioWomenOnART MV>")
    return _single_ages(dp.values(tag, 2, 7)[:, None]) if tag.endswith("MV2>") else dp.value(tag)
