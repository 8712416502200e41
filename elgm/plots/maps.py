"""Maps of a fitted effect: its lower limit, its mean and its upper limit, on one scale of colours."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection
from matplotlib.colors import Normalize
from matplotlib.path import Path

from elgm.engine.arrays import Floats
from elgm.labels import locate
from elgm.plots.style import GUIDE, panels, plain
from elgm.plots.surfaces import Dimension, Plane, Surface

if TYPE_CHECKING:
    import shapely

Polygons: TypeAlias = "pd.Series | Mapping[Hashable, shapely.Geometry]"
Painter: TypeAlias = Callable[[Axes, Floats, Normalize], None]
_COLOURS = "RdBu_r"
_MOST_ROWS, _MOST_DOTS = 5, 2000


def draw_maps(
    surface: Surface, polygons: "Polygons | None", name: str, interval: float, ax: Axes | Sequence[Axes] | None
) -> list[Axes]:
    """A row of three for each level of the other dimensions, or for a few at even steps. One `ax` gets the mean."""
    main, paint, shown, height = _on_plane(surface) if polygons is None else _on_polygons(surface, polygons)
    titles, values = surface.along(main)
    rows = np.unique(np.linspace(0, len(titles) - 1, _MOST_ROWS).round().astype(int))
    columns = [1] if isinstance(ax, Axes) else [0, 1, 2]
    side = 3.0 / max(height, 1.0) ** 0.7
    grid = panels(ax, len(rows), len(columns), 3 * side + 1.6, len(rows) * (side * height + 0.4) + 0.5)
    reach = float(abs(values[columns][:, rows][..., shown]).max()) or 1.0
    norm, heads = (
        Normalize(-reach, reach),
        [f"Lower {100 * interval:g}% limit", "Mean", f"Upper {100 * interval:g}% limit"],
    )
    for panel, (row, column) in zip(grid, [(row, column) for row in rows for column in columns], strict=True):
        paint(panel, values[column, row], norm)
        panel.set_title(
            plain("\n".join(filter(None, [heads[column] * bool(row == 0), titles[row]]))), fontsize="medium"
        )
        panel.set_aspect("equal")
        if ax is None:
            panel.label_outer()
    grid[0].figure.colorbar(ScalarMappable(norm, _COLOURS), ax=grid, label=plain(name), shrink=0.8 / len(rows) ** 0.5)
    return grid


def _on_plane(surface: Surface) -> tuple[Dimension, Painter, np.ndarray, float]:
    """The dimension, how to paint it, which of its values can be seen, and the map's height over its width."""
    main = next(one for one in surface.dimensions if one.plane)
    plane = main.plane
    assert isinstance(plane, Plane)
    margin = 0.04 * (np.ptp(plane.data, axis=0).max() or np.ptp(plane.points) or 1.0)
    low, high = plane.data.min(axis=0) - margin, plane.data.max(axis=0) + margin

    def paint(ax: Axes, values: Floats, norm: Normalize) -> None:
        x, y = plane.points.T
        if plane.triangles is None:
            ax.scatter(x, y, 18, values, cmap=_COLOURS, norm=norm, edgecolors=GUIDE, linewidths=0.3)
        else:
            ax.tripcolor(
                x, y, values, triangles=plane.triangles, shading="gouraud", cmap=_COLOURS, norm=norm, rasterized=True
            )
            if len(plane.data) <= _MOST_DOTS:
                ax.plot(*plane.data.T, ".", color="0.15", markersize=1.5, markeredgewidth=0)
        ax.set(
            xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel=plain(plane.names[0]), ylabel=plain(plane.names[1])
        )

    inside = ((plane.points >= low) & (plane.points <= high)).all(axis=1)
    return main, paint, inside | ~inside.any(), _height(low, high)


def _on_polygons(surface: Surface, polygons: Polygons) -> tuple[Dimension, Painter, np.ndarray, float]:
    import shapely

    if not isinstance(polygons, pd.Series | Mapping):
        raise ValueError("polygons must be a Series or a dict of shapely polygons, labelled by the effect's levels.")
    labels = pd.Index(list(polygons.keys()), tupleize_cols=False)
    shapes = np.fromiter((shape for _, shape in polygons.items()), dtype=object, count=len(labels))
    if labels.has_duplicates or not all(isinstance(one, shapely.Polygon | shapely.MultiPolygon) for one in shapes):
        raise ValueError("polygons must hold one shapely Polygon or MultiPolygon for each label.")
    found = [locate(labels, one.labels.to_series()) for one in surface.dimensions]
    best = max(range(len(found)), key=lambda k: (not surface.dimensions[k].ordered, (found[k] >= 0).sum()))
    main, places = surface.dimensions[best], found[best]
    if (places < 0).any():
        raise ValueError(f"polygons has no label {main.labels[places < 0].tolist()[0]!r}, a level of {main.name!r}.")
    paths, (low, high) = [_path(shape) for shape in shapes[places]], shapely.total_bounds(shapes[places]).reshape(2, 2)

    def paint(ax: Axes, values: Floats, norm: Normalize) -> None:
        ax.add_collection(
            PathCollection(paths, array=values, cmap=_COLOURS, norm=norm, edgecolors=GUIDE, linewidths=0.3)
        )
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        ax.set_axis_off()

    return main, paint, np.ones(len(paths), dtype=bool), _height(low, high)


def _path(shape: "shapely.Geometry") -> Path:
    """Holes run the other way round, which leaves them unfilled."""
    import shapely

    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
    return Path.make_compound_path(*(Path(shapely.get_coordinates(ring), closed=True) for ring in rings))


def _height(low: Floats, high: Floats) -> float:
    return float(np.clip((high[1] - low[1]) / (high[0] - low[0]), 0.3, 3.0))
