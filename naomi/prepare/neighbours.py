"""Which districts are neighbours, on a map whose borders may not quite meet."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from naomi.inputs.layers import in_degrees

_TOUCHING = 1.5e-8
_METRES_IN_A_DEGREE = 111_320
# Rounding and redrawing open gaps of a few metres. Real ones begin soon after: two in Malawi are 71 m apart.
SLIVER_METRES = 30
_SUSPECT_METRES = 500
# On a map of very small districts, or in unknown units, a gap is also judged against the smaller district's width.
_SLIVER_SHARE, _SUSPECT_SHARE = 0.01, 0.1
_ALONGSIDE = 10
_MOSTLY = 0.25


@dataclass(frozen=True)
class Borders:
    """Pairs of districts, by position and in order.

    Attributes
    ----------
    pairs : ndarray
        The neighbours: they touch, or only a sliver parts them.
    bridged : dict
        The width in metres of each of those slivers.
    suspect : dict
        Likewise for wider gaps that run along a border. These pairs are not neighbours.
    overlapping : dict
        For neighbours that lie largely on top of each other, the share of the smaller that the other covers.
    """

    pairs: np.ndarray
    bridged: dict[tuple[int, int], float]
    suspect: dict[tuple[int, int], float]
    overlapping: dict[tuple[int, int], float]


def find_borders(shapes: np.ndarray, others: np.ndarray) -> Borders:
    """`others` are the districts outside the scope, which may lie between two that are in it."""
    metre = 1 / _METRES_IN_A_DEGREE if in_degrees(shapes) else 1.0
    everything = shapely.STRtree(np.concatenate([shapes, others]))
    near = shapely.STRtree(shapes).query(shapes, predicate="dwithin", distance=_SUSPECT_METRES * metre).T
    near = np.unique(near[near[:, 0] < near[:, 1]], axis=0)
    shapely.prepare(shapes)
    is_neighbour = shapely.dwithin(shapes[near[:, 0]], shapes[near[:, 1]], _TOUCHING)
    overlapping = _overlapping(shapes, near[is_neighbour])
    bridged, suspect = {}, {}
    for k in np.flatnonzero(~is_neighbour):
        pair = int(near[k, 0]), int(near[k, 1])
        smaller, larger = sorted(shapes[list(pair)], key=shapely.area)
        gap, width = shapely.shortest_line(smaller, larger), smaller.area**0.5
        between = everything.query(gap.centroid, predicate="dwithin", distance=_TOUCHING)
        if not set(between) <= set(pair):
            continue
        if gap.length <= min(SLIVER_METRES * metre, _SLIVER_SHARE * width):
            is_neighbour[k], bridged[pair] = True, gap.length / metre
        elif gap.length <= _SUSPECT_SHARE * width and _run_alongside(smaller, larger, 2 * gap.length):
            suspect[pair] = gap.length / metre
    return Borders(near[is_neighbour], bridged, suspect, overlapping)


def _run_alongside(smaller: shapely.Geometry, larger: shapely.Geometry, reach: float) -> bool:
    return bool(smaller.boundary.intersection(larger.buffer(reach)).length > _ALONGSIDE * reach)


def _overlapping(shapes: np.ndarray, pairs: np.ndarray) -> dict[tuple[int, int], float]:
    # Intersections are slow, and needed only where one district holds the middle of the other.
    first, second = pairs.T
    middles, areas = shapely.point_on_surface(shapes), shapely.area(shapes)
    inside = shapely.contains(shapes[first], middles[second]) | shapely.contains(shapes[second], middles[first])
    shares = {(int(i), int(j)): shapes[i].intersection(shapes[j]).area / min(areas[[i, j]]) for i, j in pairs[inside]}
    return {pair: float(share) for pair, share in shares.items() if share > _MOSTLY}


def without_neighbours(tables: Mapping[str, pd.DataFrame]) -> dict[str, str]:
    """The name of each district that has no neighbour, by its id."""
    districts, pairs = tables["districts"], tables["neighbours"]
    alone = districts[~districts["area_id"].isin([*pairs["area_id"], *pairs["other_id"]])]
    return dict(zip(alone["area_id"], alone["area_name"], strict=True))
