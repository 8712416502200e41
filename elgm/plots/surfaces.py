"""A fitted effect as a table to draw: its mean and limits over one or more dimensions."""

import copy
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from elgm.covariates import column_name
from elgm.effects.base import Effect, Layout
from elgm.effects.matern import Matern
from elgm.effects.process import GaussianProcess
from elgm.effects.separable import Separable
from elgm.effects.smooth import Smooth
from elgm.engine.arrays import Floats, Ints
from elgm.labels import locate
from elgm.likelihoods.thresholds import Thresholds, to_thresholds
from elgm.posterior.base import Posterior
from elgm.tables import Tables

_DRAWS = 1000
_CURVE_POINTS, _MAP_SIDE = 150, 30


@dataclass(frozen=True, eq=False)
class Plane:
    """Where a dimension's labels lie. `data` are the places that were observed."""

    names: list[str]
    points: Floats
    triangles: Ints | None
    data: Floats


@dataclass(frozen=True, eq=False)
class Dimension:
    name: str
    labels: pd.Index
    ordered: bool = False
    plane: Plane | None = None


@dataclass(frozen=True, eq=False)
class Surface:
    """`values` holds the lower limits, the means and the upper limits, each with an axis for every dimension."""

    dimensions: list[Dimension]
    values: Floats

    def select(self, at: Mapping[str, object]) -> "Surface":
        dimensions, values, names = list(self.dimensions), self.values, [one.name for one in self.dimensions]
        for name, wanted in at.items():
            if name not in names or dimensions[k := names.index(name)].plane is not None:
                raise ValueError(f"`at` takes keys among {[d.name for d in dimensions if not d.plane]}, not {name!r}.")
            labels = pd.Series(list(np.atleast_1d(np.asarray(wanted, dtype=object))))
            places = locate(dimensions[k].labels, labels)
            if not len(places) or (places < 0).any():
                raise ValueError(f"`at` needs values of {name!r} among {dimensions[k].labels.tolist()!r:.200}.")
            dimensions[k], values = (
                replace(dimensions[k], labels=dimensions[k].labels[places]),
                values.take(places, k + 1),
            )
        return Surface(dimensions, values)

    def along(self, main: Dimension) -> tuple[list[str], Floats]:
        """A title for each combination of the other dimensions, and the values by statistic, combination and label."""
        titles = [""]
        for one in self.dimensions:
            if one is not main:
                own = [text(label) if one.name == "term" else f"{one.name} = {text(label)}" for label in one.labels]
                titles = [f"{title}, {label}".removeprefix(", ") for title in titles for label in own]
        return titles, np.moveaxis(self.values, self.dimensions.index(main) + 1, -1).reshape(3, len(titles), -1)


def text(label: Hashable) -> str:
    return f"{label:.6g}" if isinstance(label, float) else str(label)


