"""Penalised cubic splines."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import autograd.numpy as anp
import numpy as np
import pandas as pd
from scipy import linalg, sparse

from elgm.covariates import numbers
from elgm.effects.base import Effect
from elgm.effects.constraints import Sums, constraint_sd
from elgm.effects.fixed import DEFAULT_SD
from elgm.effects.layout import Contrasts, Draws, Layout, contrast
from elgm.engine.arrays import Floats
from elgm.engine.tracing.traced import Array
from elgm.hyperparameters import PriorOrNumber
from elgm.tables import Table
from elgm.validation import brief

_DEFAULT_KNOTS = 20
_MOST_KNOTS = 2000
# Of the whole span. The penalty grows as the inverse cube of a gap, and closer knots would lose it to rounding.
_SMALLEST_GAP = 1e-4


@dataclass(frozen=True, eq=False)
class _Spline(Layout):
    """A natural cubic spline whose knots are the levels. It has one B-spline coefficient for each."""

    def basis(self, x: Floats) -> sparse.csr_array:
        """At most four entries to a row. Beyond the knots the spline is straight."""
        from scipy.interpolate import BSpline

        x = (x - self.levels[0]) / (self.levels[-1] - self.levels[0])
        inside = np.clip(x, 0.0, 1.0)
        if not len(x):
            return sparse.csr_array((0, len(self.levels)))
        matrix = BSpline.design_matrix(inside, self._padded, 3)
        # At an end, the first two coefficients give the slope, and the matrix has entries for both.
        entries, gaps = matrix.data.reshape(-1, 4), np.diff(self._knots)
        entries[:, :2] += np.outer(np.minimum(x, 0.0), [-3, 3]) / gaps[0]
        entries[:, 2:] += np.outer(np.maximum(x - 1, 0.0), [-3, 3]) / gaps[-1]
        return sparse.csr_array(matrix @ sparse.csr_array(self._natural))

    @cached_property
    def contrasts(self) -> sparse.csr_array:
        """Rows whose squares sum to the integral of f'' squared; then the coefficients' sum, and their change."""
        size, gaps, knots = len(self.levels), np.diff(self._knots), self._padded[:, None]
        slopes = 3 * np.diff(self._natural, axis=0) / (knots[4:-1] - knots[1:-4])
        curvature = 2 * np.diff(slopes, axis=0) / (knots[4:-2] - knots[2:-4])
        above, diagonal = linalg.cholesky_banded([gaps[:-1] / 6, (gaps[:-1] + gaps[1:]) / 3])
        rows = diagonal[:, None] * curvature[1:-1]
        rows[:-1] += above[1:, None] * curvature[2:-1]
        return sparse.csr_array(np.vstack([rows, np.ones(size), np.eye(1, size, size - 1) - np.eye(1, size)]))

    @cached_property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.contrasts.toarray())[1])

    @cached_property
    def typical_variance(self) -> float:
        """The geometric mean of the variances at the knots about a straight line, if f'' is unit white noise."""
        first, last = np.minimum.outer(self._knots, self._knots), np.maximum.outer(self._knots, self._knots)
        line = np.linalg.qr(np.vander(self._knots, 2))[0]
        covariance = first**2 * (3 * last - first) / 6
        covariance -= line @ (line.T @ covariance)
        return float(np.exp(np.log(np.diag(covariance) - (covariance @ line * line).sum(axis=1)).mean()))

    @property
    def _knots(self) -> Floats:
        knots = self.levels.to_numpy()
        return (knots - knots[0]) / (knots[-1] - knots[0])

    @property
    def _padded(self) -> Floats:
        return np.pad(self._knots, 3, mode="edge")

    @property
    def _natural(self) -> Floats:
        """No curvature at an end puts the second coefficient from it on the line through the first and the third."""
        size, knots = len(self.levels), self._knots
        matrix = np.eye(size)[[0, *range(size), size - 1]]
        near, far = knots[1] / (knots[1] + knots[2]), (1 - knots[-2]) / (2 - knots[-2] - knots[-3])
        matrix[1, :2], matrix[-2, -2:] = (1 - near, near), (far, 1 - far)
        return matrix


