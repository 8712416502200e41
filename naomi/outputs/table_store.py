"""Named tables in one ``.npz`` file, with their exact values and types. Reading it runs no code."""

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

_INDEX = "index"


def write_tables(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    """Each column is an array of numbers. Text is coded, and a JSON index holds its distinct values."""
    arrays: dict[str, np.ndarray] = {}
    index: dict[str, dict[str, dict]] = {name: {} for name in tables}
    for name, table in tables.items():
        for label, column in table.items():
            index[name][label], arrays[f"{name}/{label}"] = _encode(column)
    arrays[_INDEX] = np.frombuffer(json.dumps(index).encode(), np.uint8)
    np.savez(path, allow_pickle=False, **arrays)


def read_tables(path: Path) -> dict[str, pd.DataFrame]:
    with np.load(path) as arrays:
        return {
            name: pd.DataFrame({label: _decode(kind, arrays[f"{name}/{label}"]) for label, kind in columns.items()})
            for name, columns in json.loads(arrays[_INDEX].tobytes()).items()
        }


def _encode(column: pd.Series) -> tuple[dict, np.ndarray]:
    if column.dtype.kind in "biuf":
        return {}, column.to_numpy()
    if column.name == "geometry":
        shapes = [shape or b"" for shape in shapely.to_wkb(column.to_numpy())]
        return {"sizes": list(map(len, shapes))}, np.frombuffer(b"".join(shapes), np.uint8)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = column.array.codes, column.array.categories
    else:
        codes, values = pd.factorize(np.asarray(column))
    kind = np.min_scalar_type(-1 - len(values))
    return {"values": values.tolist(), "dtype": str(column.dtype)}, codes.astype(kind, copy=False)


def _decode(kind: dict, array: np.ndarray) -> np.ndarray | pd.Series:
    if "sizes" in kind:
        parts = np.split(array, np.cumsum(kind["sizes"])[:-1])
        return shapely.from_wkb([part.tobytes() or None for part in parts])
    if "values" in kind:
        return pd.Series(pd.Categorical.from_codes(array, kind["values"])).astype(kind["dtype"])
    return array
