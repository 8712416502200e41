"""The cells of a table, from delimited text, an Excel workbook or a DataFrame."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from operator import itemgetter
from typing import Any, Protocol

import numpy as np
import pandas as pd

from naomi.inputs.files import Archive, decode, is_zip, long_csv_fields
from naomi.inputs.formats import OLD_EXCEL, format_name
from naomi.inputs.problems import InputError, Problems, listed, place
from naomi.inputs.workbook import MAX_CELLS, MAX_ROWS, Workbook, read_workbook

HEADER_WITHIN = 50
_DELIMITERS = ",;\t|"
_TABLE_FORMATS = "Give this table as CSV or .xlsx."
_OTHER_ZIPS = {"content.xml": "an OpenDocument file", "xl/workbook.bin": "an .xlsb workbook", ".dp": "a Spectrum file"}


class _Column(Protocol):
    @property
    def required(self) -> bool: ...

    @property
    def advisory(self) -> bool: ...


Wanted = Mapping[str, _Column]


@dataclass
class Sheet:
    """The wanted columns of a table. A cell is text, or a number where the file's format has numbers."""

    source: str
    header: list[str]
    cells: dict[str, np.ndarray]
    rows: np.ndarray
    delimiter: str | None = None
    warnings: list[str] = field(default_factory=list)


def column_name(cell: object) -> str:
    return re.sub(r"[\s.-]+", "_", re.sub("[\ufeff\u200b]", "", str(cell)).strip().lower())


def sheet_from_frame(frame: pd.DataFrame, source: str, wanted: Wanted) -> Sheet:
    header = [column_name(name) for name in frame.columns]
    cells = {
        name: frame.iloc[:, position].to_numpy(dtype=object, na_value="")
        for name, position in _positions(header, wanted, source).items()
    }
    return Sheet(source, header, cells, np.arange(1, len(frame) + 1))


def read_sheet(content: bytes, source: str, wanted: Wanted) -> Sheet:
    """Find the header, which may have a title above it, and take the wanted columns below it."""
    opened = _open(content, source)
    return _from_text(opened, source, wanted) if isinstance(opened, str) else _from_workbook(opened, source, wanted)


def header_names(content: bytes, source: str) -> list[set[str]]:
    """The names in each row that could be a header."""
    opened = _open(content, source)
    if isinstance(opened, str):
        lines = islice(io.StringIO(opened, newline=None), HEADER_WITHIN)
        return [
            set(map(column_name, re.split(f"[{_DELIMITERS}]", line.replace('"', ""), maxsplit=1000))) for line in lines
        ]
    return [set(map(column_name, row)) for rows in opened.visible.values() for row in rows[:HEADER_WITHIN]]


def _open(content: bytes, source: str) -> Workbook | str:
    if content.startswith(OLD_EXCEL):
        raise InputError(f"{source}: this is an .xls workbook, or has a password. Save it as plain .xlsx or as CSV.")
    if is_zip(content):
        archive = Archive(content, source)
        if archive.ending("xl/workbook.xml"):
            return read_workbook(content, archive, HEADER_WITHIN)
        for ending, name in _OTHER_ZIPS.items():
            if archive.ending(ending):
                raise InputError(f"{source}: this is {name}. {_TABLE_FORMATS}")
        tables = archive.ending(".csv", ".tsv", ".txt")
        if len(tables) != 1:
            raise InputError(f"{source}: expected a CSV or .xlsx table, but this zip holds {listed(archive.names)}.")
        content = archive.read(tables[0])
    if other := format_name(content):
        raise InputError(f"{source}: this is {other}. {_TABLE_FORMATS}")
    text = decode(content, source, advice="Save it as CSV in UTF-8, or as .xlsx.")
    if re.match(r'[\s\[]*{\s*"', text):
        raise InputError(f"{source}: this is JSON, such as a map. {_TABLE_FORMATS}")
    return text


