"""Users' symmetric matrices, whose rows and columns may carry labels."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from scipy import sparse

from elgm.engine.arrays import Ints
from elgm.frames import to_pandas
from elgm.labels import as_labels, locate


def labelled_matrix(given: object, labels: object, argument: str, item: str) -> tuple[sparse.csr_array, list[Hashable]]:
    """The matrix, and its rows' labels. A table's own labels, where they are the same ones, say which row is which."""
    if labels is not None and not isinstance(labels := to_pandas(labels), Iterable):
        raise ValueError(f"The {item}s of `{argument}` must be a list of labels, not {labels!r:.80}.")
    names, given = None if labels is None else as_labels(labels), to_pandas(given)
    if isinstance(given, pd.DataFrame):
        given, names = _aligned(given, names)
    dense = None if sparse.issparse(given) else np.array(given, dtype=float, ndmin=2)
    matrix = sparse.csr_array(given if dense is None else dense, dtype=float, copy=True)
    matrix.eliminate_zeros()
    listed = list(range(matrix.shape[0])) if names is None else names.tolist()
    if matrix.shape != (len(listed), len(listed)):
        raise ValueError(f"`{argument}` has shape {matrix.shape}, but must be square with a row for each {item}.")
    refuse_entries(matrix, ~np.isfinite(matrix.data), listed, f"`{argument}` is not finite")
    uneven = sparse.csr_array(matrix - matrix.T)
    refuse_entries(
        uneven, abs(uneven.data) > 1e-8 * abs(matrix.data).max(initial=0), listed, f"`{argument}` is not symmetric"
    )
    return sparse.csr_array((matrix + matrix.T) / 2), listed


def _aligned(frame: pd.DataFrame, names: pd.Index | None) -> tuple[pd.DataFrame, pd.Index]:
    """With its columns in the order of its rows, and both in that of `names`."""
    numbered = isinstance(frame.index, pd.RangeIndex)
    if (order := order_of(frame.index, frame.columns)) is not None:
        frame = frame.iloc[:, order]
    elif numbered and names is not None and order_of(names, frame.columns) is not None and len(frame) == len(names):
        frame, numbered = frame.set_axis(frame.columns), False
    if names is not None and not numbered and (order := order_of(names, frame.index)) is not None:
        frame = frame.iloc[order, order] if frame.shape[0] == frame.shape[1] else frame
    return frame, frame.index if names is None else names


def order_of(wanted: pd.Index, offered: pd.Index) -> Ints | None:
    """Where each wanted label is among those offered, if both are the same labels."""
    order = locate(offered, wanted.to_series())
    return order if np.array_equal(np.sort(order), np.arange(len(offered))) else None


def refuse_entries(matrix: sparse.csr_array, bad: np.ndarray, labels: list[Hashable], fault: str) -> None:
    if bad.any():
        row, column = (labels[places[bad.argmax()]] for places in matrix.tocoo().coords)
        raise ValueError(f"{fault} at row {row!r}, column {column!r}. Correct that entry.")