def of_effect(posterior: Posterior, name: str, tails: list[float]) -> Surface:
    binding = posterior.binding
    effect, layout = binding.structure.effects[name], binding.layouts[name]
    parameters = posterior.draws(_DRAWS, averaged=True)
    draws = parameters[:, binding.slices[name]][:, : layout.size // layout.n_parts]
    if isinstance(effect, Thresholds):
        return _summarise([Dimension("term", pd.Index(effect.natural_names(name)))], to_thresholds(draws), tails)
    if not isinstance(effect, Effect):
        return _summarise([Dimension("term", pd.Index(effect._element_names(name, layout)))], draws, tails)
    dimensions = [] if layout.replicates is None else [Dimension(column_name(effect.replicate), layout.replicates)]
    if isinstance(effect, GaussianProcess) and len(effect._coordinates()) <= 2:
        grid, draws = _between_places(posterior, name, parameters)
        return _summarise([*dimensions, grid], draws, tails)
    draws = draws.reshape(len(draws), *(len(labels) for _, labels in effect._axes(layout)))
    for factor, own in effect._paired(layout) if isinstance(effect, Separable) else [(effect, layout)]:
        if isinstance(factor, Smooth):
            x, axis = np.linspace(own.levels[0], own.levels[-1], _CURVE_POINTS), len(dimensions) + 1
            basis = _renamed(factor)._level_design(own, Tables({"0": x})[None]).toarray()
            draws = np.moveaxis(np.tensordot(draws, basis, (axis, 1)), -1, axis)
            dimensions.append(Dimension(column_name(factor.column), pd.Index(x), ordered=True))
        else:
            dimensions += _dimensions(posterior, name, factor, own)
    return _summarise(dimensions, draws, tails)


def over_column(posterior: Posterior, name: str, column: Hashable, tails: list[float]) -> Surface:
    """A named expression as one column varies, with the others at their median or their commonest value."""
    binding = posterior.binding
    table = binding.tables[binding.structure.output(name).table]
    values = table.column(column)
    ordered = values.dtype.kind in "iuf" and values.nunique() > 2
    grid = values.drop_duplicates().sort_values()
    grid = grid.iloc[np.unique(np.linspace(0, len(grid) - 1, _CURVE_POINTS).astype(int))] if ordered else grid
    frame = pd.DataFrame({key: _typical(one).repeat(len(grid)).array for key, one in table.frame.items()})
    frame[column] = grid.array
    data = binding.tables.data
    tables = Tables({**data, str(table.name): frame} if isinstance(data, dict) else frame)
    mean, _, lower, upper = posterior.predict(tables, name, _DRAWS, tails)
    return Surface([Dimension(column_name(column), pd.Index(grid.tolist()), ordered)], np.array([lower, mean, upper]))


def _typical(values: pd.Series) -> pd.Series:
    """One value that occurs, so that it is a valid level too."""
    known = values.dropna().reset_index(drop=True)
    if known.empty:
        return values.iloc[:1]
    if values.dtype.kind in "iuf":
        return known.sort_values().iloc[[len(known) // 2]]
    return known.iloc[[int(known.astype(str).eq(known.astype(str).mode()[0]).argmax())]]


def _dimensions(posterior: Posterior, name: str, effect: Effect, layout: Layout) -> list[Dimension]:
    names = [column_name(column) for column in effect._coordinates()]
    if isinstance(effect, Matern | GaussianProcess) and len(names) <= 2:
        data = _observed_places(posterior, name, effect)
        mesh = getattr(layout, "mesh", None)
        points = layout.points if mesh is None else mesh.vertices  # type: ignore[attr-defined]
        if len(names) == 1:
            return [Dimension(names[0], pd.Index(points[:, 0]), ordered=True)]
        return [Dimension("place", layout.levels, plane=Plane(names, points, mesh and mesh.triangles, data))]
    axes, ordered = effect._level_axes(layout), hasattr(effect, "step")
    return [Dimension("term" if key is None else column_name(key), labels, ordered) for key, labels in axes]


def _observed_places(posterior: Posterior, name: str, effect: Matern | GaussianProcess) -> Floats:
    binding, whole = posterior.binding, posterior.binding.structure.effects[name]
    assert isinstance(whole, Effect)
    tables = [binding.tables[table] for table in binding.structure.effect_tables[name]]
    return np.unique(np.vstack([effect._points(table.where(whole._used(table)[0])) for table in tables]), axis=0)


def _between_places(posterior: Posterior, name: str, parameters: Floats) -> tuple[Dimension, Floats]:
    """A Gaussian process on a grid, since between its places it is less certain than at them."""
    binding = posterior.binding
    effect, layout = binding.structure.effects[name], binding.layouts[name]
    assert isinstance(effect, GaussianProcess)
    names, data = [column_name(column) for column in effect._coordinates()], _observed_places(posterior, name, effect)
    sides = np.linspace(data.min(axis=0), data.max(axis=0), _CURVE_POINTS if len(names) == 1 else _MAP_SIDE).T
    points = np.unique(np.column_stack([side.ravel() for side in np.meshgrid(*sides)]), axis=0)
    grid, plain = pd.DataFrame(points).rename(columns=str), _renamed(effect)
    if layout.replicates is not None:
        grid = pd.DataFrame({"copy": layout.replicates}).merge(grid, how="cross")
    table, theta = Tables(grid)[None], parameters[:, binding.parameters.n_latent :]
    hypers = {key: binding.natural(hyper, theta)[:, None, None] for key, hyper in binding.slots[name].items()}
    wide = plain._widen(layout, [table])
    draws = plain._extend(parameters[:, binding.slices[name]], layout, wide, posterior.rng(), hypers)
    draws = (plain._design(wide, table) @ draws.T).T
    if len(names) == 1:
        return Dimension(names[0], pd.Index(points[:, 0]), ordered=True), draws
    triangles: Ints | None = None
    if len(points) == _MAP_SIDE**2:
        corners = np.arange(len(points)).reshape(_MAP_SIDE, -1)[:-1, :-1].reshape(-1, 1)
        triangles = np.vstack([corners + [0, 1, _MAP_SIDE], corners + [1, _MAP_SIDE, _MAP_SIDE + 1]]).astype(np.int64)
    return Dimension("place", pd.RangeIndex(len(points)), plane=Plane(names, points, triangles, data)), draws


def _renamed(effect: Smooth | GaussianProcess) -> Effect:
    """A copy with no slope that reads the columns "0", "1" and "copy", as its own may be expressions."""
    plain = copy.copy(effect)
    plain.slope, plain.replicate = None, None if effect.replicate is None else "copy"
    if isinstance(plain, Smooth):
        plain.column = "0"
    else:
        plain.columns = [str(k) for k in range(len(effect._coordinates()))]
    return plain


def _summarise(dimensions: list[Dimension], draws: Floats, tails: list[float]) -> Surface:
    lower, upper = np.quantile(draws, tails, axis=0)
    values = np.array([lower, draws.mean(axis=0), upper])
    return Surface(dimensions, values.reshape(3, *(len(one.labels) for one in dimensions)))
