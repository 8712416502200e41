"""How each pointwise NumPy function acts on traced arrays, in terms of the tape's few elementary steps."""

from collections.abc import Callable

import numpy as np

from elgm.engine import functions as fn
from elgm.engine.arrays import Bools
from elgm.engine.tracing.deferred import Deferred, compact, is_shallow
from elgm.engine.tracing.rows import Rows
from elgm.engine.tracing.traced import (
    FUNCTIONS,
    POINTWISE,
    Numeric,
    Rule,
    Traced,
    concatenate,
    on_one_tape,
    pointwise,
)


def _elementary(code: int) -> Callable[[Traced], Traced]:
    def apply(a: Traced) -> Traced:
        form = a.tape.apply(code, a.form) if isinstance(a.form, Rows) else a.form.apply(code)
        return Traced(a.tape, form, a.shape)

    return apply


_exp, _expit, _softplus, _step = (_elementary(code) for code in (fn.EXP, fn.EXPIT, fn.SOFTPLUS, fn.STEP))
_square, _root = _elementary(fn.SQUARE), _elementary(fn.ROOT)
_reciprocal, _log_gamma, _log_ndtr = (_elementary(code) for code in (fn.RECIPROCAL, fn.LOG_GAMMA, fn.LOG_NDTR))


def _log(a: Traced) -> Traced:
    return Traced(a.tape, a.tape.log(a.form) if isinstance(a.form, Rows) else a.form.log(), a.shape)


def _has_exact_log(a: Traced) -> bool:
    return a.tape.has_exact_log(a.form) if isinstance(a.form, Rows) else a.form.exact_log() is not None


def _xlogy(a: Traced, b: Traced) -> Traced:
    return _multiply(a, _log(b))


def _negative(a: Traced) -> Traced:
    return Traced(a.tape, a.form.affine(-1.0, 0.0) if isinstance(a.form, Rows) else a.form.scale(-1.0), a.shape)


def _alike(a: Traced, b: Traced) -> tuple[Rows, Rows] | tuple[Deferred, Deferred]:
    """Two arrays of one size in one form. A formula is kept unless the other array is curved already."""
    first, second = a.form, b.form
    if isinstance(first, Deferred) and isinstance(second, Deferred):
        return first, second
    if isinstance(first, Deferred) and not first.is_constant and is_shallow(a.tape, b.rows):
        return first, Deferred.of_design(a.tape, b.rows)
    if isinstance(second, Deferred) and not second.is_constant and is_shallow(a.tape, a.rows):
        return Deferred.of_design(a.tape, a.rows), second
    return a.rows, b.rows


def _add(a: Traced, b: Traced) -> Traced:
    first, second = _alike(a, b)
    return Traced(a.tape, first.add(second), a.shape)  # type: ignore[arg-type]


def _multiply(a: Traced, b: Traced) -> Traced:
    match _alike(a, b):
        case Deferred() as first, Deferred() as second:
            return Traced(a.tape, first.multiply(second), a.shape)
    return Traced(a.tape, a.tape.multiply(a.rows, b.rows), a.shape)


def _power(base: Traced, exponent: Traced) -> Traced:
    if not exponent.is_constant:
        zero = base.form.is_zero.reshape(base.shape)  # Such as a dose of 0, which has no logarithm.
        return _exp(exponent * _log(base + zero)) * ~zero if zero.any() else _exp(exponent * _log(base))
    power = compact(exponent.form.constant) if exponent.size else 1.0
    if isinstance(power, float) and power in _COMMON_POWERS:
        return _COMMON_POWERS[power](base)
    if isinstance(base.form, Deferred):
        return Traced(base.tape, base.form.apply(fn.POWER, power), base.shape)
    return Traced(base.tape, base.tape.apply(fn.POWER, base.form, np.full(base.size, power)), base.shape)


_COMMON_POWERS: dict[float, Rule] = {1: lambda a: a, 2: _square, -1: _reciprocal, 0.5: _root}


def _log_add_exp(a: Traced, b: Traced) -> Traced:
    absent = np.isneginf(a.offset)
    if absent.any():
        a, b = _where(absent, b, a), _where(absent, a, b)
    return a + _softplus(b - a)


def _where(condition: Numeric | Bools, a: Numeric, b: Numeric) -> Traced:
    """As in NumPy, whatever a branch holds where it is not taken does no harm: neither to values nor to derivatives."""
    condition, a, b = on_one_tape([condition, a, b])
    if condition.is_constant:
        return pointwise(_pick, [condition, a, b])
    chosen = _truth(condition)
    with np.errstate(all="ignore"):
        return pointwise(_select, [chosen, _guarded(a, chosen, {}), _guarded(b, 1 - chosen, {})])


def _pick(condition: Traced, a: Traced, b: Traced) -> Traced:
    if isinstance(a.form, Deferred) or isinstance(b.form, Deferred):
        return _add(_multiply(a, condition != 0), _multiply(b, condition == 0))
    return concatenate([a, b]).gather(np.where(np.asarray(condition), a.positions(), a.size + b.positions()))


def _truth(a: Traced) -> Traced:
    is_test = a.origin is not None and a.origin[0] in (*_LOGICAL.values(), *_COMPARISONS.values())
    return a if is_test else _step(a) + _step(-a)


def _select(chosen: Traced, a: Traced, b: Traced) -> Traced:
    # Each switch is a node of its own. Were one written as 1 less the other, constants would cancel only roughly.
    return _masked(_step(chosen - 0.5), a) + _masked(_step(0.5 - chosen), b)


