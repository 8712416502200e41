"""The text files inside a PJNZ: comma-separated blocks, each under a tag in angle brackets."""

import csv
import re
from collections.abc import Iterable, Sequence

import numpy as np

from naomi.inputs.files import decode
from naomi.inputs.problems import InputError, quoted

_FIRST_VALUE = 3
_LONGEST_BLOCK = 400
_TAG = re.compile(r'\n"?(<[^>\n]*>)"?(?=[,\n]|$)')


class Tagged:
    """Cells by their tag and their row below it. Only the blocks that are asked for are parsed."""

    def __init__(self, content: bytes, source: str) -> None:
        self.source = source
        self.years = range(0)
        self._text = "\n" + decode(content, source).replace("\r", "")
        self._starts = {match[1]: match.start() + 1 for match in _TAG.finditer(self._text)}
        self._blocks: dict[str, list[list[str]]] = {}

    def __contains__(self, tag: str) -> bool:
        return tag in self._starts

    def error(self, tag: str, fault: str, year: int | None = None) -> InputError:
        when = f", year {year}" if year else ""
        return InputError(f"{self.source}, tag {tag}{when}: {fault}. Correct the file in Spectrum and save it again.")

    def refuse(self, wrong: np.ndarray, tag: str, fault: str) -> None:
        """Raise for the first year, along the last axis, where `wrong` is true."""
        years = np.nonzero(wrong)[-1]
        if len(years):
            raise self.error(tag, fault, self.years[years.min()])

    def first_of(self, *tags: str) -> str:
        for tag in tags:
            if tag in self:
                return tag
        raise InputError(
            f"{self.source}: the tag {tags[0]} is absent. Open the projection in a current version of Spectrum "
            "(5.63 and earlier are too old), run it and save it again."
        )

    def text(self, tag: str, row: int = 2) -> str:
        return self._cells(tag, row, _FIRST_VALUE, 1)[0].strip()

    def value(self, tag: str, row: int = 2) -> float:
        return float(self.values(tag, row, 1)[0])

    def values(self, tag: str, row: int, count: int, column: int = _FIRST_VALUE) -> np.ndarray:
        return self._numbers(tag, row, self._cells(tag, row, column, count), [None] * count)

    def series(self, tag: str, rows: Iterable[int]) -> np.ndarray:
        """An array with one row for each of `rows`, and one column for each year."""
        count = len(self.years)
        return np.array(
            [self._numbers(tag, row, self._cells(tag, row, _FIRST_VALUE, count), self.years) for row in rows]
        )

    def _cells(self, tag: str, row: int, column: int, count: int) -> list[str]:
        if tag not in self._blocks:
            self._blocks[tag] = self._parse(self.first_of(tag))
        block = self._blocks[tag]
        cells = block[row][column : column + count] if row < len(block) else []
        return cells + [""] * (count - len(cells))

    def _parse(self, tag: str) -> list[list[str]]:
        following = _TAG.search(self._text, self._starts[tag])
        lines = self._text[self._starts[tag] : following.start() if following else None].split("\n", _LONGEST_BLOCK)
        try:
            return list(csv.reader(line.rstrip(",") for line in lines[:_LONGEST_BLOCK]))
        except csv.Error as error:
            raise self.error(tag, f"the block cannot be read ({error})") from error

    def _numbers(self, tag: str, row: int, cells: list[str], years: Sequence[int | None]) -> np.ndarray:
        try:
            numbers = np.array(cells, dtype=float)
        except ValueError:
            numbers = np.array([_number_or_nan(cell) for cell in cells])
        if not np.isfinite(numbers).all():
            i = int(np.argmin(np.isfinite(numbers)))
            found = f"has {quoted(cells[i])}" if cells[i].strip() else "is empty"
            raise self.error(tag, f"row {row} below the tag {found} where a number is needed", years[i])
        return numbers


def _number_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan
