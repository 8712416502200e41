"""Expressions: formulas in columns, effects and hyperparameters, which hold no data.

An expression has one value for each row of the table on which it is evaluated. A likelihood names that table, and
`sum` and `take` read from another.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import special

from elgm.engine.tracing.autograd_rules import call_traced
from elgm.engine.tracing.traced import Numeric, Traced, common_shape
from elgm.labels import locate
from elgm.tables import Table, Tables, refuse
from elgm.validation import brief, is_number

Keys = Hashable | Sequence[Hashable] | Mapping[Hashable, Hashable]
_Codes = tuple[np.ndarray, np.ndarray, int]
_LONG_CHAIN = 24


class Scope(Protocol):
    """What an expression needs from the model that evaluates it."""

    tables: Tables

    def evaluate(self, expression: "Expression", table: str | None) -> Traced: ...

    def constant(self, value: object) -> Traced: ...

    def parameter(self, block: "Expression", table: str | None) -> Traced: ...


class Expression:
    """Base class of all that combines with `+ - * / **`, `exp`, `log`, `expit`, `softmax` and `apply`."""

    __pandas_priority__ = 5000  # A Series then defers to the operators below, which say to name a column.
    _precedence = 9
    _depth = 0

    def sum(self, over: str | None = None, by: Keys = ()) -> "Expression":
        """For each row, the sum over the rows of table `over` that match it in the columns `by`.

        `over` defaults to the row's own table. `by` is a column, a list, or a mapping from columns here to columns of
        `over`. With no columns, every row matches. A row that matches nothing is an error.

        Examples
        --------
        >>> import pandas as pd
        >>> from elgm import Model, Poisson
        >>> X = {"cells": {"region": ["N", "S", "S"], "people": [10, 20, 30]}, "regions": {"region": ["S", "N"]}}
        >>> model = Model(Poisson(Column("people").sum("cells", by="region"), table="regions"))
        >>> model.evaluate(X, pd.DataFrame(index=[0]))
        array([[50., 10.]])
        """
        return Lookup("sum", self, over, by)

    def take(self, source: str, by: Keys) -> "Expression":
        """For each row, the value at the one row of table `source` that matches it in the columns `by`."""
        return Lookup("take", self, source, by)

    def on(self, table: str) -> "Placed":
        """Say on which table to evaluate an output, where `X` has several."""
        return Placed(self, table)

    def _operands(self, table: str | None) -> list[tuple["Expression", str | None]]:
        return []

    def _evaluate(self, scope: Scope, table: str | None) -> Traced:
        return scope.parameter(self, table)

    def _describe(self, show: Callable[["Expression"], str]) -> str:
        return repr(self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: "Term", **options: object) -> "Expression":
        if method != "__call__" or options:
            return NotImplemented
        symbols = [symbol for symbol, (function, _) in _OPERATORS.items() if function is ufunc]
        return Operation(symbols[0], *inputs) if symbols else Call(ufunc, *inputs)

    def __add__(self, other: "Term") -> "Expression":
        return _add(self, as_expression(other))

    def __radd__(self, other: "Term") -> "Expression":
        return self if type(other) is int and other == 0 else Operation("+", other, self)

    def __sub__(self, other: "Term") -> "Expression":
        return _add(self, -as_expression(other)) if self._depth > _LONG_CHAIN else Operation("-", self, other)

    def __rsub__(self, other: "Term") -> "Expression":
        return Operation("-", other, self)

    def __mul__(self, other: "Term") -> "Expression":
        return Operation("*", self, other)

    def __rmul__(self, other: "Term") -> "Expression":
        return Operation("*", other, self)

    def __truediv__(self, other: "Term") -> "Expression":
        return Operation("/", self, other)

    def __rtruediv__(self, other: "Term") -> "Expression":
        return Operation("/", other, self)

    def __pow__(self, other: "Term") -> "Expression":
        return Operation("**", self, other)

    def __rpow__(self, other: "Term") -> "Expression":
        return Operation("**", other, self)

    def __neg__(self) -> "Expression":
        return Operation("*", -1, self)

    def __abs__(self) -> "Expression":
        return Call(np.absolute, self)

    def __lt__(self, other: "Term") -> "Expression":
        return Call(np.less, self, other)

    def __le__(self, other: "Term") -> "Expression":
        return Call(np.less_equal, self, other)

    def __gt__(self, other: "Term") -> "Expression":
        return Call(np.greater, self, other)

    def __ge__(self, other: "Term") -> "Expression":
        return Call(np.greater_equal, self, other)


@dataclass(frozen=True)
class Placed:
    expression: Expression
    table: str | None


# Text names a column.
Term = Expression | str | float


def as_expression(value: object) -> Expression:
    """Text names a column, and a number is itself."""
    if isinstance(value, Expression):
        return value
    if isinstance(value, str):
        return Column(value)
    if is_number(value) and np.isfinite(value):
        return Constant(float(value))
    if isinstance(value, type):
        advice = f"Call it, as in {value.__name__}(...)."
    elif isinstance(value, bool):
        advice = "Expressions cannot be compared with `==`: put the indicator in a column of X."
    elif hasattr(value, "log_density") or hasattr(value, "logpdf"):
        advice = "For a parameter with a prior of its own, write Hyperparameter(name, prior)."
    else:
        advice = "A model holds no data: put the values in a column of X, and name it."
    raise TypeError(f"Expected an expression, a column's name or a finite number, not {brief(value)}. {advice}")


class Composite(Expression):
    def __repr__(self) -> str:
        return self._describe(repr)


@dataclass(eq=False, repr=False)
class Constant(Composite):
    value: float

    def _evaluate(self, scope: Scope, table: str | None) -> Traced:
        return scope.constant([self.value])

    def _describe(self, show: Callable[[Expression], str]) -> str:
        return f"{self.value:g}"


@dataclass(eq=False, repr=False)
class Column(Composite):
    """A numeric column of `X`, with no coefficient: an offset, an exposure or a weight.

    Examples
    --------
    >>> log(Column("exposure")) + 1
    log(exposure) + 1
    """

    name: Hashable

    def _evaluate(self, scope: Scope, table: str | None) -> Traced:
        return scope.constant(scope.tables[table].numbers(self.name))

    def _describe(self, show: Callable[[Expression], str]) -> str:
        return self.name if isinstance(self.name, str) else f"x{self.name}"


class Call(Composite):
    def __init__(self, function: Callable[..., Numeric], *arguments: Term) -> None:
        self.function = function
        self.arguments = [as_expression(argument) for argument in arguments]
        self._depth = 1 + max((argument._depth for argument in self.arguments), default=0)

    def __bool__(self) -> bool:
        if self.function in (np.less, np.less_equal, np.greater, np.greater_equal):
            raise TypeError(
                "A comparison has a value in each row, so `if`, `max` and `a < x < b` cannot use it. Multiply by it."
            )
        return True

    def _operands(self, table: str | None) -> list[tuple[Expression, str | None]]:
        return [(argument, table) for argument in self.arguments]

    def _evaluate(self, scope: Scope, table: str | None) -> Traced:
        arguments = [scope.evaluate(argument, table) for argument in self.arguments]
        result = scope.constant(call_traced(self.function, *arguments))
        shape = common_shape(arguments)
        if result.shape != shape:
            raise ValueError(
                f"{self!r:.200} must return one value for each row, with shape {shape}, not {result.shape}. "
                "To add up rows, use the expression's `sum`."
            )
        return result

    def _describe(self, show: Callable[[Expression], str]) -> str:
        return f"{getattr(self.function, '__name__', 'function')}({', '.join(map(show, self.arguments))})"


_OPERATORS = {"+": (np.add, 1), "-": (np.subtract, 1), "*": (np.multiply, 2), "/": (np.divide, 2), "**": (np.power, 3)}


class Operation(Call):
    def __init__(self, symbol: str, left: Term, right: Term) -> None:
        function, self._precedence = _OPERATORS[symbol]
        super().__init__(function, left, right)
        self.symbol = symbol

    def _describe(self, show: Callable[[Expression], str]) -> str:
        left, right = self.arguments
        first = _bracket(left, show, self._precedence + (self.symbol == "**"))
        return f"{first} {self.symbol} {_bracket(right, show, self._precedence + (self.symbol in '-/'))}"


def _add(left: Expression, right: Expression) -> Expression:
    """A long sum is regrouped as it grows, in the same order, so that nothing has to recurse once for each term."""
    deeper = max(left, right, key=lambda operand: operand._depth)
    if deeper._depth > _LONG_CHAIN and isinstance(deeper, Operation) and deeper.symbol == "+":
        first, second = deeper.arguments
        if deeper is left and max(second._depth, right._depth) < first._depth:
            return Operation("+", first, _add(second, right))
        if deeper is right and max(left._depth, first._depth) < second._depth:
            return Operation("+", _add(left, first), second)
    return Operation("+", left, right)


def _bracket(expression: Expression, show: Callable[[Expression], str], precedence: int) -> str:
    text = show(expression)
    return f"({text})" if expression._precedence < precedence and " " in text else text


@dataclass(eq=False, repr=False)
class Lookup(Composite):
    kind: str
    operand: Expression
    source: str | None
    by: Keys

    def _operands(self, table: str | None) -> list[tuple[Expression, str | None]]:
        return [(self.operand, table if self.source is None else self.source)]

    def _evaluate(self, scope: Scope, table: str | None) -> Traced:
        [(operand, source)] = self._operands(table)
        here, there = scope.tables[table], scope.tables[source]
        wanted, offered, n_keys = _known_codes(scope, table, source, self.by)
        matches = np.bincount(offered, minlength=n_keys)[wanted]
        if len(here) and (matches.min() == 0 or (self.kind == "take" and matches.max() > 1)):
            columns = list(_key_pairs(self.by))
            keys = here.frame[columns[0]] if len(columns) == 1 else here.frame[columns].apply(tuple, axis=1)
            place = here.describe(columns[0] if len(columns) == 1 else tuple(columns))
            refuse(matches == 0, keys, place, f"matches no row of table {source!r}")
            refuse(matches > 1, keys, place, f"matches several rows of table {source!r}. Use `sum` to add them up")
        values = scope.evaluate(operand, source).broadcast_to((len(there),))
        if self.kind == "take":
            row_of_key = np.zeros(n_keys, dtype=np.int64)
            row_of_key[offered] = np.arange(len(there))
            return values[row_of_key[wanted]]
        return values.totals(offered, n_keys)[wanted]

    def _describe(self, show: Callable[[Expression], str]) -> str:
        source = "" if self.source is None else f"{self.source!r}, "
        return f"{_bracket(self.operand, show, 9)}.{self.kind}({source}by={self.by!r})"


@dataclass(eq=False, repr=False)
class Softmax(Composite):
    operand: Expression
    by: Keys

    def _operands(self, table: str | None) -> list[tuple[Expression, str | None]]:
        return [(self.operand, table)]

    def _evaluate(self, scope: Scope, table: str | None) -> Traced:
        here = scope.tables[table]
        group, _, n_groups = _known_codes(scope, table, table, self.by)
        score = scope.evaluate(self.operand, table).broadcast_to((len(here),))
        # Scores relative to each group's first keep exp in range when they are all large.
        weight = np.exp(score - score[np.unique(group, return_index=True)[1][group]])
        return weight / weight.totals(group, n_groups)[group]

    def _describe(self, show: Callable[[Expression], str]) -> str:
        return f"softmax({show(self.operand)}, by={self.by!r})"


def leaves(expression: Expression) -> list[Expression]:
    """What an expression's pointwise functions are applied to, numbers aside, from left to right."""
    if isinstance(expression, Call):
        return [leaf for argument in expression.arguments for leaf in leaves(argument)]
    return [] if isinstance(expression, Constant) else [expression]


