"""What every effect provides, and the base class of effects indexed by a column."""

import itertools
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, ClassVar

import autograd.numpy as anp
import numpy as np
import pandas as pd
from scipy import sparse

from elgm.covariates import Design, column_name, numbers, row_products, typical_size, warn_if_categories
from elgm.effects.constraints import Basis, Sums, constraint_basis
from elgm.effects.layout import Contrasts, Draws, Layout, Slot, indicators
from elgm.engine.arrays import Bools, Floats, Ints
from elgm.engine.tracing.traced import Array
from elgm.expressions import Expression
from elgm.hyperparameters import Block, PriorOrNumber
from elgm.labels import as_labels, distinct, label_texts, locate, warn_of_near_misses
from elgm.maths import normal_log_density
from elgm.tables import Table, refuse


class Latent(Expression, Block):
    """A block of the latent field."""

    def _lay_out(self, tables: list[Table], unit: float) -> Layout:
        raise NotImplementedError

    def _part_names(self, name: str) -> list[str]:
        return [name]

    def _element_names(self, name: str, layout: Layout) -> list[str]:
        raise NotImplementedError

    def _design(self, layout: Layout, table: Table) -> Design:
        """The matrix that takes the elements of the first part to the table's rows."""
        raise NotImplementedError

    def _slots(self, layout: Layout) -> dict[str, Slot]:
        """The hyperparameters, under the names by which `_log_prior` reads them."""
        return {argument: Slot.of(self, argument, self._typical(argument, layout)) for argument in self.domains}

    def _typical(self, argument: str, layout: Layout) -> float:
        return layout.unit

    def _settings(self) -> list[object]:
        """Whatever was given for a hyperparameter, so that named ones can be found without data."""
        return [getattr(self, argument) for argument in self.domains]

    def _log_prior(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Array:
        raise NotImplementedError

    def _sums(self, layout: Layout) -> Sums | None:
        """The sums over the levels of the last part that its prior reads, and that would make them dense."""
        return None

    def _basis(self, layout: Layout) -> Basis | None:
        sums = self._sums(layout)
        return None if sums is None else constraint_basis(*sums)

    def _widen(self, layout: Layout, tables: list[Table]) -> Layout:
        """The layout with what new data adds."""
        return layout

    def _doubts(self, name: str, layout: Layout, hyperparameters: dict[str, float]) -> list[str]:
        """Warnings for a fit whose hyperparameters have this mode."""
        return []


class Effect(Latent):
    """Base class of effects with one value for each level of a column.

    A new effect defines `log_density` with `autograd.numpy`, and `extend` if it can predict at new levels. It lists
    any hyperparameter other than `sigma` in `domains`, and stores it in its constructor.

    Parameters
    ----------
    column : str
        The column whose values are the levels.
    sigma : Prior, Hyperparameter or float, optional
        The standard deviation. The default is HalfNormal(2.5), divided by the size of `slope`, and in units of the
        response's spread for a linear Gaussian model.
    slope : str, optional
        A numeric column that multiplies the effect, which makes it a random slope. Rows where it is 0 need no level.
    replicate : str, optional
        A column of groups, each of which gets an independent copy with the same hyperparameters.
    name : str, optional
        By default the column's.
    """

    domains: ClassVar[dict[str, str]] = {"sigma": "positive"}
    _has_trend = False  # Whether it holds a straight line, with a fixed effect's default prior.
    _draws_itself = False  # Whether its precision is too near singular, in a prior's tail, to draw from.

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

    def _default_name(self) -> str:
        return ":".join(column_name(column) for column in (self.column, self.slope) if column is not None)

    def _coordinates(self) -> list[Hashable]:
        """The numeric columns of which this is a continuous function, if it is one."""
        return []

    def _axes(self, layout: Layout) -> list[tuple[Hashable, pd.Index]]:
        """The columns and labels whose product, in this order, makes the elements of one part."""
        replicates = [] if layout.replicates is None else [(self.replicate, layout.replicates)]
        return [*replicates, *self._level_axes(layout)]

    def _element_names(self, name: str, layout: Layout) -> list[str]:
        labels = list(map(",".join, itertools.product(*(label_texts(axis) for _, axis in self._axes(layout)))))
        return [f"{part}[{label}]" for part in self._part_names(name) for label in labels]

    def _used(self, table: Table) -> tuple[Bools, Floats]:
        weight = np.ones(len(table)) if self.slope is None else numbers(table, self.slope)
        return weight != 0, weight

    def _lay_out(self, tables: list[Table], unit: float) -> Layout:
        weights = [self._used(table)[1] for table in tables]
        warn_if_categories(tables[0], self.slope)
        tables = [table.where(weight != 0) for table, weight in zip(tables, weights, strict=True)]
        if not any(map(len, tables)):
            raise ValueError(f"{self!r} applies to no row. Leave it out of the model.")
        if tables[0].family.edition > 1:
            unit /= typical_size(np.concatenate(weights))
        replicates = None if self.replicate is None else _labels(read(self.replicate, tables), tables)
        return replace(self._lay_out_levels(tables, unit), replicates=replicates)

    def _widen(self, layout: Layout, tables: list[Table]) -> Layout:
        tables = [table.where(self._used(table)[0]) for table in tables]
        if (replicates := layout.replicates) is not None:
            columns = read(self.replicate, tables)
            replicates = _with_new(replicates, [(x[locate(replicates, x, place) < 0], place) for x, place in columns])
        return replace(self._widen_levels(layout, tables), replicates=replicates)

    def _design(self, layout: Layout, table: Table) -> Design:
        used, weight = self._used(table)
        table, rows = table.where(used), np.flatnonzero(used)
        design = self._level_design(layout, table)
        if layout.replicates is not None:
            [column] = read(self.replicate, [table])
            design = row_products(indicators(locate(layout.replicates, *column), len(layout.replicates)), design)
        if self.slope is None:
            return design
        return sparse.csr_array((weight[used], (rows, np.arange(len(rows)))), shape=(len(used), len(rows))) @ design

    def _log_prior(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Array:
        return anp.sum(self.log_density(parts[0], layout.levels, **hyperparameters))

    def _extend(self, values: Floats, old: Layout, new: Layout, rng: np.random.Generator, hypers: Draws) -> Floats:
        """Draws of the elements of a widened layout, from rows of those that were fitted."""
        block = values.reshape(len(values), *old.shape)[:, 0]
        if (n_added := new.shape[1] - old.shape[1]) > 0:
            block = np.concatenate([block, self._draw_replicates((len(values), n_added), old, rng, hypers)], axis=1)
        if new.shape[2] > old.shape[2]:
            block = self._extend_levels(block, old, new, rng, hypers)
        if block.shape[1:] != new.shape[1:]:
            raise ValueError(
                f"{type(self).__name__}.extend must return one value for each draw, replicate and new level."
            )
        return np.hstack([block.reshape(len(values), -1), np.zeros((len(values), new.size - block[0].size))])

    # What follows concerns one replicate with no slope. Its tables hold only the rows to which the effect applies.

    def _lay_out_levels(self, tables: list[Table], unit: float) -> Layout:
        return Layout(self._levels(read(self.column, tables), tables), None, len(self._part_names("")), unit)

    def _levels(self, columns: list[tuple[pd.Series, str]], tables: list[Table]) -> pd.Index:
        return _labels(columns, tables)

    def _level_axes(self, layout: Layout) -> list[tuple[Hashable, pd.Index]]:
        return [(self.column, layout.levels)]

    def _locate(self, levels: pd.Index, values: pd.Series, source: str) -> Ints:
        """Each value's position among the levels, or -1 where it is a new level that may be predicted."""
        return locate(levels, values, source)

    def _widen_levels(self, layout: Layout, tables: list[Table]) -> Layout:
        unseen = [(x[self._locate(layout.levels, x, place) < 0], place) for x, place in read(self.column, tables)]
        return replace(layout, levels=_with_new(layout.levels, unseen))

    def _level_design(self, layout: Layout, table: Table) -> sparse.csr_array:
        [(values, source)] = read(self.column, [table])
        element = self._locate(layout.levels, values, source)
        refuse(element < 0, values, source, f"is not a level of this {type(self).__name__} effect")
        return indicators(element, len(layout.levels))

    def _contrasts(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Contrasts | None:
        """The prior as a sum of squares, where it has that form. `Separable` needs it of one of its factors."""
        return None

    def _draw_replicates(
        self, shape: tuple[int, int], layout: Layout, rng: np.random.Generator, hypers: Draws
    ) -> Floats:
        """Draws from the prior at the fitted levels, for `shape` = (draws, new replicates).

        Here and in `extend`, all noise is `rng.standard_normal((*shape, n))`, which `Separable` correlates.
        """
        return self.extend(np.zeros((*shape, 0)), layout.levels[:0], layout.levels, rng, **hypers)

    def _extend_levels(
        self, block: Floats, old: Layout, new: Layout, rng: np.random.Generator, hypers: Draws
    ) -> Floats:
        added = self.extend(block, old.levels, new.levels[len(old.levels) :], rng, **hypers)
        return np.concatenate([block, added], axis=2)


class IID(Effect):
    """Independent normal values, one for each level. See `Effect` for the parameters.

    Examples
    --------
    >>> from elgm import HalfNormal
    >>> IID("herd", sigma=HalfNormal(2.5)) + IID("herd", slope="days")
    IID(column='herd', sigma=HalfNormal(scale=2.5)) + IID(column='herd', slope='days')
    >>> from elgm import Intercept, Model, Poisson, exp
    >>> X, y = {"herd": list("aabbccdd")}, [9, 12, 25, 31, 17, 14, 44, 38]
    >>> model = Model(Poisson(exp(Intercept() + IID("herd"))))
    """

    def log_density(self, values: Array, levels: pd.Index, sigma: Array) -> Array:
        return normal_log_density(values, sigma)

    def extend(
        self, values: Floats, levels: pd.Index, new: pd.Index, rng: np.random.Generator, sigma: Floats
    ) -> Floats:
        return sigma * rng.standard_normal((*values.shape[:-1], len(new)))

    def _contrasts(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Contrasts:
        size, sigma = len(layout.levels), hyperparameters["sigma"]
        return Contrasts(parts[0], np.ones(size) * sigma**-2, -2 * size * anp.log(sigma))


def read(column: Hashable, tables: list[Table]) -> list[tuple[pd.Series, str]]:
    """A column of each table, with how to name it in an error."""
    return [(table.column(column), table.describe(column)) for table in tables]


def _labels(columns: list[tuple[pd.Series, str]], tables: list[Table]) -> pd.Index:
    return distinct([values for values, _ in columns], loosely=tables[0].family.edition > 1)


def _with_new(fitted: pd.Index, unseen: list[tuple[pd.Series, str]]) -> pd.Index:
    for values, source in unseen:
        warn_of_near_misses(fitted, values, source)
    new = distinct([values for values, _ in unseen])
    return as_labels([*fitted, *new]) if len(new) else fitted
