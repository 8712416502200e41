"""Covariates: reading them as numbers or as categories, and how large their coefficients can be expected to be."""

import warnings
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from elgm.engine.arrays import Floats, Ints, pointers, ranges
from elgm.engine.tracing.tape import Tape
from elgm.engine.tracing.traced import Traced
from elgm.expressions import Expression
from elgm.labels import distinct, label_text, locate
from elgm.tables import Table, Tables, as_numbers, refuse

Design: TypeAlias = Floats | sparse.csr_array
_MOST_COMPARED_COLUMNS = 500


class _DataScope:
    """Evaluates expressions that hold no parameter."""

    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self._tape = Tape()

    def evaluate(self, expression: Expression, table: str | None) -> Traced:
        return expression._evaluate(self, table)

    def constant(self, value: object) -> Traced:
        return Traced.of(self._tape, value)

    def parameter(self, block: Expression, table: str | None) -> Traced:
        raise ValueError(
            f"A covariate is a column, or a formula in columns, so it cannot hold {block!r:.80}. Multiply by that."
        )


def compute(table: Table, expression: Expression) -> Floats:
    """An expression in columns and numbers, in each row."""
    values = np.broadcast_to(np.asarray(_DataScope(table.family).evaluate(expression, table.name)), len(table.frame))
    return values if table.used is None else values[table.used]


def numbers(table: Table, column: Hashable) -> Floats:
    """A numeric column, or an expression in such columns."""
    if not isinstance(column, Expression):
        return table.numbers(column)
    return as_numbers(pd.Series(compute(table, column), table.rows), table.describe(column))


def column_name(column: Hashable) -> str:
    return str(column) if isinstance(column, str | Expression) else f"x{column!s:.40}"


def column_list(columns: object, argument: str) -> list[Hashable]:
    """One column's name or several, as a list."""
    if isinstance(columns, pd.Series):
        raise ValueError(
            f"{argument} takes the names of columns, not their values. Write {argument}([{columns.name!r}])."
        )
    listed = list(columns) if isinstance(columns, Iterable) and not np.isscalar(columns) else [columns]
    for position, column in enumerate(listed):
        if isinstance(column, Hashable) and any(column is other or column == other for other in listed[:position]):
            raise ValueError(f"{argument} lists the column {column!r} twice. List it once.")
    return listed


def numeric_share(values: pd.Series) -> float:
    """How many of the distinct values of a column of text or objects read as numbers."""
    own = pd.Series(values.unique(), dtype=object)
    return float(pd.to_numeric(own, errors="coerce").notna().mean()) if len(own) else 1.0


def holds_text(values: pd.Series) -> bool:
    return pd.api.types.infer_dtype(values) in ("string", "bytes")


def warn_if_categories(table: Table, slope: Hashable) -> None:
    if slope is None or isinstance(slope, Expression):
        return
    values = table.column(slope)
    if isinstance(values.dtype, pd.CategoricalDtype) and not values.isin([0, 1]).all():
        message = "is categorical, and as a slope is read as numbers. For a value in each category, use `replicate=`."
        warnings.warn(f"The {table.describe(slope)} {message}", stacklevel=2)


def categories(columns: list[pd.Series]) -> pd.Index:
    """The values that occur: in a categorical's own order, and otherwise sorted."""
    found = distinct(columns)
    if isinstance(columns[0].dtype, pd.CategoricalDtype):
        place = locate(columns[0].dtype.categories, found.to_series())
        return found[np.argsort(np.where(place < 0, place.max(initial=0) + 1, place), kind="stable")]
    return found


def category_codes(levels: pd.Index, values: pd.Series, source: str) -> Ints:
    codes = locate(levels, values, source)
    fault = f"is a new level, which has no coefficient. The fit knows {levels.tolist()!r:.200}"
    refuse(codes < 0, values, source, f"{fault}. To predict at new levels, use IID")
    return codes


@dataclass(frozen=True, eq=False)
class Covariate:
    """A numeric column, or a column of categories with an indicator for each level but the first."""

    column: Hashable
    name: str
    levels: pd.Index | None = None

    @classmethod
    def read(cls, column: Hashable, name: str, tables: list[Table]) -> "Covariate":
        if isinstance(column, Expression) or tables[0].family.edition == 1:
            return cls(column, name)
        columns = [table.column(column) for table in tables]
        first = next((values for values in columns if len(values)), columns[0])
        if isinstance(first.dtype, pd.CategoricalDtype) or (holds_text(first) and numeric_share(first) == 0):
            return cls(column, name, categories(columns))
        if holds_text(first) and numeric_share(first) == 1:
            message = "is text, and is read as numbers. Convert it to numbers, or to a categorical if it holds labels."
            warnings.warn(f"The {tables[0].describe(column)} {message}", stacklevel=2)
        return cls(column, name)

    @property
    def names(self) -> list[str]:
        return [self.name] if self.levels is None else [f"{self.name}[T.{label_text(x)}]" for x in self.levels[1:]]

    def matrix(self, table: Table) -> Design:
        if self.levels is None:
            return numbers(table, self.column)[:, None]
        codes = category_codes(self.levels, table.column(self.column), table.describe(self.column))
        rows = np.flatnonzero(codes)
        return sparse.csr_array((np.ones(len(rows)), (rows, codes[rows] - 1)), shape=(len(table), len(self.levels) - 1))


