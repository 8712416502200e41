"""Shapefiles, GeoPackages and projections, through GDAL. pyogrio is slow to load, so it is imported on first use."""

import io
import json
import re
import struct
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import shapely

from naomi.inputs.files import decode, is_other_code_page
from naomi.inputs.geojson import Features, require_few_areas
from naomi.inputs.problems import InputError, listed
from naomi.inputs.sheets import column_name

# A shapefile's column names have ten letters. Most programs cut them short, and R's package sf drops letters.
_FULL_NAMES = {
    "area_nm": "area_name",
    "parent_are": "parent_area_id",
    "prnt_r_": "parent_area_id",
    "spectrum_r": "spectrum_region_code",
    "spctr__": "spectrum_region_code",
    "area_sort_": "area_sort_order",
    "ar_srt_": "area_sort_order",
    "centr_x": "center_x",
    "centr_y": "center_y",
}
_LEVEL_OR_LABEL = re.compile(r"area_lev(el|e\d|_\d)|are_lvl|ar_lvl_")
# The codes, in a .dbf file's header, for no encoding and for the two that programs write whatever they used.
_UNSTATED_ENCODINGS = (0x00, 0x03, 0x57)
_SEGMENTS_ACROSS = 200


def read_shapefile(parts: Mapping[str, bytes], source: str) -> Features:
    """`parts` holds the content of each file, by its ending."""
    _require_whole(parts, source)
    is_stated = bool(parts.get(".cpg", b"").strip()) or parts[".dbf"][29] not in _UNSTATED_ENCODINGS
    if ".prj" in parts:  # a projection's name may have accents, which GDAL needs in UTF-8
        parts = {**parts, ".prj": decode(parts[".prj"], f"{source}, its .prj file", "Export the map again.").encode()}
    with _on_disk(parts, source) as folder:
        features = _read_layer(folder / "map.shp", source, encoding=None if is_stated else "ISO-8859-1")
    if not is_stated:
        _decode_texts(features, source)
    features.properties = _with_full_names(features.properties)
    return features


def read_geopackage(parts: Mapping[str, bytes], source: str) -> Features:
    with _on_disk(parts, source) as folder:
        path = folder / "map.gpkg"
        return _read_layer(path, source, layer=_layer_of_areas(path, source))


def _require_whole(parts: Mapping[str, bytes], source: str) -> None:
    """GDAL reads what it can of a shapefile whose parts are cut short or do not belong together."""
    if missing := [ending for ending in (".shx", ".dbf") if ending not in parts]:
        raise InputError(
            f"{source}: a shapefile is several files of one name, and the {' and '.join(missing)} is missing. "
            "Keep the .shp, .shx, .dbf and .prj together."
        )
    n_shapes = (len(parts[".shx"]) - 100) // 8
    require_few_areas(n_shapes, source)
    n_rows, start, width = struct.unpack_from("<4xIHH", parts[".dbf"].ljust(12, b"\xff"))
    sizes = {ending: 2 * int.from_bytes(parts[ending][24:28]) for ending in (".shp", ".shx")}
    for ending, size in (sizes | {".dbf": start + n_rows * width}).items():
        if len(parts[ending]) < max(size, 32):
            raise InputError(f"{source}: the {ending} file is damaged or cut short. Copy or export the map again.")
    if n_rows != n_shapes:
        raise InputError(
            f"{source}: there are {n_shapes:,} shapes, but {n_rows:,} rows in the .dbf file, so they cannot be "
            "paired. Export the map again, and edit its table only in a mapping program."
        )


@contextmanager
def _on_disk(parts: Mapping[str, bytes], source: str) -> Iterator[Path]:
    """Copies under plain names, as GDAL gives some characters in a path a meaning, and may write beside a file."""
    from pyogrio import errors

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the order of rings, and heights, which are not used
        for ending, content in parts.items():
            Path(folder, f"map{ending}").write_bytes(content)
        try:
            yield Path(folder)
        except UnicodeError as error:
            raise InputError(f"{source}: the names are not in the encoding it states. Export it as UTF-8.") from error
        except (errors.DataSourceError, errors.DataLayerError, shapely.errors.ShapelyError) as error:
            reason = str(error).replace(folder, "").split(";")[0]
            raise InputError(f"{source}: the map is damaged ({reason}). Export it again.") from error


def _layer_of_areas(path: Path, source: str) -> str:
    import pyogrio

    layers = [name for name, geometry in pyogrio.list_layers(path) if geometry]
    with_ids = [name for name in layers if "area_id" in map(column_name, _fields(path, name))]
    if len(with_ids) > 1:
        raise InputError(
            f"{source}: the layers {listed(with_ids)} each have a column area_id. Export one layer, with the areas of "
            "every level in it."
        )
    if not with_ids and len(layers) != 1:
        raise InputError(f"{source}: no layer has both shapes and a column area_id. Its maps are: {listed(layers)}.")
    return str((with_ids or layers)[0])


