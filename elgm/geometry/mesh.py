"""Triangular meshes in the plane, on which a field is linear in each triangle."""

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from elgm.engine.arrays import Bools, Floats, Ints
from elgm.frames import to_pandas
from elgm.tables import as_frame, as_numbers, refuse
from elgm.validation import is_number

_VERTICES_PER_POINT, _VERTICES = (3, 12), (600, 8000)
_LARGEST_MESH = 5_000_000
# Beyond the points, each row of triangles is this much wider than the last.
_GROWTH = 1.8
# A point may lie this far outside a triangle, as a share of its height, as when coordinates were rounded.
_SLACK = 1e-5


class Mesh:
    """Triangles that cover the places where a `Matern` field is observed or predicted.

    A field is only resolved if its range spans a few edges. Its variance is inflated within a range of the boundary.

    Parameters
    ----------
    vertices : array or DataFrame
        Two coordinates for each. If a table's columns have the names of the field's, they may be in either order.
    triangles : array or DataFrame
        Three rows of `vertices` for each, counted from 0.

    Attributes
    ----------
    vertices, triangles : ndarray

    Examples
    --------
    >>> Mesh([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 3, 2]])
    Mesh(4 vertices, 2 triangles)
    """

    def __init__(self, vertices: ArrayLike | pd.DataFrame, triangles: ArrayLike | pd.DataFrame) -> None:
        places, corners = _read(vertices, "vertices", 2), _read(triangles, "triangles", 3)
        self._columns = list(places.columns)
        self.vertices: Floats = places.to_numpy()
        for name, values in corners.items():
            fault = f"is not a row of the {len(places)} vertices. They count from 0, so subtract 1 from R's"
            refuse(~values.isin(range(len(places))).to_numpy(), values, f"column {name!r} of `triangles`", fault)
        self.triangles: Ints = corners.to_numpy().astype(np.int64)
        listed = pd.Series(self.triangles.tolist(), corners.index)
        flat = self._areas <= 1e-12 * (self._sides**2).sum(axis=2).max(axis=1)
        refuse(flat, listed, "`triangles`", "has no area. Drop it")
        refuse(self._overlapping(), listed, "`triangles`", "overlaps another. Check the order of the vertices")
        unused = np.bincount(self.triangles.ravel(), minlength=len(places)) == 0
        refuse(unused, pd.Series(self.vertices.tolist(), places.index), "`vertices`", "is in no triangle. Drop it")

    @classmethod
    def around(
        cls, points: ArrayLike | pd.DataFrame, max_edge: float | None = None, margin: float | None = None
    ) -> "Mesh":
        """An even mesh over the points' bounding box, inside a margin of ever larger triangles.

        Parameters
        ----------
        points : array or DataFrame
            Include the places where you will predict, if they lie outside the data's box.
        max_edge : float, optional
            The longest edge in the box. By default there are 3 vertices to a point, or up to 12 where the points
            are clustered, and from 600 to 8,000 in all.
        margin : float, optional
            How far the mesh reaches beyond the box. The default is half the box's diagonal.
        """
        places = _read(points, "points", 2)
        low, high = places.to_numpy().min(axis=0), places.to_numpy().max(axis=0)
        diagonal = float(np.linalg.norm(high - low))
        for name, value in (("max_edge", max_edge), ("margin", margin)):
            if not (value is None or (is_number(value) and 0 < value < np.inf)):
                raise ValueError(f"`{name}` must be a positive number, in the points' units, not {value!r}.")
        if not (diagonal or (max_edge and margin)):
            raise ValueError("All the points are in one place, so they give a mesh no size. Give more, or make a Mesh.")
        count = _default_count(places.drop_duplicates().to_numpy())
        step = max_edge / 2**0.5 if max_edge else max((np.prod(high - low) / count) ** 0.5, 8 * diagonal / count)
        if np.prod((high - low) / step + 3) > _LARGEST_MESH:
            raise ValueError(f"max_edge={max_edge} makes too many vertices for points that span {diagonal:.3g}.")
        x, y = (_grid_lines(*ends, step, margin or diagonal / 2) for ends in zip(low, high, strict=True))
        corner = (np.arange(len(x) - 1)[:, None] * len(y) + np.arange(len(y) - 1)).reshape(-1, 1)
        triangles = (corner + np.array([0, len(y), len(y) + 1, 0, len(y) + 1, 1])).reshape(-1, 3)
        vertices = np.column_stack([np.repeat(x, len(y)), np.tile(y, len(x))])
        return cls(pd.DataFrame(vertices, columns=places.columns), triangles)

    def __repr__(self) -> str:
        return f"Mesh({len(self.vertices)} vertices, {len(self.triangles)} triangles)"

    def _locate(self, points: Floats) -> tuple[Ints, Floats]:
        """Each point's triangle, or -1 outside the mesh, and the weights of that triangle's corners."""
        import shapely

        corners, reach = self.vertices[self.triangles], _SLACK * abs(self._sides).max(axis=(1, 2))[:, None]
        boxes = shapely.box(*(corners.min(axis=1) - reach).T, *(corners.max(axis=1) + reach).T)
        point, triangle = shapely.STRtree(boxes).query(shapely.points(points))
        offsets = np.roll(corners, -1, axis=1)[triangle] - points[point, None]
        weights = _cross(offsets, self._sides[triangle])
        weights /= weights.sum(axis=1, keepdims=True)
        depth = weights.min(axis=1)
        order = np.lexsort((triangle, -depth, point))
        best = order[np.unique(point[order], return_index=True)[1]]
        best = best[depth[best] >= -_SLACK]
        found, shares = np.full(len(points), -1), np.zeros((len(points), 3))
        found[point[best]], shares[point[best]] = triangle[best], weights[best]
        return found, shares

    def _overlapping(self) -> Bools:
        """Taken anticlockwise, two triangles run along a common side in opposite directions."""
        clockwise = _cross(self._sides[:, 0], self._sides[:, 1]) < 0
        corners = np.where(clockwise[:, None], self.triangles[:, ::-1], self.triangles)
        sides = corners * len(self.vertices) + np.roll(corners, 1, axis=1)
        return pd.Index(sides.ravel()).duplicated().reshape(-1, 3).any(axis=1)

    @cached_property
    def _sides(self) -> Floats:
        """For each triangle and corner, the side that faces it, as a vector."""
        corners = self.vertices[self.triangles]
        return np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)

    @cached_property
    def _areas(self) -> Floats:
        return abs(_cross(self._sides[:, 0], self._sides[:, 1])) / 2

    @cached_property
    def _mass(self) -> Floats:
        """A third of the area of each vertex's triangles."""
        return np.bincount(self.triangles.ravel(), np.repeat(self._areas / 3, 3)).astype(float)

    @cached_property
    def _stiffness(self) -> sparse.csr_array:
        """The integrals of the products of the tent functions' gradients."""
        entries = np.einsum("tik,tjk->tij", self._sides, self._sides) / (4 * self._areas[:, None, None])
        places = np.repeat(self.triangles, 3, axis=1).ravel(), np.tile(self.triangles, 3).ravel()
        matrix = sparse.csr_array((entries.ravel(), places))
        matrix.eliminate_zeros()
        return matrix


