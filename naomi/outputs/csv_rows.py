"""Compiled formatting of CSV rows. Python's own would take longer than the fit."""

import math
from typing import Any

import numpy as np

from elgm import compiled

LONGEST_NUMBER = len("-1.23456789012e-123")
_DIGITS = 12
# Numba compiles a function a second time for an argument that is a literal 0.
_NOUGHT: Any = np.int64(0)
_COMMA, _NEWLINE, _MINUS, _PLUS, _POINT, _ZERO, _E = b",\n-+.0e"


@compiled()
def format_rows(
    columns: np.ndarray, is_number: np.ndarray, texts: np.ndarray, starts: np.ndarray, out: np.ndarray
) -> int:
    """Write rows into the bytes `out`, and return how many were used.

    A column that is not of numbers holds codes: code i stands for the bytes ``texts[starts[i]:starts[i + 1]]``.
    """
    end = _NOUGHT
    for row in range(columns.shape[1]):
        for column in range(len(columns)):
            if is_number[column]:
                end = _put_number(columns[column, row], out, end)
            else:
                code = int(columns[column, row])
                for position in range(starts[code], starts[code + 1]):
                    out[end] = texts[position]
                    end += 1
            out[end] = _COMMA if column + 1 < len(columns) else _NEWLINE
            end += 1
    return end


@compiled()
def _put_number(value: float, out: np.ndarray, end: int) -> int:
    """Write a finite number as the format ``%.12g`` does, and nothing for NaN."""
    if math.isnan(value):
        return end
    if value == 0:
        out[end] = _ZERO
        return end + 1
    if value < 0:
        out[end] = _MINUS
        end += 1
    digits, count, exponent = _decimal(abs(value))
    if -4 <= exponent < _DIGITS:
        while count <= exponent:
            digits, count = digits * 10, count + 1
        return _put_digits(digits, count - min(exponent, 0), count - 1 - exponent, out, end)
    end = _put_digits(digits, count, count - 1, out, end)
    out[end], out[end + 1] = _E, _MINUS if exponent < 0 else _PLUS
    return _put_digits(abs(exponent), 2 if abs(exponent) < 100 else 3, _NOUGHT, out, end + 2)


@compiled()
def _decimal(value: float) -> tuple[int, int, int]:
    """A positive number's digits without trailing zeros, how many there are, and the power of ten of the first."""
    exponent = math.floor(math.log10(value))
    shift = _DIGITS - 1 - exponent
    # In two steps, since one factor could overflow.
    digits, count = int(value * 10.0 ** (shift // 2) * 10.0 ** (shift - shift // 2) + 0.5), _DIGITS
    if digits == 10**_DIGITS:
        digits, exponent = digits // 10, exponent + 1
    while digits % 10 == 0:
        digits, count = digits // 10, count - 1
    return digits, count, exponent


@compiled()
def _put_digits(digits: int, count: int, decimals: int, out: np.ndarray, end: int) -> int:
    """Write `count` digits, padded with zeros on the left, with a point before the last `decimals`."""
    end += count + (decimals > 0)
    position = end
    for place in range(count):
        position -= 1
        if place == decimals > 0:
            out[position] = _POINT
            position -= 1
        out[position] = _ZERO + digits % 10
        digits //= 10
    return end
