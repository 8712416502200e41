"""The data frames and series of other libraries (polars, pyarrow and all that narwhals reads), as pandas's."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    import narwhals

_NOT_FOREIGN = (
    pd.DataFrame,
    pd.Series,
    pd.Index,
    np.ndarray,
    np.generic,
    list,
    tuple,
    range,
    dict,
    str,
    int,
    float,
    type(None),
)


def to_pandas(value: object) -> object:
    """Another library's frame or series with its names, categories and dates. Anything else is returned as it is."""
    if isinstance(value, _NOT_FOREIGN):
        return value
    import narwhals as nw

    if type(value).__module__ == "pyarrow.lib" and hasattr(value, "to_pandas"):
        return value.to_pandas()  # Unlike narwhals, it takes batches and arrays too, and keeps a dictionary's order.
    wrapped = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if isinstance(wrapped, nw.DataFrame):
        return pd.DataFrame({name: _series(wrapped[name]) for name in wrapped.columns}, pd.RangeIndex(len(wrapped)))
    return _series(wrapped) if isinstance(wrapped, nw.Series) else value


def with_categories(values: pd.Series) -> pd.Series:
    """A pandas column that pyarrow holds as a dictionary is a categorical too."""
    if hasattr(values.dtype.pyarrow_dtype, "ordered"):
        return values.array.__arrow_array__().to_pandas().set_axis(values.index).rename(values.name)
    return values


def _series(column: "narwhals.Series") -> pd.Series:
    """polars converts itself only through pyarrow, which need not be installed."""
    import narwhals as nw

    name, dtype = column.name or None, column.dtype
    if not column.implementation.is_polars():
        return column.to_pandas().reset_index(drop=True).rename(name)
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(column.to_list(), dtype.categories, ordered=True), name=name)
    if isinstance(dtype, nw.Categorical):
        return pd.Series(column.to_list(), name=name, dtype="category")
    if dtype.is_nested():
        return pd.Series(column.to_list(), name=name, dtype=object)
    values = pd.Series(column.to_numpy(), name=name)
    zone = getattr(dtype, "time_zone", None)
    return values.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else values
