"""The cells of a table, from delimited text, an Excel workbook or a DataFrame."""

import csv
import io
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from naomi.inputs.files import Archive, decode, is_zip
from naomi.inputs.problems import InputError, Problems, listed, place
from naomi.inputs.workbook import MAX_CELLS, MAX_ROWS, read_worksheets

HEADER_WITHIN = 50
_DELIMITERS = ",;\t|"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@dataclass
class Sheet:
    """The wanted columns of a table. A cell is text, or a number where the file's format has numbers."""

    source: str
    header: list[str]
    cells: dict[str, np.ndarray]
    rows: np.ndarray
    delimiter: str | None = None


def column_name(cell: object) -> str:
    return re.sub(r"[\s.-]+", "_", re.sub("[\ufeff\u200b]", "", str(cell)).strip().lower())


def sheet_from_frame(frame: pd.DataFrame, source: str, wanted: Collection[str]) -> Sheet:
    header = [column_name(name) for name in frame.columns]
    cells = {
        name: frame.iloc[:, position].to_numpy(dtype=object, na_value="")
        for name, position in _positions(header, wanted, source).items()
    }
    return Sheet(source, header, cells, np.arange(1, len(frame) + 1))


def read_sheet(content: bytes, source: str, wanted: Collection[str]) -> Sheet:
    """Find the header, which may have a title above it, and take the wanted columns below it."""
    if content.startswith(_OLD_EXCEL):
        raise InputError(f"{source}: this is an .xls workbook, or has a password. Save it as plain .xlsx or as CSV.")
    if is_zip(content):
        archive = Archive(content, source)
        if archive.ending("xl/workbook.xml"):
            return _from_workbook(read_worksheets(content, archive), source, wanted)
        tables = archive.ending(".csv", ".tsv", ".txt")
        if len(tables) != 1:
            raise InputError(f"{source}: expected a CSV or .xlsx table, but this zip holds {listed(archive.names)}.")
        content = archive.read(tables[0])
    return _from_text(decode(content, source), source, wanted)


def _matches(record: Sequence[Any], wanted: Collection[str]) -> int:
    return len({column_name(cell) for cell in record[:1000] if not str(cell)[:1].isdigit()}.intersection(wanted))


def _no_header(source: str, wanted: Collection[str]) -> InputError:
    return InputError(
        f"{source}: no header in the first {HEADER_WITHIN} rows. Expected a table with commas, semicolons or tabs "
        f"between columns such as {listed(wanted)}."
    )


def _from_text(text: str, source: str, wanted: Collection[str]) -> Sheet:
    if max(text.count("\n"), text.count("\r")) > MAX_ROWS:
        raise InputError(f"{source}: the file is over the limit of {MAX_ROWS:,} rows.")
    lines = io.StringIO(text.replace("\r\r\n", "\n"), newline=None)
    top = list(islice(lines, HEADER_WITHIN))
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
    lines.seek(0)
    return _tabulate(_records(lines, start, delimiter, source), start + 1, source, wanted, delimiter)


def _records(lines: io.StringIO, start: int, delimiter: str, source: str) -> list[list[str]]:
    reader = csv.reader(islice(lines, start, None), delimiter=delimiter, skipinitialspace=True)
    records: list[list[str]] = []
    unclosed = 'a quotation mark (") is never closed, so the rows after it would be lost. Close or remove it.'
    try:
        records.extend(reader)
    except csv.Error as error:
        raise InputError(f"{place(source, start + len(records) + 1)}: {unclosed}") from error
    if reader.line_num > len(records):
        half_a_row = max(2, len(records[0]) // 2)
        for row, record in enumerate(records, start + 1):
            if any("\n" in cell and cell.count(delimiter) >= half_a_row for cell in record):
                raise InputError(f"{place(source, row)}: {unclosed}")
    return records


def _from_workbook(worksheets: dict[str, list[tuple]], source: str, wanted: Collection[str]) -> Sheet:
    scores = {
        (title, position): _matches(record, wanted)
        for title, records in worksheets.items()
        for position, record in enumerate(records[:HEADER_WITHIN])
    }
    if not any(scores.values()):
        raise _no_header(source, wanted)
    title, start = max(scores, key=scores.__getitem__)
    rivals = sorted({other for (other, _), score in scores.items() if score == scores[title, start]})
    if len(rivals) > 1:
        raise InputError(f"{source}: the sheets {listed(rivals)} each look like this table. Keep only one of them.")
    return _tabulate(worksheets[title][start:], start + 1, source, wanted, None)


def _positions(header: list[str], wanted: Collection[str], source: str) -> dict[str, int]:
    repeated = [name for name in wanted if header.count(name) > 1]
    if repeated:
        raise InputError(f"{source}: the header has {listed(repeated)} more than once. Keep one column of each name.")
    return {name: header.index(name) for name in wanted if name in header}


def _tabulate(records: list[Any], first_row: int, source: str, wanted: Collection[str], delimiter: str | None) -> Sheet:
    header = [column_name(cell) for cell in records[0]]
    positions = _positions(header, wanted, source)
    filled = [i for i, record in enumerate(records) if i and record and (str(record[0]).strip() or _has_value(record))]
    body = [records[i] for i in filled]
    rows = np.array(filled, dtype=int) + first_row
    if delimiter:
        _require_aligned(body, rows, len(header), list(positions.values()), source, delimiter)
    cells = {name: _column(body, position) for name, position in positions.items()}
    return Sheet(source, [name for name in header if name], cells, rows, delimiter)


def _has_value(record: Sequence[Any]) -> bool:
    return bool("".join(map(str, record)).strip())


def _column(body: list[Any], position: int) -> np.ndarray:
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