def compute(expression: Expression, read: Callable[[Expression], Numeric]) -> Numeric:
    """An expression's value, where `read` gives that of each of its `leaves`."""
    if isinstance(expression, Call):
        return call_traced(expression.function, *(compute(argument, read) for argument in expression.arguments))
    return expression.value if isinstance(expression, Constant) else read(expression)


def _key_pairs(by: Keys) -> dict[Hashable, Hashable]:
    if isinstance(by, Mapping):
        return dict(by)
    return {column: column for column in (by if isinstance(by, list | tuple) else [by])}


def _known_codes(scope: Scope, table: str | None, source: str | None, by: Keys) -> _Codes:
    key = "keys", table, source, tuple(_key_pairs(by).items())
    if key not in scope.tables.known:
        scope.tables.known[key] = _key_codes(scope.tables[table], scope.tables[source], by)
    return scope.tables.known[key]


def _key_codes(here: Table, there: Table, by: Keys) -> _Codes:
    """Number the keys of both tables alike."""
    code, n_keys = np.zeros(len(here) + len(there), dtype=np.int64), 1
    for own, other in _key_pairs(by).items():
        part, labels = pd.factorize(_side_by_side(here.column(own), there.column(other), here.describe(own)))
        code, distinct = pd.factorize(code * len(labels) + part)
        n_keys = len(distinct)
    return code[: len(here)], code[len(here) :], n_keys