def _cross(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _default_count(points: Floats) -> float:
    """Clustered points can reveal a shorter range, so edges are about twice the usual gap to the nearest neighbour."""
    from scipy.spatial import KDTree

    gaps = KDTree(points).query(points[:: 1 + len(points) // 2000], 2)[0][:, 1]
    per_point = np.prod(np.ptp(points, axis=0)) / (2 * np.median(gaps)) ** 2 / len(points)
    return float(np.clip(len(points) * np.clip(per_point, *_VERTICES_PER_POINT), *_VERTICES))


def _grid_lines(low: float, high: float, step: float, margin: float) -> Floats:
    """Even from a step before `low` to a step after `high`, and then ever wider."""
    half = (np.ceil((high - low) / step - 1e-6) + 2) / 2
    inner = step * np.arange(-half, half + 0.5)
    outer, width = [inner[-1]], step
    while outer[-1] < (high - low) / 2 + margin:
        width *= _GROWTH
        outer.append(outer[-1] + width)
    return (low + high) / 2 + np.concatenate([-np.array(outer[:0:-1]), inner, outer[1:]])


def _read(given: object, argument: str, width: int) -> pd.DataFrame:
    given = to_pandas(given)
    frame = pd.DataFrame(given) if isinstance(given, dict) else as_frame(given)
    if frame.shape[1] != width or not len(frame):
        raise ValueError(f"`{argument}` must have {width} columns and some rows, not the shape {frame.shape}.")
    columns = [as_numbers(values, f"column {name!r} of `{argument}`") for name, values in frame.items()]
    return pd.DataFrame(np.column_stack(columns), frame.index, frame.columns)