class Smooth(Effect):
    """A natural cubic spline with a penalty on its curvature: `s(x, bs="cr")` in mgcv.

    It includes its straight line, and averages about zero, so use it with an intercept but with no slope of its own.
    It is straight beyond its knots. Its elements are B-spline coefficients, each close to the curve at its knot.

    Parameters
    ----------
    column : str or Expression
        Numbers.
    knots : int or list, optional
        Their places, or how many to put at quantiles of the distinct values. By default up to 20.
    sigma : Prior, Hyperparameter or float, optional
        The typical standard deviation about a straight line, as for `RW2`.
    slope, replicate, name
        As for `Effect`.

    Examples
    --------
    >>> from elgm import Gaussian, Intercept, Model
    >>> X = {"dose": [0.0, 0.4, 1.1, 1.5, 2.2, 2.6, 3.3, 3.9, 4.4, 5.0]}
    >>> y = [0.1, 0.3, 1.0, 0.9, 0.9, 0.4, -0.1, -0.8, -0.9, -1.1]
    >>> model = Model(Gaussian(Intercept() + Smooth("dose", knots=5)))
    """

    _has_trend = True

    def __init__(
        self,
        column: Hashable,
        knots: int | Sequence[float] | None = None,
        *,
        sigma: PriorOrNumber = None,
        slope: Hashable | None = None,
        replicate: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(column, sigma=sigma, slope=slope, replicate=replicate, name=name)
        self.knots = knots

    def _coordinates(self) -> list[Hashable]:
        return [self.column]

    def _lay_out_levels(self, tables: list[Table], unit: float) -> Layout:
        values = np.unique(np.concatenate([numbers(table, self.column) for table in tables]))
        if self.knots is None or isinstance(self.knots, int | np.integer):
            if len(values) < 3:
                source = tables[0].describe(self.column)
                raise ValueError(f"Smooth needs 3 distinct values, and {source} has {len(values)}. Use Linear.")
            knots = _at_quantiles(values, min(len(values), _DEFAULT_KNOTS) if self.knots is None else int(self.knots))
        else:
            knots = np.sort(pd.to_numeric(np.ravel(self.knots), errors="coerce").astype(float))
        if not (3 <= len(knots) <= _MOST_KNOTS and (np.diff(knots) > 0.5 * _SMALLEST_GAP * np.ptp(knots)).all()):
            raise ValueError(
                f"Smooth's `knots` must be a count from 3 to {_MOST_KNOTS}, or as many finite numbers that are not "
                f"crowded together, not {brief(self.knots)}. For a very skewed column, smooth its log."
            )
        return _Spline(pd.Index(knots), unit=unit)

    def _widen_levels(self, layout: Layout, tables: list[Table]) -> Layout:
        return layout

    def _level_design(self, layout: Layout, table: Table) -> sparse.csr_array:
        assert isinstance(layout, _Spline)
        return layout.basis(numbers(table, self.column))

    def _sums(self, layout: Layout) -> Sums:
        return Sums.along_line(len(layout.levels))

    def _precision(self, layout: _Spline, sigma: Array) -> Array:
        size = len(layout.levels)
        scaled = np.append(np.full(size - 2, layout.typical_variance), [constraint_sd(size) ** -2, 0.0])
        return scaled * sigma**-2 + np.eye(1, size, size - 1)[0] * (DEFAULT_SD * layout.unit) ** -2

    def _contrasts(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Contrasts:
        assert isinstance(layout, _Spline)
        sigma, at_one = hyperparameters["sigma"], np.log(self._precision(layout, np.ones(1))).sum()
        log_determinant = at_one + 2 * layout.log_volume - 2 * (len(layout.levels) - 1) * anp.log(sigma)
        return Contrasts(contrast(parts[0], layout.contrasts), self._precision(layout, sigma), log_determinant)

    def _log_prior(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Array:
        return self._contrasts(parts, layout, hyperparameters).log_density(len(layout.levels))

    def _draw_replicates(
        self, shape: tuple[int, int], layout: Layout, rng: np.random.Generator, hypers: Draws
    ) -> Floats:
        assert isinstance(layout, _Spline)
        noise = rng.standard_normal((*shape, len(layout.levels))) * self._precision(layout, hypers["sigma"]) ** -0.5
        return noise @ np.linalg.inv(layout.contrasts.toarray()).T


def _at_quantiles(values: Floats, count: int) -> Floats:
    """Each moves slightly towards an even spacing, so that those of a skewed column stay apart."""
    even = np.linspace(0, 1, np.clip(count, 0, _MOST_KNOTS + 1))
    knots = np.quantile(values, even)
    if len(knots) > 1 and np.diff(knots).min() < _SMALLEST_GAP * np.ptp(values):
        knots += _SMALLEST_GAP * count * (values[0] + even * np.ptp(values) - knots)
    return knots
