"""CSV files that are quick to write and safe to open in a spreadsheet."""

import codecs
import re
from pathlib import Path

import numpy as np
import pandas as pd

from naomi.outputs.csv_rows import LONGEST_NUMBER, format_rows

# A spreadsheet runs a cell that starts like this. Counting leading apostrophes in makes the escape reversible.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_NEGATIVE_NUMBER = re.compile(r"-\d+(\.\d+)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_BUFFER_BYTES = 2_000_000


def escape_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return "'" + text if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text) else text


def unescape_text(text: str) -> str:
    """Undo `escape_text`."""
    return text[1:] if text.startswith("'") and escape_text(text[1:]) == text else text


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table, with its text escaped and 12 significant digits. It is many times faster than `to_csv`."""
    header = ",".join(map(_cell, table)).encode() + b"\n"
    is_number = np.array([column.dtype.kind == "f" and np.isfinite(column).all() for _, column in table.items()])
    texts: list[bytes] = []
    columns, row_length = [], 0
    for (_, column), as_number in zip(table.items(), is_number, strict=True):
        if as_number:
            columns.append(column.to_numpy())
            row_length += LONGEST_NUMBER + 1
        else:
            codes, values = pd.factorize(column, use_na_sentinel=False)
            cells = [_cell(value).encode() for value in values]
            columns.append((codes + len(texts)).astype(np.int32))
            row_length += max(map(len, cells), default=0) + 1
            texts += cells

    joined = bytearray().join(texts)
    starts = np.cumsum([0, *map(len, texts)])
    n_rows = max(1, _BUFFER_BYTES // row_length)
    buffer = np.empty(n_rows * row_length, np.uint8)
    with open(path, "wb") as file:
        # Excel reads UTF-8 only after a byte-order mark, which plain ASCII is better without.
        file.write(header if (header + joined).isascii() else codecs.BOM_UTF8 + header)
        for first in range(0, len(table), n_rows):
            block = np.stack([column[first : first + n_rows] for column in columns], dtype=float)
            file.write(buffer[: format_rows(block, is_number, np.frombuffer(joined, np.uint8), starts, buffer)].data)


def _cell(value: object) -> str:
    if not isinstance(value, str):
        return "" if pd.isna(value) else f"{value:.12g}" if isinstance(value, float) else str(value)
    text = escape_text(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
