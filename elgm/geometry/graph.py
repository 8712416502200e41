"""Neighbourhood graphs for spatial effects."""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from elgm.engine.arrays import Floats, Ints
from elgm.engine.linalg.solvers import inverse_diagonal
from elgm.frames import to_pandas
from elgm.geometry.matrices import labelled_matrix, order_of, refuse_entries
from elgm.labels import as_labels, locate

if TYPE_CHECKING:
    import shapely


class Graph:
    """An undirected graph with labelled nodes. Make one with `from_edges`, `from_matrix` or `from_polygons`.

    Attributes
    ----------
    nodes : list
        The labels, in the order of the rows of `structure()`.

    Examples
    --------
    >>> Graph.from_edges([("A", "B"), ("B", "C")], nodes=["A", "B", "C", "island"])
    Graph(4 nodes, 2 edges, 2 components)
    """

    def __init__(self, nodes: Iterable[Hashable], first: Ints, second: Ints) -> None:
        self.nodes = list(nodes)
        if not self.nodes:
            raise ValueError("A graph needs at least one node: pass `nodes` if there are no edges.")
        labels = pd.Index(self.nodes, dtype=object, tupleize_cols=False)
        if labels.hasnans:
            raise ValueError("A node's label is missing. Give every node a label.")
        if labels.has_duplicates:
            raise ValueError(f"The node {labels[labels.duplicated()][0]!r} is listed twice. List each node once.")
        if (first == second).any():
            raise ValueError(
                f"The node {self.nodes[first[first == second][0]]!r} is its own neighbour. Drop that edge."
            )
        self._pairs = np.unique(np.sort(np.column_stack([first, second]).astype(np.int64), axis=1), axis=0)

    @classmethod
    def from_edges(
        cls, pairs: pd.DataFrame | Iterable[Sequence[Hashable]], nodes: Iterable[Hashable] | None = None
    ) -> "Graph":
        """From pairs of neighbours, in either direction or both. List `nodes` to include islands or fix the order."""
        table = to_pandas(pairs)
        edges = [
            tuple(pair) for pair in (table.astype(object).to_numpy() if isinstance(table, pd.DataFrame) else pairs)
        ]
        for number, edge in enumerate(edges):
            if len(edge) != 2:
                raise ValueError(f"Edge {number} is {edge!r}, but an edge must be a pair of nodes.")
        ends = [end for edge in edges for end in edge]
        labels = list(dict.fromkeys(ends)) if nodes is None else _listed(nodes)
        index = locate(pd.Index(labels, dtype=object, tupleize_cols=False), pd.Series(ends, dtype=object), "`pairs`")
        if (index < 0).any():
            number = int((index < 0).argmax())
            raise ValueError(f"Edge {number // 2} names {ends[number]!r}, which is not in `nodes`. Add it there.")
        return cls(labels, index[::2], index[1::2])

    @classmethod
    def from_matrix(
        cls, adjacency: pd.DataFrame | sparse.sparray | Floats, nodes: Iterable[Hashable] | None = None
    ) -> "Graph":
        """From a symmetric matrix of zeros and ones: dense, sparse, or a DataFrame whose index holds the labels."""
        matrix, labels = labelled_matrix(adjacency, nodes, "adjacency", "node")
        refuse_entries(matrix, matrix.data != 1, labels, "`adjacency` must be 0 or 1")
        return cls(labels, *matrix.nonzero())

    @classmethod
    def from_polygons(
        cls, polygons: Sequence["shapely.Geometry"], nodes: Iterable[Hashable] | None = None, tolerance: float = 1.5e-8
    ) -> "Graph":
        """From shapely polygons, which are neighbours if they come within `tolerance` of each other in the plane."""
        import shapely

        if nodes is None:
            nodes = polygons.index if isinstance(polygons, pd.Series) else range(len(polygons))
        labels = _listed(nodes)
        if isinstance(polygons, pd.Series) and not pd.api.types.is_integer_dtype(polygons.index):
            order = order_of(as_labels(labels), polygons.index)
            polygons = polygons if order is None else polygons.iloc[order]
        shapes = np.empty(len(polygons), dtype=object)
        shapes[:] = list(polygons)
        if len(labels) != len(shapes):
            raise ValueError(f"There are {len(shapes)} polygons but {len(labels)} nodes. Give one label to each.")
        absent = ~shapely.is_geometry(shapes)
        if absent.any():
            raise ValueError(f"The polygon of {labels[int(absent.argmax())]!r} is not a shapely geometry.")
        first, second = shapely.STRtree(shapes).query(shapes, predicate="dwithin", distance=tolerance)
        return cls(labels, first[first != second], second[first != second])

    @property
    def edges(self) -> list[tuple[Hashable, Hashable]]:
        """Each pair of neighbours, once."""
        return [(self.nodes[i], self.nodes[j]) for i, j in self._pairs]

    @property
    def components(self) -> list[list[Hashable]]:
        """The nodes of each connected component. An island is a component of one."""
        return [[self.nodes[i] for i in members] for members in self._members]

    def structure(self) -> sparse.csr_array:
        """The Laplacian, with each component scaled so that the geometric mean of its variances is 1.

        An island gets a 1 on the diagonal.
        """
        islands = np.array([members[0] for members in self._members if len(members) == 1], dtype=np.int64)
        alone = sparse.csr_array((np.ones(len(islands)), (islands, islands)), shape=self._laplacian.shape)
        return sparse.csr_array(sparse.diags_array(self._scaling[0]) @ self._laplacian + alone)

    def __repr__(self) -> str:
        return f"Graph({len(self.nodes)} nodes, {len(self._pairs)} edges, {len(self._members)} components)"

    @cached_property
    def _laplacian(self) -> sparse.csr_array:
        size = len(self.nodes)
        upper = sparse.csr_array((np.ones(len(self._pairs)), tuple(self._pairs.T)), shape=(size, size))
        return sparse.csr_array(csgraph.laplacian(upper + upper.T))

    @cached_property
    def _members(self) -> list[Ints]:
        component = csgraph.connected_components(self._laplacian, directed=False)[1]
        return np.split(np.argsort(component, kind="stable"), np.cumsum(np.bincount(component))[:-1])

    @cached_property
    def _scaling(self) -> tuple[np.ndarray, float]:
        """Each node's scale factor, and the log of the product of the scaled structure's non-zero eigenvalues."""
        # Tying one node of each component to zero makes the Laplacian invertible, and changes no contrast.
        tied = np.zeros(len(self.nodes))
        tied[[members[0] for members in self._members]] = 1.0
        diagonal, factor = inverse_diagonal(self._laplacian + sparse.diags_array(tied))
        row_sums = factor.solve(np.ones(len(tied)))
        scale, log_determinant = np.ones(len(tied)), factor.log_determinant
        for members in self._members:
            if (n := len(members)) > 1:
                variance = diagonal[members] - 2 * row_sums[members] / n + row_sums[members].sum() / n**2
                scale[members] = np.exp(np.log(variance).mean())
                log_determinant += np.log(n) + (n - 1) * np.log(scale[members[0]])
        return scale, log_determinant


def _listed(nodes: Iterable[Hashable]) -> list[Hashable]:
    converted = to_pandas(nodes)
    return list(converted if isinstance(converted, pd.Series) else nodes)
