"""A whole density from a few values of its logarithm."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from elgm.engine.arrays import Floats

# Values are added until the log density has fallen this far, and between any two where it falls by more than a cliff.
_ENOUGH_DROP, _CLIFF = 3.5, 10.0
_MOST_EXTRA_VALUES = 10
_TAIL_DROP = 16.0
# How far two interpolations of a gap may differ, as a mass out of the 2.5 under a standard normal curve of height 1.
_DOUBT = 0.2


@dataclass(frozen=True, eq=False)
class Curve:
    """A density that integrates to one, and is linear between the points of a grid."""

    grid: Floats
    density: Floats

    @classmethod
    def of(cls, grid: Floats, log_density: Floats) -> "Curve":
        density = np.exp(log_density - log_density.max())
        return cls(grid, density / np.trapezoid(density, grid))

    def moved(self, centre: float, scale: float) -> "Curve":
        return Curve(centre + scale * self.grid, self.density / scale)

    def __call__(self, values: Floats) -> Floats:
        return np.interp(values, self.grid, self.density, left=0.0, right=0.0)


def trace_curve(log_density: Callable[[float], float], n_values: int) -> Curve | None:
    """From Gauss-Hermite values, for a log density that is 0 at 0 and about standard normal. NaN marks a failure."""
    found = {0.0: 0.0}
    for sign in (1.0, -1.0):
        _walk(log_density, [sign * value for value in _positive_values(n_values)], found)
    _refine(log_density, found)
    x = np.array(sorted(found))
    return None if x[0] == 0 or x[-1] == 0 else _interpolate(x, np.array([found[value] for value in x]))


@cache
def _positive_values(n_values: int) -> list[float]:
    return [float(value) for value in np.polynomial.hermite_e.hermegauss(n_values)[0] if value > 1e-9]


def _walk(log_density: Callable[[float], float], pending: list[float], found: dict[float, float]) -> None:
    """Go outwards on one side, and add what is found."""
    reached, wall = 0.0, np.inf
    for _ in range(len(pending) + _MOST_EXTRA_VALUES):
        distance = pending.pop(0) if pending else 1.5 * reached
        if abs(distance) >= wall:
            distance = (reached + np.copysign(wall, distance)) / 2
        value = log_density(distance)
        if not (np.isfinite(value) and value > found[reached] - _CLIFF):
            wall, pending = abs(distance), [distance]
            continue
        found[distance], reached = value, distance
        if value < max(found.values()) - (_TAIL_DROP if pending else _ENOUGH_DROP):
            return


def _refine(log_density: Callable[[float], float], found: dict[float, float]) -> None:
    """Halve the gaps that hold some mass, and over which the curve is least like a parabola."""
    for _ in range(_MOST_EXTRA_VALUES if len(found) > 3 else 0):
        x = np.array(sorted(found))
        y, middles = np.array([found[value] for value in x]), (x[1:] + x[:-1]) / 2
        doubt = abs(CubicSpline(x, y)(middles) - _parabolas(x, y, middles)).max(axis=0)
        doubt *= np.exp(np.maximum(y[1:], y[:-1]) - y.max()) * np.diff(x)
        if doubt.max() < _DOUBT or not np.isfinite(value := log_density(middles[doubt.argmax()])):
            return
        found[middles[doubt.argmax()]] = value


def _parabolas(x: Floats, y: Floats, middles: Floats) -> Floats:
    """In the middle of each gap, the parabola through its ends and the point before, and that with the point after."""
    bend = np.diff(np.diff(y) / np.diff(x)) / (x[2:] - x[:-2])
    bends = np.array([np.r_[bend[0], bend], np.r_[bend, bend[-1]]])
    return (y[1:] + y[:-1]) / 2 - bends * (middles - x[:-1]) ** 2


def _interpolate(x: Floats, y: Floats) -> Curve:
    """A spline, continued by tails that keep its last slope and curvature, and never rise."""
    inner, spline = np.linspace(x[0], x[-1], 241), CubicSpline(x, y)
    if spline(inner).max() > y.max() + 1:
        spline = PchipInterpolator(x, y)
    tails = []
    for end, outwards in ((0, -1.0), (-1, 1.0)):
        slope = max(-outwards * float(spline(x[end], 1)), 2 / (x[-1] - x[0]))
        bend, drop = max(-float(spline(x[end], 2)), 0.0), max(_TAIL_DROP + y[end] - y.max(), 1.0)
        steps = np.linspace(0, 1, 41)[1:] ** 1.5 * 2 * drop / (slope + np.sqrt(slope**2 + 2 * bend * drop))
        tails.append((x[end] + outwards * steps, y[end] - slope * steps - 0.5 * bend * steps**2))
    (left, falling_left), (right, falling_right) = tails
    return Curve.of(np.r_[left[::-1], inner, right], np.r_[falling_left[::-1], spline(inner), falling_right])
