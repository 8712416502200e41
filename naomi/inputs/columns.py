"""Typed columns from a sheet's cells, with a message for every cell that is wrong."""

import unicodedata
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from naomi.inputs.numbers import parse_number, shown_decimal_marks
from naomi.inputs.problems import InputError, Problems, listed, place, quoted
from naomi.inputs.sheets import Sheet
from naomi.inputs.workbook import Uncalculated

_PLAIN_CHARACTERS = b"0123456789.eE+-"
_INVISIBLE = str.maketrans("\u00a0", " ", "\0\ufeff\u200b")
_UNCALCULATED = (
    "is a formula with no saved value. Open the file in a spreadsheet, recalculate it (Ctrl+Alt+F9 in Excel, "
    "Ctrl+Shift+F9 in LibreOffice) and save it again"
)
_LARGEST = 1e12
_ROUNDING = 1e-9  # a weighted mean of ones can come out just above 1


@dataclass(frozen=True)
class Text:
    """A column of text. `parse` gives its standard spelling, or raises ValueError with the rest of a sentence."""

    parse: Callable[[str], str] = str
    required: bool = True
    may_be_blank: bool = False
    advisory: bool = False


@dataclass(frozen=True)
class Number:
    """A column of numbers. A `count` is seldom fractional, so 1.234 in it needs proof of the decimal mark."""

    low: float = 0
    high: float = _LARGEST
    whole: bool = False
    count: bool = False
    proportion: bool = False
    required: bool = True
    may_be_blank: bool = True
    advisory: bool = False


Schema = Mapping[str, Text | Number]
"""The columns of a table. An `advisory` one is read only to check others, so a bad cell in it is taken for a blank."""


def cell_text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return unicodedata.normalize("NFC", str(cell).translate(_INVISIBLE)).strip()


