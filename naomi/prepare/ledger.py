"""An account of one input's rows: how many are used, and why the others are not."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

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

    def keep(self, rows: pd.DataFrame, wanted: ArrayLike, reason: str, warn: bool = False) -> pd.DataFrame:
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

    def merge(self, rows: pd.Series, into: pd.Series) -> None:
        """Hear that rows, by their numbers, now share the fate of a sum, which has the number of its first."""

    def settle(self, uses: Sequence["Use"], idle: str, in_words: str) -> None:
        """Account for the rows that no use kept. The reason `idle` counts only if all give it, and reads `in_words`."""
        reasons = np.full(len(self.rows), idle, dtype=object)
        is_used = np.zeros(len(self.rows), dtype=bool)
        for use in uses:
            own = use.reasons()
            is_used |= pd.isna(own)
            reasons = np.where(reasons == idle, own, reasons)
        for reason in dict.fromkeys(reasons[~is_used]):
            self.keep(self.rows, is_used | (reasons != reason), in_words if reason == idle else reason)
        self.warnings += dict.fromkeys(message for use in uses for message in use.warnings)

    def name(self, area_id: str) -> str:
        """An area as a message names it."""
        return area_title(area_id, self._names.get(area_id, area_id))

    def warn(self, message: str) -> None:
        self.warnings.append(f"{self.source}: {message}")

    def usage(self) -> list[tuple[str, str, int]]:
        used = self._n_rows - self._unused.total()
        return [(self.role, status, count) for status, count in [("used", used), *self._unused.items()]]


class Use(Ledger):
    """One of several passes over a ledger's rows, such as that for one time. `label` starts its warnings."""

    def __init__(self, ledger: Ledger, label: str = "") -> None:
        vars(self).update(vars(ledger))
        self.warnings, self._unused, self._label = [], Counter(), label
        self._reasons: dict[int, str] = {}
        self._sums: dict[int, int] = {}

    def keep(self, rows: pd.DataFrame, wanted: ArrayLike, reason: str, warn: bool = False) -> pd.DataFrame:
        self._reasons |= dict.fromkeys(rows["row"].to_numpy()[~np.asarray(wanted, dtype=bool)].tolist(), reason)
        return super().keep(rows, wanted, reason, warn)

    def merge(self, rows: pd.Series, into: pd.Series) -> None:
        self._sums |= zip(rows.tolist(), into.tolist(), strict=True)

    def warn(self, message: str) -> None:
        super().warn(f"{self._label}, {message}" if self._label else message)

    def reasons(self) -> np.ndarray:
        """Why each of the ledger's rows was not kept, or None."""
        return np.array(
            [self._reasons.get(self._sums.get(row, row)) for row in self.rows["row"].tolist()], dtype=object
        )


def distinct_rows(rows: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Of these columns, with blanks for any that is absent. A file's runs of like rows are quick to drop first."""
    rows, is_new = rows.reindex(columns=columns), np.arange(len(rows)) == 0
    for _, column in rows.items():
        if column.dtype.kind != "f" or column.notna().any():
            values = np.asarray(column)
            is_new[1:] |= values[1:] != values[:-1]
    return rows[is_new].drop_duplicates()


def each(column: pd.Series, function: Callable[[Any], Any], dtype: type = int) -> np.ndarray:
    """A function of every value in a column, called once for each distinct value."""
    codes, distinct = pd.factorize(column)
    return np.array([function(value) for value in distinct], dtype=dtype)[codes]
