"""What every likelihood provides."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from elgm.engine.arrays import Floats
from elgm.engine.tracing.traced import Array
from elgm.expressions import Expression, Term, as_expression
from elgm.hyperparameters import Block
from elgm.tables import Table, refuse


@dataclass(frozen=True, eq=False)
class Observed:
    """One column of numbers, with where it came from."""

    values: Floats
    rows: pd.Index
    source: str

    def refuse(self, bad: np.ndarray, fault: str) -> None:
        refuse(bad, pd.Series(self.values, index=self.rows), self.source, fault)

    def check_counts(self, whole: bool = True) -> None:
        self.refuse(self.values < 0, "is negative, but must be a count")
        if whole:
            self.refuse(abs(self.values - self.values.round()) > 1e-8, "must be a whole number, as it is a count")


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

    discrete: ClassVar[bool] = False
    # For a subclass whose constructor takes none of these.
    table: str | None = None
    response: Hashable | None = None
    name: str | None = None
    _n_responses: ClassVar[int] = 1
    _limits: ClassVar[dict[str, tuple[float, float]]] = {}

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

    def _arguments(self) -> dict[str, Expression]:
        """The arguments that vary by row. The first is what `predict` gives."""
        return {"mean": as_expression(self.mean)}

    def _check(self, responses: list[Observed], table: Table) -> None:
        """Refuse observations that the distribution cannot produce."""

    def _response_columns(self) -> list[Hashable]:
        return list(self.response) if isinstance(self.response, list | tuple) else [self.response]
