"""Compiled writing of a table's rows as text. Python's own would take longer than the fit."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from elgm import compiled
from naomi.outputs.bit_masks import BLOCK, copy_block

_LONGEST_NUMBER = len("-1.23456789012e-123")
_BUFFER_BYTES = 8_000_000
_DIGITS = 12
_CARRIED = 10**_DIGITS
_WIDEST = 170
_POWERS_OF_TEN = np.array([float(f"1e{power}") for power in range(-_WIDEST, _WIDEST + 1)])
_MINUS, _PLUS, _POINT, _ZERO, _E = b"-+.0e"
_PAIRS = np.frombuffer("".join(f"{pair:02}" for pair in range(100)).encode(), np.uint8)
_HUNDRED, _MILLION = np.uint32(100), np.uint64(10**6)


class Numbers(NamedTuple):
    """Each is written as by ``%.12g``, between `before` and `after`. One that is not finite gives only `absent`."""

    values: np.ndarray
    before: bytes = b""
    after: bytes = b""
    absent: bytes = b""


class Texts(NamedTuple):
    """Code i stands for ``texts[i + 1]``, so that the first is for a missing value."""

    codes: np.ndarray
    texts: Sequence[bytes]


def as_text(fields: Sequence[Numbers | Texts]) -> Iterator[memoryview]:
    """Each row's fields in turn, for many rows at a time. A piece lasts only until the next is asked for."""
    numbers, codes, texts = list[np.ndarray](), list[np.ndarray](), list[bytes]()
    layout, row_length = [], 0
    for field in fields:
        if isinstance(field, Numbers):
            layout.append((True, len(numbers), len(texts)))
            numbers.append(field.values)
            texts += field[1:]
            row_length += _LONGEST_NUMBER + sum(map(len, field[1:]))
        else:
            layout.append((False, len(codes), len(texts) + 1))
            codes.append(field.codes)
            texts += field.texts
            row_length += max(map(len, field.texts))
    joined, starts = np.frombuffer(bytearray().join([*texts, bytes(BLOCK)]), np.uint8), np.cumsum([0, *map(len, texts)])
    n_rows = len(fields[0][0])
    step = max(1, min(n_rows, _BUFFER_BYTES // max(row_length, 1)))
    blocks: list[np.ndarray] = [np.empty((len(numbers), step)), np.empty((len(codes), step), np.int32)]
    digits, out = np.zeros(2 * BLOCK, np.uint8), np.empty(step * row_length + 2 * BLOCK, np.uint8)
    for first in range(0, n_rows, step):
        size = min(step, n_rows - first)
        for block, columns in zip(blocks, (numbers, codes), strict=True):
            for row, column in zip(block, columns, strict=True):
                row[:size] = column[first : first + size]
        yield out[: _put_rows(np.array(layout, np.int64), *blocks, size, joined, starts, digits, out)].data


@compiled(makes_arrays=False)
def _put_rows(
    layout: np.ndarray,
    numbers: np.ndarray,
    codes: np.ndarray,
    n_rows: int,
    texts: np.ndarray,
    starts: np.ndarray,
    digits: np.ndarray,
    out: np.ndarray,
) -> int:
    """Returns how many bytes were used. Text i is ``texts[starts[i]:starts[i + 1]]``."""
    end = 0
    for row in range(n_rows):
        for field in range(len(layout)):
            column, text = layout[field, 1], layout[field, 2]
            if not layout[field, 0]:
                text += codes[column, row]
            elif abs(numbers[column, row]) < math.inf:
                end = _put_number(numbers[column, row], digits, out, _put_text(texts, starts, text, out, end))
                text += 1
            else:
                text += 2
            end = _put_text(texts, starts, text, out, end)
    return end


@compiled(makes_arrays=False)
def _put_text(texts: np.ndarray, starts: np.ndarray, text: int, out: np.ndarray, end: int) -> int:
    """Whole blocks are copied, and what follows is written over their excess."""
    length, done = starts[text + 1] - starts[text], 0
    while done < length:
        copy_block(texts, starts[text] + done, out, end + done)
        done += BLOCK
    return end + length


@compiled(makes_arrays=False)
def _put_number(value: float, digits: np.ndarray, out: np.ndarray, end: int) -> int:
    out[end] = _MINUS
    end += value < 0
    if value == 0:
        out[end] = _ZERO
        return end + 1
    exponent, count = _find_digits(abs(value), digits), _DIGITS
    while digits[count - 1] == _ZERO:
        count -= 1
    if -4 <= exponent < 0:
        out[end] = out[end + 2] = out[end + 3] = out[end + 4] = _ZERO
        out[end + 1] = _POINT
        copy_block(digits, 0, out, end + 1 - exponent)
        return end + 1 - exponent + count
    is_plain = 0 <= exponent < _DIGITS
    whole = exponent + 1 if is_plain else 1
    copy_block(digits, 0, out, end)
    out[end + whole] = _POINT
    copy_block(digits, whole, out, end + whole + 1)
    end += count + 1 if count > whole else whole
    if is_plain:
        return end
    size = abs(exponent)
    out[end], out[end + 1], out[end + 2] = _E, _MINUS if exponent < 0 else _PLUS, _ZERO + size // 100
    end += 2 + (size >= 100)
    _put_pair(np.uint32(size % 100), out, end)
    return end + 2


@compiled(makes_arrays=False)
def _find_digits(value: float, digits: np.ndarray) -> int:
    """Write a positive number's twelve digits, and return the power of ten of the first."""
    exponent = math.floor(math.log10(value))
    shift = _DIGITS - 1 - exponent
    # In two steps, since one factor could overflow.
    scaled = value * _POWERS_OF_TEN[shift // 2 + _WIDEST] * _POWERS_OF_TEN[shift - shift // 2 + _WIDEST]
    whole = np.int64(scaled + 0.5)
    is_carried = whole == _CARRIED
    # Unsigned, which spares each division a correction.
    rounded = np.uint64(_CARRIED // 10 if is_carried else whole)
    first, last = np.uint32(rounded // _MILLION), np.uint32(rounded % _MILLION)
    for place in range(4, -1, -2):
        _put_pair(first % _HUNDRED, digits, place)
        _put_pair(last % _HUNDRED, digits, place + 6)
        first, last = np.uint32(first // _HUNDRED), np.uint32(last // _HUNDRED)
    return exponent + 1 if is_carried else exponent


@compiled(makes_arrays=False)
def _put_pair(pair: np.integer, out: np.ndarray, place: int) -> None:
    out[np.uint64(place)], out[np.uint64(place + 1)] = _PAIRS[np.uint64(2 * pair)], _PAIRS[np.uint64(2 * pair + 1)]
