"""The Matérn field on a mesh (Lindgren, Rue and Lindström 2011), and the prior for its range."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import autograd.numpy as anp
import numpy as np
import pandas as pd
from scipy import sparse

from elgm.effects.layout import Draws, Layout
from elgm.effects.places import OverPlaces, by_value, extent
from elgm.engine.arrays import Floats
from elgm.engine.tracing.traced import Array
from elgm.geometry.mesh import Mesh
from elgm.hyperparameters import PriorOrNumber
from elgm.maths import LOG_2PI
from elgm.matrices import log_determinant, times
from elgm.priors import Prior
from elgm.tables import Table, refuse
from elgm.validation import brief

# In squares of the usual edge: five times the usual triangle.
_COARSE_AREA = 2.5


class PCRange(Prior):
    """Penalised-complexity prior for the range of a field in the plane: P(range < threshold) = probability.

    1 / range is then exponential (Fuglstad and others 2019).
    """

    domain = "positive"

    def __init__(self, threshold: float, probability: float = 0.05) -> None:
        self.threshold = threshold
        self.probability = probability

    def log_density(self, value: Array) -> Array:
        rate = -np.log(self._require("probability", 0.0, 1.0)) * self._require("threshold")
        return np.log(rate) - rate / value - 2 * anp.log(value)


@dataclass(frozen=True, eq=False, kw_only=True)
class _OnMesh(Layout):
    """The levels are the vertices, whose coordinates are in the order of the effect's columns."""

    mesh: Mesh
    extent: float  # Of the data.
    edge: float  # The typical length of one, where the data are.


