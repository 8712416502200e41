"""Reading a model's columns from the user's tables, with errors that name the column and the row."""

import sys
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias, TypeGuard, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from elgm.engine.arrays import Bools, Floats
from elgm.frames import to_pandas, with_categories
from elgm.validation import brief

TableLike: TypeAlias = pd.DataFrame | Mapping[Hashable, ArrayLike] | ArrayLike
Data: TypeAlias = TableLike | Mapping[str, TableLike]
Frames: TypeAlias = pd.DataFrame | dict[str, pd.DataFrame]
Response: TypeAlias = pd.Series | pd.DataFrame | ArrayLike | None


# Counts the changes to what a model makes of its data: default priors, categories and labels. A saved fit keeps its
# own. In edition 1, priors ignored the covariates' units, Linear read only numbers, and labels matched only if equal.
EDITION = 2
_MANY_COLUMNS = 8


@dataclass(frozen=True, eq=False)
class Table:
    """One DataFrame, or the rows of it that are `used`. Its name is None where `X` is a single table."""

    name: str | None
    frame: pd.DataFrame
    family: "Tables"
    labelled: bool  # Whether the index is the user's own.
    used: Bools | None = None

    def __len__(self) -> int:
        return len(self.frame) if self.used is None else int(self.used.sum())

    @property
    def rows(self) -> pd.Index:
        return self.frame.index if self.used is None else self.frame.index[self.used]

    def where(self, used: Bools) -> "Table":
        return self if used.all() else replace(self, used=used)

    def describe(self, column: Hashable) -> str:
        return f"column {column!r}" + ("" if self.name is None else f" of table {self.name!r}")

    def column(self, name: Hashable) -> pd.Series:
        """A column with nothing missing."""
        columns = self.frame.columns
        if not isinstance(name, Hashable):
            raise ValueError(
                f"A block takes the name of one column, not {brief(name)}. To cross two columns, use `replicate=`, or "
                "combine them into a new column."
            )
        key = "column", self.name, type(name), name
        if self.used is None and key in self.family.known:
            return self.family.known[key]
        if name not in columns and isinstance(columns, pd.RangeIndex) and str(name) in [f"x{i}" for i in columns]:
            name = int(str(name)[1:])
        if name not in columns:
            raise ValueError(f"X has no {self.describe(name)}. The columns are {list(columns)}.")
        values = self.frame[name]
        if isinstance(values, pd.DataFrame):
            raise ValueError(f"X has {self.describe(name)} twice. Rename or drop one.")
        values = values if self.used is None else values[self.used]
        refuse(
            np.asarray(values.array.isna()), values, self.describe(name), "is missing (NaN). Fill it in or drop the row"
        )
        if self.used is None:
            self.family.known[key] = values
        return values

    def numbers(self, name: Hashable) -> Floats:
        return as_numbers(self.column(name), self.describe(name))

    def plain_numbers(self, names: list[Hashable]) -> Floats | None:
        """Many columns side by side, if all are there and hold finite floats. Otherwise read them one by one.

        Where the frame came from one array, this copies nothing, while each column of it would be a pass over all.
        """
        columns = self.frame.columns
        if len(names) < _MANY_COLUMNS or self.used is not None or not columns.is_unique:
            return None
        if not all(isinstance(name, str) and name in columns for name in names):
            return None
        if not (block := self.frame[names]).dtypes.eq(np.float64).all():
            return None
        values = np.ascontiguousarray(block.to_numpy())  # BLAS would round another layout differently.
        return values if np.isfinite(values.sum()) else None


def as_numbers(values: pd.Series, source: str) -> Floats:
    """Finite float64 values, or an error that names the first row without one."""
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, in {source}.")
    if values.dtype.kind in "mM":
        raise ValueError(f"There are dates or times in {source}. Convert them to numbers.")
    try:
        numbers = values.to_numpy(dtype=np.float64, na_value=np.nan)
    except ValueError:
        numbers = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(dtype=np.float64)
        if np.isnan(numbers).all():
            refuse(np.isnan(numbers), values, source, "is not a number. For categories, use Formula, Linear or IID")
    refuse(~np.isfinite(numbers), values, source, "must be a finite number, not NaN, inf or text")
    return numbers


def refuse(bad: np.ndarray, values: pd.Series, source: str, fault: str) -> None:
    """Raise for the first row that is marked bad, if there is one."""
    if bad.any():
        first = int(np.argmax(bad))
        row, value = values.index[first : first + 1].tolist()[0], values.iloc[first : first + 1].tolist()[0]
        others = f" ({int(bad.sum())} rows are like this.)" if bad.sum() > 1 else ""
        raise ValueError(f"In {source}, row {row!r}: the value {value!r} {fault}.{others}")


