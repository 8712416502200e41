"""Which inputs a file could be, from its content alone."""

import re
from contextlib import suppress
from pathlib import Path

from naomi.inputs.files import Archive, decode, is_zip, read_bytes
from naomi.inputs.formats import GEOPACKAGE, SHAPEFILE, format_name
from naomi.inputs.problems import InputError
from naomi.inputs.sheets import header_names
from naomi.inputs.tables import LAYOUTS

# The columns that only one kind of table has, so that a table is known even if it lacks another.
_TELLTALES = {
    "population": {"population", "age_group"},
    "survey": {"survey_id", "estimate"},
    "art": {"art_current", "area_id"},
    "anc": {"anc_tested", "area_id"},
    "spectrum": {"totpop", "hivpop"},
}
_GEOJSON = re.compile(r'"type"\s*:\s*"Feature(Collection)?"')


def roles_of(path: Path) -> list[str]:
    """A workbook may hold several tables. A file that cannot be opened raises `InputError`."""
    content = read_bytes(path)
    if content.startswith((SHAPEFILE, GEOPACKAGE)):
        return ["areas"] * (path.suffix.lower() != ".shx")
    if is_zip(content):
        archive = Archive(content, path.name)
        if archive.ending(".dp", ".pjnz"):
            return ["spectrum"]
        if archive.ending(".geojson", ".shp", ".gpkg") or any(
            map(_is_geojson, map(archive.read, archive.ending(".json")))
        ):
            return ["areas"]
    elif not format_name(content) and _is_geojson(content):
        return ["areas"]
    headers = header_names(content, path.name)
    return [role for role in LAYOUTS if any(_TELLTALES[role] <= names for names in headers)]


def _is_geojson(content: bytes) -> bool:
    with suppress(InputError):
        text = decode(content, "").lstrip()
        return text.startswith(("{", "[")) and bool(_GEOJSON.search(text))
    return False
