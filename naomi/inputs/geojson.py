"""The features of a GeoJSON file."""

import hashlib
import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import shapely

from naomi.inputs.files import decode, is_other_code_page
from naomi.inputs.formats import format_name
from naomi.inputs.problems import InputError

MAX_AREAS = 50_000
_FARTHEST = 1e10  # beyond any place in metres or feet. GDAL may never finish converting a coordinate far above it
MAP_FORMATS = "Give the areas as GeoJSON, a shapefile or a GeoPackage."


@dataclass
class Features:
    """A map in any format: each feature's properties, and its geometry as GeoJSON or `as_shape` would give it."""

    properties: list[dict[str, object]]
    geometries: list[object]
    crs: str | None = None
    warnings: list[str] = field(default_factory=list)


# Files that have been parsed in advance, by `content_key`. Each serves once.
parsed: dict[bytes, Features] = {}


def content_key(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def require_few_areas(count: int, source: str) -> None:
    if count > MAX_AREAS:
        raise InputError(f"{source}: there are {count:,} areas, over the limit of {MAX_AREAS:,}.")


def read_geojson(content: bytes, source: str) -> Features:
    if parsed and (features := parsed.pop(content_key(content), None)):
        return features
    document = _document(content, source)
    items = document
    if isinstance(document, dict):
        items = [document] if document.get("type") == "Feature" else document.get("features")
    if not isinstance(items, list) or not items or not all(isinstance(item, dict) for item in items):
        raise InputError(f"{source}: expected a GeoJSON FeatureCollection, with one feature for each area.")
    require_few_areas(len(items), source)
    if "attributes" in items[0] and "properties" not in items[0]:
        raise InputError(f"{source}: this is Esri's own JSON, not GeoJSON. {MAP_FORMATS}")
    properties = [found if isinstance(found := item.get("properties"), dict) else {} for item in items]
    return Features(properties, [item.get("geometry") for item in items], _crs(document))


def _document(content: bytes, source: str) -> object:
    if name := format_name(content):
        raise InputError(f"{source}: this is {name}. {MAP_FORMATS}")
    text = decode(content, source, advice=MAP_FORMATS)
    if not text.lstrip().startswith(("{", "[")):
        raise InputError(f"{source}: this is text, such as a table, but not valid GeoJSON. {MAP_FORMATS}")
    if not text.isascii() and is_other_code_page(content, text):
        raise InputError(f"{source}: the names are not in UTF-8, UTF-16 or Windows-1252. Export the areas as UTF-8.")
    try:
        return json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: this is not valid GeoJSON ({error}). Export the areas as GeoJSON.") from error


def _crs(document: Any) -> str | None:
    """The projection, which files written to the format's first edition may name."""
    try:
        return str(document["crs"]["properties"]["name"])
    except (LookupError, TypeError):
        return None


def as_shape(geometry: object) -> shapely.Geometry | None:
    """A Polygon or MultiPolygon, or None for one that is empty. Anything else raises ValueError."""
    if isinstance(geometry, shapely.Geometry):
        return geometry
    try:
        parts = [polygon for rings in _polygons(geometry) if (polygon := _polygon(rings))]
        return shapely.MultiPolygon(parts) if len(parts) > 1 else next(iter(parts), None)
    except (TypeError, LookupError, AttributeError, OverflowError, shapely.errors.ShapelyError) as error:
        raise ValueError("not a polygon") from error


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
    points = [_in_the_plane(ring) for ring in rings if len(ring) >= 3]
    if not all((np.abs(ring) < _FARTHEST).all() for ring in points):
        raise ValueError("a coordinate is not on Earth")
    return shapely.Polygon(points[0], points[1:])


def _in_the_plane(ring: list) -> np.ndarray:
    try:
        return np.array(ring, dtype=float)[:, [0, 1]]
    except ValueError:  # only some positions have a height
        return np.array([position[:2] for position in ring], dtype=float)[:, [0, 1]]
