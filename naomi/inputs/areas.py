"""The areas: a feature of the map for each, at every level of the hierarchy."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from naomi.inputs.columns import Number, Schema, Table, Text
from naomi.inputs.geojson import Features, as_shape
from naomi.inputs.hierarchy import cycles, parent_map
from naomi.inputs.layers import to_degrees
from naomi.inputs.map_files import read_map
from naomi.inputs.numbers import BLANKS
from naomi.inputs.problems import InputError, Problems, place, suggestion
from naomi.inputs.sheets import Sheet, column_name

_SCHEMA: Schema = {
    "area_id": Text(),
    "area_name": Text(may_be_blank=True),
    "area_level": Number(high=99, whole=True, may_be_blank=False),
    "parent_area_id": Text(may_be_blank=True),
    "spectrum_region_code": Number(whole=True),
    "area_level_label": Text(required=False, may_be_blank=True),
    "area_sort_order": Number(low=-1e12, required=False),
    "center_x": Number(low=-1e12, required=False, advisory=True),
    "center_y": Number(low=-1e12, required=False, advisory=True),
}


def read_areas(path: Path) -> pd.DataFrame:
    """One row a feature, numbered from 1. A root's parent is "", and a missing geometry is None."""
    features, source = read_map(path), path.name
    problems = Problems()
    table = Table(_properties(features, source), _SCHEMA, problems)
    table.reject_repeats(["area_id"])
    _check_hierarchy(table)
    geometry = _geometries(features, table)
    problems.raise_any()
    areas = table.finished().astype({"area_level": int})
    label = areas.get("area_level_label", pd.Series("", areas.index))
    return areas.assign(
        area_name=areas["area_name"].where(areas["area_name"] != "", areas["area_id"]),
        area_level_label=label.where(label != "", "Level " + areas["area_level"].astype(str)),
        geometry=geometry,
    )


def match_area_ids(table: Table, column: str, known: Collection[str]) -> None:
    """Report ids that no area has, after allowing for a spreadsheet's 7 or 7.0 in place of 007."""
    ids = table.frame[column]
    unknown = set(ids.dropna().unique()).difference(known, [""])
    if not unknown:
        return
    by_number: dict[str | None, list[str]] = {}
    for area in known:
        by_number.setdefault(_whole_number(area), []).append(area)
    by_number.pop(None, None)
    matches = {area: by_number.get(_whole_number(area), []) for area in unknown}
    same = {area: found[0] for area, found in matches.items() if len(found) == 1}
    table.reject(
        ids.isin(unknown.difference(same)),
        column,
        lambda i: f"is not the id of any area in the areas file.{suggestion(ids.iloc[i], known)}".removesuffix("."),
    )
    table.frame[column] = ids.map(same).fillna(ids) if same else ids


def _whole_number(text: str) -> str | None:
    match = re.fullmatch(r"(\d+)(?:[.,]0+)?", text)
    return match[1].lstrip("0") if match else None


def _properties(features: Features, source: str) -> Sheet:
    records: list[dict[str, object]] = []
    for row, properties in enumerate(features.properties, 1):
        records.append({})
        for key, value in properties.items():
            name, cell = column_name(key), _cell(value)
            if records[-1].setdefault(name, cell) != cell and name in _SCHEMA:
                raise InputError(f"{place(source, row, name)}: it is given twice, with two values. Keep one column.")
    header = list(dict.fromkeys(name for record in records for name in record))
    cells = {
        name: np.array([record.get(name, "") for record in records], dtype=object)
        for name in _SCHEMA
        if name in header or name == "parent_area_id" and len(records) == 1
    }
    return Sheet(source, header, cells, np.arange(1, len(records) + 1), warnings=features.warnings)


def _cell(value: object) -> object:
    if value is None or value != value:
        return ""
    # JSON can spell half a character, which could never be written out again.
    return value if type(value) in (int, float) else str(value).encode(errors="replace").decode()


def _check_hierarchy(table: Table) -> None:
    areas = table.frame
    known = set(areas["area_id"].dropna())
    parents = areas["parent_area_id"]
    areas["parent_area_id"] = parents.where(parents.isin(known) | ~parents.str.lower().isin(BLANKS), "")
    match_area_ids(table, "parent_area_id", known)
    rings = cycles(parent_map(areas))
    ring_of = {ring[0]: " -> ".join(map(str, [*ring[:40], ring[0]])) for ring in rings}
    table.reject(
        areas["area_id"].isin(list(ring_of)),
        "parent_area_id",
        lambda i: f"makes a cycle in the hierarchy ({ring_of[areas['area_id'].iloc[i]]}). Correct one of these parents",
    )
    above = areas["parent_area_id"].map(dict(zip(areas["area_id"], areas["area_level"], strict=True)))
    table.reject(
        (areas["area_level"] <= above) & ~areas["area_id"].isin([area for ring in rings for area in ring]),
        "area_level",
        lambda i: f"must be greater than {above.iloc[i]:g}, the level of the parent {areas['parent_area_id'].iloc[i]}",
    )


def _geometries(features: Features, table: Table) -> np.ndarray:
    shapes, wrong = np.full(len(features.geometries), None, dtype=object), []
    for i, geometry in enumerate(features.geometries):
        try:
            shapes[i] = as_shape(geometry)
        except ValueError:
            wrong.append(i)
    table.problems.add_each(
        table.source,
        wrong,
        lambda i: (
            f"{place(table.source, i + 1, 'geometry')}: the boundary of {table.frame['area_id'].iloc[i]} is not a "
            "Polygon or MultiPolygon with finite coordinates of a likely size. Export it again."
        ),
    )
    shapes = to_degrees(shapes, features.crs)
    invalid = ~shapely.is_valid(shapes) & ~shapely.is_missing(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    shapes[shapely.is_empty(shapes)] = None
    return shapes
