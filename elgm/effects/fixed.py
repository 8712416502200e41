"""Fixed effects."""

from collections.abc import Hashable, Iterable, Mapping, Sequence

import autograd.numpy as anp
import numpy as np
import pandas as pd
from scipy import sparse

from elgm.effects.base import Latent, Layout, _column_name
from elgm.engine.tracing.traced import Array
from elgm.frozen import on_real_line
from elgm.priors import Normal, Prior
from elgm.tables import Table


class Fixed(Latent):
    """Coefficients that are independent, with one prior that has no hyperparameters."""

    prior: Prior | None

    def _default_sd(self, layout: Layout) -> float:
        return 100 * layout.unit

    def _coefficient_prior(self, layout: Layout) -> Prior:
        if self.prior is None:
            return Normal(0.0, self._default_sd(layout))
        return on_real_line(self.prior, f"{type(self).__name__}'s `prior`")

    def _log_prior(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Array:
        return anp.sum(self._coefficient_prior(layout)._log_density_unconstrained(parts[0, 0], "real"))


class Intercept(Fixed):
    """One value for every row.

    Parameters
    ----------
    prior : Prior, optional
        The default is Normal(0, 100), in units of the response's size for a linear Gaussian model.
    name : str, default "intercept"
    """

    def __init__(self, prior: Prior | None = None, *, name: str | None = None) -> None:
        self.prior = prior
        self.name = name

    def _lay_out(self, tables: list[Table], unit: float) -> Layout:
        return Layout(pd.RangeIndex(1), unit=unit)

    def _element_names(self, name: str, layout: Layout) -> list[str]:
        return [name]

    def _design(self, layout: Layout, table: Table) -> sparse.csr_array:
        return sparse.csr_array(np.ones((len(table), 1)))


class Linear(Fixed):
    """A coefficient for each of some numeric columns.

    Parameters
    ----------
    columns : str, list or dict, optional
        By default all of them. Coefficients are named after their columns, or by the keys of a dict.
    prior : Prior, optional
        As for `Intercept`.
    name : str, optional
        If given, coefficients are named `name[column]`.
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
        columns = tables[0].frame.columns if self.columns is None else self.columns
        if isinstance(columns, pd.Series):
            raise ValueError(f"Linear takes the names of columns, not their values. Write Linear([{columns.name!r}]).")
        if isinstance(columns, Mapping):
            columns = columns.values()
        levels = pd.Index(
            list(columns) if isinstance(columns, Iterable) and not np.isscalar(columns) else [columns], dtype=object
        )
        if levels.has_duplicates:
            raise ValueError(f"Linear lists the column {levels[levels.duplicated()][0]!r} twice. List it once.")
        if levels.empty and self.columns is None:
            raise ValueError(
                f"X has 0 feature(s) (shape={tables[0].frame.shape}) while a minimum of 1 is required by Linear."
            )
        if levels.empty:
            raise ValueError("Linear has no columns. Give it at least one, or leave it out of the model.")
        return Layout(levels, unit=unit)

    def _element_names(self, name: str, layout: Layout) -> list[str]:
        if isinstance(self.columns, Mapping):
            return [str(key) for key in self.columns]
        labels = [_column_name(column) for column in layout.levels]
        return labels if self.name is None else [f"{name}[{label}]" for label in labels]

    def _design(self, layout: Layout, table: Table) -> sparse.csr_array:
        return sparse.csr_array(np.column_stack([table.numbers(column) for column in layout.levels]))
