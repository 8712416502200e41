"""The figures that the page shows, as plain lists. Areas and districts are referred to by their positions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from naomi.inputs.ages import AGE_GROUPS, age_label
from naomi.outputs.results import Results
from naomi.outputs.verdict.agreement import Agreement
from naomi.outputs.wording import people, percent
from naomi.report.geometry import map_shapes

_ESTIMATE = ["mean", "lower", "upper"]
_RATES = ["prevalence", "art_coverage", "incidence"]
_COUNTS = ["population", "plhiv", "untreated_plhiv_num", "infections"]
_GROUPS = {
    ("both", "Y015_049"): "Adults 15-49",
    ("both", "Y015_999"): "Adults 15+",
    ("both", "Y000_999"): "All ages",
    ("female", "Y015_049"): "Women 15-49",
    ("male", "Y015_049"): "Men 15-49",
    ("female", "Y015_024"): "Women 15-24",
    ("male", "Y015_024"): "Men 15-24",
    ("both", "Y000_014"): "Children 0-14",
}
_HEADLINES = [
    ("plhiv", "Y000_999", "Living with HIV"),
    ("prevalence", "Y015_049", "HIV prevalence"),
    ("art_coverage", "Y000_999", "ART coverage"),
    ("untreated_plhiv_num", "Y000_999", "Not on ART"),
    ("incidence", "Y015_049", "Incidence per year"),
    ("infections", "Y000_999", "Infections per year"),
]


def headlines(results: Results) -> list[dict[str, Any]]:
    """The main figures of the country or, if the fit covers only some of it, of each of the largest areas covered."""
    areas = results.tables["areas"]
    largest = areas[~areas["parent_area_id"].isin(areas["area_id"])]
    rows = results.indicators[results.indicators["area_id"].isin(largest["area_id"])]
    found = []
    for area in largest.itertuples():
        figures = []
        for indicator, age_group, title in _HEADLINES:
            key = {"indicator": [indicator], "area_id": [area.area_id], "sex": ["both"], "age_group": [age_group]}
            shown = map(percent if indicator in _RATES else people, _cube(rows, key, _ESTIMATE).ravel())
            figure = {"indicator": indicator, "title": title, "who": _GROUPS["both", age_group]}
            figures.append(figure | dict(zip(_ESTIMATE, shown, strict=True)))
        found.append({"name": area.area_name, "figures": figures})
    return found


def why_no_flows(tables: Mapping[str, pd.DataFrame]) -> str:
    """The reason for showing no ART flows, or nothing if there are some to show."""
    if not tables["settings"]["artattend"].iloc[0]:
        return "This fit takes everyone to be treated in their home district, because the option artattend is off."
    if tables["neighbours"].empty:
        return "No district in this fit has a neighbour, so everyone is taken to be treated in their home district."
    if tables["art"].empty and not len(tables.get("art_t2", ())):
        return "No ART counts were used, so the data say nothing about where people are treated."
    return ""


def page_data(results: Results, boundaries: pd.DataFrame, agreements: list[Agreement]) -> dict[str, Any]:
    """Everything that the page's script draws."""
    areas, districts = results.tables["areas"], pd.Index(results.tables["districts"]["area_id"])
    ids = pd.Index(areas["area_id"])
    indicators = results.indicators[results.indicators["indicator"].isin(_RATES + _COUNTS)]
    profiles = {"indicator": _RATES, "area_id": ids, "sex": ["female", "male"], "age_group": AGE_GROUPS}
    shapes = map_shapes(boundaries.set_index("area_id")["geometry"].loc[districts].to_numpy())
    for shape, area in zip(shapes["districts"], ids.get_indexer(districts).tolist(), strict=True):
        shape["area"] = area
    names = dict(zip(ids, areas["area_name"], strict=True))
    return {
        "areas": _area_tree(areas),
        "map": shapes,
        "groups": [_group(indicators, results.exceedance, ids, *group) for group in _GROUPS],
        "thresholds": results.exceedance.groupby("indicator", observed=True)["threshold"].first().to_dict(),
        "ages": [age_label(age_group) for age_group in AGE_GROUPS],
        "profiles": dict(zip(_RATES, _compact(_cube(indicators, profiles, _ESTIMATE)), strict=True)),
        "sources": [_source(source, names) for source in agreements],
        "flows": None if why_no_flows(results.tables) else _flows(results.art_attendance, districts),
    }