class Table:
    """A sheet's columns in `frame`, indexed by row number. A cell that could not be read is missing there."""

    def __init__(self, sheet: Sheet, schema: Schema, problems: Problems) -> None:
        self.sheet, self.source, self.problems = sheet, sheet.source, problems
        self.warnings = list(sheet.warnings)
        self._unreadable = {name: Problems() for name, kind in schema.items() if kind.advisory}
        _require_columns(sheet, schema)
        numeric = [name for name in sheet.cells if isinstance(schema[name], Number)]
        self._marks = {name: shown_decimal_marks(sheet.cells[name].tolist()) for name in numeric}
        self._file_marks = set().union(*(self._marks[name] for name in numeric if not schema[name].advisory))
        columns = {
            name: self._numbers(name, kind) if isinstance(kind, Number) else self._texts(name, kind)
            for name, kind in schema.items()
            if name in sheet.cells
        }
        self.frame = pd.DataFrame(columns, index=pd.Index(sheet.rows, name="row"))

    def reject(self, wrong: Any, column: str, why: str | Callable[[Any], str]) -> None:
        """Report the cells where `wrong` is true. `why` follows the cell's value, and may depend on its position."""
        problems = self._unreadable.get(column, self.problems)
        problems.add_each(self.source, np.flatnonzero(wrong), partial(self._describe, column=column, why=why))

    def doubt(self, wrong: Any, column: str, why: str | Callable[[Any], str]) -> None:
        """Like `reject`, but give one warning."""
        if len(found := np.flatnonzero(wrong)):
            others = f" {len(found):,} rows are like this." * (len(found) > 1)
            self.warnings.append(self._describe(found[0], column, why) + others)

    def finished(self) -> pd.DataFrame:
        """The frame. Its `attrs` hold the ``warnings``, and what was ``unreadable`` in each advisory column."""
        unreadable = {name: list(found) for name, found in self._unreadable.items() if found}
        self.frame.attrs = {
            key: found for key, found in (("warnings", self.warnings), ("unreadable", unreadable)) if found
        }
        return self.frame

    def _describe(self, i: int, column: str, why: str | Callable[[Any], str]) -> str:
        cell = self.sheet.cells[column][i]
        value = quoted(cell) if cell_text(cell) else "the empty cell"
        reason = why if isinstance(why, str) else why(i)
        return f"{place(self.source, self.sheet.rows[i], column)}: {value} {reason}" + "." * (reason[-1] != "?")

    def reject_repeats(self, key: Sequence[str]) -> None:
        if not self.frame.duplicated(key).any():
            return
        keys = self.frame[list(key)].dropna()
        first = keys.index.to_series().groupby([keys[name] for name in key]).transform("first")
        self.problems.add_each(
            self.source,
            keys.index[keys.duplicated()],
            lambda row: (
                f"{place(self.source, row)}, column{'s' * (len(key) > 1)} {listed(key)}: the key "
                f"({listed(map(cell_text, keys.loc[row]))}) is repeated from row {first[row]}. Keep one row for it."
            ),
        )

    def _parse_distinct(self, name: str, parse: Callable[[Any], Any], dtype: type) -> np.ndarray:
        codes, distinct = pd.factorize(self.sheet.cells[name])
        if (codes < 0).any():  # That is rare, and allowing for it takes twice as long.
            codes, distinct = pd.factorize(self.sheet.cells[name], use_na_sentinel=False)
        values: np.ndarray = np.full(len(distinct), np.nan, dtype=dtype)
        reasons = {}
        for code, cell in enumerate(distinct):
            try:
                if isinstance(cell, Uncalculated):
                    raise ValueError(_UNCALCULATED)
                values[code] = parse(cell)
            except ValueError as error:
                reasons[code] = str(error)
        if reasons:
            self.reject(np.isin(codes, list(reasons)), name, lambda i: reasons[codes[i]])
        return values[codes]

    def _texts(self, name: str, kind: Text) -> np.ndarray:
        def parse(cell: object) -> str:
            text = cell_text(cell)
            if not text and not kind.may_be_blank:
                raise ValueError("needs a value. Fill it in, or delete the row if it is a total or a note")
            return text and kind.parse(text)

        return self._parse_distinct(name, parse, object)

    def _numbers(self, name: str, kind: Number) -> np.ndarray:
        decimal = self._decimal_mark(name, kind)
        values = _plain_numbers(self.sheet.cells[name]) if decimal == "." else None
        if values is None or (not kind.may_be_blank and np.isnan(values).any()):
            values = self._parse_distinct(name, partial(_number, kind=kind, decimal=decimal), float)
        if kind.proportion:
            values[(values > 1) & (values < 1 + _ROUNDING)] = 1
        low, high = values < kind.low, values > kind.high
        self.reject(low, name, "is negative" if kind.low == 0 else f"is below {kind.low:g}")
        self.reject(high, name, f"is above {kind.high:g}")
        fractional = kind.whole & (values != np.floor(values)) & ~np.isnan(values)
        self.reject(fractional, name, "is not a whole number")
        return np.where(low | high | fractional, np.nan, values)

    def _decimal_mark(self, name: str, kind: Number) -> str | None:
        """The mark that this column shows, or else the file's other numbers, or else its delimiter."""
        marks = self._marks[name] or self._file_marks
        if marks:
            return next(iter(marks)) if len(marks) == 1 else None
        if self.sheet.delimiter != ",":
            return None
        return None if kind.count and "." in "".join(self.sheet.cells[name]) else "."


def _require_columns(sheet: Sheet, schema: Schema) -> None:
    missing = [name for name, kind in schema.items() if kind.required and name not in sheet.cells]
    if missing:
        raise InputError(
            f"{sheet.source}: there is no column {listed(missing)}. Add or rename it; the columns are "
            f"{listed(sheet.header)}."
        )
    if not len(sheet.rows):
        raise InputError(f"{sheet.source}: there are no rows below the header. An optional input can be left out.")


def _plain_numbers(cells: np.ndarray) -> np.ndarray | None:
    """The whole column at once, if every cell is empty, R's NA, or written as a program would write it."""
    is_given, values = (cells != "") & (cells != "NA"), np.full(len(cells), np.nan)
    with suppress(TypeError, ValueError):
        texts = cells[is_given].tolist()
        if not "".join(texts).encode().translate(None, _PLAIN_CHARACTERS):
            values[is_given] = np.fromiter(map(float, texts), float, len(texts))
            return values
    return None


def _number(cell: object, kind: Number, decimal: str | None) -> float:
    if kind.proportion and isinstance(cell, str) and cell.rstrip().endswith("%"):
        return parse_number(cell.rstrip()[:-1], decimal) / 100
    value = parse_number(cell, decimal)
    if np.isnan(value) and not kind.may_be_blank:
        raise ValueError("needs a number")
    return value
