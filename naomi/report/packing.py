"""Arrays as short text, from which the page's script reads any one number without unpacking the rest.

A number is a sign, a power of ten and some decimal digits, written in base 89. The digits are cut off and not
rounded, so that rounding them to fewer gives what rounding the number itself would.
"""

from typing import TypedDict

import numpy as np

# Printable ASCII that needs no escape in JSON inside HTML.
ALPHABET = "".join(sign for sign in map(chr, range(33, 127)) if sign not in "\"&'<>\\")
LOWEST_POWER, N_POWERS = -14, 28
_DIGITS = {3: 4, 4: 6}
# What brings a number of each power to that many whole digits.
_SCALES = {n: 10.0 ** (n - 1 - np.arange(LOWEST_POWER, LOWEST_POWER + N_POWERS + 1)) for n in _DIGITS.values()}


class Packed(TypedDict):
    """Each number takes `width` characters of `text`, and keeps `digits` significant digits."""

    shape: list[int]
    width: int
    digits: int
    text: str


def pack(values: np.ndarray, width: int) -> Packed:
    """`width` is 3 for four significant digits, or 4 for six. Code 0 stands for no value, and code 1 for 0."""
    digits, flat = _DIGITS[width], np.asarray(values, float).ravel()
    # The margin keeps 0.81 from being cut to 0.8099.
    sizes = np.abs(flat) * (1 + 1e-11)
    is_known = sizes < 10.0 ** (LOWEST_POWER + N_POWERS)
    is_sized = is_known & (sizes >= 10.0**LOWEST_POWER)
    sizes = np.where(is_sized, sizes, 1)
    powers = np.floor(np.log10(sizes))
    mantissas = np.clip(
        np.floor(sizes * _SCALES[digits][(powers - LOWEST_POWER).astype(np.intp)]), 10 ** (digits - 1), 10**digits - 1
    )
    codes = np.where(is_sized, (2 * (powers - LOWEST_POWER) + (flat < 0)) * 10**digits + mantissas, is_known)
    signs, rest = np.empty((len(flat), width), np.uint8), codes.astype(np.int32)
    for place in reversed(range(width)):
        higher = rest // len(ALPHABET)
        signs[:, place], rest = rest - higher * len(ALPHABET), higher
    text = signs.tobytes().translate(ALPHABET.encode().ljust(256)).decode()
    return Packed(shape=list(values.shape), width=width, digits=digits, text=text)
