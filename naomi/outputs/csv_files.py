"""CSV files that are quick to write and safe to open in a spreadsheet."""

import codecs
import re
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from naomi.outputs.text_rows import Numbers, Texts, as_text

# A spreadsheet runs a cell that starts like this. Counting leading apostrophes in makes the escape reversible.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_NEGATIVE_NUMBER = re.compile(r"-\d+(\.\d+)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def escape_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return "'" + text if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text) else text


def unescape_text(text: str) -> str:
    """Undo `escape_text`."""
    return text[1:] if text.startswith("'") and escape_text(text[1:]) == text else text


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table, with its text escaped and 12 significant digits. It is many times faster than `to_csv`."""
    with open(path, "wb") as file:
        write_csv_to(table, file)


def write_csv_to(table: pd.DataFrame, file: IO[bytes], mark_unicode: bool = True) -> None:
    """Write a table to an open file, a piece at a time."""
    header = ",".join(map(_cell, table)).encode() + b"\n"
    fields = [_field(column, b"," if i < table.shape[1] else b"\n") for i, (_, column) in enumerate(table.items(), 1)]
    texts = (text for field in fields if isinstance(field, Texts) for text in field.texts)
    # Excel reads UTF-8 only after a byte-order mark, which plain ASCII is better without.
    file.write(codecs.BOM_UTF8 + header if mark_unicode and not b"".join([header, *texts]).isascii() else header)
    for piece in as_text(fields):
        file.write(piece)


def _field(column: pd.Series, ending: bytes) -> Numbers | Texts:
    if column.dtype.kind == "f" and not np.isinf(numbers := column.to_numpy()).any():
        return Numbers(numbers, after=ending, absent=ending)
    is_coded = isinstance(column.dtype, pd.CategoricalDtype)
    codes, values = (column.array.codes, column.array.categories) if is_coded else pd.factorize(column)
    return Texts(codes, [ending, *(_cell(value).encode() + ending for value in values.tolist())])


def _cell(value: object) -> str:
    if not isinstance(value, str):
        return f"{value:.12g}" if isinstance(value, float) else str(value)
    text = escape_text(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
