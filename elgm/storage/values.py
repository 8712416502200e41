"""Python, NumPy and pandas values as JSON and arrays.

JSON's own scalars and lists stand for themselves. Anything else is `{kind: content}`, for a kind in `_READERS`.
"""

import datetime
import decimal
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

# Named values from a file, or for one. Their types are checked where they are used.
Record = dict[str, Any]
Json: TypeAlias = "None | bool | int | float | str | list[Json] | dict[str, Json]"
_Values: TypeAlias = np.ndarray | pd.api.extensions.ExtensionArray


class NotStorable(ValueError):
    """A value has no place in the format. The message names it."""


def encode(value: object, arrays: list[np.ndarray]) -> Json:
    """The JSON for a value. Its numeric arrays are appended to `arrays`."""
    if isinstance(value, np.bool_ | np.integer | np.floating | np.str_) and not isinstance(value, np.timedelta64):
        value = value.item()
    if value is None or type(value) in (bool, int, str) or (type(value) is float and math.isfinite(value)):
        return cast(Json, value)
    if isinstance(value, list):
        return list(value) if _is_text(value) else [encode(item, arrays) for item in value]
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufcmM":
        arrays.append(value)
        return {"array": len(arrays) - 1}
    for kind, types, parts in _WRITERS:
        if isinstance(value, types):
            return {kind: encode(parts(value), arrays)}
    raise NotStorable(f"a value of type {type(value).__name__}")


def decode(stored: Json, arrays: list[np.ndarray]) -> Any:
    if isinstance(stored, list):
        return list(stored) if _is_text(stored) else [decode(item, arrays) for item in stored]
    if not isinstance(stored, dict):
        return stored
    [(kind, content)] = stored.items()
    return arrays[content] if kind == "array" and isinstance(content, int) else _READERS[kind](*decode(content, arrays))


def _is_text(items: list[Any]) -> bool:
    """A long column of it need not be taken cell by cell."""
    return set(map(type, items)) == {str}


def _column(values: pd.Series | pd.Index) -> _Values:
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _series(values: _Values, index: pd.Index | None = None, name: Hashable = None) -> pd.Series:
    # Stating the dtype stops pandas from inferring a narrower one for objects.
    return pd.Series(values, index=index, name=name, dtype=values.dtype)


def _frame(index: pd.Index, names: pd.Index, columns: list[_Values]) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_series, columns))), index=None if columns else index)
    return frame.set_axis(index).set_axis(names, axis=1)


def _objects(items: list[object], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _timestamp(text: str, zone: str | None, unit: str) -> pd.Timestamp:
    stamp = pd.Timestamp(text).as_unit(unit)
    return stamp if zone is None else stamp.tz_convert(zone)


def _zone_name(stamp: pd.Timestamp) -> str | None:
    """None for a fixed offset, which the text of the time holds."""
    return getattr(stamp.tz, "key", None) or getattr(stamp.tz, "zone", None)


# The first match wins, so a subclass comes before its base.
_WRITERS: list[tuple[str, type, Callable[[Any], list[object]]]] = [
    ("float", float, lambda x: [repr(x)]),
    ("tuple", tuple, list),
    ("range", range, lambda x: [x.start, x.stop, x.step]),
    ("dict", Mapping, lambda x: [list(pair) for pair in x.items()]),
    ("bytes", bytes, lambda x: [x.hex()]),
    ("decimal", decimal.Decimal, lambda x: [str(x)]),
    ("NA", type(pd.NA), lambda x: []),
    ("NaT", type(pd.NaT), lambda x: []),
    ("timestamp", pd.Timestamp, lambda x: [x.isoformat(), _zone_name(x), x.unit]),
    ("datetime", datetime.datetime, lambda x: [x.isoformat()]),
    ("date", datetime.date, lambda x: [x.isoformat()]),
    ("timedelta", datetime.timedelta, lambda x: [pd.Timedelta(x).value]),
    ("period", pd.Period, lambda x: [x.ordinal, x.freqstr]),
    ("interval", pd.Interval, lambda x: [x.left, x.right, x.closed]),
    ("objects", np.ndarray, lambda x: [x.ravel().tolist(), x.shape]),
    ("categorical", pd.Categorical, lambda x: [x.codes, x.categories, x.ordered]),
    ("extension", pd.api.extensions.ExtensionArray, lambda x: [x.tolist(), str(x.dtype)]),
    ("range_index", pd.RangeIndex, lambda x: [x.start, x.stop, x.step, x.name]),
    ("multi_index", pd.MultiIndex, lambda x: [x.get_level_values(level) for level in range(x.nlevels)]),
    ("index", pd.Index, lambda x: [_column(x), x.name]),
    ("series", pd.Series, lambda x: [_column(x), x.index, x.name]),
    ("frame", pd.DataFrame, lambda x: [x.index, x.columns, [_column(values) for _, values in x.items()]]),
]

_READERS: dict[str, Callable[..., object]] = {
    "float": float,
    "tuple": lambda *items: items,
    "range": range,
    "dict": lambda *pairs: dict(pairs),
    "bytes": bytes.fromhex,
    "decimal": decimal.Decimal,
    "NA": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "timestamp": _timestamp,
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "timedelta": pd.Timedelta,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "interval": pd.Interval,
    "objects": _objects,
    "categorical": pd.Categorical.from_codes,
    "extension": lambda items, dtype: pd.Series(items, dtype=dtype).array,
    "range_index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi_index": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "index": lambda values, name: pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False),
    "series": _series,
    "frame": _frame,
}
