"""The main figures of a fit as arrays, which the page, the workbook and the GeoPackage all lay out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from naomi.inputs.ages import AGE_GROUPS
from naomi.outputs.results import Results
from naomi.prepare.times import is_full, quarters
from naomi.report.phrases import INDICATORS, SEXES, marked

ESTIMATE = ["mean", "lower", "upper"]
RATES = ("prevalence", "aware_plhiv_prop", "art_coverage", "incidence")
Labels: TypeAlias = Sequence[str] | Sequence[float] | pd.Index


class People(NamedTuple):
    """A sex and age group that the report shows. `suffix` ends its columns' names in the GeoPackage."""

    sex: str
    age_group: str
    suffix: str
    label: str


GROUPS = (
    People("both", "Y000_999", "all", marked("All ages")),
    People("both", "Y015_049", "15_49", marked("Adults 15-49")),
    People("both", "Y015_999", "15plus", marked("Adults 15+")),
    People("female", "Y015_049", "f15_49", marked("Women 15-49")),
    People("male", "Y015_049", "m15_49", marked("Men 15-49")),
    People("female", "Y015_024", "f15_24", marked("Women 15-24")),
    People("male", "Y015_024", "m15_24", marked("Men 15-24")),
    People("both", "Y000_014", "0_14", marked("Children 0-14")),
)
ALL_AGES, ADULTS = 0, 1


@dataclass(frozen=True)
class Moment:
    """One time's figures, by indicator. An indicator that the time lacks is absent.

    Attributes
    ----------
    estimates : dict of ndarray
        With the axes area, group (of `GROUPS`) and `ESTIMATE`.
    ages : dict of ndarray
        With the axes area, sex, five-year age group and `ESTIMATE`.
    chances : dict of ndarray
        With the axes area, group and threshold (of `Figures.thresholds`).
    """

    time: int
    quarter: str
    estimates: dict[str, np.ndarray]
    ages: dict[str, np.ndarray]
    chances: dict[str, np.ndarray]


@dataclass(frozen=True)
class Figures:
    """`areas` has a label for every level, and `parent`, which is a position in it or -1."""

    results: Results
    areas: pd.DataFrame
    moments: list[Moment]
    present: Moment
    thresholds: dict[str, list[float]]


def main_figures(results: Results) -> Figures:
    areas = results.tables["areas"].reset_index(drop=True)
    ids, codes = pd.Index(areas["area_id"]), quarters(results.tables)
    chances = results.chances if len(results.chances) else results.exceedance
    if "calendar_quarter" not in chances:
        chances = chances.assign(calendar_quarter=pd.Categorical([codes[1]]).repeat(len(chances)))
    first_area = chances[chances["area_id"] == ids[0]]
    thresholds = {
        str(name): sorted(own.unique().tolist())
        for name, own in first_area.groupby("indicator", observed=True)["threshold"]
    }
    axes: dict[str, Labels] = {"calendar_quarter": list(codes.values()), "indicator": list(INDICATORS), "area_id": ids}
    estimates = by_group(results.indicators, axes, ESTIMATE)
    ages = cube(results.indicators, axes | {"sex": list(SEXES), "age_group": AGE_GROUPS}, ESTIMATE)
    above = {
        name: by_group(chances, axes | {"indicator": [name], "threshold": own}, ["probability"])[:, 0, ..., 0]
        for name, own in thresholds.items()
    }
    moments = []
    for t, (time, quarter) in enumerate(codes.items()):
        shown = {name: i for i, name in enumerate(INDICATORS) if np.isfinite(estimates[t, i]).any()}
        if time == 4 and results.info.get("calibration"):
            del shown["incidence"]  # Calibration leaves it out, so it may be far from the infections beside it.
        by_name = [{name: values[t, i] for name, i in shown.items()} for values in (estimates, ages)]
        own_chances = {name: values[t].swapaxes(1, 2) for name, values in above.items() if name in shown}
        moments.append(Moment(time, quarter, by_name[0], by_name[1], own_chances))
    areas = areas.assign(parent=ids.get_indexer(areas["parent_area_id"]))
    return Figures(results, areas, moments, moments[1 if is_full(results.tables) else 0], thresholds)


def cube(table: pd.DataFrame, axes: Mapping[str, Labels], columns: list[str]) -> np.ndarray:
    """The columns of a long table as an array with one axis for each key, and NaN where it has no row."""
    coded = [_coded(table[key], labels) for key, labels in axes.items()]
    is_wanted = np.ones(len(table), bool)
    for codes, places in coded:
        # Most axes rule out none of a large country's millions of rows.
        if (places[:-1] < 0).any() or (codes < 0).any():
            is_wanted &= (places >= 0)[codes]
    rows = np.flatnonzero(is_wanted)
    positions = tuple(places[codes[rows]] for codes, places in coded)
    values = np.full([*map(len, axes.values()), len(columns)], np.nan)
    values[positions] = np.column_stack([table[name].to_numpy(float)[rows] for name in columns])
    return values


def by_group(table: pd.DataFrame, axes: Mapping[str, Labels], columns: list[str]) -> np.ndarray:
    """As `cube`, with one more axis for `GROUPS` before that of the columns."""
    sexes, ages = (list(dict.fromkeys(group[i] for group in GROUPS)) for i in (0, 1))
    values = cube(table, {**axes, "sex": sexes, "age_group": ages}, columns)
    return np.stack([values[..., sexes.index(one.sex), ages.index(one.age_group), :] for one in GROUPS], axis=-2)


def _coded(column: pd.Series, labels: Labels) -> tuple[np.ndarray, np.ndarray]:
    """Each row's code, and each code's position among the labels or -1."""
    coded = column.array if isinstance(column.dtype, pd.CategoricalDtype) else pd.Categorical(column)
    return coded.codes, np.append(pd.Index(labels).get_indexer(coded.categories), -1)