def _side_by_side(wanted: pd.Series, offered: pd.Series, source: str) -> np.ndarray:
    """Both columns as one, in which a wanted key of another type is the offered key that it stands for."""
    if wanted.dtype == offered.dtype and (wanted.dtype.kind in "iub" or isinstance(wanted.dtype, pd.StringDtype)):
        return np.concatenate([wanted.to_numpy(), offered.to_numpy()])
    codes, keys = pd.factorize(offered)
    return np.concatenate([locate(keys, wanted, source), codes])


def apply(function: Callable[..., Numeric], *arguments: Term) -> Expression:
    """A pointwise function of expressions, columns and numbers, written with `autograd.numpy`.

    Examples
    --------
    >>> import autograd.numpy as anp
    >>> apply(anp.tanh, "dose")
    tanh(dose)
    """
    if not callable(function) or not arguments:
        raise TypeError("apply takes a function and then the expressions to apply it to.")
    return Call(function, *arguments)


def exp(x: Term) -> Expression:
    """The exponential of an expression."""
    return Call(np.exp, x)


def log(x: Term) -> Expression:
    """The natural logarithm of an expression."""
    return Call(np.log, x)


def expit(x: Term) -> Expression:
    """The inverse logit of an expression, 1 / (1 + exp(-x))."""
    return Call(special.expit, x)


def softmax(x: Term, by: Keys) -> Expression:
    """exp(x), divided by its sum over the rows that are equal in the columns `by`."""
    return Softmax(as_expression(x), by)
