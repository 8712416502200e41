"""Dense Gaussian processes."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import autograd.numpy as anp
import numpy as np
import pandas as pd
from scipy import linalg, sparse

from elgm.effects.layout import Draws, Layout, indicators
from elgm.effects.places import OverPlaces, by_value, extent
from elgm.engine.arrays import Floats
from elgm.engine.tracing.traced import Array, Numeric
from elgm.hyperparameters import PriorOrNumber
from elgm.matrices import multivariate_normal_log_density
from elgm.priors import Normal, Unconstrained
from elgm.tables import Table

# Correlations, at distances in length scales.
_KERNELS: dict[str, Callable[[Array], Array]] = {
    "exponential": lambda d: anp.exp(-d),
    "matern32": lambda d: (1 + 3**0.5 * d) * anp.exp(-(3**0.5) * d),
    "matern52": lambda d: (1 + 5**0.5 * d + 5 / 3 * d**2) * anp.exp(-(5**0.5) * d),
    "rbf": lambda d: anp.exp(-0.5 * d**2),
}
# Added to each correlation of a place with itself, as a smooth kernel's matrix is singular to within rounding.
_JITTER = 1e-6
_MOST_PLACES, _MOST_NEW_PLACES = 4000, 12_000
# The multiply-adds to spend on the correlations between new places, before draws with similar length scales share them.
_BUDGET = 3e10


@dataclass(frozen=True, eq=False, kw_only=True)
class _Places(Layout):
    points: Floats


class GaussianProcess(OverPlaces):
    """A Gaussian process with a dense covariance, for up to a thousand or so distinct places in any dimension.

    Its elements are its values at those places. For more places in the plane, use `Matern`.

    Parameters
    ----------
    columns : str or list
        The coordinates, in the same units. Distances are Euclidean.
    kernel : {"matern32", "exponential", "matern52", "rbf"}
        As in scikit-learn: at a distance of d length scales, "exponential" is exp(-d) and "rbf" is exp(-d**2 / 2).
    sigma : Prior, Hyperparameter or float, optional
        The marginal standard deviation, as for `Effect`.
    length_scale : Prior, Hyperparameter or float, optional
        The default is log-normal, with median a tenth of the diagonal of the data's bounding box, and log sd 1.5.
    slope, replicate
        As for `Effect`.
    name : str, default "field"

    Examples
    --------
    >>> from elgm import Intercept, Model, Poisson, exp
    >>> X, y = {"km": [0.0, 1.0, 2.5, 3.0, 4.5, 6.0]}, [31, 42, 25, 17, 8, 13]
    >>> model = Model(Poisson(exp(Intercept() + GaussianProcess("km", kernel="matern52"))))
    """

    domains: ClassVar[dict[str, str]] = {"length_scale": "positive", "sigma": "positive"}

    def __init__(
        self,
        columns: Sequence[Hashable],
        kernel: str = "matern32",
        *,
        sigma: PriorOrNumber = None,
        length_scale: PriorOrNumber = None,
        slope: Hashable | None = None,
        replicate: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(columns, sigma=sigma, slope=slope, replicate=replicate, name=name)
        self.kernel = kernel
        self.length_scale = length_scale

    def _lay_out_levels(self, tables: list[Table], unit: float) -> Layout:
        if not (isinstance(self.kernel, str) and self.kernel in _KERNELS):
            raise ValueError(f"GaussianProcess's `kernel` must be one of {list(_KERNELS)}, not {self.kernel!r}.")
        points = np.unique(np.vstack([self._points(table) for table in tables]), axis=0)
        if len(points) > _MOST_PLACES:
            raise ValueError(
                f"GaussianProcess is dense, and {self._coordinates()} have {len(points)} distinct places, which is "
                f"over {_MOST_PLACES}. Use Matern in the plane or Smooth on a line, or round the coordinates."
            )
        return _Places(_names(points), unit=unit, points=points)

    def _level_axes(self, layout: Layout) -> list[tuple[Hashable, pd.Index]]:
        return [(None, layout.levels)]

    def _widen_levels(self, layout: Layout, tables: list[Table]) -> Layout:
        assert isinstance(layout, _Places)
        points = np.unique(np.vstack([self._points(table) for table in tables]), axis=0)
        new = points[~_names(points).isin(layout.levels)]
        if len(new) > _MOST_NEW_PLACES:
            raise ValueError(
                f"GaussianProcess draws new places jointly, so ask for at most {_MOST_NEW_PLACES} at once."
            )
        return replace(layout, levels=layout.levels.append(_names(new)), points=np.vstack([layout.points, new]))

    def _level_design(self, layout: Layout, table: Table) -> sparse.csr_array:
        return indicators(layout.levels.get_indexer(_names(self._points(table))), len(layout.levels))

    def _typical(self, argument: str, layout: Layout) -> float:
        assert isinstance(layout, _Places)
        return (extent(layout.points) or 1.0) / 10 if argument == "length_scale" else layout.unit

    def _prior(self, argument: str, unit: float) -> PriorOrNumber:
        if argument == "length_scale" and self.length_scale is None:
            return Unconstrained(Normal(float(np.log(unit)), 1.5))
        return super()._prior(argument, unit)

    def _correlation(self, distances: Floats, length_scale: Numeric) -> Array:
        return _KERNELS[self.kernel](distances / length_scale) + _JITTER * (distances == 0)

    def _log_prior(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Array:
        assert isinstance(layout, _Places)
        sigma, distances = hyperparameters["sigma"], _distances(layout.points, layout.points)
        correlation = self._correlation(distances, hyperparameters["length_scale"])
        return anp.sum(multivariate_normal_log_density(parts[0] / sigma, correlation) - len(distances) * anp.log(sigma))

    def _draw_replicates(
        self, shape: tuple[int, int], layout: Layout, rng: np.random.Generator, hypers: Draws
    ) -> Floats:
        assert isinstance(layout, _Places)
        return self._conditional(np.zeros((*shape, 0)), layout.points, rng, hypers)

    def _extend_levels(
        self, block: Floats, old: Layout, new: Layout, rng: np.random.Generator, hypers: Draws
    ) -> Floats:
        assert isinstance(new, _Places)
        return np.concatenate([block, self._conditional(block, new.points, rng, hypers)], axis=2)

    def _conditional(self, known: Floats, points: Floats, rng: np.random.Generator, hypers: Draws) -> Floats:
        """Draws at the later points, given values at the first. Every mean and variance is exact for its draw."""
        n_known, groups = known.shape[2], list(by_value(hypers["length_scale"]))
        old, new = points[:n_known], points[n_known:]
        within, across, among = _distances(old, old), _distances(old, new), _distances(new, new)
        values = hypers["sigma"] * rng.standard_normal((*known.shape[:2], len(new)))

        def loadings(length: float) -> tuple[Floats, Floats]:
            factor = linalg.cholesky(self._correlation(within, length), lower=True, check_finite=False)
            return factor, linalg.solve_triangular(
                factor, self._correlation(across, length), lower=True, check_finite=False
            )

        n_shared = np.clip(_BUDGET // (len(new) ** 2 * (len(points) / 3 + 300)), 8, None)
        for band in np.array_split(np.arange(len(groups)), int(min(n_shared, len(groups)))):
            middle = groups[band[len(band) // 2]][0]
            explained = loadings(middle)[1]
            root = linalg.cholesky(
                self._correlation(among, middle) - explained.T @ explained, lower=True, check_finite=False
            )
            rows = np.concatenate([groups[i][1] for i in band])
            values[rows] = np.tensordot(values[rows], root / np.linalg.norm(root, axis=1, keepdims=True), (2, 1))
        for length, rows in groups if n_known else []:
            factor, explained = loadings(length)
            white = linalg.solve_triangular(factor, known[rows].reshape(-1, n_known).T, lower=True, check_finite=False)
            mean = (white.T @ explained).reshape(len(rows), -1, len(new))
            values[rows] = mean + values[rows] * np.sqrt(1 + _JITTER - (explained**2).sum(axis=0))
        return values


def _distances(first: Floats, second: Floats) -> Floats:
    from scipy.spatial.distance import cdist

    return cdist(first, second)


def _names(points: Floats) -> pd.Index:
    """Labels that hold every digit, so that they can stand for the places."""
    return pd.Index([",".join(repr(x + 0.0).removesuffix(".0") for x in row) for row in points.tolist()], dtype=object)
