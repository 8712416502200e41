"""Age groups, coded as in ``Y015_049``; an open-ended one ends at 999."""

import re
from functools import lru_cache

from naomi.inputs.words import folded

OPEN_ENDED = 999
OLDEST = 80


def age_code(first: int, last: int) -> str:
    return f"Y{first:03d}_{last:03d}"


AGE_GROUPS = (*(age_code(first, first + 4) for first in range(0, OLDEST, 5)), age_code(OLDEST, OPEN_ENDED))
OUTPUT_AGE_GROUPS = (
    *("Y015_049", "Y015_064", "Y015_999", "Y050_999", "Y000_999", "Y000_064", "Y000_014"),
    *("Y015_024", "Y025_034", "Y035_049", "Y050_064", "Y065_999", "Y010_019", "Y025_049"),
    *AGE_GROUPS,
)

_YEARS = re.compile(r"years?|yrs?|anos?|ans?(?!d)")
_RANGE = re.compile(r"(?:y|de)?(\d{1,3})(?:[-_\u2010-\u2015\u2212]|to|a)(\d{1,3})")
_AND_OVER = re.compile(r"y?(\d{1,3})(?:(?:et|ou|e)?(?:\+|plus|mais)|andover)")
_UNDER = re.compile(r"(?:<|under|moinsde|menosde|menor(?:es)?de)(\d{1,3})")
_ALL = ("all", "allages", "tousages", "touslesages", "todasasidades")


@lru_cache(maxsize=1024)
def age_range(code: str) -> tuple[int, int]:
    """The ends of ``Y015_049``, ``15-49``, ``15+``, ``<15`` or ``all ages``, or the like in French or Portuguese."""
    text = _YEARS.sub("", folded(code)).replace(" ", "")
    if (match := _RANGE.fullmatch(text)) and int(match[1]) <= int(match[2]):
        return int(match[1]), int(match[2])
    if match := _AND_OVER.fullmatch(text):
        return int(match[1]), OPEN_ENDED
    if (match := _UNDER.fullmatch(text)) and int(match[1]) > 0:
        return 0, int(match[1]) - 1
    if text in _ALL:
        return 0, OPEN_ENDED
    raise ValueError("is not an age group. Write it like Y015_049, 15-49 or 15+")


def age_label(code: str) -> str:
    """``15-49``, ``15+`` or ``all ages``."""
    first, last = age_range(code)
    if last != OPEN_ENDED:
        return f"{first}-{last}"
    return f"{first}+" if first else "all ages"


def age_positions(code: str) -> range:
    """The positions in `AGE_GROUPS` that make up an age group; empty if it splits one of them."""
    first, last = age_range(code)
    if first % 5 or first > OLDEST or (last != OPEN_ENDED and (last % 5 != 4 or last >= OLDEST)):
        return range(0)
    return range(first // 5, min(last, OLDEST) // 5 + 1)
