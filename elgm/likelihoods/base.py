"""What every likelihood provides."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self, cast

import numpy as np
import pandas as pd

from elgm.domains import DOMAINS
from elgm.engine.arrays import Floats
from elgm.engine.tracing.autograd_rules import call_traced
from elgm.engine.tracing.traced import Array, Traced
from elgm.expressions import Column, Composite, Expression, Scope, Term, as_expression, compute, leaves
from elgm.hyperparameters import Block, Hyperparameter
from elgm.tables import Table, as_numbers, refuse

Arguments = dict[str, Expression]
Limits = dict[str, tuple[float, float]]


@dataclass(frozen=True, eq=False)
class Observed:
    """One column of numbers, with where it came from."""

    values: Floats
    rows: pd.Index
    source: str

    @classmethod
    def of(cls, term: Term, table: Table, argument: str) -> "Observed":
        """An argument that the data alone must determine."""
        expression = as_expression(term)
        if not is_known(expression):
            raise ValueError(f"`{argument}` must be a column's name, a number or a formula in those, not {term!r:.80}.")
        values = compute(expression, lambda column: table.numbers(cast(Column, column).name))
        source = table.describe(expression.name) if isinstance(expression, Column) else f"the argument `{argument}`"
        return cls(np.broadcast_to(np.asarray(values, dtype=float), len(table)), table.frame.index, source)

    def refuse(self, bad: np.ndarray, fault: str) -> None:
        refuse(bad, pd.Series(self.values, index=self.rows), self.source, fault)

    def check_counts(self, whole: bool = True) -> None:
        self.refuse(self.values < 0, "is negative, but must be a count")
        if whole:
            self.refuse(abs(self.values - self.values.round()) > 1e-8, "must be a whole number, as it is a count")


def varies_by_row(value: object) -> bool:
    """Whether a hyperparameter's place is taken by a column or an expression."""
    return isinstance(value, str | Expression) and not isinstance(value, Hyperparameter)


def is_known(expression: Expression) -> bool:
    return all(isinstance(leaf, Column) for leaf in leaves(expression))


