"""The kinds of node, and the elementary functions with three derivatives each."""

import math

import numpy as np

from elgm.engine.arithmetic import HALF_LOG_2PI, exp, log, log1p, log_gammas, polygammas, twice_atanh
from elgm.engine.arrays import Floats
from elgm.engine.jit import strict_kernel

INPUT, BLOCK, RUNNING_SUM, LINEAR, PRODUCT = range(5)
EXP, LOG, EXPIT, SOFTPLUS, SQUARE, RECIPROCAL, ROOT, LOG1P, LOG_GAMMA = range(5, 14)
POWER, EXPM1, SIN, ARCTAN, LOG_NDTR, STEP = range(14, 20)


@strict_kernel
def _power_times(factor: float, u: float, power: float) -> float:
    return 0.0 if factor == 0.0 else factor * math.pow(u, power)


@strict_kernel
def _rare(code: int, u: float, power: float) -> tuple[float, float]:
    if code == POWER:
        return math.pow(u, power), _power_times(power, u, power - 1.0)
    if code == EXPM1:
        return math.expm1(u), math.exp(u)
    if code == SIN:
        return math.sin(u), math.cos(u)
    if code == ARCTAN:
        return math.atan(u), 1.0 / (1.0 + u * u)
    if code == STEP:
        return (1.0 if u > 0.0 else 0.0), 0.0
    log_density, s = -0.5 * u * u - HALF_LOG_2PI, 1.0 / (u * u)
    if u > -30.0:
        value = math.log(0.5 * math.erfc(-u * 0.7071067811865476))
    else:
        value = log_density + math.log((s * (1.0 - s * (3.0 - s * (15.0 - s * (105.0 - s * 945.0)))) - 1.0) / u)
    return value, math.exp(log_density - value)


@strict_kernel
def apply_function(code: int, u: Floats, power: Floats, value: Floats, first: Floats) -> None:
    """Fill in a function's value and slope at every element of `u`. Each power serves an equal run of elements."""
    if code == EXP:
        for i in range(len(u)):
            value[i] = first[i] = exp(u[i])
    elif code == LOG:
        for i in range(len(u)):
            value[i], first[i] = log(u[i]), 1.0 / u[i]
    elif code == LOG1P:
        for i in range(len(u)):
            value[i], first[i] = log1p(u[i]), 1.0 / (1.0 + u[i])
    elif code == SQUARE:
        for i in range(len(u)):
            value[i], first[i] = u[i] * u[i], 2.0 * u[i]
    elif code == RECIPROCAL:
        for i in range(len(u)):
            r = 1.0 / u[i]
            value[i], first[i] = r, -r * r
    elif code == ROOT:
        for i in range(len(u)):
            root = math.sqrt(u[i])
            value[i], first[i] = root, 0.5 / root
    elif code == LOG_GAMMA:
        log_gammas(u, value, first)
    elif code == EXPIT or code == SOFTPLUS:  # noqa: SIM109
        _logistic(code, u, value, first)
    else:
        for i in range(len(u)):
            value[i], first[i] = _rare(code, u[i], power[i // (len(u) // len(power))])


@strict_kernel
def _logistic(code: int, u: Floats, value: Floats, first: Floats) -> None:
    for i in range(len(u)):
        first[i] = exp(-abs(u[i]))
    if code == EXPIT:
        for i in range(len(u)):
            small, r = first[i], 1.0 / (1.0 + first[i])
            value[i], first[i] = (r if u[i] > 0.0 else small * r), small * r * r
        return
    for i in range(len(u)):
        # log(1 + small), as 2 atanh(s), with a factor of 2 taken out where that makes s smaller.
        small = first[i]
        halved = 1.0 if small > 0.41421356 else 0.0
        below = small + 2.0 + halved
        r = 1.0 / (below * (1.0 + small))
        log_total = twice_atanh((small - halved) * (1.0 + small) * r) + halved * 0.6931471805599453
        value[i] = log_total + (u[i] if u[i] > 0.0 else 0.0)
        first[i] = (1.0 if u[i] > 0.0 else small) * below * r


@strict_kernel
def _rare_curvature(code: int, u: float, power: float, value: float, first: float) -> tuple[float, float]:
    if code == ROOT:
        return -0.5 * first / u, 0.75 * first / (u * u)
    if code == POWER:
        falling = power * (power - 1.0)
        return _power_times(falling, u, power - 2.0), _power_times(falling * (power - 2.0), u, power - 3.0)
    if code == LOG_GAMMA:
        return polygammas(u)
    if code == SIN:
        return -value, -first
    if code == ARCTAN:
        return -2.0 * u * first * first, (6.0 * u * u - 2.0) * first * first * first
    if code == LOG_NDTR:
        second = -first * (u + first)
        return second, -second * (u + 2.0 * first) - first
    return first, first


@strict_kernel
def apply_curvature(
    code: int, u: Floats, power: Floats, value: Floats, first: Floats, second: Floats, third: Floats
) -> None:
    """Fill in the second and third derivatives, given what `apply_function` gave."""
    if code == SOFTPLUS:
        _logistic(EXPIT, u, third, second)
        for i in range(len(u)):
            third[i] = second[i] * (1.0 - 2.0 * third[i])
    elif code == EXPIT:
        for i in range(len(u)):
            second[i], third[i] = first[i] * (1.0 - 2.0 * value[i]), first[i] * (1.0 - 6.0 * first[i])
    elif code == RECIPROCAL:
        for i in range(len(u)):
            second[i], third[i] = -2.0 * first[i] * value[i], -6.0 * first[i] * first[i]
    elif code == EXP or code == SQUARE or code == LOG or code == LOG1P:  # noqa: SIM109
        flat, same, inverse = 2.0 * (code == SQUARE), code == EXP, code != SQUARE
        for i in range(len(u)):
            r = first[i] if inverse else 0.0
            second[i], third[i] = r if same else flat - r * r, r if same else 2.0 * r * r * r
    else:
        for i in range(len(u)):
            second[i], third[i] = _rare_curvature(code, u[i], power[i // (len(u) // len(power))], value[i], first[i])


def apply_to_constants(code: int, u: Floats, power: Floats) -> Floats:
    """A function's values where no derivative is wanted."""
    value, first = np.empty((2, len(u)))
    apply_function(code, np.array(u), np.array(power), value, first)
    return value
