"""The elementary functions, each with three derivatives."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from elgm.engine.arrays import Floats
from elgm.engine.jit import strict_kernel

INPUT, LINEAR, PRODUCT = 0, 1, 2
EXP, LOG, EXPIT, SOFTPLUS, SQUARE, RECIPROCAL = 3, 4, 5, 6, 7, 8
POWER, LOG1P, EXPM1, LOG_GAMMA, SIN, ARCTAN, LOG_NDTR, STEP = 9, 10, 11, 12, 13, 14, 15, 16

# log 2 in two parts, the first exact in few bits, so that multiples of it are exact.
_LOG2_HIGH, _LOG2_LOW = 0.693359375, -2.1219444005469058277e-4
_EXP_SERIES = tuple(1.0 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_SERIES = tuple(2.0 / k for k in range(21, 0, -2))


_compiled_inline: Callable[..., Callable[..., Any]] = intrinsic


@_compiled_inline
def _bits(_context: object, _value: object) -> tuple[object, Callable[..., object]]:
    return types.int64(types.float64), lambda context, builder, signature, args: builder.bitcast(
        args[0], context.get_value_type(types.int64)
    )


@_compiled_inline
def _from_bits(_context: object, _value: object) -> tuple[object, Callable[..., object]]:
    return types.float64(types.int64), lambda context, builder, signature, args: builder.bitcast(
        args[0], context.get_value_type(types.float64)
    )


@strict_kernel
def _exp_all(u: Floats, out: Floats) -> None:
    """exp in plain arithmetic, which vectorises where calls to the C library do not."""
    for i in range(len(u)):
        k = np.floor(u[i] * 1.4426950408889634 + 0.5)
        r = (u[i] - k * _LOG2_HIGH) - k * _LOG2_LOW
        series = 0.0
        for term in _EXP_SERIES:
            series = series * r + term
        # Adding 2**52 leaves the integer in the low bits, from where it moves into the exponent.
        out[i] = series * _from_bits(_bits(k + (4503599627370496.0 + 1023.0)) << 52)
    for i in range(len(u)):
        if not abs(u[i]) < 700.0:
            out[i] = math.exp(u[i])


@strict_kernel
def _log_all(u: Floats, out: Floats) -> None:
    """log as k log 2 + 2 atanh((m - 1) / (m + 1)), where u = m 2**k and m is near 1."""
    for i in range(len(u)):
        exponent = (_bits(u[i]) - 0x3FE6A09E667F3BCD) & -0x10000000000000
        m = _from_bits(_bits(u[i]) - exponent)
        k = float(np.int32(exponent >> 52))
        s = (m - 1.0) / (m + 1.0)
        series = 0.0
        for term in _ATANH_SERIES:
            series = series * (s * s) + term
        out[i] = k * _LOG2_HIGH + (k * _LOG2_LOW + s * series)
    for i in range(len(u)):
        if not 1e-300 < u[i] < 1e300:
            out[i] = np.log(u[i])


@strict_kernel
def _log_gamma(u: float) -> tuple[float, float, float, float]:
    if not u > 0.0:
        return (math.inf if u == 0.0 else math.nan), math.nan, math.nan, math.nan
    value, first, second, third = math.lgamma(u), 0.0, 0.0, 0.0
    while u < 16.0:  # Recur upwards to where the asymptotic series is exact to rounding.
        first -= 1.0 / u
        second += 1.0 / (u * u)
        third -= 2.0 / (u * u * u)
        u += 1.0
    r = 1.0 / u
    s = r * r
    first += math.log(u) - 0.5 * r - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
    second += r + 0.5 * s + r * s * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * 5 / 66))))
    third -= s + r * s + s * s * (0.5 - s * (1 / 6 - s * (1 / 6 - s * (0.3 - s * 5 / 6))))
    return value, first, second, third


@strict_kernel
def _log_normal_cdf(u: float) -> tuple[float, float, float, float]:
    log_density = -0.5 * u * u - 0.9189385332046727
    if u > -30.0:
        value = np.log(0.5 * math.erfc(-u * 0.7071067811865476))
    else:
        s = 1.0 / (u * u)
        value = log_density - np.log(-u) + np.log(1.0 - s * (1.0 - s * (3.0 - s * (15.0 - s * (105.0 - s * 945.0)))))
    first = math.exp(log_density - value)
    second = -first * (u + first)
    return value, first, second, -second * (u + 2.0 * first) - first


@strict_kernel
def _falling_power(u: float, power: float, order: int) -> float:
    factor = 1.0
    for k in range(order):
        factor *= power - k
    return 0.0 if factor == 0.0 else factor * u ** (power - order)


@strict_kernel
def _rare(code: int, u: float, power: float) -> tuple[float, float, float, float]:
    if code == POWER:
        return u**power, _falling_power(u, power, 1), _falling_power(u, power, 2), _falling_power(u, power, 3)
    if code == LOG1P:
        r = 1.0 / (1.0 + u)
        return np.log1p(u), r, -r * r, 2.0 * r * r * r
    if code == EXPM1:
        grown = math.exp(u)
        return math.expm1(u), grown, grown, grown
    if code == LOG_GAMMA:
        return _log_gamma(u)
    if code == SIN:
        return np.sin(u), np.cos(u), -np.sin(u), -np.cos(u)
    if code == ARCTAN:
        r = 1.0 / (1.0 + u * u)
        return math.atan(u), r, -2.0 * u * r * r, (6.0 * u * u - 2.0) * r * r * r
    if code == LOG_NDTR:
        return _log_normal_cdf(u)
    return (1.0 if u > 0.0 else 0.0), 0.0, 0.0, 0.0


@strict_kernel
def _logistic(code: int, u: Floats, value: Floats, first: Floats, second: Floats, third: Floats) -> None:
    for i in range(len(u)):
        first[i] = -abs(u[i])
    _exp_all(first, third)
    if code == SOFTPLUS:
        for i in range(len(u)):
            first[i] = 1.0 + third[i]
        _log_all(first, value)
        for i in range(len(u)):
            small, r = third[i], 1.0 / first[i]
            # The middle term restores what rounding took from 1 + small.
            value[i] += (small - (first[i] - 1.0)) * r + (u[i] if u[i] > 0.0 else 0.0)
            p = r if u[i] > 0.0 else small * r
            first[i], second[i], third[i] = p, small * r * r, small * r * r * (1.0 - 2.0 * p)
        return
    for i in range(len(u)):
        small = third[i]
        r = 1.0 / (1.0 + small)
        p, spread = (r if u[i] > 0.0 else small * r), small * r * r
        value[i], first[i] = p, spread
        second[i], third[i] = spread * (1.0 - 2.0 * p), spread * (1.0 - 6.0 * spread)


@strict_kernel
def apply_function(
    code: int, u: Floats, power: Floats, value: Floats, first: Floats, second: Floats, third: Floats
) -> None:
    """Fill in a function's value and its first three derivatives at every element of `u`."""
    if code == EXP:
        _exp_all(u, value)
        for i in range(len(u)):
            first[i] = second[i] = third[i] = value[i]
    elif code == LOG:
        _log_all(u, value)
        for i in range(len(u)):
            r = 1.0 / u[i]
            first[i], second[i], third[i] = r, -r * r, 2.0 * r * r * r
    elif code in (EXPIT, SOFTPLUS):
        _logistic(code, u, value, first, second, third)
    elif code == SQUARE:
        for i in range(len(u)):
            value[i], first[i], second[i], third[i] = u[i] * u[i], 2.0 * u[i], 2.0, 0.0
    elif code == RECIPROCAL:
        for i in range(len(u)):
            r = 1.0 / u[i]
            value[i], first[i], second[i], third[i] = r, -r * r, 2.0 * r * r * r, -6.0 * r * r * r * r
    else:
        for i in range(len(u)):
            value[i], first[i], second[i], third[i] = _rare(code, u[i], power[i])


def apply_to_constants(code: int, u: Floats, power: Floats) -> Floats:
    """A function's values where no derivative is wanted."""
    value, first, second, third = np.empty((4, len(u)))
    apply_function(code, np.ascontiguousarray(u), np.ascontiguousarray(power), value, first, second, third)
    return value
