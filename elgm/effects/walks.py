"""Random walks, along a line or round a circle."""

import warnings
from collections.abc import Hashable, Sequence
from typing import ClassVar

import autograd.numpy as anp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from elgm.effects.constraints import Sums, constraint_sd
from elgm.effects.fixed import DEFAULT_SD
from elgm.effects.layout import Contrasts, Draws, Layout, contrast
from elgm.effects.temporal import Ordered
from elgm.engine.arrays import Floats, Ints, pointers
from elgm.engine.tracing.traced import Array
from elgm.hyperparameters import PriorOrNumber
from elgm.maths import normal_log_density
from elgm.tables import Table
from elgm.validation import is_number

_MOST_STEPS = 1_000_000
_MOST_DRAWN_STEPS = 100_000_000


class _RandomWalk(Ordered):
    _order: ClassVar[int]

    def __init__(
        self,
        column: Hashable,
        *,
        sigma: PriorOrNumber = None,
        step: float = 1,
        levels: Sequence[Hashable] | None = None,
        cyclic: bool = False,
        period: float | None = None,
        slope: Hashable | None = None,
        replicate: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(column, sigma=sigma, step=step, levels=levels, slope=slope, replicate=replicate, name=name)
        self.cyclic = cyclic
        self.period = period

    @property
    def _has_trend(self) -> bool:  # type: ignore[override]
        return self._order == 2 and not self.cyclic

    def _levels(self, columns: list[tuple[pd.Series, str]], tables: list[Table]) -> pd.Index:
        if not isinstance(self.cyclic, bool | np.bool_):
            raise ValueError(f"`cyclic` must be True or False, not {self.cyclic!r}. The cycle's length is `period=`.")
        levels = super()._levels(columns, tables)
        if self.period is not None and (not self.cyclic or isinstance(levels, pd.CategoricalIndex)):
            raise ValueError("`period` is for numbers, with cyclic=True. A list of `levels` is one whole cycle.")
        if self.cyclic and len(levels) < 3:
            raise ValueError(f"{self!r} has {len(levels)} level(s), and a cycle needs 3. Set `period=`, or use IID.")
        return levels

    def _kept_steps(self, steps: Ints) -> Ints:
        count = steps[-1] + 1.0
        if self.period is not None:
            count = self.period / self.step if is_number(self.period) else np.nan
            if not abs(count - np.round(count)) < 1e-3:
                raise ValueError(f"`period` must be a whole number of steps of {self.step}, not {self.period!r}.")
        if count > _MOST_STEPS:
            raise ValueError(f"{self!r} spans {count:.0f} steps, each a latent value. Set a larger `step=`.")
        return np.arange(round(count))

    def _locate(self, levels: pd.Index, values: pd.Series, source: str) -> Ints:
        if not self.cyclic or isinstance(levels, pd.CategoricalIndex):
            return super()._locate(levels, values, source)
        steps = self._steps(levels[0], values, source)
        if self.period is None and (beyond := (steps < 0) | (steps >= len(levels))).any():
            warnings.warn(
                f"In {source}, {values[beyond].iloc[0]} is taken round a cycle of {len(levels)} steps, which is the "
                "span of the training data. Give the walk a `period=` to confirm or correct that.",
                stacklevel=2,
            )
        return steps % len(levels)

    def _sums(self, layout: Layout) -> Sums:
        return Sums.along_line(len(layout.levels))

    def _step_sd(self, size: int) -> float:
        """The sd of the differences at which the variances, polynomial trend removed, have geometric mean 1."""
        order = self._order
        if self.cyclic:
            return float((self._spectrum(size)[1:] ** -1).sum() / size) ** -0.5
        if size <= order:
            return 1.0

        def accumulate(x: Floats) -> Floats:
            return x.cumsum(axis=0) if order == 1 else x.cumsum(axis=0).cumsum(axis=0)

        trend = np.linalg.qr(np.vander(np.linspace(-1, 1, size), order))[0]
        crossed = accumulate(accumulate(trend[::-1])[::-1])
        variance = np.cumsum(accumulate(np.eye(size, 1))[:, 0] ** 2)
        variance += (trend * (trend @ (trend.T @ crossed) - 2 * crossed)).sum(axis=1)
        return float(np.exp(-0.5 * np.log(variance).mean()))

    def _spectrum(self, size: int) -> Floats:
        """The eigenvalues of a cycle's precision, by frequency, where the differences have variance 1."""
        return (2 * np.sin(np.pi * np.arange(size) / size)) ** (2 * self._order)

    def _as_contrasts(self, values: Array, sigma: Array, trend_sd: float | None) -> Contrasts:
        """The differences and the sum, which `sigma` scales, and then any change from the first level to the last."""
        size = values.shape[-1]
        stencil, count = np.diff(np.eye(self._order + 1), self._order)[:, 0], size - self._order * (not self.cyclic)
        rows: list[tuple[ArrayLike, ArrayLike]] = [
            ((np.arange(count)[:, None] + np.arange(len(stencil))) % size, stencil),
            ([np.arange(size)], 1.0),
        ]
        sds = [self._step_sd(size)] * count + [constraint_sd(size)]
        rank = size if self.cyclic else len(sds)
        # The determinant of the rows, or its like for a cycle, which has one difference too many.
        log_volume = np.log(size) * (self._order + 0.5 if self.cyclic else 1) - np.log(sds[-rank:]).sum()
        precision = np.array(sds) ** -2.0 * sigma**-2
        if trend_sd is not None and size > 1:
            rows.append(([[0, size - 1]], np.array([-1.0, 1.0])))
            precision = anp.concatenate([precision, np.array([trend_sd**-2])])
            log_volume += np.log((size - 1) / trend_sd)
        return Contrasts(contrast(values, _stack(rows, size)), precision, 2 * (log_volume - rank * anp.log(sigma)))

    def log_density(self, values: Array, levels: pd.Index, sigma: Array) -> Array:
        rank = len(levels) - (self._has_trend and len(levels) > 1)
        return self._as_contrasts(values, sigma, None).log_density(rank)

    def _contrasts(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Contrasts:
        trend_sd = DEFAULT_SD * layout.unit if self._has_trend else None
        return self._as_contrasts(parts[0], hyperparameters["sigma"], trend_sd)

    def extend(
        self, values: Floats, levels: pd.Index, new: pd.Index, rng: np.random.Generator, sigma: Floats
    ) -> Floats:
        if len(levels) < self._order:
            raise ValueError(f"{self!r} cannot predict a walk of which it saw fewer than {self._order} levels.")
        places, sd = self._positions(new, levels), sigma * self._step_sd(len(levels))
        if values[..., 0].size * (reach := max(-places.min(), places.max() - len(levels))) > _MOST_DRAWN_STEPS:
            raise ValueError(f"{self!r} cannot predict {reach} steps beyond its levels. Check the column's units.")
        before = self._walk_on(values[..., ::-1], max(-places.min(), 0), sd, rng)[..., ::-1]
        after = self._walk_on(values, max(places.max() + 1 - len(levels), 0), sd, rng)
        return np.concatenate([before, values, after], axis=-1)[..., places + before.shape[-1]]

    def _draw_replicates(
        self, shape: tuple[int, int], layout: Layout, rng: np.random.Generator, hypers: Draws
    ) -> Floats:
        size = len(layout.levels)
        if self.cyclic:
            waves = np.fft.rfft(rng.standard_normal((*shape, size)))
            gain = np.append(0.0, self._step_sd(size) * self._spectrum(size)[1 : waves.shape[-1]] ** -0.5)
            return hypers["sigma"] * np.fft.irfft(gain * waves, size)
        walk = self._walk_on(np.zeros((*shape, 2)), size, hypers["sigma"] * self._step_sd(size), rng)
        if self._order == 2:
            change = DEFAULT_SD * layout.unit * rng.standard_normal((*shape, 1))
            walk += (change - (walk[..., -1:] - walk[..., :1])) * np.linspace(0, 1, size)
        return walk - walk.mean(axis=-1, keepdims=True)

    def _walk_on(self, values: Floats, count: int, sd: Floats, rng: np.random.Generator) -> Floats:
        path = sd * rng.standard_normal((*values.shape[:-1], count))
        for order in reversed(range(self._order)):
            path = np.diff(values, order)[..., -1:] + path.cumsum(axis=-1)
        return path


def _stack(blocks: list[tuple[ArrayLike, ArrayLike]], size: int) -> sparse.csr_array:
    """A matrix from blocks of rows, each given by the columns of its entries and by the weights that they share."""
    columns, weights = zip(*(np.broadcast_arrays(*block) for block in blocks), strict=True)
    ends = pointers(np.concatenate([np.full(len(block), block.shape[1]) for block in columns]))
    entries = (np.concatenate([block.ravel() for block in part]) for part in (weights, columns))
    return sparse.csr_array((*entries, ends), (len(ends) - 1, size))


class RW1(_RandomWalk):
    """A first-order random walk that sums to zero, scaled so that `sigma` is its typical standard deviation.

    Every step from the first level to the last has a value.

    Parameters
    ----------
    column, sigma, step, levels, slope, replicate, name
        As for `AR1`.
    cyclic : bool, default False
        Whether the last level is one step before the first, as for seasons.
    period : float, optional
        The length of a cycle, in the column's units. By default the levels make one. Other values are taken round it.

    Examples
    --------
    >>> from elgm import Intercept, Model, Poisson, exp
    >>> X, y = {"year": [2011, 2012, 2013, 2015, 2016, 2017]}, [14, 19, 33, 52, 41, 26]
    >>> model = Model(Poisson(exp(Intercept() + RW1("year"))))
    """

    _order = 1


class RW2(_RandomWalk):
    """A second-order random walk that sums to zero. `sigma` is its typical standard deviation about a straight line.

    The parameters are those of `RW1`. The change from its first level to its last has a fixed effect's default prior.
    A cyclic walk has no such line, and `sigma` is the standard deviation of each of its values.

    Examples
    --------
    >>> from elgm import Intercept, Model, Poisson, exp
    >>> X, y = {"quarter": [1, 2, 3, 4, 5, 6, 7, 8]}, [14, 29, 53, 32, 17, 26, 61, 35]
    >>> model = Model(Poisson(exp(Intercept() + RW2("quarter", cyclic=True, period=4))))
    """

    _order = 2

    def _log_prior(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Array:
        walk, size = super()._log_prior(parts, layout, hyperparameters), len(layout.levels)
        if size == 1 or self.cyclic:
            return walk
        change = parts[0, :, -1] - parts[0, :, 0]
        return walk + anp.sum(normal_log_density(change, DEFAULT_SD * layout.unit) + np.log(size - 1))