class Matern(OverPlaces):
    """A Matérn field in the plane with smoothness 1, as in R-INLA and sdmTMB. It is sparse, and suits many points.

    Its elements are its values at the mesh's vertices, and it is linear in each triangle.

    Parameters
    ----------
    columns : list
        Two coordinates, in the same units.
    mesh : Mesh, optional
        By default `Mesh.around` the data.
    sigma : Prior, Hyperparameter or float, optional
        The marginal standard deviation, as for `Effect`.
    range : Prior, Hyperparameter or float, optional
        The distance at which the correlation is 0.14. The default is PCRange(d / 20, 0.05), where d is the diagonal of
        the data's bounding box.
    slope, replicate
        As for `Effect`.
    name : str, default "field"

    Examples
    --------
    >>> from elgm import Intercept, Model, PCSigma, Poisson, exp
    >>> mesh = Mesh([[0, 0], [1, 0], [0, 1], [1, 1], [0.5, 0.5]], [[0, 1, 4], [1, 3, 4], [3, 2, 4], [2, 0, 4]])
    >>> field = Matern(["x", "y"], mesh=mesh, sigma=PCSigma(1, 0.05), range=PCRange(1, 0.05))
    >>> X, y = {"x": [0.1, 0.9, 0.2, 0.8, 0.5, 0.4], "y": [0.1, 0.2, 0.9, 0.8, 0.5, 0.1]}, [9, 21, 14, 35, 18, 12]
    >>> model = Model(Poisson(exp(Intercept() + field)))
    """

    domains: ClassVar[dict[str, str]] = {"range": "positive", "sigma": "positive"}
    _draws_itself = True

    def __init__(
        self,
        columns: Sequence[Hashable],
        mesh: Mesh | None = None,
        *,
        sigma: PriorOrNumber = None,
        range: PriorOrNumber = None,
        slope: Hashable | None = None,
        replicate: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(columns, sigma=sigma, slope=slope, replicate=replicate, name=name)
        self.mesh = mesh
        self.range = range

    def _lay_out_levels(self, tables: list[Table], unit: float) -> Layout:
        columns = self._coordinates()
        if len(columns) != 2:
            raise ValueError(f"Matern takes two columns, not {columns}. For other numbers, use GaussianProcess.")
        points = np.vstack([self._points(table) for table in tables])
        mesh = Mesh.around(points) if self.mesh is None else self.mesh
        if not isinstance(mesh, Mesh):
            raise ValueError(f"`mesh` must be a Mesh(vertices, triangles) or Mesh.around(points), not {brief(mesh)}.")
        if mesh._columns == columns[::-1] and isinstance(columns[0], str):
            mesh = Mesh(mesh.vertices[:, ::-1], mesh.triangles)
        triangles = mesh._locate(points[:: 1 + len(points) // 2000])[0]
        edge = float(np.median(np.sqrt(2 * mesh._areas[triangles])))
        size = extent(points) or extent(mesh.vertices)
        return _OnMesh(pd.RangeIndex(len(mesh.vertices)), unit=unit, mesh=mesh, extent=size, edge=edge)

    def _level_axes(self, layout: Layout) -> list[tuple[Hashable, pd.Index]]:
        return [(None, layout.levels)]

    def _widen_levels(self, layout: Layout, tables: list[Table]) -> Layout:
        return layout

    def _level_design(self, layout: Layout, table: Table) -> sparse.csr_array:
        assert isinstance(layout, _OnMesh)
        points = self._points(table)
        triangles, weights = layout.mesh._locate(points)
        if (triangles < 0).any():
            fault = "is outside the mesh. Check its units, or fit with a `mesh=Mesh.around(points)` that includes it"
            refuse(triangles < 0, pd.Series(points.tolist(), table.rows), table.describe(tuple(self.columns)), fault)
        if self.mesh is None and (coarse := layout.mesh._areas[triangles] > _COARSE_AREA * layout.edge**2).any():
            warnings.warn(
                f"Row {table.rows[coarse].tolist()[0]!r} lies well outside the data, where the default mesh is coarse "
                "and may understate the sd. Fit with a `mesh=Mesh.around(points)` that includes it.",
                stacklevel=2,
            )
        entries = weights.ravel(), layout.mesh.triangles[triangles].ravel(), 3 * np.arange(len(points) + 1)
        return sparse.csr_array(entries, (len(points), len(layout.levels)))

    def _typical(self, argument: str, layout: Layout) -> float:
        assert isinstance(layout, _OnMesh)
        return layout.extent / 5 if argument == "range" else layout.unit

    def _prior(self, argument: str, unit: float) -> PriorOrNumber:
        if argument == "range" and self.range is None:
            return PCRange(unit / 4, 0.05)
        return super()._prior(argument, unit)

    def _log_prior(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Array:
        assert isinstance(layout, _OnMesh)
        mass, stiffness, values = layout.mesh._mass, layout.mesh._stiffness, parts[0]
        decay = 8 * hyperparameters["range"] ** -2  # The square of kappa.
        sd = hyperparameters["sigma"] * (4 * np.pi * decay) ** 0.5
        squares = anp.sum(((decay * (mass * values) + times(values, stiffness)) / sd) ** 2 / mass)
        volume = log_determinant([decay, 1.0], [sparse.diags_array(mass), stiffness]) - 0.5 * np.log(mass).sum()
        return anp.sum(len(values) * (volume - len(mass) * (anp.log(sd) + 0.5 * LOG_2PI))) - 0.5 * squares

    def _draw_replicates(
        self, shape: tuple[int, int], layout: Layout, rng: np.random.Generator, hypers: Draws
    ) -> Floats:
        from scipy.sparse.linalg import splu

        assert isinstance(layout, _OnMesh)
        mass, decay = layout.mesh._mass, 8 * hypers["range"] ** -2
        values = hypers["sigma"] * np.sqrt(4 * np.pi * decay * mass) * rng.standard_normal((*shape, len(mass)))
        for value, rows in by_value(decay):
            operator = sparse.csc_array(sparse.diags_array(value * mass) + layout.mesh._stiffness)
            factor = splu(operator, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
            values[rows] = factor.solve(values[rows].reshape(-1, len(mass)).T).T.reshape(len(rows), -1, len(mass))
        return values

    def _doubts(self, name: str, layout: Layout, hyperparameters: dict[str, float]) -> list[str]:
        assert isinstance(layout, _OnMesh)
        if self.mesh is None and hyperparameters["range"] > 1.5 * layout.extent:
            return [
                f"The range of {name} reaches past the default mesh, whose boundary inflates the variance, so that "
                f"sigma is too small. Pass mesh=Mesh.around(points, margin={2 * hyperparameters['range']:.2g})."
            ]
        # A mesh of the user's own defines their model, so it is questioned only if it cannot resolve the range at all.
        if (found := hyperparameters["range"]) > layout.edge * (2.5 if self.mesh is None else 1.0):
            return []
        return [
            f"The mesh of {name} is too coarse for its range of {found:.3g}: its edges are about {layout.edge:.3g} "
            f"long, which distorts the range and sigma. Pass mesh=Mesh.around(points, max_edge={found / 3:.2g})."
        ]
