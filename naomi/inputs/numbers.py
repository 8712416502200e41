"""Numbers as people write them: with a decimal point or comma, and with thousands set apart."""

import math
import re
from typing import Any

BLANKS = frozenset({"", "na", "n/a", "#n/a", "n/d", "#n/d", "nan", "null", "none", "<na>", "."})

_SPACES = " \u00a0\u202f\u2009'\u2019"


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+|[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    plain = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{plain}|(?:{grouped})(?:[{decimal}]\d*)?)")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", _SPACES + ","), ",": str.maketrans(",", ".", _SPACES + ".")}


def _readings(text: str) -> dict[str, float]:
    """The value of the text under each decimal mark that it can have."""
    return {
        mark: float(text.translate(_TO_PLAIN[mark])) for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(text)
    }


def shown_decimal_marks(cells: list[Any]) -> set[str]:
    """The decimal marks of the cells that can be read only one way, as 0,5 can and 1,234 cannot."""
    texts = cells
    try:
        joined = "".join(texts)
    except TypeError:
        texts = [cell for cell in cells if isinstance(cell, str)]
        joined = "".join(texts)
    marks: set[str] = set()
    n_possible = ("," in joined) + ("." in joined)
    for text in texts:
        if len(marks) == n_possible:
            break
        if ("," in text or "." in text) and len(readings := _readings(text.strip().rstrip("% "))) == 1:
            marks.update(readings)
    return marks


def parse_number(cell: object, decimal: str | None) -> float:
    """A cell's value, or NaN if it is blank. `decimal` settles 1,234 and 1.234, which are otherwise refused."""
    if isinstance(cell, str):
        text = cell.strip().replace("\u2212", "-")
        if text.lower() in BLANKS:
            return math.nan
        value = _choose(_readings(text), decimal, text)
    else:
        value = _choose(_readings(str(cell)), ".", str(cell))
    if math.isinf(value):
        raise ValueError("is too large")
    return value


def _choose(readings: dict[str, float], decimal: str | None, text: str) -> float:
    if not readings:
        if text.startswith("="):
            raise ValueError("is the text of a formula. Write its result in its place")
        raise ValueError("is not a number. Write a number, or leave the cell empty if it is not known")
    if decimal in readings:
        return readings[decimal]
    values = sorted(set(readings.values()))
    if len(values) > 1:
        raise ValueError(
            f"is ambiguous: it may be {values[1]:g} or {values[0]:g}, as the file does not show whether its "
            "decimal mark is a comma or a point. Save the numbers without thousands separators"
        )
    return values[0]
