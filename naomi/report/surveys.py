"""Each survey's prevalence and coverage beside the model's, for every area: by age and sex, and for adults."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from naomi.inputs.ages import AGE_GROUPS
from naomi.outputs.definitions import Group
from naomi.outputs.verdict.agreement import exact_interval
from naomi.report.figures import ESTIMATE, Figures, Labels, cube

_SOURCES = {"prevalence": "survey_prevalence", "art_coverage": "survey_art_coverage"}
_ADULTS = Group("both", "Y015_049")
_STRATA = [Group(sex, age) for sex in ("female", "male") for age in AGE_GROUPS]


class Comparison(NamedTuple):
    """The last axis holds the survey's estimate and limits, the model's, and 1 if the survey's rows were pooled here.

    `ages` has the axes area, sex and five-year age group before it, and `adults` only area.
    """

    survey: str
    indicator: str
    ages: np.ndarray
    adults: np.ndarray


def compare_surveys(figures: Figures) -> Iterator[Comparison]:
    """The survey file's own row where it has one. Otherwise its fitted rows are pooled by their sample sizes."""
    results, ids, holds = figures.results, pd.Index(figures.areas["area_id"]), _holds(figures.areas["parent"].tolist())
    quarter = figures.moments[0].quarter
    for indicator, source in _SOURCES.items():
        fitted = results.fitted[(results.fitted["source"] == source) & (results.fitted["size"] > 0)]
        for survey, rows in fitted.groupby("survey_id", observed=True, sort=False):
            values = _pooled(rows, ids, holds)
            if len(results.beside_data):
                sources = [f"{survey} {quarter}", f"Naomi estimate {quarter}"]
                given = _given(results.beside_data, {"indicator": [indicator], "source": sources, "area_id": ids})
                # A file gives an estimate of 0 or 1 no interval, or one of no width, however few were asked.
                given[..., 1:3] = np.where(given[..., 2:3] > given[..., 1:2], given[..., 1:3], values[..., 1:3])
                values = np.where(np.isfinite(given[..., :1]), given, values)
            yield Comparison(str(survey), indicator, values[:, :-1].reshape(len(ids), 2, -1, 7), values[:, -1])


def _holds(parents: list[int]) -> sparse.csr_array:
    """1 where the row's area is the column's, or holds it."""
    pairs = []
    for area in range(len(parents)):
        above = area
        while above >= 0:
            pairs.append((above, area))
            above = parents[above]
    return sparse.csr_array((np.ones(len(pairs)), tuple(np.transpose(pairs))))


def _pooled(rows: pd.DataFrame, ids: pd.Index, holds: sparse.csr_array) -> np.ndarray:
    sums = np.zeros((len(ids), len(_STRATA) + 1, 5))
    weighted = np.column_stack([rows[["observed", *ESTIMATE]], np.ones(len(rows))]) * rows[["size"]].to_numpy(float)
    area = ids.get_indexer(rows["area_id"])
    for (sex, age_group), own in rows.groupby(["sex", "age_group"], observed=True).indices.items():
        for i, group in enumerate([*_STRATA, _ADULTS]):
            if group.contains(Group(sex, age_group)):
                np.add.at(sums[:, i], area[own], weighted[own])
    sums = (holds @ sums.reshape(len(ids), -1)).reshape(sums.shape)
    sizes = np.where(sums[..., -1] > 0, sums[..., -1], np.nan)
    # Averaging the model's limits treats the rows as moving together, which errs on the wide side.
    observed, *model = np.moveaxis(sums[..., :-1], -1, 0) / sizes
    limits = exact_interval(sums[..., 0], sizes, 0.95)
    values = np.stack([observed, *limits, *model, np.ones_like(sizes)], axis=-1)
    return np.where(np.isfinite(sizes)[..., None], values, np.nan)


def _given(beside_data: pd.DataFrame, axes: dict[str, Labels]) -> np.ndarray:
    sexes, ages = ["female", "male", "both"], [*AGE_GROUPS, _ADULTS.age_group]
    values = cube(beside_data, axes | {"sex": sexes, "age_group": ages}, [*ESTIMATE, "se"])[0]
    groups = [values[:, :, sexes.index(sex), ages.index(age)] for sex, age in [*_STRATA, _ADULTS]]
    survey, model = np.stack(groups, axis=-2)
    from_error = np.clip(survey[..., :1] + ndtri([0.025, 0.975]) * survey[..., 3:], 0, 1)
    limits = np.where(np.isfinite(survey[..., 1:3]), survey[..., 1:3], from_error)
    return np.concatenate([survey[..., :1], limits, model[..., :3], np.zeros_like(model[..., :1])], axis=-1)
