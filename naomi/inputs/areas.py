"""The areas: a GeoJSON feature for each, at every level of the hierarchy."""

import json
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import shapely

from naomi.inputs.columns import Number, Schema, Table, Text
from naomi.inputs.files import Archive, decode, is_other_code_page, is_zip
from naomi.inputs.hierarchy import cycles, parent_map
from naomi.inputs.numbers import BLANKS
from naomi.inputs.problems import InputError, Problems, listed, place, suggestion
from naomi.inputs.sheets import Sheet, column_name

MAX_AREAS = 50_000

_SCHEMA: Schema = {
    "area_id": Text(),
    "area_name": Text(may_be_blank=True),
    "area_level": Number(high=99, whole=True, may_be_blank=False),
    "parent_area_id": Text(may_be_blank=True),
    "spectrum_region_code": Number(whole=True),
    "area_level_label": Text(required=False, may_be_blank=True),
    "area_sort_order": Number(low=-1e12, required=False),
}


def read_areas(content: bytes, source: str) -> pd.DataFrame:
    """One row a feature, numbered from 1. A root's parent is "", and a missing geometry is None."""
    features = _features(content, source)
    problems = Problems()
    table = Table(_properties(features, source), _SCHEMA, problems)
    table.reject_repeats(["area_id"])
    _check_hierarchy(table)
    geometry = _geometries(features, table)
    problems.raise_any()
    areas = table.frame.astype({"area_level": int})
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


def _features(content: bytes, source: str) -> list[dict]:
    if is_zip(content):
        content = _unzip(Archive(content, source))
    text = decode(content, source)
    if not text.isascii() and is_other_code_page(content, text):
        raise InputError(f"{source}: the names are not in UTF-8, UTF-16 or Windows-1252. Export the areas as UTF-8.")
    try:
        document = json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: this is not valid GeoJSON ({error}). Export the areas as GeoJSON.") from error
    if isinstance(document, dict):
        document = [document] if document.get("type") == "Feature" else document.get("features")
    if not isinstance(document, list) or not document or not all(isinstance(item, dict) for item in document):
        raise InputError(f"{source}: expected a GeoJSON FeatureCollection, with one feature for each area.")
    if len(document) > MAX_AREAS:
        raise InputError(f"{source}: there are {len(document):,} areas, over the limit of {MAX_AREAS:,}.")
    return document


def _unzip(archive: Archive) -> bytes:
    names = archive.ending(".geojson") or archive.ending(".json")
    if len(names) != 1:
        advice = " Convert the shapefile to GeoJSON." if archive.ending(".shp") else ""
        raise InputError(f"{archive.source}: expected one GeoJSON file, but it holds {listed(archive.names)}.{advice}")
    return archive.read(names[0])


def _properties(features: list[dict], source: str) -> Sheet:
    records = []
    for feature in features:
        properties = feature.get("properties")
        items = properties.items() if isinstance(properties, dict) else []
        records.append({column_name(key): _cell(value) for key, value in items})
    header = list(dict.fromkeys(name for record in records for name in record))
    cells = {
        name: np.array([record.get(name, "") for record in records], dtype=object)
        for name in _SCHEMA
        if name in header or name == "parent_area_id" and len(records) == 1
    }
    return Sheet(source, header, cells, np.arange(1, len(records) + 1))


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


def _geometries(features: list[dict], table: Table) -> np.ndarray:
    shapes, wrong = np.full(len(features), None, dtype=object), []
    for i, feature in enumerate(features):
        try:
            parts = [polygon for rings in _polygons(feature.get("geometry")) if (polygon := _polygon(rings))]
            shapes[i] = shapely.MultiPolygon(parts) if len(parts) > 1 else next(iter(parts), None)
        except (ValueError, TypeError, LookupError, AttributeError, OverflowError, shapely.errors.ShapelyError):
            wrong.append(i)
    table.problems.add_each(
        table.source,
        wrong,
        lambda i: (
            f"{place(table.source, i + 1, 'geometry')}: the boundary of {table.frame['area_id'].iloc[i]} is not a "
            "Polygon or MultiPolygon with finite coordinates. Export it again."
        ),
    )
    invalid = ~shapely.is_valid(shapes) & ~shapely.is_missing(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    shapes[shapely.is_empty(shapes)] = None
    return shapes


def _polygons(geometry: Any) -> list:
    """The rings of each polygon. Stray points and lines in a collection are no part of an area."""
    if geometry is None:
        return []
    if geometry["type"] == "GeometryCollection":
        members = [member for member in geometry["geometries"] if member["type"].endswith(("Polygon", "Collection"))]
        return [rings for member in members for rings in _polygons(member)]
    return {"Polygon": [geometry["coordinates"]], "MultiPolygon": geometry["coordinates"]}[geometry["type"]]


def _polygon(rings: list) -> shapely.Polygon | None:
    """Rings may be left open, and one with too few points to enclose anything is dropped."""
    if not rings or len(rings[0]) < 3:
        return None
    points = [np.array(ring, dtype=float)[:, [0, 1]] for ring in rings if len(ring) >= 3]
    if not all(np.isfinite(ring).all() for ring in points):
        raise ValueError("a coordinate is not finite")
    return shapely.Polygon(points[0], points[1:])
