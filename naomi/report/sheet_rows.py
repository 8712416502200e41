"""The rows of a workbook's sheets, which XlsxWriter would take ten times as long to write, a cell at a time."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path
from typing import TypeAlias

import numpy as np

from naomi.outputs.text_rows import Numbers, Texts, as_text

Cells: TypeAlias = Sequence[str] | np.ndarray

_BLANK_CELL = re.compile(r'<c r="([A-Z]+)(\d+)" s="(\d+)"/>')
_LAST_ROW_NUMBER = re.compile(r'(<dimension ref="[A-Z]+\d+:[A-Z]+)\d+')
# What XML cannot hold is written as _xHHHH_, and so is the start of any text that looks like that.
_NEEDS_CODE = re.compile("[\0-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9a-fA-F]{4})")
_LONGEST_TEXT = 32_767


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
            content = source.read(name)
            with target.open(name, "w") as part:
                for piece in _filled(content.decode(), by_part[name]) if name in by_part else [content]:
                    part.write(piece)


def _filled(sheet: str, columns: Sequence[Cells]) -> Iterator[bytes | memoryview]:
    start, end = sheet.rindex("<row "), sheet.rindex("</sheetData>")
    blanks = _BLANK_CELL.findall(sheet, start, end)
    first, n_rows = int(blanks[0][1]), len(columns[0])
    rows = np.arange(first, first + n_rows)
    fields: list[Numbers | Texts] = [Numbers(rows, b'<row r="', b'">')]
    for column, (letters, _, style) in zip(columns, blanks, strict=True):
        is_given, value = _values(column, style)
        fields += [Numbers(np.where(is_given, rows, np.nan), f'<c r="{letters}'.encode()), value]
    yield _LAST_ROW_NUMBER.sub(rf"\g<1>{first + n_rows - 1}", sheet[:start]).encode()
    yield from as_text([*fields, Texts(np.full(n_rows, -1), [b"</row>"])])
    yield sheet[end:].encode()


def _values(values: Cells, style: str) -> tuple[np.ndarray, Numbers | Texts]:
    """The rows that have a cell, and what follows its name. Empty text, and a number that is not finite, have none."""
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        return np.isfinite(values), Numbers(values, f'" s="{style}"><v>'.encode(), b"</v></c>")
    known = {text: code for code, text in enumerate(dict.fromkeys(["", *values]), -1)}
    codes = np.fromiter(map(known.__getitem__, values), np.int32, len(values))
    cells = (f'" s="{style}" t="inlineStr"><is>{_text_as_xml(text)}</is></c>' if text else "" for text in known)
    return codes >= 0, Texts(codes, [cell.encode() for cell in cells])


def _text_as_xml(text: str) -> str:
    coded = _NEEDS_CODE.sub(lambda found: f"_x{ord(found[0]):04X}_", text[:_LONGEST_TEXT])
    space = ' xml:space="preserve"' * (coded != coded.strip())
    return f"<t{space}>{escape(coded, quote=False)}</t>"
