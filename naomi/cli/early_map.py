"""Parsing a case's GeoJSON, which needs no pandas, and so can be done on another core while that loads."""

import tomllib
from dataclasses import replace
from pathlib import Path

from naomi.inputs.files import MEGABYTE, read_bytes
from naomi.inputs.geojson import Features, as_shape, content_key, read_geojson


def parse_map(case: Path) -> dict[bytes, Features]:
    """An entry for `geojson.parsed`. If anything is amiss there is none, and the usual reading says what."""
    try:
        name = tomllib.loads(read_bytes(case, MEGABYTE).decode())["inputs"]["areas"]
        content = read_bytes(case.parent / name)
        features = read_geojson(content, name)
        return {content_key(content): replace(features, geometries=list(map(as_shape, features.geometries)))}
    except Exception:
        return {}