class Tables:
    """The user's `X`: a data frame of any library, an array whose columns are named by position, or a mapping."""

    def __init__(self, X: Data, edition: int = EDITION) -> None:
        self.edition = edition
        several = isinstance(X, Mapping) and not sparse.issparse(X) and not _holds_columns(X)
        given = cast(Mapping[str | None, object], X if several else {None: X})
        self._tables = {name: Table(name, _frame(x), self, _has_index(x)) for name, x in given.items()}
        frames = {name: table.frame for name, table in self._tables.items()}
        self.data = cast(Frames, frames if several else frames[None])

    @cached_property
    def known(self) -> dict[Hashable, Any]:
        """Columns and matches between tables that have been worked out, as pandas is slow to give them."""
        return {}

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "known"}

    def __getitem__(self, name: str | None) -> Table:
        if name in self._tables:
            return self._tables[name]
        if None in self._tables:
            raise ValueError(f"The model reads the table {name!r}, so X must be a mapping from names to DataFrames.")
        if name is None:
            raise ValueError(
                f"X has the tables {list(self._tables)}, so each likelihood must name one with `table=`, "
                "and each output with `.on(table)`."
            )
        raise ValueError(f"X has no table {name!r}. It has {list(self._tables)}.")


def as_frame(y: object) -> pd.DataFrame:
    """Responses of any library, with their names and categories."""
    y = to_pandas(y)
    labelled = isinstance(y, pd.Series | pd.DataFrame | pd.api.extensions.ExtensionArray)
    return pd.DataFrame(y if labelled else np.atleast_1d(np.asarray(y)))


def warn_if_shuffled(values: object, table: Table, argument: str) -> None:
    """Rows are matched by position, as in scikit-learn, so say when their labels would match them otherwise."""
    if not (table.labelled and isinstance(values, pd.Series | pd.DataFrame)) or values.index.equals(table.rows):
        return
    own, rows = values.index, table.rows
    if len(own) == len(rows) and own.isin(rows).all() and rows.isin(own).all():
        moved = [(a, b) for a, b in zip(own.tolist(), rows.tolist(), strict=True) if a != b][:1]
        for label, row in moved:
            warnings.warn(
                f"The index of {argument} has the labels of X's in another order. Rows are matched by position, so "
                f"row {row!r} of X gets the value labelled {label!r}. To match by label, pass {argument}.loc[X.index]; "
                f"to match by position, {argument}.to_numpy().",
                stacklevel=2,
            )


def _has_index(X: object) -> bool:
    columns = X.values() if isinstance(X, Mapping) and not sparse.issparse(X) else [X]
    return any(isinstance(column, pd.DataFrame | pd.Series) for column in columns)


def _holds_columns(X: object) -> TypeGuard[Mapping[Hashable, Floats]]:
    return isinstance(X, Mapping) and bool(X) and all(map(_is_column, X.values()))


def _is_column(value: object) -> bool:
    return not hasattr(value, "columns") and np.ndim(to_pandas(value)) == 1  # type: ignore[arg-type]


def _frame(X: object) -> pd.DataFrame:
    if sparse.issparse(X):
        raise TypeError("Sparse input is not supported: pass X as a DataFrame or a dense array.")
    if isinstance(frame := to_pandas(X), pd.DataFrame):
        frame = frame.copy()
        for position, dtype in enumerate(frame.dtypes if "pyarrow" in sys.modules else ()):
            if isinstance(dtype, pd.ArrowDtype):
                frame.isetitem(position, with_categories(frame.iloc[:, position]))
        return frame
    if _holds_columns(X):
        lengths = {name: len(values) for name, values in X.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns of X must be equally long, but their lengths are {lengths}.")
        own = {name: to_pandas(values) for name, values in X.items()}
        # Only pandas's own series have labels by which to align.
        return pd.DataFrame({name: x if x is X[name] else pd.Series(x).array for name, x in own.items()})
    if getattr(getattr(X, "dtype", None), "names", None) or (isinstance(X, list) and X and isinstance(X[0], Mapping)):
        return pd.DataFrame(X)
    array = np.array(X)
    if array.ndim != 2:
        raise ValueError(
            f"X must be a DataFrame, a 2D array or a mapping of DataFrames, but it has {array.ndim} dimensions. "
            "Reshape your data to one row for each observation, as with X[[column]] or X.iloc[[row]]."
        )
    return pd.DataFrame(array).infer_objects()
