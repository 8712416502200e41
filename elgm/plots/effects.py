"""Figures of a fitted effect."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from elgm.engine.arrays import Floats
from elgm.marginals.fits import Fit, posterior_of
from elgm.plots.maps import Polygons, draw_maps
from elgm.plots.style import BAND, COLOURS, GUIDE, legend, line_style, panels, plain
from elgm.plots.surfaces import Dimension, Surface, of_effect, over_column, text

_MOST_BANDS, _MOST_PANELS, _MOST_LABELS = 4, 6, 60


def effect(
    fit: Fit,
    name: str,
    ax: Axes | Sequence[Axes] | None = None,
    *,
    interval: float = 0.95,
    kind: str | None = None,
    polygons: "Polygons | None" = None,
    at: Mapping[str, object] | None = None,
    over: Hashable | None = None,
) -> Axes | list[Axes]:
    """A fitted effect's posterior mean with its interval, as a curve, a caterpillar or maps.

    Effects over ordered levels or one coordinate are curves, and those over a plane or `polygons` are maps of the
    lower limit, the mean and the upper limit. The rest are caterpillars. A random slope is drawn as the slope.

    Parameters
    ----------
    fit : Estimator or Pipeline
    name : str
        The effect's, as `print(model)` shows it.
    ax : Axes or list of Axes, optional
        One for each panel. For a map, a single one gets the mean alone.
    interval : float, default 0.95
    kind : {"curve", "caterpillar"}, optional
        In place of the default.
    polygons : Series or dict, optional
        A shapely polygon for each level, by label, as from `frame.set_index("area").geometry`.
    at : dict, optional
        The levels to show, by column, as in `{"year": [2010, 2020]}`. Coefficients and slopes are under "term".
    over : str, optional
        Draw the effect, or any named expression, as this column varies. The others stay at their median or their
        commonest value. It suits a `Formula` with powers or a spline.

    Returns
    -------
    Axes, or a list of them where there are several panels
    """
    posterior = posterior_of(fit)
    if not (isinstance(interval, float) and 0 < interval < 1):
        raise ValueError(f"interval must be a probability between 0 and 1, such as 0.95, not {interval!r}.")
    if kind not in (None, "curve", "caterpillar"):
        raise ValueError(f"kind must be 'curve' or 'caterpillar', not {kind!r}. For a map of areas, give `polygons=`.")
    if over is None and name not in (effects := posterior.binding.structure.effects):
        raise ValueError(f"The model has no effect {name!r}. It has {list(effects)}. For an output, give `over=`.")
    tails = [0.5 - interval / 2, 0.5 + interval / 2]
    surface = of_effect(posterior, name, tails) if over is None else over_column(posterior, name, over, tails)
    surface, label = surface.select(at or {}), plain(f"{name} (mean and {100 * interval:g}% interval)")
    # Of the dimensions that could run along the figure, the longest does.
    widest = sorted(surface.dimensions, key=lambda one: (len(one.labels), one.name != "term"), reverse=True)
    ordered = [one for one in widest if one.ordered and len(one.labels) > 1]
    if polygons is not None or (kind is None and any(one.plane for one in widest)):
        drawn = draw_maps(surface, polygons, name, interval, ax)
    elif kind == "curve" or (kind is None and ordered):
        drawn = _curves(surface, (ordered or widest)[0], label, ax)
    else:
        drawn = _caterpillars(surface, min(widest, key=lambda one: one.name == "term"), label, ax, over is None)
    return drawn[0] if len(drawn) == 1 else drawn


def _curves(surface: Surface, main: Dimension, label: str, given: Axes | Sequence[Axes] | None) -> list[Axes]:
    """Of many curves, the lowest, a middling one and the highest get their bands."""
    (titles, values), [ax] = surface.along(main), panels(given, 1, 1, 5.5, 3.8)
    x = _positions(ax, main.labels)
    x, (lower, mean, upper) = np.sort(x), values[..., np.argsort(x)]
    banded = np.arange(len(titles))
    entries: list[tuple[Artist, str]] = []
    if len(titles) > _MOST_BANDS:
        banded = np.argsort(mean.mean(axis=1))[[-1, len(titles) // 2, 0]]
        lines = LineCollection([np.column_stack([x, one]) for one in mean], colors="0.6", linewidths=0.4, alpha=0.5)
        entries.append((ax.add_collection(lines), f"All {len(titles)} means"))
    for number, row in enumerate(banded):
        style = line_style(number)
        ax.fill_between(x, lower[row], upper[row], color=style["color"], alpha=0.22, linewidth=0, zorder=2.1)
        entries.append((ax.plot(x, mean[row], zorder=2.2, **style)[0], titles[row]))
    if lower.min() < 0 < upper.max():
        ax.axhline(0, color=GUIDE, linewidth=0.8, linestyle=":")
    ax.set(xlabel=plain(main.name), ylabel=label)
    if any(titles):
        legend(ax, entries)
    return [ax]


def _positions(ax: Axes, labels: pd.Index) -> Floats:
    """Numbers are their own places. Other labels are a step apart, and name the ticks."""
    if labels.dtype.kind in "iuf":
        if (labels == np.round(labels)).all():
            ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        return labels.to_numpy(dtype=float)
    ticks = np.arange(0, len(labels), -(-len(labels) // 12))
    ax.set_xticks(ticks, [plain(text(label)) for label in labels[ticks]], rotation=45, ha="right")
    return np.arange(len(labels), dtype=float)


def _caterpillars(
    surface: Surface, main: Dimension, label: str, given: Axes | Sequence[Axes] | None, rank: bool
) -> list[Axes]:
    """A panel for each level of the other dimensions, or if those are many, one for all."""
    (titles, values), labels = surface.along(main), [text(one) for one in main.labels]
    if len(titles) > _MOST_PANELS or (isinstance(given, Axes) and len(titles) > 1):
        labels, titles, values = (
            [f"{one}, {title}" for title in titles for one in labels],
            [""],
            values.reshape(3, 1, -1),
        )
    named, rank = len(labels) <= _MOST_LABELS, rank and main.name != "term" and not main.ordered
    order = np.argsort(-values[1, 0], kind="stable") if rank else np.arange(len(labels))
    grid = panels(given, 1, len(titles), 2.7 + 2.8 * len(titles), 1.4 + 0.19 * len(labels) if named else 4.5)
    for ax, title, (lower, mean, upper) in zip(grid, titles, values[..., order].swapaxes(0, 1), strict=True):
        rows, many = np.arange(1, len(labels) + 1), len(labels) > 2000
        ax.hlines(rows, lower, upper, color=COLOURS[0] if named else COLOURS[5], linewidth=1.2, rasterized=many)
        ax.plot(mean, rows, "o", color=COLOURS[0], markersize=4 if named else 1.5, rasterized=many)
        if lower.min() - np.ptp(mean) < 0 < upper.max() + np.ptp(mean):
            ax.axvline(0, color=GUIDE, linewidth=0.8, linestyle=":")
        ax.set(title=plain(title), xlabel=label, ylim=(len(labels) + 0.6, 0.4))
        if named:
            ax.set_yticks(rows, [plain(labels[k]) for k in order], fontsize="small")
            ax.grid(axis="y", color=BAND, linewidth=0.5)
            ax.set_axisbelow(True)
        ax.tick_params(labelleft=ax is grid[0] or given is not None)
    grid[0].set_ylabel("" if main.name == "term" else plain(main.name + ", by rank" * (rank and not named)))
    return grid