def _area_tree(areas: pd.DataFrame) -> list[dict[str, Any]]:
    position = {area_id: i for i, area_id in enumerate(areas["area_id"])}
    return [
        {
            "id": area.area_id,
            "name": area.area_name,
            "level": area.area_level_label or f"Level {area.area_level}",
            "parent": position.get(area.parent_area_id),
        }
        for area in areas.itertuples()
    ]


def _group(indicators: pd.DataFrame, exceedance: pd.DataFrame, ids: pd.Index, sex: str, age: str) -> dict[str, Any]:
    def by_area(table: pd.DataFrame, names: list[str], columns: list[str]) -> np.ndarray:
        rows = table[(table["sex"] == sex) & (table["age_group"] == age)]
        return _cube(rows, {"indicator": names, "area_id": ids}, columns)

    targets = ["art_coverage", "incidence"]
    estimates = _compact(by_area(indicators, _RATES + _COUNTS, _ESTIMATE))
    chances = _compact(by_area(exceedance, targets, ["probability"])[..., 0])
    return {
        "label": _GROUPS[sex, age],
        "estimates": dict(zip(_RATES + _COUNTS, estimates, strict=True)),
        "chances": dict(zip(targets, chances, strict=True)),
    }


def _source(source: Agreement, names: Mapping[str, str]) -> dict[str, Any]:
    observed = _compact(source.points[["observed", "data_lower", "data_upper"]].to_numpy())
    fitted = _compact(source.points[_ESTIMATE].to_numpy())
    points = []
    for row, data, fit in zip(source.points.itertuples(), observed, fitted, strict=True):
        who = f", {'both sexes' if row.sex == 'both' else row.sex}, {age_label(row.age_group)}" if row.sex else ""
        name = names.get(row.area_id, row.area_id) + who
        points.append({"name": name, "observed": data, "fitted": fit, "apart": bool(row.apart)})
    return {"title": source.title, "isCount": source.is_count, "points": points}


def _flows(flows: pd.DataFrame, districts: pd.Index) -> dict[str, Any]:
    at_home = flows["reside_area_id"].astype(str) == flows["attend_area_id"].astype(str)
    home = _cube(flows[at_home], {"reside_area_id": districts}, ["prop_residents_mean", "prop_attendees_mean"])
    travel = flows[~at_home].sort_values("artnum_mean", ascending=False, kind="stable")
    ends = [districts.get_indexer(travel[end]) for end in ("reside_area_id", "attend_area_id")]
    figures = travel[["artnum_mean", "artnum_lower", "artnum_upper", "prop_residents_mean", "prop_attendees_mean"]]
    away, visitors = _compact(1 - home.T)
    return {"away": away, "visitors": visitors, "pairs": _compact(np.column_stack([*ends, figures]))}


def _cube(table: pd.DataFrame, axes: Mapping[str, Sequence[str] | pd.Index], columns: list[str]) -> np.ndarray:
    """The columns of a long table as an array with one axis for each key, and NaN where it has no row."""
    positions = np.array([pd.Index(labels).get_indexer(table[key]) for key, labels in axes.items()])
    wanted = (positions >= 0).all(axis=0)
    cube = np.full([*map(len, axes.values()), len(columns)], np.nan)
    cube[tuple(positions[:, wanted])] = table[columns].to_numpy()[wanted]
    return cube


def _compact(values: np.ndarray) -> list[Any]:
    """Nested lists that are short as JSON: whole numbers from 100 up, and None for what is not finite."""
    finite = np.isfinite(values)
    whole = finite & ((np.abs(values) >= 100) | (values == np.rint(values)))
    short = np.round(values, 6).astype(object)
    short[whole] = np.rint(values[whole]).astype(np.int64)
    short[~finite] = None
    return short.tolist()
