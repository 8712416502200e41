"""What the figures share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import Container

# Okabe and Ito's colours, which colour-blind readers can tell apart. Dashes tell lines apart in grey print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BAND, GUIDE = "0.88", "0.4"
_DASHES = ("-", "--", "-.", ":")


def axes(ax: Axes | None, width: float = 5.5, height: float = 3.8) -> Axes:
    """The given axes, or those of a new figure of this size in inches."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise ValueError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(ax: Axes | Sequence[Axes] | None, n_rows: int, n_columns: int, width: float, height: float) -> list[Axes]:
    """The given axes, or those of a new figure of this size in inches, row by row."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(n_rows, n_columns, figsize=(width, height), layout="constrained")[1]
    given = np.asarray(ax, dtype=object).ravel()
    if len(given) != n_rows * n_columns:
        raise ValueError(f"ax must hold {n_rows} by {n_columns} axes for this figure, not {len(given)}.")
    return [axes(one) for one in given]


def line_style(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def plain(text: object) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def legend(ax: Axes, entries: Sequence[tuple[Artist | Container, str]]) -> None:
    """From pairs of an artist and its text. The axes grow to leave it room at the top."""
    low, high = ax.get_ylim()
    columns = 2 if len(entries) > 2 and max(len(str(text)) for _, text in entries) <= 22 else 1
    ax.set_ylim(low, high + 0.1 * (high - low) * -(-len(entries) // columns))
    # Matplotlib hides a label that starts with an underscore.
    labels = [f" {plain(text)}" for _, text in entries]
    handles = [artist for artist, _ in entries]
    ax.legend(handles, labels, frameon=False, fontsize="small", loc="upper left", ncols=columns, borderaxespad=0.2)