def read_covariates(named: list[tuple[str, Hashable]], tables: list[Table]) -> list[Covariate]:
    columns = [column for _, column in named]
    are_plain = all(table.plain_numbers(columns) is not None for table in tables)
    return [Covariate(column, name) if are_plain else Covariate.read(column, name, tables) for name, column in named]


def design_of(covariates: list[Covariate], table: Table) -> Design:
    are_numeric = all(one.levels is None for one in covariates)
    plain = table.plain_numbers([one.column for one in covariates]) if are_numeric else None
    return side_by_side([one.matrix(table) for one in covariates]) if plain is None else plain


def side_by_side(parts: list[Design]) -> Design:
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.hstack(parts)
    return sparse.hstack([sparse.csr_array(part) for part in parts], format="csr")


def row_products(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """The Kronecker product of each row of one matrix with the same row of the other."""
    own, other = np.diff(left.indptr).astype(np.int64), np.diff(right.indptr).astype(np.int64)
    row = np.repeat(np.arange(len(own)), own)
    first, second = np.repeat(np.arange(left.nnz), other[row]), ranges(right.indptr[row].astype(np.int64), other[row])
    columns = left.indices[first].astype(np.int64) * right.shape[1] + right.indices[second]
    shape = (len(own), left.shape[1] * right.shape[1])
    return sparse.csr_array((left.data[first] * right.data[second], columns, pointers(own * other)), shape)


def typical_size(values: Floats) -> float:
    """The root mean square of a multiplier where it is not zero, so 1 for an indicator."""
    used = abs(values[np.isfinite(values) & (values != 0)])
    return float(used.max() * np.sqrt(np.mean((used / used.max()) ** 2))) if len(used) else 1.0


def typical_changes(design: Design) -> Floats:
    """For each column its sd, or the gap between its values if it has two, or its value if it has one."""
    matrix, changes = design if isinstance(design, np.ndarray) else sparse.csc_array(design), []
    for stored in matrix.T if isinstance(matrix, np.ndarray) else np.split(matrix.data, matrix.indptr[1:-1]):
        n_zeros = matrix.shape[0] - len(stored)
        values = np.append(stored, [0.0] * (n_zeros > 0 or not len(stored)))
        low, high = values.min(), values.max()
        if high - low <= 1e-12 * abs(high):
            changes.append(abs(high) or 1.0)
        elif ((values == low) | (values == high)).all():
            changes.append(high - low)
        else:
            mean = stored.sum() / matrix.shape[0]
            changes.append(np.sqrt((((stored - mean) ** 2).sum() + n_zeros * mean**2) / matrix.shape[0]))
    return np.array(changes)


def coefficient_units(designs: list[Design]) -> Floats:
    """For each column, the coefficient at which a typical change in it moves the predictor by 1.

    Columns that nearly cancel, as a calendar year does with an intercept or with its own square, need larger
    coefficients than that. Theirs grow, by a power of two so that no machine's rounding changes them.
    """
    dense = all(isinstance(design, np.ndarray) for design in designs)
    design = np.vstack(designs) if dense else sparse.vstack([sparse.csr_array(x) for x in designs], format="csr")
    units = 1 / typical_changes(design)
    if not (design.shape[0] and design.shape[1] <= _MOST_COMPARED_COLUMNS):
        return units
    scaled = side_by_side([design * units, np.ones((design.shape[0], 1))])
    crossed = scaled.T @ scaled / design.shape[0]
    crossed = crossed if isinstance(crossed, np.ndarray) else crossed.toarray()
    lengths = np.sqrt(np.where(np.diag(crossed) > 0, np.diag(crossed), 1.0))
    # Exact dependence, as of an intercept on the column of ones, is left out: it is for the fit to report.
    variances = np.diag(np.linalg.pinv(crossed / np.outer(lengths, lengths), rtol=1e-13, hermitian=True)) / lengths**2
    return units * 2.0 ** np.floor(0.5 * np.log2(np.maximum(variances[:-1] / (16 * np.pi), 1.0)))
