"""Finding labels among others whose type may differ: dates read back as text, float32 for float64, 1 for True."""

import datetime
import decimal
import re
import warnings
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from elgm.engine.arrays import Ints
from elgm.tables import refuse

_ISO_DATE = re.compile(r"\d{4}[-/]\d\d?([-/]\d\d?([ T].+)?)?|\d{4}-?Q[1-4]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?")


def as_labels(values: Iterable[Hashable]) -> pd.Index:
    return pd.Index(list(values), tupleize_cols=False)


def label_text(label: Hashable) -> str:
    return f"{label:.15g}" if isinstance(label, float) else str(label)


def label_texts(labels: pd.Index) -> list[str]:
    return list(map(str if _holds_integers(labels) else label_text, labels.tolist()))


def distinct(columns: list[pd.Series], loosely: bool = True) -> pd.Index:
    """The values that occur, in an order that does not depend on the rows'. The first column's types are kept."""
    if all(_holds_integers(values) and len(values) for values in columns) and columns:
        return pd.Index(np.sort(pd.unique(np.concatenate(columns))))
    found: list[Hashable] = []
    for values in columns:
        own = pd.Series(values.drop_duplicates().tolist(), dtype=object)
        found += (own[locate(as_labels(found), own) < 0] if found and loosely else own).tolist()
    labels = as_labels(dict.fromkeys(found))
    try:
        return labels.sort_values()
    except TypeError:
        return labels.sort_values(key=lambda index: index.map(repr))


def _holds_integers(labels: pd.Index | pd.Series) -> bool:
    return bool(labels.dtype == np.int64)


def locate(levels: pd.Index, values: pd.Series, source: str = "the labels") -> Ints:
    """Each value's position among the levels, or -1. One with no equal takes the level that it stands for."""
    if _holds_integers(levels) and _holds_integers(values) and levels.is_unique:
        return levels.get_indexer(values).astype(np.int64, copy=False)
    codes, own = pd.factorize(values, use_na_sentinel=False)
    known, wanted = levels.tolist(), own.tolist()
    positions = {level: position for position, level in enumerate(known)}
    found = np.array([positions.get(label, -1) for label in wanted], dtype=np.int64)
    if (found < 0).any():
        alike = _by_meaning(known)
        for i in np.flatnonzero(found < 0):
            candidates = [j for j in alike.get(_meaning(wanted[i]), []) if _stands_for(wanted[i], known[j])]
            if len(candidates) > 1:
                fault = f"could mean any of {[known[j] for j in candidates]}. Convert the column to their type"
                refuse(codes == i, values, source, fault)
            found[i] = candidates[0] if candidates else -1
    return found[codes]


def warn_of_near_misses(levels: pd.Index, new: pd.Series, source: str) -> None:
    """For values that are about to be taken as new levels, but look like known ones, or like nothing known."""
    known, wanted = levels.tolist(), new.drop_duplicates().tolist()
    if not (known and wanted):
        return
    alike, kinds = _by_meaning(known), {_kind(level) for level in known}
    for label in wanted:
        if twins := alike.get(_meaning(label)):
            doubt = f"though the fit has the level {known[twins[0]]!r}. If that is meant, write it so"
        elif _kind(label) not in kinds and not any(_kind(meaning) == _kind(_meaning(label)) for meaning in alike):
            doubt = f"but the fit's levels are of another type, such as {known[0]!r}. Convert the column"
        else:
            continue
        warnings.warn(f"In {source}, the value {label!r} is taken as a new level, {doubt}.", stacklevel=2)
        return


def _by_meaning(labels: list[Hashable]) -> dict[Hashable, list[int]]:
    alike: dict[Hashable, list[int]] = {}
    for position, label in enumerate(labels):
        alike.setdefault(_meaning(label), []).append(position)
    return alike


def _kind(label: Hashable) -> str:
    if isinstance(label, int | float | decimal.Decimal | np.number | np.bool_):
        return "number"
    return "time" if isinstance(label, datetime.date | np.datetime64 | pd.Period) else type(label).__name__


def _meaning(label: Hashable) -> Hashable:
    """What is left of a label without its type, spelling, time zone or last digits."""
    value = _value(label)
    if isinstance(value, float) and not value.is_integer():
        return float(np.float32(value))
    if isinstance(value, pd.Timestamp):
        return value.tz_localize(None)
    return value.casefold() if isinstance(value, str) else value


def _value(label: Hashable) -> Hashable:
    if isinstance(label, bytes | str):
        return _read_text((label.decode(errors="replace") if isinstance(label, bytes) else label).strip())
    if _kind(label) == "time":
        return label.start_time if isinstance(label, pd.Period) else pd.Timestamp(label)
    return float(label) if isinstance(label, decimal.Decimal | np.floating) else label


def _read_text(text: str) -> Hashable:
    if _NUMBER.fullmatch(text):
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    if _ISO_DATE.fullmatch(text):
        try:
            return pd.Timestamp(text)
        except ValueError:
            return text
    return {"true": True, "false": False}.get(text.lower(), text)


def _stands_for(label: Hashable, level: Hashable) -> bool:
    """Whether two labels with one meaning differ only by their types. Text that is spelt otherwise is another label."""
    if isinstance(label, str) and isinstance(level, str):
        return False
    first, second = _value(label), _value(level)
    if isinstance(first, float) and isinstance(second, float):
        return _meaning(first) in (first, second) or abs(first - second) <= 1e-12 * abs(first)
    if isinstance(first, pd.Timestamp) and isinstance(second, pd.Timestamp) and None in (first.tz, second.tz):
        return True
    return first == second
