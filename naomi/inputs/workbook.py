"""The cells of an Excel workbook."""

import io
import re
import warnings
from typing import Any

from naomi.inputs import files
from naomi.inputs.problems import InputError

MAX_ROWS = 3_000_000
MAX_CELLS = 50_000_000

_UNCALCULATED = re.compile(rb"</f>(?:<v ?/>|<v></v>|</c>)")


def read_worksheets(content: bytes, archive: files.Archive) -> dict[str, list[tuple]]:
    """The rows of each visible sheet, with "" for an empty cell."""
    source = archive.source
    files.require_within(source, "unzipped, the workbook is", archive.size(), files.MAX_FILE_BYTES)
    # Reading every part here also proves that none is larger than the archive says.
    uncalculated = [name for name in archive.names if _UNCALCULATED.search(archive.read(name))]
    values = _load(content, source, calculated=True)
    if not uncalculated:
        return values
    # A formula with no saved value would pass for a blank. Its text is refused wherever a number is needed.
    formulas = _load(content, source, calculated=False)
    return {title: list(map(_fill_blanks, rows, formulas[title])) for title, rows in values.items()}


def _fill_blanks(row: tuple, formulas: tuple) -> tuple:
    return tuple(formula if cell == "" else cell for cell, formula in zip(row, formulas, strict=True))


def _load(content: bytes, source: str, calculated: bool) -> dict[str, list[tuple]]:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=calculated)
            return _rows([sheet for sheet in book.worksheets if sheet.sheet_state == "visible"], source)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no one error for a damaged workbook
        raise InputError(f"{source}: the workbook is damaged ({error}). Save it again, or as CSV.") from error


def _rows(sheets: list[Any], source: str) -> dict[str, list[tuple]]:
    rows: dict[str, list[tuple]] = {sheet.title: [] for sheet in sheets}
    n_rows = n_cells = 0
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs save a wrong size, which would cut the table short
        for row in sheet.iter_rows(values_only=True):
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
    return cell if type(cell) in (str, int, float) else str(cell)
