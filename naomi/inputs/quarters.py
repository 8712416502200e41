"""Calendar quarters, coded as in ``CY2016Q1``."""

import re

_YEAR_FIRST = re.compile(r"(?:CY)?(?P<year>[12]\d{3})(?:Q|T|TRIM|TRIMESTRE)(?P<quarter>[1-4])")
_QUARTER_FIRST = re.compile(r"[QT](?P<quarter>[1-4])(?:CY)?(?P<year>[12]\d{3})")
_ORDINAL = re.compile(r"(?P<quarter>[1-4])(?:ER|[EÈ]ME|E|\.?[º°O])?(?:T|TRIM\.?|TRIMESTRE)(?:DE)?(?P<year>[12]\d{3})")
_LAST_MONTHS = ("March", "June", "September", "December")


def quarter_index(text: str) -> int:
    """4 × year + quarter, from ``CY2016Q1``, ``2016Q1``, ``Q1 2016``, ``2016T1`` or ``1er trimestre 2016``."""
    compact = re.sub(r"[\s_/-]", "", text.upper())
    match = _YEAR_FIRST.fullmatch(compact) or _QUARTER_FIRST.fullmatch(compact) or _ORDINAL.fullmatch(compact)
    if not match:
        raise ValueError("is not a calendar quarter. Write it like CY2016Q1 or 2016Q1")
    return 4 * int(match["year"]) + int(match["quarter"])


def year_in_id(text: str) -> int | None:
    """The year in an id such as ``MWI2016PHIA``."""
    match = re.search(r"(?<!\d)(?:19[89]|20[0-4])\d(?!\d)", text)
    return int(match[0]) if match else None


def quarter_year(index: int) -> int:
    return (index - 1) // 4


def quarter_code(index: int) -> str:
    return f"CY{quarter_year(index)}Q{(index - 1) % 4 + 1}"


def quarter_label(text: str) -> str:
    """The quarter's last month and its year, such as ``March 2016``."""
    index = quarter_index(text)
    return f"{_LAST_MONTHS[(index - 1) % 4]} {quarter_year(index)}"
