"""CSV files that are quick to write and safe to open in a spreadsheet."""

import re
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd

# A spreadsheet runs a cell that starts like this. Counting leading apostrophes in makes the escape reversible.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_NEGATIVE_NUMBER = re.compile(r"-\d+(\.\d+)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_ROWS_PER_WRITE = 20_000


def escape_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return "'" + text if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text) else text


def unescape_text(text: str) -> str:
    """Undo `escape_text`."""
    return text[1:] if text.startswith("'") and escape_text(text[1:]) == text else text


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table, with its text escaped and 12 significant digits. It is several times faster than `to_csv`."""
    columns: list[np.ndarray] = []
    formats: list[str] = []
    is_ascii = all(name.isascii() for name in table)
    for is_number, names in groupby(table, key=lambda name: _is_complete_floats(table[name])):
        if is_number:
            numbers = [table[name].to_numpy() for name in names]
            columns += numbers
            formats += ["%.12g"] * len(numbers)
        else:
            for codes, cells in _joined_cells([table[name] for name in names]):
                is_ascii = is_ascii and all(map(str.isascii, cells))
                columns.append(cells[codes])
                formats.append("%s")

    row_format = ",".join(formats) + "\n"
    # Excel reads UTF-8 only after a byte-order mark, which plain ASCII is better without.
    with open(path, "w", encoding="utf-8" if is_ascii else "utf-8-sig", newline="") as file:
        file.write(",".join(map(_cell, table)) + "\n")
        for start in range(0, len(table), _ROWS_PER_WRITE):
            rows = zip(*(column[start : start + _ROWS_PER_WRITE].tolist() for column in columns), strict=True)
            file.write("".join(map(row_format.__mod__, rows)))


def _is_complete_floats(column: pd.Series) -> bool:
    return column.dtype.kind == "f" and not column.isna().any()


def _joined_cells(columns: list[pd.Series]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Adjacent columns as codes and distinct texts, merged wherever that leaves few texts to build."""
    joined: list[tuple[np.ndarray, np.ndarray]] = []
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        cells = np.array([_cell(value) for value in values], dtype=object)
        if joined:
            earlier_codes, earlier_cells = joined[-1]
            pair_codes, pairs = pd.factorize(earlier_codes * len(cells) + codes)
            if 10 * len(pairs) < len(column):
                joined[-1] = pair_codes, earlier_cells[pairs // len(cells)] + "," + cells[pairs % len(cells)]
                continue
        joined.append((codes, cells))
    return joined


def _cell(value: object) -> str:
    if not isinstance(value, str):
        return "" if pd.isna(value) else f"{value:.12g}" if isinstance(value, float) else str(value)
    text = escape_text(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
