"""District boundaries as small SVG paths."""

from typing import TypedDict

import numpy as np
import shapely

# The map's longer side. Points are whole numbers, still finer than a pixel when zoomed to a province.
EXTENT = 4000
MAX_POINTS = 60_000
# A district below this share of the frame, and far below its peers, gets a dot, or a city could not be seen.
SPECK = 2e-4


class Shape(TypedDict):
    """A district in the frame. `speck` is the width of one that may need a dot, and None for the others."""

    path: str
    box: list[int]
    centre: list[int]
    speck: int | None


class Map(TypedDict):
    width: int
    height: int
    districts: list[Shape]


def map_shapes(polygons: np.ndarray) -> Map:
    outlines = _simplify(_project(polygons))
    sizes = shapely.area(outlines)
    boxes = np.rint(shapely.bounds(outlines)).astype(int)
    centres = np.rint(shapely.get_coordinates(shapely.point_on_surface(outlines))).astype(int)
    too_small = min(SPECK * EXTENT**2, 0.15 * np.median(sizes))
    specks = [round(size**0.5) if size < too_small else None for size in sizes.tolist()]
    districts = [
        Shape(path=path, box=box, centre=centre, speck=speck)
        for path, box, centre, speck in zip(_paths(outlines), boxes.tolist(), centres.tolist(), specks, strict=True)
    ]
    return {"width": int(boxes[:, 2].max()), "height": int(boxes[:, 3].max()), "districts": districts}


def is_in_degrees(points: np.ndarray) -> bool:
    return bool((np.abs(points).max(axis=0) <= (360, 90)).all())


def _project(polygons: np.ndarray) -> np.ndarray:
    """Fit the map in the frame with north up, keeping its shape if it is in degrees."""

    def to_frame(points: np.ndarray) -> np.ndarray:
        x, y = points.T
        if is_in_degrees(points):
            if np.ptp(x % 360) < np.ptp(x) - 180:  # the country straddles the date line
                x = x % 360
            x = x * np.cos(np.radians((y.min() + y.max()) / 2))
        return np.column_stack([x - x.min(), y.max() - y]) * EXTENT / max(np.ptp(x), np.ptp(y))

    return shapely.transform(polygons, to_frame)


def _simplify(polygons: np.ndarray) -> np.ndarray:
    for tolerance in [1, 2, 4, 8, 16]:
        outlines = shapely.simplify(polygons, tolerance, preserve_topology=False)
        if shapely.get_num_coordinates(outlines).sum() <= MAX_POINTS:
            break
    return np.where(shapely.is_empty(outlines), shapely.envelope(polygons), outlines)


def _paths(outlines: np.ndarray) -> list[str]:
    parts, owners = shapely.get_parts(outlines, return_index=True)
    rings, part_of = shapely.get_rings(parts, return_index=True)
    points, ends = np.rint(shapely.get_coordinates(rings)).astype(int), np.cumsum(shapely.get_num_coordinates(rings))
    steps, paths, start = list(map(str, np.diff(points, axis=0).ravel().tolist())), [""] * len(outlines), 0
    for owner, end in zip(owners[part_of].tolist(), ends.tolist(), strict=True):
        # A ring's last point is its first again.
        ring = f"M{points[start, 0]} {points[start, 1]}l{' '.join(steps[2 * start : 2 * end - 4])}z"
        paths[owner], start = paths[owner] + ring.replace(" -", "-"), end
    return paths