def _masked(chosen: Traced, a: Traced) -> Traced:
    """`chosen * a`, but 0 where `chosen` is, even for a constant that is infinite or NaN."""
    constant = a.offset
    odd = ~np.isfinite(constant)
    if not odd.any():
        return chosen * a
    # The log of 1 is 0, that of 0 is infinite, and that of -1 is NaN.
    rest = np.log(1 - chosen * (1.0 * odd + np.isnan(constant))) * np.where(constant > 0, -1.0, 1.0)
    return chosen * np.where(odd, 0.0, a) + rest


def _guarded(a: Traced, chosen: Traced, done: dict[int, Traced]) -> Traced:
    """The same values where `chosen` is 1. Elsewhere, each function that could fail is given a harmless argument."""
    if a.origin is None or a.is_constant:
        return a
    if id(a) not in done:
        rule, original = a.origin
        arguments = [_guarded(argument, chosen, done) for argument in original]
        is_rewritten = rule in (_log, _xlogy) and _has_exact_log(arguments[-1])
        if rule not in (_select, _pick, *_HARMLESS.values()) and not is_rewritten:
            half = Traced.of(a.tape, 0.5)
            arguments = [x if x.is_constant else pointwise(_select, [chosen, x, half]) for x in arguments]
        unchanged = all(new is old for new, old in zip(arguments, original, strict=True))
        done[id(a)] = a if unchanged else pointwise(rule, arguments)
    return done[id(a)]


_COMPARISONS: dict[str, Rule] = {
    "greater": lambda a, b: _step(a - b),
    "less": lambda a, b: _step(b - a),
    "greater_equal": lambda a, b: 1 - _step(b - a),
    "less_equal": lambda a, b: 1 - _step(a - b),
    "equal": lambda a, b: 1 - _step(a - b) - _step(b - a),
    "not_equal": lambda a, b: _step(a - b) + _step(b - a),
}

_LOGICAL: dict[str, Rule] = {
    **dict.fromkeys(["logical_and", "bitwise_and"], lambda a, b: _truth(a) * _truth(b)),
    **dict.fromkeys(["logical_or", "bitwise_or"], lambda a, b: _step(_truth(a) + _truth(b))),
    **dict.fromkeys(["logical_not", "invert"], lambda a: 1 - _truth(a)),
}

# Finite, with finite derivatives, wherever their arguments are.
_HARMLESS: dict[str, Rule] = {
    **_COMPARISONS,
    **_LOGICAL,
    "add": _add,
    "subtract": lambda a, b: _add(a, _negative(b)),
    "multiply": _multiply,
    "negative": _negative,
    "positive": lambda a: a,
    "square": _square,
    "logaddexp": _log_add_exp,
    "expit": _expit,
    "log_expit": lambda a: -_softplus(-a),
    "sin": _elementary(fn.SIN),
    "cos": lambda a: np.sin(a + np.pi / 2),
    "arctan": _elementary(fn.ARCTAN),
    "tanh": lambda a: 2 * _expit(2 * a) - 1,
    "log_ndtr": _log_ndtr,
    "ndtr": lambda a: _exp(_log_ndtr(a)),
    "erf": lambda a: 2 * _exp(_log_ndtr(a * np.sqrt(2.0))) - 1,
    "erfc": lambda a: 2 * _exp(_log_ndtr(a * -np.sqrt(2.0))),
    "sign": lambda a: _step(a) - _step(-a),
    **dict.fromkeys(["absolute", "fabs"], lambda a: a * (_step(a) - _step(-a))),
    "maximum": lambda a, b: _select(a > b, a, b),
    "minimum": lambda a, b: _select(a < b, a, b),
}

POINTWISE |= {
    **_HARMLESS,
    "divide": lambda a, b: _multiply(a, _reciprocal(b)),
    "reciprocal": _reciprocal,
    "power": _power,
    "sqrt": _root,
    "hypot": lambda a, b: (a**2 + b**2) ** 0.5,
    "exp": _exp,
    "exp2": lambda a: _exp(a * np.log(2.0)),
    "expm1": _elementary(fn.EXPM1),
    "log": _log,
    "log2": lambda a: _log(a) / np.log(2.0),
    "log10": lambda a: _log(a) / np.log(10.0),
    "log1p": _elementary(fn.LOG1P),
    "xlogy": _xlogy,
    "xlog1py": lambda a, b: a * np.log1p(b),
    "logit": lambda a: _log(a) - _log(1 - a),
    "tan": lambda a: np.sin(a) / np.cos(a),
    "arcsin": lambda a: np.arctan(a * (1 - a**2) ** -0.5),
    "arccos": lambda a: np.pi / 2 - np.arcsin(a),
    "sinh": lambda a: (np.expm1(a) - np.expm1(-a)) / 2,
    "cosh": lambda a: (_exp(a) + _exp(-a)) / 2,
    "arcsinh": lambda a: (side := 1 - 2 * _step(-a)) * _log(side * a + (1 + a**2) ** 0.5),
    "arctanh": lambda a: (np.log1p(a) - np.log1p(-a)) / 2,
    "gammaln": _log_gamma,
    "gamma": lambda a: _exp(_log_gamma(a)),
    "betaln": lambda a, b: _log_gamma(a) + _log_gamma(b) - _log_gamma(a + b),
    "beta": lambda a, b: _exp(_log_gamma(a) + _log_gamma(b) - _log_gamma(a + b)),
}

FUNCTIONS["where"] = _where