class Likelihood(Block):
    """Base class. A new likelihood defines `log_density` with `autograd.numpy`, and needs no derivatives.

    It lists any hyperparameter in `domains` and stores it in its constructor. Predictive checks also need `sample`
    and `cdf`. All three methods take the mean and the hyperparameters by name, as arrays that broadcast.

    Parameters
    ----------
    mean : Expression
    table : str, optional
        The table with a row for each observation, where `X` has several.
    response : str, optional
        The column of observations. By default they are `y`.
    name : str, optional
        By default the table's name or else the class's, in lower case.

    Attributes
    ----------
    discrete : bool
        Whether the observations are counts.
    """

    discrete: bool = False
    # For a subclass whose constructor takes none of these.
    table: str | None = None
    response: Hashable | None = None
    name: str | None = None
    _n_responses: ClassVar[int] = 1
    _limits: ClassVar[Limits] = {}
    _location: ClassVar[str | None] = None  # The argument that is in the response's units, with no link between.
    _observed_arguments: ClassVar[tuple[str, ...]] = ()  # Those that come with y, and that `sample` does without.
    # The change in the first argument, the same in all rows, that the data cannot show.
    _unidentified: ClassVar[Literal["shift", "factor"] | None] = None
    # Arguments in which the likelihood reaches a limit, where a very wide prior would hold most of the posterior.
    _levels_off: ClassVar[tuple[str, ...]] = ()
    _independent: ClassVar[bool] = True  # Whether each row's term is that row's own density.

    def __init__(
        self, mean: Term, *, table: str | None = None, response: Hashable | None = None, name: str | None = None
    ) -> None:
        self.mean = mean
        self._place(table, response, name)

    def log_density(self, y: Floats, *args: Any, **arguments: Any) -> Array:
        """The log density or mass of each observation."""
        raise NotImplementedError(f"{type(self).__name__} must define log_density(self, y, mean).")

    def sample(self, rng: np.random.Generator, *args: Any, **arguments: Any) -> Floats:
        """One new observation for each element of the arguments."""
        raise NotImplementedError(f"{type(self).__name__} must define sample(self, rng, mean) for predictive draws.")

    def cdf(self, y: Floats, *args: Any, **arguments: Any) -> Floats:
        """The probability of an observation at or below `y`."""
        raise NotImplementedError(f"{type(self).__name__} must define cdf(self, y, mean) for predictive checks.")

    def _place(self, table: str | None, response: Hashable | None, name: str | None) -> None:
        self.table = table
        self.response = response
        self.name = name

    def _default_name(self) -> str:
        return super()._default_name() if self.table is None else str(self.table)

    def _arguments(self) -> Arguments:
        """The arguments that always vary by row."""
        return {"mean": as_expression(self.mean)}

    def _row_arguments(self) -> Arguments:
        """Those, and each hyperparameter whose place a column or an expression takes."""
        given = {name: getattr(self, name) for name in self.domains}
        return self._arguments() | {name: as_expression(v) for name, v in given.items() if varies_by_row(v)}

    def _with_hyperparameters(self, arguments: Arguments) -> Arguments:
        return arguments | {name: Owned(self, name) for name in self.domains if name not in arguments}

    def _ranges(self) -> Limits:
        """Of the `_row_arguments` that have one."""
        by_row = {name: DOMAINS[key] for name, key in self.domains.items() if varies_by_row(getattr(self, name))}
        return self._limits | {name: (domain.low, domain.high) for name, domain in by_row.items()}

    def _wrapped(self) -> list["Likelihood"]:
        """Likelihoods inside this one, which keep their own hyperparameters."""
        return []

    def _predicted(self, arguments: Arguments) -> Expression:
        """What `predict` gives."""
        return next(iter(arguments.values()))

    def _expected(self, **arguments: Array) -> Array:
        """The mean of an observation."""
        return next(iter(arguments.values()))

    def _probabilities(self, y: Floats, **arguments: Floats) -> tuple[Floats, Floats]:
        """The ends of the stretch of the distribution function that each observation stands for."""
        through = self.cdf(y, **arguments)
        return self.cdf(y - 1, **arguments) if self.discrete else through, through

    def _unit(self, argument: str, y: Floats) -> float:
        """The typical size of a hyperparameter, for its default prior and the start of the search."""
        if self._location is None:
            return 1.0
        size = float(np.sqrt(np.mean(y**2))) or 1.0
        return float(y.std()) if y.std() > 1e-10 * size else size

    def _typical(self, y: Floats) -> float | None:
        """A value of the first argument at which to start the search, where a predictor of 0 may be too far off."""
        return None

    def _settled(self, response: Callable[[], tuple[pd.Series, str] | None]) -> Self:
        """The likelihood to fit. It is a copy where its parameters depend on the response, which it may ask for."""
        return self

    def _read(self, values: pd.Series, source: str) -> Floats:
        """A column of the response, as the numbers that `log_density` takes."""
        return as_numbers(values, source)

    def _as_given(self, y: Floats) -> Floats | pd.Series:
        """The inverse of `_read`."""
        return y

    def _check(self, responses: list[Observed], table: Table) -> None:
        """Refuse observations that the distribution cannot produce."""

    def _check_arguments(self, arguments: Arguments, table: Table) -> None:
        for name, (low, high) in self._ranges().items():
            if is_known(arguments[name]):
                given = Observed.of(arguments[name], table, name)
                given.refuse((given.values < low) | (given.values > high), f"is not a {name} from {low:g} to {high:g}")

    def _response_columns(self) -> list[Hashable]:
        return list(self.response) if isinstance(self.response, list | tuple) else [self.response]


@dataclass(eq=False, repr=False)
class Owned(Composite):
    """A likelihood's hyperparameter, where an expression reads it."""

    likelihood: Likelihood
    argument: str

    def _describe(self, show: Callable[[Expression], str]) -> str:
        return self.argument


class Expected(Composite):
    """The mean of a likelihood's observations, where that is none of its arguments."""

    def __init__(self, likelihood: Likelihood, arguments: Arguments) -> None:
        self.likelihood = likelihood
        self.arguments = likelihood._with_hyperparameters(arguments)

    def _operands(self, table: str | None) -> list[tuple[Expression, str | None]]:
        return [(argument, table) for argument in self.arguments.values()]

    def _evaluate(self, scope: Scope, table: str | None) -> Traced:
        rows = (len(scope.tables[table]),)
        values = {name: scope.evaluate(one, table).broadcast_to(rows) for name, one in self.arguments.items()}
        return scope.constant(call_traced(self.likelihood._expected, **values))

    def _describe(self, show: Callable[[Expression], str]) -> str:
        return f"the mean of {type(self.likelihood).__name__}"
