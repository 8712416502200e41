"""An account of one input's rows: how many are used, and why the others are not."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from naomi.inputs.problems import area_title


class Ledger:
    """`rows` is the input with its `row` numbers, and `n_rows`, which counts the file's rows behind each row."""

    def __init__(self, role: str, source: str, frame: pd.DataFrame, names: Mapping[str, str]) -> None:
        self.role, self.source, self._names, self._n_rows = role, source, names, len(frame)
        self.rows = frame.assign(row=frame.index, n_rows=1).reset_index(drop=True)
        self.rows.attrs = {}
        self.warnings: list[str] = list(frame.attrs.get("warnings", []))
        self.unreadable: dict[str, list[str]] = frame.attrs.get("unreadable", {})
        self._unused: Counter[str] = Counter()

    def keep(self, rows: pd.DataFrame, wanted: Any, reason: str, warn: bool = False) -> pd.DataFrame:
        """The wanted rows. The others are put down to `reason`, with a warning if their loss may surprise."""
        wanted = np.asarray(wanted, dtype=bool)
        if wanted.all():
            return rows
        count = int(rows["n_rows"].to_numpy()[~wanted].sum())
        self._unused[reason] += count
        if warn:
            first = rows["row"].to_numpy()[~wanted].min()
            which = f"row {first} is" if count == 1 else f"{count:,} rows, such as row {first}, are"
            self.warn(f"{which} not used: {reason}.")
        return rows[wanted]

    def name(self, area_id: str) -> str:
        """An area as a message names it."""
        return area_title(area_id, self._names.get(area_id, area_id))

    def warn(self, message: str) -> None:
        self.warnings.append(f"{self.source}: {message}")

    def usage(self) -> list[tuple[str, str, int]]:
        used = self._n_rows - self._unused.total()
        return [(self.role, status, count) for status, count in [("used", used), *self._unused.items()]]


def each(column: pd.Series, function: Callable[[Any], Any], dtype: type = int) -> np.ndarray:
    """A function of every value in a column, called once for each distinct value."""
    codes, distinct = pd.factorize(column)
    return np.array([function(value) for value in distinct], dtype=dtype)[codes]
