"""The cells of an Excel workbook."""

import io
import re
import warnings
import zipfile
from dataclasses import dataclass
from functools import partial
from typing import Any

from naomi.inputs import files
from naomi.inputs.problems import InputError

MAX_ROWS = 3_000_000
MAX_CELLS = 50_000_000

_MARK = "\ue000"  # a private character, which carries a formula's text through openpyxl
_ANY_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_FORMULA_CELL = re.compile(
    rb"<(?P<prefix>(?:\w+:)?)c(?P<attributes>(?:\s[^<>]*)?)(?<!/)>\s*"
    rb"<(?P=prefix)f(?:\s[^<>]*)?(?:/>|>(?P<formula>[^<]*)</(?P=prefix)f>)\s*"
    rb"(?P<saved><(?P=prefix)v(?:\s[^<>]*)?(?:/>|>(?P<value>[^<]*)</(?P=prefix)v>))?\s*</(?P=prefix)c>"
)
_TYPE = re.compile(rb"""\st=["'](\w+)["']""")
_NEVER_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_OUT_OF_DATE = re.compile(rb"""calcCompleted=["'](?:0|false)|calcOnSave=["'](?:0|false)""")


class Uncalculated(str):
    """The text of a formula whose result the workbook does not hold."""


@dataclass(frozen=True)
class Workbook:
    """The rows of each sheet, with "" for an empty cell."""

    visible: dict[str, list[tuple]]
    hidden: dict[str, list[tuple]]
    may_be_out_of_date: bool


def read_workbook(content: bytes, archive: files.Archive, hidden_rows: int) -> Workbook:
    """Every row of the visible sheets, and the first `hidden_rows` of the others."""
    source = archive.source
    files.require_within(source, "unzipped, the workbook is", archive.size(), files.MAX_FILE_BYTES)
    # Reading every part here also proves that none is larger than the archive says.
    parts = {name: archive.read(name) for name in archive.names}
    settings = parts[archive.ending("xl/workbook.xml")[0]]
    with_formulas = [name for name, part in parts.items() if "worksheets/" in name and _ANY_FORMULA.search(part)]
    if with_formulas:
        expose = partial(_expose_uncalculated, zero_is_unsaved=bool(_NEVER_CALCULATED.search(settings)))
        content = _zipped(parts | {name: _FORMULA_CELL.sub(expose, parts[name]) for name in with_formulas})
    is_stale = bool(with_formulas and _OUT_OF_DATE.search(settings) and b"manual" in settings)
    return Workbook(*_load(content, source, hidden_rows), is_stale)


def _expose_uncalculated(cell: re.Match[bytes], zero_is_unsaved: bool) -> bytes:
    """Turn a formula with no result into marked text, or it would pass for a blank or for 0.

    Programs that cannot calculate save nothing, or save 0 and ask for a calculation when the file is opened.
    """
    value = (cell["value"] or b"").strip()
    is_empty_text = cell["saved"] is not None and _TYPE.findall(cell["attributes"]) == [b"str"]
    if not (zero_is_unsaved if value in (b"0", b"0.0") else not value and not is_empty_text):
        return cell[0]
    text = _MARK.encode() + b"=" + (cell["formula"] or b"...")
    fields = {b"p": cell["prefix"], b"attributes": _TYPE.sub(b"", cell["attributes"]), b"text": text}
    return b'<%(p)sc%(attributes)s t="str"><%(p)sv>%(text)s</%(p)sv></%(p)sc>' % fields


def _zipped(parts: dict[str, bytes]) -> bytes:
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return buffer.getvalue()


def _load(content: bytes, source: str, hidden_rows: int) -> tuple[dict[str, list[tuple]], dict[str, list[tuple]]]:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            sheets = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
            visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
            hidden = [sheet for sheet in sheets if sheet.sheet_state != "visible"]
            return _rows(visible, source), _rows(hidden, source, hidden_rows)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no one error for a damaged workbook
        raise InputError(f"{source}: the workbook is damaged ({error}). Save it again, or as CSV.") from error


def _rows(sheets: list[Any], source: str, last_row: int | None = None) -> dict[str, list[tuple]]:
    rows: dict[str, list[tuple]] = {sheet.title: [] for sheet in sheets}
    n_rows = n_cells = 0
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs save a wrong size, which would cut the table short
        for row in sheet.iter_rows(max_row=last_row, values_only=True):
            n_rows, n_cells = n_rows + 1, n_cells + len(row)
            if n_rows > MAX_ROWS or n_cells > MAX_CELLS:
                raise InputError(
                    f"{source}: the workbook is over the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells."
                )
            rows[sheet.title].append(tuple(map(_plain, row)))
    return rows


def _plain(cell: object) -> object:
    if cell is None:
        return ""
    if isinstance(cell, str):
        return Uncalculated(cell[1:]) if cell.startswith(_MARK) else cell
    return cell if type(cell) in (int, float) else str(cell)
