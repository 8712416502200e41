"""How NumPy's reductions, joins and rearrangements act on traced arrays."""

import functools
from collections.abc import Callable

import numpy as np

from elgm.engine.arrays import Ints
from elgm.engine.tracing.traced import FUNCTIONS, Array, Numeric, Rule, Traced, join, unsupported


def _difference(a: Traced, n: int = 1, axis: int = -1) -> Traced:
    before = (slice(None),) * (axis % a.ndim)
    for _ in range(n):
        a = a[(*before, slice(1, None))] - a[(*before, slice(None, -1))]
    return a


def _reduction(combine: np.ufunc) -> Rule:
    def reduce(a: Traced, axis: int | None = None, keepdims: bool = False) -> Traced:
        kept = a.positions().sum(axis=axis, keepdims=keepdims).shape
        a = a.ravel() if axis is None else a.gather(np.moveaxis(a.positions(), axis, 0))
        if not len(a):
            raise ValueError(f"An empty array has no {combine.__name__}.")
        while len(a) > 1:  # In pairs, so that a long array takes few steps.
            half = len(a) // 2
            pairs = combine(a[:half], a[half : 2 * half])
            a = pairs if len(a) == 2 * half else join(np.concatenate, [pairs, a[-1:]])
        return a.reshape(kept)

    return reduce


log_sum_exp = _reduction(np.logaddexp)


def _variance(a: Traced, axis: int | None = None, ddof: int = 0, keepdims: bool = False) -> Traced:
    squares = ((a - a.mean(axis, keepdims=True)) ** 2).sum(axis, keepdims)
    return squares / (a.size / squares.size - ddof)


def _rearrangement(function: Callable[..., Ints]) -> Rule:
    def rearrange(a: Array, *args: object, **options: object) -> Traced:
        if not isinstance(a, Traced):
            raise unsupported(function.__name__)
        return a.gather(np.asarray(function(a.positions(), *args, **options)))

    return rearrange


def _clip(a: Array, a_min: Numeric | None = None, a_max: Numeric | None = None) -> Array:
    a = a if a_min is None else np.maximum(a, a_min)
    return a if a_max is None else np.minimum(a, a_max)


# These only move elements, so they are applied to the elements' positions.
_REARRANGEMENTS = {
    *("atleast_1d", "atleast_2d", "broadcast_to", "expand_dims", "flip", "moveaxis", "ravel", "repeat", "reshape"),
    *("roll", "squeeze", "swapaxes", "take", "tile", "transpose"),
}
_JOINS = {"column_stack", "concatenate", "hstack", "stack", "vstack"}

FUNCTIONS |= {
    **{name: _rearrangement(getattr(np, name)) for name in _REARRANGEMENTS},
    **{name: functools.partial(join, getattr(np, name)) for name in _JOINS},
    "sum": Traced.sum,
    "mean": Traced.mean,
    "var": _variance,
    "std": lambda a, *args, **options: _variance(a, *args, **options) ** 0.5,
    "prod": _reduction(np.multiply),
    "max": _reduction(np.maximum),
    "min": _reduction(np.minimum),
    "diff": _difference,
    "outer": lambda a, b: np.ravel(a)[:, None] * np.ravel(b),
    "clip": _clip,
    "shape": lambda a: a.shape,
    "ndim": lambda a: a.ndim,
    "size": lambda a: a.size,
    "zeros_like": lambda a: np.zeros(a.shape),
    "ones_like": lambda a: np.ones(a.shape),
}
