"""CSV files that are quick to write and safe to open in a spreadsheet."""

import codecs
import re
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import IO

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


def write_csv(table: pd.DataFrame, path: Path, n_threads: int = 1) -> None:
    """Write a table, with its text escaped and 12 significant digits. It is many times faster than `to_csv`."""
    with open(path, "wb") as file:
        write_csv_to(table, file, n_threads=n_threads)


def write_csv_to(table: pd.DataFrame, file: IO[bytes], mark_unicode: bool = True, n_threads: int = 1) -> None:
    """Write a table to an open file, a piece at a time."""
    header = ",".join(map(_cell, table)).encode() + b"\n"
    is_number = np.array([column.dtype.kind == "f" and not np.isinf(column).any() for _, column in table.items()])
    texts: list[bytes] = []
    columns, offsets, row_length = [], np.zeros((len(is_number), 1)), 0
    for i, (_, column) in enumerate(table.items()):
        if is_number[i]:
            columns.append(column.to_numpy())
            row_length += LONGEST_NUMBER + 1
        else:
            codes, values = _coded(column)
            cells = [b"", *(_cell(value).encode() for value in values)]
            columns.append(codes)
            offsets[i] = len(texts) + 1
            row_length += max(map(len, cells)) + 1
            texts += cells

    joined = bytearray().join(texts)
    starts = np.cumsum([0, *map(len, texts)])
    n_rows = max(1, _BUFFER_BYTES // row_length)

    def format_piece(first: int) -> np.ndarray:
        block = np.stack([column[first : first + n_rows] for column in columns], dtype=float)
        block += offsets
        buffer = np.empty(block.shape[1] * row_length, np.uint8)
        return buffer[: format_rows(block, is_number, np.frombuffer(joined, np.uint8), starts, buffer)]

    # Excel reads UTF-8 only after a byte-order mark, which plain ASCII is better without.
    file.write(codecs.BOM_UTF8 + header if mark_unicode and not (header + joined).isascii() else header)
    for piece in _in_order(format_piece, range(0, len(table), n_rows), n_threads):
        file.write(piece.data)


def _in_order(work: Callable[[int], np.ndarray], items: range, n_threads: int) -> Iterator[np.ndarray]:
    """Like `map`, with a few results made ahead by threads."""
    with ThreadPoolExecutor(n_threads) as pool:
        ahead: deque[Future[np.ndarray]] = deque()
        for item in items:
            ahead.append(pool.submit(work, item))
            if len(ahead) > n_threads:
                yield ahead.popleft().result()
        yield from (future.result() for future in ahead)


def _coded(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """A code for each cell, which is -1 where it is missing, and the values that the codes stand for."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.codes, column.array.categories
    return pd.factorize(column)


def _cell(value: object) -> str:
    if not isinstance(value, str):
        return f"{value:.12g}" if isinstance(value, float) else str(value)
    text = escape_text(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
