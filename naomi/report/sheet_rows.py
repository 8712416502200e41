"""The rows of a workbook's sheets, which XlsxWriter would take ten times as long to write, a cell at a time."""

import io
import math
import re
import zipfile
from collections.abc import Iterator, Sequence
from functools import cache
from html import escape
from pathlib import Path
from typing import TypeAlias

import numpy as np

Cells: TypeAlias = Sequence[str] | np.ndarray

_BLANK_CELL = re.compile(r'<c r="([A-Z]+)(\d+)" s="(\d+)"/>')
_LAST_ROW_NUMBER = re.compile(r'(<dimension ref="[A-Z]+\d+:[A-Z]+)\d+')
# What XML cannot hold is written as _xHHHH_, and so is the start of any text that looks like that.
_NEEDS_CODE = re.compile("[\0-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9a-fA-F]{4})")
_LONGEST_TEXT = 32_767
_ROWS_PER_PIECE = 1000


def fill_sheets(outline: bytes, tables: Sequence[Sequence[Cells]], path: Path) -> None:
    """Copy a workbook, with the columns of one table in each sheet.

    The last row of each sheet of `outline` has blank cells. They give the table's place, and each column's style.
    A column is of numbers if it is an array of floats, and otherwise of text.
    """
    by_part = {f"xl/worksheets/sheet{number}.xml": table for number, table in enumerate(tables, 1)}
    with (
        zipfile.ZipFile(io.BytesIO(outline)) as source,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as target,
    ):
        for name in source.namelist():
            content = source.read(name).decode()
            with target.open(name, "w") as part:
                for piece in _filled(content, by_part[name]) if name in by_part else [content]:
                    part.write(piece.encode())


def _filled(sheet: str, columns: Sequence[Cells]) -> Iterator[str]:
    start, end = sheet.rindex("<row "), sheet.rindex("</sheetData>")
    blanks = _BLANK_CELL.findall(sheet, start, end)
    rows = range(int(blanks[0][1]), int(blanks[0][1]) + len(columns[0]))
    yield _LAST_ROW_NUMBER.sub(rf"\g<1>{rows.stop - 1}", sheet[:start])
    for first in range(0, len(rows), _ROWS_PER_PIECE):
        piece = slice(first, first + _ROWS_PER_PIECE)
        numbers = list(map(str, rows[piece]))
        cells = [
            _cells(column[piece], letters, numbers, style)
            for column, (letters, _, style) in zip(columns, blanks, strict=True)
        ]
        yield "".join(f'<row r="{row}">{"".join(own)}</row>' for row, *own in zip(numbers, *cells, strict=True))
    yield sheet[end:]


def _cells(values: Cells, letters: str, rows: list[str], style: str) -> list[str]:
    """Empty text, and a number that is not finite, have no cell."""
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        return [
            f'<c r="{letters}{row}" s="{style}"><v>{value:.16G}</v></c>' if math.isfinite(value) else ""
            for row, value in zip(rows, values.tolist(), strict=True)
        ]
    as_xml = cache(_text_as_xml)
    return [
        f'<c r="{letters}{row}" s="{style}" t="inlineStr"><is>{as_xml(text)}</is></c>' if text else ""
        for row, text in zip(rows, values, strict=True)
    ]


def _text_as_xml(text: str) -> str:
    coded = _NEEDS_CODE.sub(lambda found: f"_x{ord(found[0]):04X}_", text[:_LONGEST_TEXT])
    space = ' xml:space="preserve"' * (coded != coded.strip())
    return f"<t{space}>{escape(coded, quote=False)}</t>"
