"""exp, log and log gamma in plain arithmetic without branches, which vectorises where calls to C's library do not."""

from __future__ import annotations

import math

import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.jit import strict_kernel
from elgm.engine.jit.inline import Typed, compiled_inline, types

# log 2 in two parts, the first exact in few bits, so that multiples of it are exact.
_LOG2_HIGH, _LOG2_LOW = 0.693359375, -2.1219444005469058277e-4
HALF_LOG_2PI = 0.9189385332046727
# Adding this rounds to a whole number, and leaves that in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_EXP_SERIES = tuple(1.0 / math.factorial(k) for k in range(2, 13))
_ATANH_SERIES = tuple(2.0 / k for k in range(3, 25, 2))
_BERNOULLI = {14: 7 / 6, 12: -691 / 2730, 10: 5 / 66, 8: -1 / 30, 6: 1 / 42, 4: -1 / 30, 2: 1 / 6}
_STIRLING_SERIES = tuple((b / (k * (k - 1)), b / k) for k, b in _BERNOULLI.items())
_POLYGAMMA_SERIES = tuple((b, b * (k + 1)) for k, b in _BERNOULLI.items())
# From here on, those series are exact to rounding. Smaller arguments are first raised by as much.
_ASYMPTOTIC = 10


def _reinterpret(source: types.Type, target: types.Type) -> Typed:
    return target(source), lambda context, builder, _, args: builder.bitcast(args[0], context.get_value_type(target))


@compiled_inline
def bits(_context: object, _value: object) -> Typed:
    return _reinterpret(types.float64, types.int64)


@compiled_inline
def _from_bits(_context: object, _value: object) -> Typed:
    return _reinterpret(types.int64, types.float64)


@strict_kernel
def _series(c: tuple[float, ...], x: float) -> float:
    """A polynomial of degree 10 by Estrin's scheme, whose steps need not wait for one another as Horner's do."""
    square = x * x
    fourth = square * square
    low, middle = (c[0] + c[1] * x) + square * (c[2] + c[3] * x), (c[4] + c[5] * x) + square * (c[6] + c[7] * x)
    return low + fourth * (middle + fourth * (c[8] + c[9] * x + square * c[10]))


@strict_kernel
def twice_atanh(s: float) -> float:
    return 2.0 * s + s * (s * s) * _series(_ATANH_SERIES, s * s)


@strict_kernel
def exp(u: float) -> float:
    u = -746.0 if u < -746.0 else u
    u = 710.0 if u > 710.0 else u
    rounded = u * 1.4426950408889634 + _ROUNDER
    k = rounded - _ROUNDER
    r = (u - k * _LOG2_HIGH) - k * _LOG2_LOW
    # 2**k in two factors, so that overflow and underflow come about as they should.
    first = (bits(rounded) & -2) << 51
    second = (bits(rounded) << 52) - first
    scale = _from_bits(first + bits(1.0))
    return (scale + scale * (r + r * r * _series(_EXP_SERIES, r))) * _from_bits(second + bits(1.0))


@strict_kernel
def log(u: float) -> float:
    """k log 2 + 2 atanh((m - 1) / (m + 1)), where u = m 2**k and m is near 1."""
    tiny = u < 1e-300
    pattern = bits(u * 18014398509481984.0 if tiny else u)
    exponent = (pattern - 0x3FE6A09E667F3BCD) & -0x10000000000000
    m = _from_bits(pattern - exponent)
    k = float(np.int32(exponent >> 52)) - (54.0 if tiny else 0.0)
    value = k * _LOG2_HIGH + (k * _LOG2_LOW + twice_atanh((m - 1.0) / (m + 1.0))) if u < math.inf else u
    return value if u > 0.0 else (-math.inf if u == 0.0 else math.nan)


@strict_kernel
def log1p(u: float) -> float:
    total = 1.0 + u
    lost = (u - (total - 1.0)) / total
    return log(total) + (lost if lost == lost else 0.0)


@strict_kernel
def _rising(u: float) -> tuple[float, float]:
    """u (u + 1) ... (u + 9), and its slope."""
    product, slope = u if u >= 0.0 else math.nan, 1.0
    for k in range(1, _ASYMPTOTIC):
        product, slope = product * (u + k), slope * (u + k) + product
    return product, slope


@strict_kernel
def _two_series(terms: tuple[tuple[float, float], ...], x: float) -> tuple[float, float]:
    first = second = 0.0
    for pair in terms:
        first, second = first * x + pair[0], second * x + pair[1]
    return first, second


@strict_kernel
def log_gammas(u: Floats, value: Floats, first: Floats) -> None:
    for i in range(len(u)):
        product, slope = _rising(u[i])
        log_product, ratio, small = log(product), slope / product, u[i] < _ASYMPTOTIC
        value[i], first[i] = log_product if small else 0.0, ratio if small else 0.0
    for i in range(len(u)):
        x = u[i] + _ASYMPTOTIC if u[i] < _ASYMPTOTIC else u[i]
        r, log_x = 1.0 / x, log(x)
        rest, rest_slope = _two_series(_STIRLING_SERIES, r * r)
        value[i] = (x - 0.5) * (log_x - 1.0) + (HALF_LOG_2PI - 0.5 + r * rest) - value[i]
        first[i] = log_x - r * (0.5 + r * rest_slope) - first[i]


@strict_kernel
def polygammas(u: float) -> tuple[float, float]:
    second, third, x = 0.0, 0.0, u if u > 0.0 else math.nan
    while x < _ASYMPTOTIC:
        r = 1.0 / x
        second, third, x = second + r * r, third - 2.0 * r * r * r, x + 1.0
    r = 1.0 / x
    rest, rest_slope = _two_series(_POLYGAMMA_SERIES, r * r)
    return second + r * (1.0 + r * (0.5 + r * rest)), third - r * r * (1.0 + r * (1.0 + r * rest_slope))
