"""Figures that set methods side by side."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from elgm.engine.arrays import Floats
from elgm.marginals import Marginal
from elgm.marginals.fits import block_of
from elgm.plots.style import BAND, COLOURS, GUIDE, axes, legend, line_style, plain

_MOST_VECTOR_POINTS = 2000
# A marginal, or draws.
Distribution: TypeAlias = Marginal | ArrayLike
Labelled: TypeAlias = Marginal | Mapping[str, Distribution]


def marginals(given: Labelled, ax: Axes | None = None) -> Axes:
    """Densities of one parameter. `given` maps each label to a `Marginal`, or to draws, which make a histogram."""
    items = _labelled(given)
    limits = np.array([_quantiles(item, [0.005, 0.995]) for item in items.values()])
    low, high = limits.min(), limits.max()
    ax, styles = axes(ax), map(line_style, range(len(items)))
    shaded = next((label for label, item in items.items() if not isinstance(item, Marginal)), None)
    entries: list[tuple[Artist, str]] = []
    for label, item in items.items():
        if isinstance(item, Marginal):
            grid = np.union1d(np.linspace(low, high, 300), item.quantile(np.linspace(0.005, 0.995, 100)))
            entries.append((ax.plot(grid, item.pdf(grid), **next(styles))[0], label))
        else:
            counts, edges = np.histogram(item, 40, (low, high))
            look: dict[str, Any] = {"fill": True, "color": BAND} if label == shaded else next(styles)
            entries.append((ax.stairs(counts / len(item) / np.diff(edges), edges, **look), label))
    ax.set(xlabel=_name(given), ylabel="Density")
    ax.set_ylim(bottom=0)
    legend(ax, entries)
    return ax


def ecdf_difference(given: Labelled, reference: Distribution, ax: Axes | None = None) -> Axes:
    """Each distribution function less the `reference`'s, for one parameter. The largest gap is the KS distance.

    `given` is as for `marginals`, and `reference` is a `Marginal` or draws.
    """
    items, reference = _labelled(given), _checked(reference, "reference")
    shares = np.linspace(0.001, 0.999, 500)
    grid = np.unique([_quantiles(item, shares) for item in (reference, *items.values())])
    ax, entries = axes(ax), []
    for number, (label, item) in enumerate(items.items()):
        gap = _cdf(item, grid) - _cdf(reference, grid)
        entries.append((ax.plot(grid, gap, **line_style(number))[0], f"{label} (KS {abs(gap).max():.3f})"))
    ax.axhline(0, color=GUIDE, linewidth=0.8)
    ax.set(xlabel=_name(given), ylabel="ECDF less the reference's")
    legend(ax, entries)
    return ax


def against(values: pd.Series | ArrayLike, reference: pd.Series | ArrayLike, ax: Axes | None = None) -> Axes:
    """One method's estimates against a `reference`'s, such as two summaries' "sd" columns, with the RMSE and MAE.

    Two Series are matched by their labels, and the axes take their names.
    """
    if isinstance(values, pd.Series) and isinstance(reference, pd.Series) and not values.index.equals(reference.index):
        if values.index.has_duplicates or set(values.index) != set(reference.index):
            raise ValueError("values and reference must have the same labels, each once.")
        values = values.reindex(reference.index)
    x, y = _numbers(reference, "reference"), _numbers(values, "values")
    if len(x) != len(y):
        raise ValueError(f"values has {len(y)} numbers and reference has {len(x)}. They must be as many.")
    ax, many = axes(ax, 4.0, 4.0), len(x) > _MOST_VECTOR_POINTS
    ax.scatter(x, y, 4 if many else 12, COLOURS[0], alpha=0.5, linewidths=0, rasterized=many)
    limits = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot(limits, limits, color=GUIDE, linewidth=0.8, zorder=0)
    ax.set(xlim=limits, ylim=limits, aspect="equal")
    ax.set_xlabel(plain(getattr(reference, "name", None) or "Reference"))
    ax.set_ylabel(plain(getattr(values, "name", None) or "Estimate"))
    errors = f"RMSE {np.sqrt(np.mean((y - x) ** 2)):.2g}\nMAE {np.mean(abs(y - x)):.2g}"
    ax.text(0.04, 0.97, errors, transform=ax.transAxes, va="top", fontsize="small")
    return ax


def _labelled(given: Labelled) -> dict[str, Marginal | Floats]:
    items = {given.name: given} if isinstance(given, Marginal) else given
    if not isinstance(items, Mapping) or not items:
        raise ValueError("Pass a Marginal, or a dict from each label to a Marginal or to draws.")
    return {label: _checked(item, repr(label)) for label, item in items.items()}


def _checked(item: Distribution, argument: str) -> Marginal | Floats:
    return item if isinstance(item, Marginal) else np.sort(_numbers(item, argument))


def _numbers(given: ArrayLike, argument: str) -> Floats:
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError(f"{argument} must be one column of finite numbers.")
    return values


def _quantiles(item: Marginal | Floats, shares: Floats | list[float]) -> Floats:
    return item.quantile(shares) if isinstance(item, Marginal) else np.quantile(item, shares)


def _cdf(item: Marginal | Floats, grid: Floats) -> Floats:
    return item.cdf(grid) if isinstance(item, Marginal) else np.searchsorted(item, grid, side="right") / len(item)


def _name(given: Labelled) -> str:
    """The parameter's, or its block's, if the items agree on it."""
    names = {getattr(item, "name", None) for item in (given.values() if isinstance(given, Mapping) else [given])}
    names.discard(None)
    names = names if len(names) == 1 else set(map(block_of, names))
    return plain(names.pop()) if len(names) == 1 else "Value"
