"""Compiled formatting of CSV rows. Python's own would take longer than the fit."""

import math

import numpy as np

from elgm import compiled

LONGEST_NUMBER = len("-1.23456789012e-123")
_DIGITS = 12
_CARRIED = 10**_DIGITS
_ONE, _TEN = np.uint64(1), np.uint64(10)
_WIDEST = 170
_POWERS_OF_TEN = np.array([float(f"1e{power}") for power in range(-_WIDEST, _WIDEST + 1)])
_COMMA, _NEWLINE, _MINUS, _PLUS, _POINT, _ZERO, _E = b",\n-+.0e"


@compiled(makes_arrays=False)
def format_rows(
    columns: np.ndarray, is_number: np.ndarray, texts: np.ndarray, starts: np.ndarray, out: np.ndarray
) -> int:
    """Write rows into the bytes `out`, and return how many were used.

    A column that is not of numbers holds codes: code i stands for the bytes ``texts[starts[i]:starts[i + 1]]``.
    """
    end = 0
    for row in range(columns.shape[1]):
        for column in range(len(columns)):
            if is_number[column]:
                end = _put_number(columns[column, row], out, end)
            else:
                code = int(columns[column, row])
                first, length = np.uint64(starts[code]), starts[code + 1] - starts[code]
                for offset in range(np.uint64(length)):
                    out[np.uint64(end) + offset] = texts[first + offset]
                end += length
            out[end] = _COMMA if column + 1 < len(columns) else _NEWLINE
            end += 1
    return end


@compiled(makes_arrays=False)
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
    return _put_digits(abs(exponent), 2 if abs(exponent) < 100 else 3, 0, out, end + 2)


@compiled(makes_arrays=False)
def _decimal(value: float) -> tuple[int, int, int]:
    """A positive number's digits without trailing zeros, how many there are, and the power of ten of the first."""
    exponent = math.floor(math.log10(value))
    shift = _DIGITS - 1 - exponent
    # In two steps, since one factor could overflow.
    scaled = value * _POWERS_OF_TEN[shift // 2 + _WIDEST] * _POWERS_OF_TEN[shift - shift // 2 + _WIDEST]
    digits, count = int(scaled + 0.5), _DIGITS
    if digits == _CARRIED:
        digits, exponent = digits // 10, exponent + 1
    while digits % 10 == 0:
        digits, count = digits // 10, count - 1
    return digits, count, exponent


@compiled(makes_arrays=False)
def _put_digits(digits: int, count: int, decimals: int, out: np.ndarray, end: int) -> int:
    """Write `count` digits, padded with zeros on the left, with a point before the last `decimals`."""
    end += count + (decimals > 0)
    # Unsigned, which spares each division a correction and each index a test.
    position, rest = np.uint64(end), np.uint64(digits)
    for place in range(count):
        position -= _ONE
        if place == decimals > 0:
            out[position] = _POINT
            position -= _ONE
        out[position] = np.uint64(_ZERO) + rest % _TEN
        rest //= _TEN
    return end
