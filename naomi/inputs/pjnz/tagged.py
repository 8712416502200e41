"""The text files inside a PJNZ: comma-separated blocks, each under a tag in angle brackets."""

import csv
import re
from collections.abc import Iterable, Sequence

import numpy as np

from naomi.inputs.files import decode, long_csv_fields
from naomi.inputs.problems import InputError, quoted

_FIRST_VALUE = 3
_LONGEST_BLOCK = 400
_TAG = re.compile(r'\n"?(<[^>\n]*>)"?(?=[,\n]|$)')
_EDITION = re.compile(r" ?MV ?(\d*)>$")
_VERSION = "<ValidVers MV>"
_LAST_TOO_OLD = 5.63


def version_number(text: str) -> float | None:
    """The number that a version such as ``6.2 Beta 29`` starts with."""
    match = re.match(r"\d+(?:[.,]\d+)?", text)
    return float(match[0].replace(",", ".")) if match else None


def _block(tag: str) -> str:
    return _EDITION.sub(">", tag)


def _edition(tag: str) -> int:
    """0 for ``<Name>``, 1 for ``<Name MV>``, 2 for ``<Name MV2>`` and so on."""
    match = _EDITION.search(tag)
    return int(match[1][:9] or 1) if match else 0


class Tagged:
    """Cells by their tag and their row below it. Only the blocks that are asked for are parsed."""

    def __init__(self, content: bytes, source: str) -> None:
        self.source = source
        self.years = range(0)
        self._text = "\n" + decode(content, source, "Save it again from Spectrum.").replace("\r", "")
        self.warnings: dict[str, str] = {}
        self._known: set[str] = set()
        found = [(match[1], match.start() + 1) for match in _TAG.finditer(self._text)]
        self._starts, self._firsts = dict(found), dict(reversed(found))
        self._editions: dict[str, list[str]] = {}
        for tag in self._starts:
            self._editions.setdefault(_block(tag), []).append(tag)
        self._blocks: dict[str, list[list[str]]] = {}

    def __contains__(self, tag: str) -> bool:
        """Whether the block is there. One in a newer layout counts, so that no default silently takes its place."""
        return any(_edition(other) >= _edition(tag) for other in self._relatives(tag))

    def error(self, tag: str, fault: str, year: int | None = None) -> InputError:
        when = f", year {year}" if year else ""
        return InputError(f"{self.source}, tag {tag}{when}: {fault}. Correct the file in Spectrum and save it again.")

    def refuse(self, wrong: np.ndarray, tag: str, fault: str) -> None:
        """Raise for the first year, along the last axis, where `wrong` is true."""
        years = np.nonzero(wrong)[-1]
        if len(years):
            raise self.error(tag, fault, self.years[years.min()])

    def first_of(self, *tags: str) -> str:
        """The first that is present, of one block's tags from the newest to the oldest."""
        newer = [other for other in self._relatives(tags[0]) if _edition(other) > _edition(tags[0])]
        for tag in tags:
            if tag in self._starts:
                self._known.add(tag)
                if newer:
                    self.warnings[tag] = (
                        f"{self.source}: {tag} is read, but the file also has the newer {newer[-1]}, whose layout is "
                        "not known. Check the totals against Spectrum's."
                    )
                return tag
        raise InputError(f"{self.source}: the tag {tags[0]} is absent. {self._why_absent(tags[0], newer)}")

    def _relatives(self, tag: str) -> list[str]:
        return sorted(self._editions.get(_block(tag), []), key=_edition)

    def _why_absent(self, tag: str, newer: list[str]) -> str:
        version = self.text(_VERSION) if _VERSION in self._starts else ""
        saved_by = f"Spectrum {version[:40]}" if version else "a version of Spectrum"
        if newer:
            return (
                f"The file has the newer {newer[-1]}: it was saved by {saved_by}, whose layout this release cannot "
                "read. Upgrade naomi, or give Spectrum's values as a table."
            )
        if self._relatives(tag) or (version_number(version) or np.inf) <= _LAST_TOO_OLD:
            return (
                f"The file was saved by {saved_by}, which is too old. Open the projection in a current version, run "
                "it and save it again."
            )
        saved = f"The file was saved by {saved_by}. " * bool(version)
        return f"{saved}It may be damaged, or lack the AIM module: open it in Spectrum, run it and save it again."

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

    def entered(self, tag: str, row: int, years: range, column: int) -> np.ndarray:
        """One value for each of `years`, from `column` on. A blank is NaN."""
        cells = self._cells(tag, row, column, len(years))
        numbers = self._numbers(tag, row, [cell.strip() or "0" for cell in cells], years)
        return np.where([bool(cell.strip()) for cell in cells], numbers, np.nan)

    def _cells(self, tag: str, row: int, column: int, count: int) -> list[str]:
        if tag not in self._blocks:
            self._blocks[tag] = self._parse(tag, self._starts[tag if tag in self._known else self.first_of(tag)])
            if self._firsts[tag] != self._starts[tag] and self._parse(tag, self._firsts[tag]) != self._blocks[tag]:
                raise self.error(tag, "the tag occurs twice, with different values")
        block = self._blocks[tag]
        cells = block[row][column : column + count] if row < len(block) else []
        return cells + [""] * (count - len(cells))

    def _parse(self, tag: str, start: int) -> list[list[str]]:
        following = _TAG.search(self._text, start)
        lines = self._text[start : following.start() if following else None].split("\n", _LONGEST_BLOCK)
        try:
            with long_csv_fields():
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