def _fields(path: Path, layer: str) -> list[str]:
    import pyogrio

    info = pyogrio.read_info(path, layer=layer)
    return [*info["fields"], info["fid_column"]]


def _read_layer(path: Path, source: str, layer: str | None = None, encoding: str | None = None) -> Features:
    import pyogrio

    info = pyogrio.read_info(path, layer=layer, encoding=encoding, force_feature_count=True)
    require_few_areas(info["features"], source)
    meta, keys, shapes, columns = pyogrio.raw.read(
        path, layer=layer, encoding=encoding, force_2d=True, return_fids=True
    )
    if shapes is None or not len(keys):
        raise InputError(f"{source}: the map has no shapes. Export it again, with a feature for each area.")
    # A GeoPackage's key may be area_id itself.
    table = {info["fid_column"] or "fid": keys, **dict(zip(meta["fields"], columns, strict=True))}
    rows = zip(*(column.tolist() for column in table.values()), strict=True)
    geometries = [shape and shape.__geo_interface__ for shape in shapely.from_wkb(shapes, on_invalid="fix")]
    properties = [dict(zip(table, row, strict=True)) for row in rows]
    return Features(properties, [geometry or None for geometry in geometries], meta["crs"])


def _decode_texts(features: Features, source: str) -> None:
    """Latin-1 has kept each byte, so the encoding can be found as it is for a table."""
    for row in features.properties:
        for name, value in row.items():
            if isinstance(value, str) and not value.isascii():
                content = value.encode("latin-1")
                row[name] = text = decode(content, source)
                if is_other_code_page(content, text):
                    raise InputError(f"{source}: no .cpg file names the encoding. Export the areas as UTF-8.")


def _with_full_names(rows: list[dict[str, object]]) -> list[dict[str, object]]:
    names = {name: _FULL_NAMES.get(name.lower(), name) for name in rows[0]}
    # Cut short, area_level and area_level_label are alike, and whichever came first kept the plain name.
    alike = [name for name in names if _LEVEL_OR_LABEL.fullmatch(name.lower())]
    alike.sort(key=lambda name: not all(re.fullmatch(r"[\d.]+|nan|None", str(row[name])) for row in rows))
    names.update(zip(alike, ["area_level", "area_level_label"], strict=False))
    return [{names[name]: value for name, value in row.items()} for row in rows]


def in_degrees(shapes: np.ndarray) -> bool:
    """Whether the coordinates could be longitudes and latitudes."""
    return bool((np.abs(shapely.bounds(shapes[~shapely.is_missing(shapes)])) <= [360, 90, 360, 90]).all())


def to_degrees(shapes: np.ndarray, crs: str | None) -> np.ndarray:
    """Longitude and latitude on WGS 84. A map whose projection is not known stays as it is, as any plane will do."""
    # Degrees that are labelled as metres are a common slip, and no country is as small as they would make it.
    if crs is None or in_degrees(shapes):
        return shapes
    west, south, east, north = shapely.total_bounds(shapes)
    # A long straight border bends, and would part from a neighbour whose corners lie along it.
    dense = shapely.segmentize(shapes, max(east - west, north - south) / _SEGMENTS_ACROSS)
    points = _unprojected(shapely.get_coordinates(dense), crs)
    if points is None:
        return shapes
    if np.ptp(points[:, 0]) > 180:  # the country straddles the date line
        points[:, 0] %= 360
    return shapely.set_coordinates(dense, points)


def _unprojected(points: np.ndarray, crs: str) -> np.ndarray | None:
    """pyogrio has no call for this, but GDAL converts whatever it writes as standard GeoJSON."""
    import pyogrio

    # GDAL would take other text for the name of a file, or an address, that holds the projection.
    if not re.fullmatch(r"(urn:ogc:def:crs:)?(EPSG|ESRI):[\d.:]+|[A-Z]+\[.*\]", crs, re.IGNORECASE | re.DOTALL):
        return None
    written, cloud = io.BytesIO(), shapely.to_wkb([shapely.multipoints(points)])
    options = {"RFC7946": "YES", "COORDINATE_PRECISION": "12"}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pyogrio.raw.write(
                written, cloud, [], [], driver="GeoJSON", geometry_type="MultiPoint", crs=crs, layer_options=options
            )
        found = np.array(json.loads(written.getvalue())["features"][0]["geometry"]["coordinates"], dtype=float)
    except (RuntimeError, ValueError, LookupError, TypeError):
        return None
    return found if found.shape == points.shape and (np.abs(found) <= [360, 90]).all() else None
