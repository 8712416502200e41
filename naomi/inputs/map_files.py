"""Finding a map's format and its files: GeoJSON, a shapefile or a GeoPackage, zipped or not."""

from collections.abc import Callable, Iterable
from pathlib import Path, PurePosixPath

from naomi.inputs.files import Archive, is_zip, read_bytes
from naomi.inputs.formats import GEOPACKAGE, SHAPEFILE
from naomi.inputs.geojson import MAP_FORMATS, Features, read_geojson
from naomi.inputs.layers import read_geopackage, read_shapefile
from naomi.inputs.problems import InputError, listed

_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
# A GeoPackage that is open in QGIS keeps its latest edits in a log beside it.
_COMPANIONS = {".shp": _SHAPEFILE_PARTS, ".gpkg": (".gpkg-wal",)}


def read_map(path: Path) -> Features:
    if path.suffix.lower() in _SHAPEFILE_PARTS:
        raise InputError(f"{path.name}: this is one part of a shapefile. Name the part that ends in .shp.")
    content = read_bytes(path)
    if is_zip(content):
        return _from_archive(Archive(content, path.name))
    return _features(content, path.name, lambda: {end: read_bytes(file) for end, file in companions(path).items()})


def companions(path: Path) -> dict[str, Path]:
    """The files beside a map that are read with it, by their endings."""
    if path.suffix.lower() not in _COMPANIONS:
        return {}
    names = _companion_names(path.name, (file.name for file in path.parent.iterdir()))
    return {ending: file for ending, name in names.items() if (file := path.with_name(name)).stat().st_size}


def _companion_names(name: str, others: Iterable[str]) -> dict[str, str]:
    stem, dot, ending = name.rpartition(".")
    # Letter case may differ between the parts, but a name that matches exactly comes last, and so wins.
    by_folded = {other.lower(): other for other in sorted(others, key=lambda other: other.startswith(stem))}
    endings = _COMPANIONS.get(dot + ending.lower(), ())
    return {end: by_folded[stem.lower() + end] for end in endings if stem.lower() + end in by_folded}


def _features(content: bytes, source: str, read_companions: Callable[[], dict[str, bytes]]) -> Features:
    if content.startswith(SHAPEFILE):
        return read_shapefile({".shp": content, **read_companions()}, source)
    if content.startswith(GEOPACKAGE):
        return read_geopackage({".gpkg": content, **read_companions()}, source)
    if source.lower().endswith((".shp", ".gpkg")) and b'"type"' not in content:
        raise InputError(f"{source}: the file is damaged, or is not what its name says. Export the map again.")
    return read_geojson(content, source)


def _from_archive(archive: Archive) -> Features:
    layers = archive.ending(".shp", ".gpkg")
    maps = archive.ending(".geojson") or layers or archive.ending(".json")
    if not maps:
        raise InputError(f"{archive.source}: there is no map inside, only {listed(archive.names)}. {MAP_FORMATS}")
    if len(maps) > 1:
        raise InputError(
            f"{archive.source}: it holds the maps {listed(maps)}. Keep one, with the areas of every level in it."
        )
    parts = _companion_names(maps[0], archive.names)
    source = f"{archive.source}/{PurePosixPath(maps[0]).name}" if maps == layers else archive.source
    features = _features(archive.read(maps[0]), source, lambda: {end: archive.read(parts[end]) for end in parts})
    if layers and maps != layers:
        features.warnings.append(f"{archive.source}: {maps[0]} is read, and {listed(layers)} is not. Keep one map.")
    return features
