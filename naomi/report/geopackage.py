"""The results as a GeoPackage: a layer of polygons for each level and time, and a table about the fit."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyogrio
import pyogrio.raw
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from naomi.report import about
from naomi.report.figures import GROUPS, Figures, Moment
from naomi.report.geometry import is_in_degrees
from naomi.report.language import Language

_TEXT_COLUMNS = ("area_id", "area_name", "area_level_label", "parent_area_id")
_ENDINGS = ("", "_lower", "_upper")
# A fixed date, so that the same results give the same file. The file is a scratch copy, and needs no flushing.
_SETTINGS = {"OGR_CURRENT_DATE": "2000-01-01T00:00:00.000Z", "OGR_SQLITE_SYNCHRONOUS": "OFF"}


def write_geopackage(figures: Figures, language: Language, path: Path) -> None:
    """The first layer, which a program that reads only one takes, is the districts at the present."""
    areas, shapes = figures.areas, _shapes(figures)
    crs = "EPSG:4326" if is_in_degrees(shapely.get_coordinates(shapes)) else None
    outlines, levels = shapely.to_wkb(shapes, output_dimension=2), areas["area_level"].to_numpy()
    with _writing():
        for moment in sorted(figures.moments, key=lambda moment: moment is not figures.present):
            columns = _columns(figures, moment)
            for level in np.unique(levels)[::-1]:
                own = {name: values[levels == level] for name, values in columns.items()}
                name = "districts" if level == levels.max() else f"level_{level}"
                _write_layer(path, f"{name}_{moment.quarter}", own, outlines[levels == level], crs)
        topics, texts = np.array(about.summary_rows(figures, language), object).T
        _write_layer(path, "about", {"topic": topics, "text": texts}, None, None)


def _shapes(figures: Figures) -> np.ndarray:
    """Every area's boundary. One that the map leaves out is that of its districts together."""
    shapes = figures.results.boundaries.set_index("area_id")["geometry"].loc[figures.areas["area_id"]].to_numpy().copy()
    parents = figures.areas["parent"].to_numpy()
    for area in np.argsort(-figures.areas["area_level"].to_numpy(), kind="stable"):
        if shapes[area] is None:
            shapes[area] = shapely.union_all(shapes[parents == area])
    return shapes


def _columns(figures: Figures, moment: Moment) -> dict[str, np.ndarray]:
    areas = figures.areas
    columns = {name: areas[name].to_numpy(object) for name in _TEXT_COLUMNS}
    columns["area_level"] = areas["area_level"].to_numpy(np.int32)
    columns["calendar_quarter"] = np.full(len(areas), moment.quarter, object)
    for g, group in enumerate(GROUPS):
        for name, values in moment.estimates.items():
            endings = _ENDINGS[:1] if name == "population" else _ENDINGS
            columns |= {f"{name}_{group.suffix}{ending}": values[:, g, i] for i, ending in enumerate(endings)}
        for name, chances in moment.chances.items():
            for k, threshold in enumerate(figures.thresholds[name]):
                limit = np.format_float_positional(threshold).replace(".", "_")
                columns[f"{name}_{group.suffix}_above_{limit}"] = chances[:, g, k]
    return columns


def _write_layer(
    path: Path, name: str, columns: Mapping[str, np.ndarray], outlines: np.ndarray | None, crs: str | None
) -> None:
    values = [_without_nul(own) if own.dtype == object else np.ascontiguousarray(own) for own in columns.values()]
    pyogrio.raw.write(
        str(path),
        outlines,
        values,
        list(columns),
        layer=name,
        driver="GPKG",
        geometry_type=None if outlines is None else "MultiPolygon",
        crs=crs,
        promote_to_multi=outlines is not None,
        dataset_options={"VERSION": "1.2"},  # An older GDAL, as in an older QGIS, warns of later ones.
    )


def _without_nul(texts: np.ndarray) -> np.ndarray:
    """GDAL would cut a text short at that character."""
    return np.array([text.replace("\0", "\ufffd") for text in texts], object)


@contextmanager
def _writing() -> Iterator[None]:
    before = {name: pyogrio.get_gdal_config_option(name) for name in _SETTINGS}
    pyogrio.set_gdal_config_options(_SETTINGS)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")  # Nor did the user's map give one.
            yield
    except (DataSourceError, DataLayerError) as error:
        raise OSError(str(error)) from error
    finally:
        pyogrio.set_gdal_config_options(before)
