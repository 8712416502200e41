"""Lets traced arrays through those autograd functions that NumPy's protocols do not reach."""

import functools
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import numpy as np
from scipy import special

from elgm.engine.tracing.array_rules import log_sum_exp
from elgm.engine.tracing.traced import Array, Numeric, Traced, Untraceable, join

Rule = Callable[..., Numeric]


def call_traced(function: Rule, /, *args: object, **options: object) -> Numeric:
    """Call a function that a user may have written. autograd.scipy is slow to import, so it waits until needed."""
    with np.errstate(all="ignore"):
        try:
            return function(*args, **options)
        except Untraceable:
            _install()
        return function(*args, **options)


def _normal(x: Array, loc: Numeric = 0.0, scale: Numeric = 1.0) -> Array:
    return -0.5 * ((x - loc) / scale) ** 2 - np.log(scale) - 0.5 * np.log(2 * np.pi)


def _normal_below(x: Array, loc: Numeric = 0.0, scale: Numeric = 1.0) -> Array:
    return special.log_ndtr((x - loc) / scale)


def _normal_above(x: Array, loc: Numeric = 0.0, scale: Numeric = 1.0) -> Array:
    return special.log_ndtr((loc - x) / scale)


def _student(x: Array, df: Array, loc: Numeric = 0.0, scale: Numeric = 1.0) -> Array:
    constant = special.betaln(df / 2, 0.5) + 0.5 * np.log(df) + np.log(scale)
    return -(df + 1) / 2 * np.log1p(((x - loc) / scale) ** 2 / df) - constant


def _gamma(x: Array, a: Array, loc: Numeric = 0.0, scale: Numeric = 1.0) -> Array:
    return special.xlogy(a - 1, x - loc) - (x - loc) / scale - a * np.log(scale) - special.gammaln(a)


def _chi_squared(x: Array, df: Array, loc: Numeric = 0.0, scale: Numeric = 1.0) -> Array:
    return _gamma(x, df / 2, loc, 2 * scale)


def _beta(x: Array, a: Array, b: Array, loc: Numeric = 0.0, scale: Numeric = 1.0) -> Array:
    share = (x - loc) / scale
    return special.xlogy(a - 1, share) + special.xlogy(b - 1, 1 - share) - special.betaln(a, b) - np.log(scale)


def _poisson(k: Array, mu: Array, loc: Numeric = 0.0) -> Array:
    return special.xlogy(k - loc, mu) - mu - special.gammaln(k - loc + 1)


def _log_sum_exp(a: Traced | Sequence[Array], axis: int | None = None, keepdims: bool = False) -> Array:
    return log_sum_exp(a if isinstance(a, Traced) else join(np.stack, a), axis, keepdims)


def _array(_args: object, options: dict[str, int], array: Traced) -> Traced:
    return array.reshape((1,) * (options.get("ndmin", 0) - array.ndim) + array.shape)


_LOG_PROBABILITIES: dict[tuple[str, str], Rule] = {
    ("norm", "pdf"): _normal,
    ("norm", "cdf"): _normal_below,
    ("norm", "sf"): _normal_above,
    ("t", "pdf"): _student,
    ("gamma", "pdf"): _gamma,
    ("chi2", "pdf"): _chi_squared,
    ("beta", "pdf"): _beta,
    ("poisson", "pmf"): _poisson,
}


@functools.cache
def _install() -> None:
    for (distribution, method), rule in _LOG_PROBABILITIES.items():
        module = import_module(f"autograd.scipy.stats.{distribution}")
        _redirect(getattr(module, f"log{method}"), rule)
        _redirect(getattr(module, method), lambda *args, rule=rule, **options: np.exp(rule(*args, **options)))
    _redirect(import_module("autograd.scipy.special").logsumexp, _log_sum_exp)
    wrapper = import_module("autograd.numpy.numpy_wrapper")
    _redirect(wrapper._array_from_scalar_or_array, _array)
    _redirect(wrapper.array_from_args, lambda _args, _options, *parts: join(np.stack, parts))


def _redirect(primitive: Any, rule: Rule) -> None:
    """Send a primitive's calls to `rule` when an argument is traced. All other calls go on as before.

    autograd has no hook for this, and users hold the primitive itself, so the function inside it is replaced.
    """
    cell = next(cell for cell in primitive.__closure__ if cell.cell_contents is primitive.fun)
    plain = primitive.fun

    def dispatch(*args: object, **options: object) -> Numeric:
        return (rule if _holds_traced([*args, *options.values()]) else plain)(*args, **options)

    cell.cell_contents = primitive.fun = dispatch


def _holds_traced(value: object) -> bool:
    return isinstance(value, Traced) or (isinstance(value, list | tuple) and any(map(_holds_traced, value)))
