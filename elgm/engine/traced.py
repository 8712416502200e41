"""An array that records what NumPy does to it, so that ordinary numerical code becomes a tape."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from elgm.engine import functions as fn
from elgm.engine.rows import Ints, Rows, stack
from elgm.engine.tape import Tape


class Traced(NDArrayOperatorsMixin):
    """An array of values on a tape. It broadcasts, indexes and sums as a NumPy array does."""

    def __init__(self, tape: Tape, rows: Rows, shape: tuple[int, ...] | None = None) -> None:
        self.tape = tape
        self.rows = rows
        self.shape = (len(rows),) if shape is None else shape

    @classmethod
    def of(cls, tape: Tape, value: Any) -> "Traced":
        if isinstance(value, Traced):
            return value
        array = np.array(value, dtype=np.float64)
        return cls(tape, Rows.of_constants(array.ravel()), array.shape)

    @property
    def size(self) -> int:
        return len(self.rows)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Traced"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> "Traced":
        return self._gather(np.asarray(self._positions()[key]))

    def reshape(self, *shape: Any) -> "Traced":
        return Traced(self.tape, self.rows, self._positions().reshape(*shape).shape)

    def broadcast_to(self, shape: tuple[int, ...]) -> "Traced":
        return self if shape == self.shape else self._gather(np.broadcast_to(self._positions(), shape))

    def sum(self, axis: int | None = None, keepdims: bool = False) -> "Traced":
        kept = self._positions().sum(axis=axis, keepdims=True)
        target = np.broadcast_to(np.arange(kept.size).reshape(kept.shape), self.shape).ravel()
        adder = sparse.csr_array((np.ones(self.size), (target, np.arange(self.size))), shape=(kept.size, self.size))
        return Traced(self.tape, self.rows.mix(adder), kept.shape if keepdims else kept.squeeze(axis).shape)

    def mix(self, matrix: Any) -> "Traced":
        """Apply a constant matrix, sparse or dense, along the last axis."""
        matrix = sparse.csr_array(matrix, dtype=np.float64)
        shape = (*self.shape[:-1], matrix.shape[0])
        if self.size != self.shape[-1]:
            matrix = sparse.csr_array(sparse.kron(sparse.eye_array(self.size // self.shape[-1]), matrix))
        return Traced(self.tape, self._shared(matrix.nnz).mix(matrix), shape)

    def _positions(self) -> Ints:
        return np.arange(self.size).reshape(self.shape)

    def _gather(self, positions: Ints) -> "Traced":
        return Traced(self.tape, self._shared(positions.size).take(positions.ravel()), positions.shape)

    def _shared(self, reads: int) -> Rows:
        """The rows, as nodes of their own if they are about to be copied: aggregate first, then multiply."""
        if reads > self.size and len(self.rows.node) > self.size:
            return self.tape.operand(self.rows).rows()
        return self.rows

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> "Traced":
        options.pop("out", None)  # `a += b` rebinds the name, as tapes are never changed in place.
        if ufunc.__name__ == "matmul":
            return _dot(*inputs)
        if method != "__call__" or options or ufunc.__name__ not in _UFUNCS:
            raise _unsupported(ufunc.__name__)
        arguments = [Traced.of(self.tape, value) for value in inputs]
        shape = np.broadcast_shapes(*(argument.shape for argument in arguments))
        with np.errstate(all="ignore"):
            return _UFUNCS[ufunc.__name__](*(argument.broadcast_to(shape) for argument in arguments))

    def __array_function__(self, function: Any, _types: Any, args: Any, options: Any) -> Any:
        if function.__name__ not in _FUNCTIONS:
            raise _unsupported(function.__name__)
        return _FUNCTIONS[function.__name__](*args, **options)

    def __array__(self, *_args: Any, **_options: Any) -> Any:
        raise _unsupported("a function that needs plain numbers")

    def __float__(self) -> float:
        raise _unsupported("a function that needs a plain number, such as one from `math`,")

    def __bool__(self) -> bool:
        raise TypeError("An `if` cannot depend on a parameter's value. Use `where(condition, a, b)` instead.")


def concatenate(parts: list[Traced]) -> Traced:
    """The elements of all the parts, as one flat array."""
    return Traced(parts[0].tape, stack([part.rows for part in parts]))


def _unsupported(name: str) -> TypeError:
    known = ", ".join(sorted({*_UFUNCS, *_FUNCTIONS}))
    return TypeError(f"elgm cannot compile {name} applied to a parameter. Write it with these functions: {known}.")


def _like(a: Traced, rows: Rows) -> Traced:
    return Traced(a.tape, rows, a.shape)


def _elementary(code: int) -> Callable[[Traced], Traced]:
    return lambda a: _like(a, a.tape.apply(code, a.rows))


_exp, _expit, _softplus, _step = (_elementary(code) for code in (fn.EXP, fn.EXPIT, fn.SOFTPLUS, fn.STEP))
_reciprocal, _log_gamma, _log_ndtr = (_elementary(code) for code in (fn.RECIPROCAL, fn.LOG_GAMMA, fn.LOG_NDTR))


def _log(a: Traced) -> Traced:
    return _like(a, a.tape.log(a.rows))


def _negative(a: Traced) -> Traced:
    return _like(a, a.rows.scale(np.full(a.size, -1.0)))


def _power(base: Traced, exponent: Traced) -> Traced:
    if not exponent.rows.is_constant:
        return _exp(exponent * _log(base))
    power = exponent.rows.constant
    if (power == 1).all():
        return base
    for value, code in ((2, fn.SQUARE), (-1, fn.RECIPROCAL)):
        if (power == value).all():
            return _elementary(code)(base)
    return _like(base, base.tape.apply(fn.POWER, base.rows, power))


def _where(condition: Any, a: Any, b: Any) -> Traced:
    tape = next(value.tape for value in (condition, a, b) if isinstance(value, Traced))
    chosen = Traced.of(tape, condition)
    return chosen * a + (1 - chosen) * b


def _dot(a: Any, b: Any) -> Traced:
    if isinstance(b, Traced) and b.ndim == 1 and not isinstance(a, Traced) and np.ndim(a) == 2:
        return b.mix(a)
    if not isinstance(b, Traced) and np.ndim(b) == 2:
        return a.mix(np.transpose(b))
    if np.ndim(b) == 1:
        return (a * b).sum(axis=-1)
    raise _unsupported("this matrix product")


def _difference(a: Traced, n: int = 1, axis: int = -1) -> Traced:
    before = (slice(None),) * (axis % a.ndim)
    for _ in range(n):
        a = a[(*before, slice(1, None))] - a[(*before, slice(None, -1))]
    return a


def _mean(a: Traced, axis: int | None = None, keepdims: bool = False) -> Traced:
    total = a.sum(axis, keepdims)
    return total * (total.size / a.size)


_UFUNCS: dict[str, Callable[..., Traced]] = {
    "add": lambda a, b: _like(a, a.rows.add(b.rows)),
    "subtract": lambda a, b: a + _negative(b),
    "multiply": lambda a, b: _like(a, a.tape.multiply(a.rows, b.rows)),
    "divide": lambda a, b: a * _reciprocal(b),
    "negative": _negative,
    "positive": lambda a: a,
    "reciprocal": _reciprocal,
    "power": _power,
    "square": _elementary(fn.SQUARE),
    "sqrt": lambda a: a**0.5,
    "hypot": lambda a, b: (a**2 + b**2) ** 0.5,
    "exp": _exp,
    "exp2": lambda a: _exp(a * np.log(2.0)),
    "expm1": _elementary(fn.EXPM1),
    "log": _log,
    "log2": lambda a: _log(a) / np.log(2.0),
    "log10": lambda a: _log(a) / np.log(10.0),
    "log1p": _elementary(fn.LOG1P),
    "logaddexp": lambda a, b: a + _softplus(b - a),
    "xlogy": lambda a, b: a * _log(b),
    "expit": _expit,
    "log_expit": lambda a: -_softplus(-a),
    "logit": lambda a: _log(a) - _log(1 - a),
    "sin": _elementary(fn.SIN),
    "cos": lambda a: np.sin(a + np.pi / 2),
    "tan": lambda a: np.sin(a) / np.cos(a),
    "arctan": _elementary(fn.ARCTAN),
    "sinh": lambda a: (np.expm1(a) - np.expm1(-a)) / 2,
    "cosh": lambda a: (_exp(a) + _exp(-a)) / 2,
    "tanh": lambda a: 2 * _expit(2 * a) - 1,
    "arctanh": lambda a: (np.log1p(a) - np.log1p(-a)) / 2,
    "gammaln": _log_gamma,
    "betaln": lambda a, b: _log_gamma(a) + _log_gamma(b) - _log_gamma(a + b),
    "log_ndtr": _log_ndtr,
    "ndtr": lambda a: _exp(_log_ndtr(a)),
    "erf": lambda a: 2 * _exp(_log_ndtr(a * np.sqrt(2.0))) - 1,
    "erfc": lambda a: 2 * _exp(_log_ndtr(a * -np.sqrt(2.0))),
    "greater": lambda a, b: _step(a - b),
    "less": lambda a, b: _step(b - a),
    "greater_equal": lambda a, b: 1 - _step(b - a),
    "less_equal": lambda a, b: 1 - _step(a - b),
    "equal": lambda a, b: 1 - _step(a - b) - _step(b - a),
    "not_equal": lambda a, b: _step(a - b) + _step(b - a),
    "sign": lambda a: _step(a) - _step(-a),
    "absolute": lambda a: a * (_step(a) - _step(-a)),
    "maximum": lambda a, b: _where(a > b, a, b),
    "minimum": lambda a, b: _where(a < b, a, b),
}

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sum": Traced.sum,
    "mean": _mean,
    "diff": _difference,
    "dot": _dot,
    "where": _where,
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
    "reshape": Traced.reshape,
    "shape": lambda a: a.shape,
    "ndim": lambda a: a.ndim,
    "size": lambda a: a.size,
    "zeros_like": lambda a: np.zeros(a.shape),
    "ones_like": lambda a: np.ones(a.shape),
}
