"""Fixed effects."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import autograd.numpy as anp
import numpy as np
import pandas as pd

from elgm.covariates import Covariate, Design, coefficient_units, column_list, column_name, design_of, read_covariates
from elgm.effects.base import Latent
from elgm.effects.layout import Layout
from elgm.engine.arrays import Floats
from elgm.engine.tracing.traced import Array
from elgm.frozen import on_real_line
from elgm.maths import normal_log_density
from elgm.priors import Prior, draw
from elgm.tables import Table

# The default sd of a coefficient, in units of one that has a typical effect.
DEFAULT_SD = 100.0


@dataclass(frozen=True, eq=False)
class Coefficients(Layout):
    """The levels name the coefficients. `units` scale their default priors, beside the block's own unit."""

    units: Floats | float = 1.0


@dataclass(frozen=True, eq=False)
class _Columns(Coefficients):
    covariates: list[Covariate] = field(default_factory=list)


class Fixed(Latent):
    """Coefficients that are independent, with one prior that has no hyperparameters."""

    prior: Prior | None

    def _default_sd(self, layout: Layout) -> Floats:
        assert isinstance(layout, Coefficients)
        return DEFAULT_SD * layout.unit * layout.units * np.ones(layout.size)

    def _given_prior(self) -> Prior:
        return on_real_line(self.prior, f"{type(self).__name__}'s `prior`")

    def _log_prior(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Array:
        if self.prior is None:
            return anp.sum(normal_log_density(parts[0, 0], self._default_sd(layout)))
        return anp.sum(self._given_prior()._log_density_unconstrained(parts[0, 0], "real"))

    def _draw(self, layout: Layout, n_draws: int, rng: np.random.Generator) -> Floats:
        if self.prior is None:
            return self._default_sd(layout) * rng.standard_normal((n_draws, layout.size))
        return draw(self._given_prior(), "real", (n_draws, layout.size), rng)


class Intercept(Fixed):
    """One value for every row.

    Parameters
    ----------
    prior : Prior, optional
        The default is Normal(0, 100), in units of the response's size for a linear Gaussian model.
    name : str, default "intercept"

    Examples
    --------
    >>> from elgm import Model, Normal, Poisson, exp
    >>> X, y = {"hours": [2, 3, 1, 4, 2, 3]}, [5, 9, 2, 11, 4, 7]
    >>> model = Model(Poisson("hours" * exp(Intercept(Normal(0, 2)))))
    """

    def __init__(self, prior: Prior | None = None, *, name: str | None = None) -> None:
        self.prior = prior
        self.name = name

    def _lay_out(self, tables: list[Table], unit: float) -> Layout:
        return Coefficients(pd.RangeIndex(1), unit=unit)

    def _element_names(self, name: str, layout: Layout) -> list[str]:
        return [name]

    def _design(self, layout: Layout, table: Table) -> Design:
        return np.broadcast_to(1.0, (len(table), 1))


class Linear(Fixed):
    """A coefficient for each of some columns. Text or a categorical gets one for each level but the first.

    Parameters
    ----------
    columns : str, Expression, list or dict, optional
        By default all of them. An expression in columns, such as `Column("dose") ** 2`, counts as one. Coefficients
        are named after their columns, or by the keys of a dict.
    prior : Prior, optional
        The default is that of `Intercept`, divided by each column's sd, or by the gap between its two values.
    name : str, optional
        If given, coefficients are named `name[column]`.

    Examples
    --------
    >>> from elgm import Gaussian, Model
    >>> X = {"dose": [1, 2, 3, 4, 1, 2, 3, 4], "arm": ["a", "a", "a", "a", "b", "b", "b", "b"]}
    >>> y = [1.1, 1.9, 3.2, 3.9, 2.2, 2.8, 4.1, 5.2]
    >>> model = Model(Gaussian(Intercept() + Linear(["dose", "arm"])))
    >>> list(model.sample_prior(X, 1))
    ['intercept', 'dose', 'arm[T.b]', 'gaussian.sigma']
    """

    def __init__(
        self,
        columns: Hashable | Sequence[Hashable] | Mapping[str, Hashable] | None = None,
        prior: Prior | None = None,
        *,
        name: str | None = None,
    ) -> None:
        self.columns = columns
        self.prior = prior
        self.name = name

    def _lay_out(self, tables: list[Table], unit: float) -> Layout:
        covariates = read_covariates(self._named_columns(tables[0]), tables)
        names = [name for covariate in covariates for name in covariate.names]
        if not names:
            raise ValueError(f"{self!r} has no coefficient, as its categories have one level. Leave it out.")
        units: Floats | float = 1.0
        if self.prior is None and tables[0].family.edition > 1:
            units = coefficient_units([design_of(covariates, table) for table in tables])
        return _Columns(pd.Index(names), unit=unit, units=units, covariates=covariates)

    def _named_columns(self, table: Table) -> list[tuple[str, Hashable]]:
        given = table.frame.columns if self.columns is None else self.columns
        columns = column_list(given.values() if isinstance(given, Mapping) else given, "Linear")
        if not columns and self.columns is None:
            raise ValueError(
                f"X has 0 feature(s) (shape={table.frame.shape}) while a minimum of 1 is required by Linear."
            )
        if not columns:
            raise ValueError("Linear has no columns. Give it at least one, or leave it out of the model.")
        names = map(str, given) if isinstance(given, Mapping) else map(column_name, columns)
        return list(zip(names, columns, strict=True))

    def _element_names(self, name: str, layout: Layout) -> list[str]:
        bare = self.name is None or isinstance(self.columns, Mapping)
        return [label if bare else f"{name}[{label}]" for label in layout.levels]

    def _design(self, layout: Layout, table: Table) -> Design:
        assert isinstance(layout, _Columns)
        return design_of(layout.covariates, table)