def _matches(record: Sequence[Any], wanted: Wanted) -> int:
    """How like the header a row is. All that have the required columns tie, so a spare column decides nothing."""
    names = {column_name(cell) for cell in record[:1000] if not str(cell)[:1].isdigit()}
    return sum(kind.required and name in names for name, kind in wanted.items())


def _no_header(source: str, wanted: Wanted) -> InputError:
    return InputError(
        f"{source}: no header in the first {HEADER_WITHIN} rows. Expected a table with commas, semicolons or tabs "
        f"between columns such as {listed(name for name, kind in wanted.items() if not kind.advisory)}."
    )


def _from_text(text: str, source: str, wanted: Wanted) -> Sheet:
    if max(text.count("\n"), text.count("\r")) > MAX_ROWS:
        raise InputError(f"{source}: the file is over the limit of {MAX_ROWS:,} rows.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    top = text.split("\n", HEADER_WITHIN)[:HEADER_WITHIN]
    scores = {
        (position, delimiter): _matches(line.replace('"', "").split(delimiter, 1000), wanted)
        for position, line in enumerate(top)
        for delimiter in _DELIMITERS
        if delimiter in line
    }
    if not any(scores.values()):
        raise _no_header(source, wanted)
    start, delimiter = max(scores, key=scores.__getitem__)
    if text.count(delimiter) > MAX_CELLS:
        raise InputError(f"{source}: the file is over the limit of {MAX_CELLS:,} cells.")
    table = text.split("\n", start)[-1]
    grid = _grid(table, delimiter)
    records = _records(table, start, delimiter, source) if grid is None else grid
    return _tabulate(records, start + 1, source, wanted, delimiter)


def _grid(table: str, delimiter: str) -> np.ndarray | None:
    """What `_records` finds, three times as fast, if each row is one line and none is longer than the header."""
    n_rows = table.count("\n") + (not table.endswith("\n"))
    options = {"header": None, "na_filter": False, "skip_blank_lines": False, "low_memory": False}
    with suppress(ValueError, csv.Error):
        header = next(csv.reader(table.split("\n", 1)[:1], delimiter=delimiter, skipinitialspace=True, strict=True))
        # pandas would drop these characters, and pad any number of short rows to the header's length.
        if "\0" in table or "\ufeff" in table or n_rows * len(header) > 2 * len(table):
            return None
        grid = pd.read_csv(io.BytesIO(table.encode()), sep=delimiter, dtype=object, skipinitialspace=True, **options)
        if len(grid) == n_rows:
            return grid.to_numpy()
    return None


def _records(table: str, start: int, delimiter: str, source: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(table), delimiter=delimiter, skipinitialspace=True)
    records: list[list[str]] = []
    unclosed = 'a quotation mark (") is never closed, so the rows after it would be lost. Close or remove it.'
    try:
        with long_csv_fields():
            records.extend(reader)
    except csv.Error as error:
        raise InputError(f"{place(source, start + len(records) + 1)}: the row cannot be read ({error}).") from error
    if reader.line_num > len(records):
        half_a_row = max(2, len(records[0]) // 2)
        for row, record in enumerate(records, start + 1):
            if any("\n" in cell and cell.count(delimiter) >= half_a_row for cell in record):
                raise InputError(f"{place(source, row)}: {unclosed}")
    return records


def _from_workbook(book: Workbook, source: str, wanted: Wanted) -> Sheet:
    scores = _header_scores(book.visible, wanted)
    if not any(scores.values()):
        raise _no_header(source, wanted)
    title, start = max(scores, key=scores.__getitem__)
    rivals, hidden = (
        sorted({other for (other, _), score in found.items() if score >= scores[title, start]})
        for found in (scores, _header_scores(book.hidden, wanted))
    )
    if len(rivals) > 1 and scores[title, start] == sum(kind.required for kind in wanted.values()):
        raise InputError(f"{source}: the sheets {listed(rivals)} each look like this table. Keep only one of them.")
    sheet = _tabulate(book.visible[title][start:], start + 1, source, wanted, None)
    if hidden:
        sheet.warnings.append(
            f"{source}: the sheet {title} is read, and the hidden sheet {listed(hidden)}, which looks like it, is not."
        )
    if book.may_be_out_of_date:
        sheet.warnings.append(
            f"{source}: the workbook is set to calculate only on request, so the results of its formulas may be out "
            "of date. Recalculate it and save it again."
        )
    return sheet


def _header_scores(sheets: dict[str, list[tuple]], wanted: Wanted) -> dict[tuple[str, int], int]:
    return {
        (title, position): _matches(record, wanted)
        for title, records in sheets.items()
        for position, record in enumerate(records[:HEADER_WITHIN])
    }


def _positions(header: list[str], wanted: Wanted, source: str) -> dict[str, int]:
    repeated = [name for name, kind in wanted.items() if header.count(name) > 1 and not kind.advisory]
    if repeated:
        raise InputError(f"{source}: the header has {listed(repeated)} more than once. Keep one column of each name.")
    return {name: header.index(name) for name in wanted if name in header}


def _tabulate(
    records: list[Any] | np.ndarray, first_row: int, source: str, wanted: Wanted, delimiter: str | None
) -> Sheet:
    header = [column_name(cell) for cell in records[0]]
    positions = _positions(header, wanted, source)
    firsts = _column(records, 0).tolist()
    filled = np.array([i for i in range(1, len(records)) if str(firsts[i]).strip() or _has_value(records[i])], int)
    rows = filled + first_row
    if delimiter and isinstance(records, list):
        _require_aligned([records[i] for i in filled], rows, len(header), list(positions.values()), source, delimiter)
    cells = {name: _column(records, position)[filled] for name, position in positions.items()}
    _require_one_header(cells, rows, source, wanted)
    return Sheet(source, [name for name in header if name], cells, rows, delimiter)


def _require_one_header(cells: dict[str, np.ndarray], rows: np.ndarray, source: str, wanted: Wanted) -> None:
    name = next((name for name in cells if wanted[name].required), None)
    again = [cell for cell in set(cells[name].tolist()) if column_name(cell) in wanted] if name else []
    if name and again:
        row = rows[np.isin(cells[name], again)][0]
        raise InputError(f"{place(source, row)}: this is a second header. Keep one table, with one header.")


def _has_value(record: Iterable[Any]) -> bool:
    return bool("".join(map(str, record)).strip())


def _column(body: list[Any] | np.ndarray, position: int) -> np.ndarray:
    if isinstance(body, np.ndarray):
        return body[:, position]
    try:
        return np.fromiter(map(itemgetter(position), body), object, len(body))
    except IndexError:
        return np.array([record[position] if position < len(record) else "" for record in body], dtype=object)


def _require_aligned(
    body: list[list[str]], rows: np.ndarray, width: int, positions: list[int], source: str, delimiter: str
) -> None:
    """Refuse rows whose cells have slid to the right, as an unquoted 1,234 makes them."""
    lengths = np.fromiter(map(len, body), int, len(body))
    too_long = np.flatnonzero(lengths > width)
    uneven = delimiter == "," and len(too_long) > 0 and lengths.min() < lengths.max()
    shortest = max(width, lengths.min()) if uneven else np.inf
    slid = [
        i
        for i in too_long
        if "".join(body[i][width:]).strip() or (lengths[i] > shortest and _splits_number(body[i], positions))
    ]
    problems = Problems()
    problems.add_each(
        source,
        slid,
        lambda i: (
            f"{place(source, rows[i])}: {lengths[i]} cells, but the header has {width}. Put quotation marks round "
            f"any number or name that holds {delimiter!r}, or name the extra column."
        ),
    )
    problems.raise_any()


def _splits_number(record: list[str], positions: list[int]) -> bool:
    return any(re.fullmatch(r"\d{1,3},\d{3}(\.\d+)?", ",".join(record[i : i + 2])) for i in positions)
