"""The map of a made-up country: provinces of irregular districts, with cities inside some of them and an island."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import Voronoi

COUNTRY_ID = "SIM"
DISTRICT_LEVEL = 2
_LEVELS = ["Country", "Province", "District"]
# The country lies in the South Atlantic, where nobody can take it for a real one.
_CENTRE = np.array([-15.0, -25.0])
_SYLLABLES = [consonant + vowel for consonant in "bdklmnrstvwz" for vowel in "aeiou"]


@dataclass(frozen=True)
class _District:
    shape: shapely.Polygon
    province: int
    kind: str


def simulate_areas(n_districts: int, rng: np.random.Generator) -> pd.DataFrame:
    """The areas of every level, with the input file's columns, `geometry`, and `kind` (rural, city or island)."""
    districts = sorted(_lay_out(n_districts, rng), key=lambda district: district.province)
    shapes = _to_degrees(np.array([district.shape for district in districts]), rng)
    provinces = np.array([district.province for district in districts])
    names = _names(n_districts + provinces.max() + 1, rng)

    rows: list[tuple] = [(COUNTRY_ID, "Simulated country", 0, None, "", shapely.union_all(shapes))]
    for province in range(provinces.max() + 1):
        shape = shapely.union_all(shapes[provinces == province])
        rows.append((f"{COUNTRY_ID}_1_{province + 1}", f"{names.pop()} Province", 1, COUNTRY_ID, "", shape))
    for number, (district, shape) in enumerate(zip(districts, shapes, strict=True), start=1):
        name = names.pop() + {"rural": "", "city": " City", "island": " Island"}[district.kind]
        rows.append(
            (
                f"{COUNTRY_ID}_2_{number}",
                name,
                DISTRICT_LEVEL,
                f"{COUNTRY_ID}_1_{district.province + 1}",
                district.kind,
                shape,
            )
        )
    areas = pd.DataFrame(rows, columns=["area_id", "area_name", "area_level", "parent_area_id", "kind", "geometry"])
    return areas.assign(
        area_level_label=[_LEVELS[level] for level in areas["area_level"]],
        area_sort_order=np.arange(len(areas)) + 1,
        spectrum_region_code=0,
    )


def _lay_out(n_districts: int, rng: np.random.Generator) -> list[_District]:
    """Districts with straight borders, each about one unit across."""
    n_islands = int(n_districts >= 4)
    n_cities = max(1, n_districts // 10) if n_districts >= 3 else 0
    n_rural = n_districts - n_islands - n_cities

    cells = Voronoi(_scattered_points(n_rural, rng))
    steps = _steps_between(cells, rng)
    # The cells that are quickest to reach from the middle make a connected mainland with a ragged coast.
    by_distance = np.argsort(dijkstra(steps, indices=np.argmin(np.hypot(*cells.points.T))), kind="stable")
    mainland = by_distance[:n_rural]
    provinces = _provinces(steps[mainland][:, mainland], max(1, round(np.sqrt(n_rural) / 1.2)))
    districts = [_District(_cell(cells, cell), int(p), "rural") for cell, p in zip(mainland, provinces, strict=True)]

    for host in rng.choice(n_rural, n_cities, replace=False):
        around = districts[host]
        city = _blob(around.shape, 0.45, rng)
        districts[host] = _District(around.shape.difference(city), around.province, "rural")
        districts.append(_District(city, around.province, "city"))
    if n_islands:
        sea = by_distance[n_rural]
        closest = np.argmin(np.hypot(*(cells.points[mainland] - cells.points[sea]).T))
        districts.append(_District(_blob(_cell(cells, sea), 0.6, rng), int(provinces[closest]), "island"))
    return districts


def _scattered_points(n_needed: int, rng: np.random.Generator) -> np.ndarray:
    """A shaken honeycomb, wide enough that the mainland never reaches its unbounded outer cells."""
    reach = int(2 * np.sqrt(n_needed)) + 4
    column, row = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    points = np.column_stack([column + row % 2 / 2, row * np.sqrt(3) / 2])
    return points + rng.uniform(-0.33, 0.33, points.shape)


def _steps_between(cells: Voronoi, rng: np.random.Generator) -> sparse.csr_array:
    """Random travel times between cells that share a border of some length."""
    ends = np.array(cells.ridge_vertices)
    lengths = np.hypot(*(cells.vertices[ends[:, 0]] - cells.vertices[ends[:, 1]]).T)
    first, second = cells.ridge_points[(ends >= 0).all(axis=1) & (lengths > 0.05) & (lengths < 2)].T
    steps = sparse.csr_array((rng.uniform(0.3, 2, len(first)), (first, second)), shape=(len(cells.points),) * 2)
    return steps + steps.T


def _provinces(steps: sparse.csr_array, count: int) -> np.ndarray:
    """Put each capital as far as can be from the earlier ones, and give each cell to the nearest."""
    distances = [dijkstra(steps, indices=steps.shape[0] - 1)]
    while len(distances) < count:
        distances.append(dijkstra(steps, indices=np.argmax(np.min(distances, axis=0))))
    return np.argmin(distances, axis=0)


def _cell(cells: Voronoi, point: int) -> shapely.Polygon:
    return shapely.MultiPoint(cells.vertices[cells.regions[cells.point_region[point]]]).convex_hull


def _blob(cell: shapely.Polygon, size: float, rng: np.random.Generator) -> shapely.Polygon:
    """An irregular shape well inside a cell."""
    centre = cell.centroid
    angles = (np.arange(9) + rng.uniform(0, 0.5, 9)) * 2 * np.pi / 9
    radii = size * centre.distance(cell.exterior) * rng.uniform(0.7, 1.2, 9)
    return shapely.Polygon(np.column_stack([centre.x + radii * np.cos(angles), centre.y + radii * np.sin(angles)]))


def _to_degrees(shapes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Bend every border. Shears cannot fold the plane, so districts keep their neighbours and do not overlap."""
    width = np.sqrt(len(shapes))
    waves = [(0.1 * width, 1.5 * width), (0.09, 1.7), (0.03, 0.6), (0.008, 0.23)]
    phases = rng.uniform(0, 2 * np.pi, (len(waves), 2))

    def bend(points: np.ndarray) -> np.ndarray:
        x, y = points.T
        for (height, length), (first, second) in zip(waves, phases, strict=True):
            x = x + height * np.sin(2 * np.pi * y / length + first)
            y = y + height * np.sin(2 * np.pi * x / length + second)
        return np.round(_CENTRE + min(0.55, 10 / width) * np.column_stack([x, y]), 6)

    return shapely.transform(shapely.segmentize(shapes, 0.06), bend)


def _names(count: int, rng: np.random.Generator) -> list[str]:
    shape = (len(_SYLLABLES),) * 3
    chosen = np.unravel_index(rng.choice(np.prod(shape), count, replace=False), shape)
    return ["".join(_SYLLABLES[index] for index in name).capitalize() for name in zip(*chosen, strict=True)]
