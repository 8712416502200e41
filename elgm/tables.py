"""Reading a model's columns from the user's tables, with errors that name the column and the row."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TypeAlias, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from elgm.engine.arrays import Floats
from elgm.validation import brief

TableLike: TypeAlias = pd.DataFrame | Mapping[Hashable, ArrayLike] | ArrayLike
Data: TypeAlias = TableLike | Mapping[str, TableLike]
Frames: TypeAlias = pd.DataFrame | dict[str, pd.DataFrame]
Response: TypeAlias = pd.Series | pd.DataFrame | ArrayLike | None


@dataclass(frozen=True, eq=False)
class Table:
    """One DataFrame. Its name is None where `X` is a single table."""

    name: str | None
    frame: pd.DataFrame

    def __len__(self) -> int:
        return len(self.frame)

    def describe(self, column: Hashable) -> str:
        return f"column {column!r}" + ("" if self.name is None else f" of table {self.name!r}")

    def column(self, name: Hashable, used: np.ndarray | None = None) -> pd.Series:
        """A column with nothing missing, in all rows or in those marked as used."""
        columns = self.frame.columns
        if not isinstance(name, Hashable):
            raise ValueError(
                f"A block takes the name of one column, not {brief(name)}. To cross two columns, use `replicate=`, or "
                "combine them into a new column."
            )
        if name not in columns and isinstance(columns, pd.RangeIndex) and str(name) in [f"x{i}" for i in columns]:
            name = int(str(name)[1:])
        if name not in columns:
            raise ValueError(f"X has no {self.describe(name)}. The columns are {list(columns)}.")
        values = self.frame[name]
        if isinstance(values, pd.DataFrame):
            raise ValueError(f"X has {self.describe(name)} twice. Rename or drop one.")
        values = values if used is None else values[used]
        refuse(values.isna().to_numpy(), values, self.describe(name), "is missing (NaN). Fill it in or drop the row")
        return values

    def numbers(self, name: Hashable) -> Floats:
        return as_numbers(self.column(name), self.describe(name))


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
            refuse(np.isnan(numbers), values, source, "is not a number. Code categories as 0/1 columns, or use IID")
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
    """The user's `X`: a DataFrame, an array whose columns are named by position, or a mapping of DataFrames."""

    def __init__(self, X: Data) -> None:
        self.data: Frames
        if isinstance(X, Mapping) and not sparse.issparse(X) and not _holds_columns(X):
            self.data = {name: _frame(x) for name, x in X.items()}
        else:
            self.data = _frame(X)
        frames = self.data if isinstance(self.data, dict) else {None: self.data}
        self._tables = {name: Table(name, frame) for name, frame in frames.items()}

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


def _holds_columns(X: object) -> TypeGuard[Mapping[Hashable, Floats]]:
    return isinstance(X, Mapping) and bool(X) and all(np.ndim(value) == 1 for value in X.values())


def _frame(X: object) -> pd.DataFrame:
    if isinstance(X, pd.DataFrame):
        return X.copy()
    if sparse.issparse(X):
        raise TypeError("Sparse input is not supported: pass X as a DataFrame or a dense array.")
    if _holds_columns(X):
        lengths = {name: len(values) for name, values in X.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns of X must be equally long, but their lengths are {lengths}.")
        return pd.DataFrame(dict(X))
    array = np.array(X)
    if array.ndim != 2:
        raise ValueError(
            f"X must be a DataFrame, a 2D array or a mapping of DataFrames, but it has {array.ndim} dimensions. "
            "Reshape your data to one row for each observation, as with X[[column]] or X.iloc[[row]]."
        )
    return pd.DataFrame(array).infer_objects()
