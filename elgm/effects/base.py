"""What every effect provides, and the base class of effects indexed by a column."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar

import autograd.numpy as anp
import numpy as np
import pandas as pd
from scipy import sparse

from elgm.effects.constraints import Basis
from elgm.engine.arrays import Floats, Ints
from elgm.engine.tracing.traced import Array
from elgm.expressions import Expression
from elgm.hyperparameters import Block, PriorOrNumber
from elgm.maths import normal_log_density
from elgm.tables import Table, refuse


@dataclass(frozen=True, eq=False)
class Layout:
    """The elements that an effect has for some data: each of its parts has every level in every replicate."""

    levels: pd.Index
    replicates: pd.Index | None = None
    n_parts: int = 1
    unit: float = 1.0

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.n_parts, 1 if self.replicates is None else len(self.replicates), len(self.levels)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))


class Latent(Expression, Block):
    """A block of the latent field."""

    def _lay_out(self, tables: list[Table], unit: float) -> Layout:
        raise NotImplementedError

    def _part_names(self, name: str) -> list[str]:
        return [name]

    def _element_names(self, name: str, layout: Layout) -> list[str]:
        raise NotImplementedError

    def _design(self, layout: Layout, table: Table) -> sparse.csr_array:
        """The matrix that takes the elements of the first part to the table's rows."""
        raise NotImplementedError

    def _log_prior(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Array:
        raise NotImplementedError

    def _basis(self, layout: Layout) -> Basis | None:
        """Coordinates for the levels of the last part, where its prior reads a sum that would make them dense."""
        return None

    def _widen(self, layout: Layout, tables: list[Table]) -> Layout:
        """The layout with what new data adds, after what was fitted."""
        return layout


class Effect(Latent):
    """Base class of effects with one value for each level of a column.

    A new effect defines `log_density` with `autograd.numpy`, and `extend` if it can predict at new levels. It lists
    any hyperparameter other than `sigma` in `domains`, and stores it in its constructor.

    Parameters
    ----------
    column : str
        The column whose values are the levels.
    sigma : Prior, Hyperparameter or float, optional
        The standard deviation. The default is HalfNormal(2.5), in units of the response's spread for a linear
        Gaussian model.
    slope : str, optional
        A numeric column that multiplies the effect, which makes it a random slope. Rows where it is 0 need no level.
    replicate : str, optional
        A column of groups, each of which gets an independent copy with the same hyperparameters.
    name : str, optional
        By default the column's.
    """

    domains: ClassVar[dict[str, str]] = {"sigma": "positive"}

    def __init__(
        self,
        column: Hashable,
        *,
        sigma: PriorOrNumber = None,
        slope: Hashable | None = None,
        replicate: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        self.column = column
        self.sigma = sigma
        self.slope = slope
        self.replicate = replicate
        self.name = name

    def log_density(self, values: Array, levels: pd.Index, *args: Any, **hyperparameters: Any) -> Array:
        """Terms that sum to the log prior. `values` has a row for each replicate and a column for each level."""
        raise NotImplementedError(f"{type(self).__name__} must define log_density(self, values, levels, sigma).")

    def extend(
        self, values: Floats, levels: pd.Index, new: pd.Index, rng: np.random.Generator, *args: Any, **rest: Any
    ) -> Floats:
        """Draw values at `new` levels, given `values` (draws, replicates, levels) and the hyperparameters' draws."""
        raise ValueError(
            f"{type(self).__name__}({self.column!r}) cannot predict at {new[0]!r}, which the fit did not see. "
            "Define its `extend` method."
        )

    def _draw_replicates(
        self, shape: tuple[int, int], layout: Layout, rng: np.random.Generator, hyperparameters: dict[str, Floats]
    ) -> Floats:
        """Draws from the prior at the fitted levels, for `shape` = (draws, new replicates)."""
        return self.extend(np.zeros((*shape, 0)), layout.levels[:0], layout.levels, rng, **hyperparameters)

    def _default_name(self) -> str:
        return ":".join(_column_name(column) for column in (self.column, self.slope) if column is not None)

    def _levels(self, columns: list[tuple[pd.Series, str]]) -> pd.Index:
        return distinct([values for values, _ in columns])

    def _locate(self, levels: pd.Index, values: pd.Series, source: str) -> Ints:
        """Each value's position among the levels, or -1 where it is a new level that may be predicted."""
        return levels.get_indexer(values.to_numpy())

    def _used(self, table: Table) -> tuple[np.ndarray, Floats]:
        weight = np.ones(len(table)) if self.slope is None else table.numbers(self.slope)
        return weight != 0, weight

    def _read(self, column: Hashable, tables: list[Table]) -> list[tuple[pd.Series, str]]:
        return [(table.column(column, self._used(table)[0]), table.describe(column)) for table in tables]

    def _lay_out(self, tables: list[Table], unit: float) -> Layout:
        columns = self._read(self.column, tables)
        if not any(len(values) for values, _ in columns):
            raise ValueError(f"{self!r} applies to no row. Leave it out of the model.")
        replicates = None
        if self.replicate is not None:
            replicates = distinct([values for values, _ in self._read(self.replicate, tables)])
        return Layout(self._levels(columns), replicates, len(self._part_names("")), unit)

    def _widen(self, layout: Layout, tables: list[Table]) -> Layout:
        columns = self._read(self.column, tables)
        unseen = [(values[self._locate(layout.levels, values, source) < 0], source) for values, source in columns]
        new = _new_labels(unseen, layout.levels)
        levels, replicates = layout.levels.append(new) if len(new) else layout.levels, layout.replicates
        if replicates is not None:
            unseen = [
                (values[~values.isin(replicates)], source) for values, source in self._read(self.replicate, tables)
            ]
            replicates = replicates.append(_new_labels(unseen, replicates))
        return Layout(levels, replicates, layout.n_parts, layout.unit)

    def _element_names(self, name: str, layout: Layout) -> list[str]:
        labels = [_label(level) for level in layout.levels]
        if layout.replicates is not None:
            labels = [f"{_label(group)},{label}" for group in layout.replicates for label in labels]
        return [f"{part}[{label}]" for part in self._part_names(name) for label in labels]

    def _design(self, layout: Layout, table: Table) -> sparse.csr_array:
        used, weight = self._used(table)
        [(values, source)] = self._read(self.column, [table])
        element = self._locate(layout.levels, values, source)
        refuse(element < 0, values, source, f"is not a level of this {type(self).__name__} effect")
        if layout.replicates is not None:
            groups = table.column(self.replicate, used).to_numpy()
            element = element + len(layout.levels) * layout.replicates.get_indexer(groups)
        shape = (len(table), layout.size // layout.n_parts)
        return sparse.csr_array((weight[used], (np.flatnonzero(used), element)), shape=shape)

    def _log_prior(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Array:
        return anp.sum(self.log_density(parts[0], layout.levels, **hyperparameters))


class IID(Effect):
    """Independent normal values, one for each level. See `Effect` for the parameters.

    Examples
    --------
    >>> from elgm import HalfNormal
    >>> IID("herd", sigma=HalfNormal(2.5)) + IID("herd", slope="days")
    IID(column='herd', sigma=HalfNormal(scale=2.5)) + IID(column='herd', slope='days')
    """

    def log_density(self, values: Array, levels: pd.Index, sigma: Array) -> Array:
        return normal_log_density(values, sigma)

    def extend(
        self, values: Floats, levels: pd.Index, new: pd.Index, rng: np.random.Generator, sigma: Floats
    ) -> Floats:
        return sigma * rng.standard_normal((*values.shape[:-1], len(new)))


def distinct(columns: list[pd.Series]) -> pd.Index:
    """The values that occur, in an order that does not depend on the rows'."""
    found = [values.drop_duplicates().astype(object) for values in columns]
    labels = pd.Index(pd.concat(found).drop_duplicates().tolist(), tupleize_cols=False)
    try:
        return labels.sort_values()
    except TypeError:
        return labels.sort_values(key=lambda index: index.map(repr))


def _new_labels(unseen: list[tuple[pd.Series, str]], fitted: pd.Index) -> pd.Index:
    """The distinct labels, unless one is a fitted label in another type, as when numbers are read back as text."""
    for values, source in unseen:
        if len(values):
            disguised = values.astype(object).map(_label).isin([_label(level) for level in fitted]).to_numpy()
            refuse(disguised, values, source, "has another type than in the training data. Convert the column")
    return distinct([values for values, _ in unseen])


def _column_name(column: Hashable) -> str:
    return column if isinstance(column, str) else f"x{column!s:.40}"


def _label(level: Hashable) -> str:
    return f"{level:.15g}" if isinstance(level, float) else str(level)
