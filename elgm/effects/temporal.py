"""Effects over ordered levels: times, ages, doses."""

from collections.abc import Hashable, Sequence
from typing import ClassVar

import autograd.numpy as anp
import numpy as np
import pandas as pd

from elgm.effects.base import Draws, Effect, Layout
from elgm.effects.constraints import Sums, constraint_sd
from elgm.engine.arrays import Floats, Ints
from elgm.engine.tracing.traced import Array
from elgm.hyperparameters import PriorOrNumber
from elgm.labels import distinct, locate
from elgm.maths import normal_log_density
from elgm.priors import Normal, Unconstrained
from elgm.tables import Table, as_numbers, refuse

_MOST_STEPS = 1_000_000
_MOST_DRAWN_STEPS = 100_000_000
_TREND_SD = 100.0


class _Ordered(Effect):
    """Levels are numbers a whole number of steps apart, or labels in a stated order, one step apart."""

    def __init__(
        self,
        column: Hashable,
        *,
        sigma: PriorOrNumber = None,
        step: float = 1,
        levels: Sequence[Hashable] | None = None,
        slope: Hashable | None = None,
        replicate: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(column, sigma=sigma, slope=slope, replicate=replicate, name=name)
        self.step = step
        self.levels = levels

    def _levels(self, columns: list[tuple[pd.Series, str]], tables: list[Table]) -> pd.Index:
        first, source = columns[0]
        labels = self.levels
        if labels is None and isinstance(first.dtype, pd.CategoricalDtype) and first.dtype.ordered:
            labels = first.dtype.categories
        if labels is not None:
            if not pd.api.types.is_list_like(labels):
                raise ValueError(f"`levels` must be a list of the labels in order, not {labels!r}.")
            if not pd.Index(labels).is_unique:
                raise ValueError(f"The `levels` of {type(self).__name__}({self.column!r}) repeat. List each once.")
            return pd.CategoricalIndex(labels, categories=labels, ordered=True)
        if not (isinstance(self.step, int | float | np.number) and 0 < self.step < np.inf):
            raise ValueError(f"{type(self).__name__}'s `step` must be a positive number, not {self.step!r}.")
        found = distinct([values for values, _ in columns])
        if found.dtype.kind not in "iuf":
            raise ValueError(
                f"{type(self).__name__} needs to know the order of the values in {source}, such as {found[0]!r}. "
                "Use numbers or an ordered categorical, or pass `levels=[...]`."
            )
        steps = np.unique(np.concatenate([self._steps(found[0], values, source) for values, source in columns]))
        return pd.Index(found[0] + self.step * self._kept_steps(steps))

    def _kept_steps(self, steps: Ints) -> Ints:
        return steps

    def _steps(self, origin: float, values: pd.Series, source: str) -> Ints:
        steps = (as_numbers(values, source) - origin) / self.step
        fault = f"is not a whole number of steps of {self.step} from {origin}. Set `step=`, or pass `levels=[...]`"
        refuse(abs(steps - steps.round()) > 1e-3, values, source, fault)
        return steps.round().astype(np.int64)

    def _positions(self, levels: pd.Index, origin: pd.Index | None = None) -> Ints:
        """Each level's place in steps, counted from the first of `origin`."""
        if isinstance(levels, pd.CategoricalIndex):
            return np.arange(len(levels))
        first = (levels if origin is None or origin.empty else origin)[0]
        return np.round((levels.to_numpy(dtype=float) - first) / self.step).astype(np.int64)

    def _locate(self, levels: pd.Index, values: pd.Series, source: str) -> Ints:
        if isinstance(levels, pd.CategoricalIndex):
            found = locate(levels.categories, values, source)
            refuse(found < 0, values, source, f"is not among the levels {list(levels)!r:.200}. Add it to them")
            return found
        places, first = np.unique(self._positions(levels), return_index=True)
        return np.append(first, -1)[pd.Index(places).get_indexer(self._steps(levels[0], values, source))]


class AR1(_Ordered):
    """A stationary first-order autoregression, with marginal standard deviation `sigma`.

    Parameters
    ----------
    column, sigma, slope, replicate, name
        As for `Effect`.
    correlation : Prior, Hyperparameter or float, optional
        Between values one step apart. The default is Unconstrained(Normal(0, 2.582)).
    step : float, default 1
        The size of one step, for a numeric column. Gaps count as several steps.
    levels : list, optional
        The labels in order, one step apart. An ordered categorical supplies its own.

    Examples
    --------
    >>> AR1("age", levels=["0-4", "5-9", "10-14"], correlation=0.9)
    AR1(column='age', correlation=0.9, levels=['0-4', '5-9', '10-14'])
    """

    domains: ClassVar[dict[str, str]] = {"correlation": "correlation", "sigma": "positive"}

    def __init__(
        self,
        column: Hashable,
        *,
        sigma: PriorOrNumber = None,
        correlation: PriorOrNumber = None,
        step: float = 1,
        levels: Sequence[Hashable] | None = None,
        slope: Hashable | None = None,
        replicate: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(column, sigma=sigma, step=step, levels=levels, slope=slope, replicate=replicate, name=name)
        self.correlation = correlation

    def _prior(self, argument: str, unit: float) -> PriorOrNumber:
        if argument == "correlation" and self.correlation is None:
            return Unconstrained(Normal(0.0, 2.582))
        return super()._prior(argument, unit)

    def log_density(self, values: Array, levels: pd.Index, sigma: Array, correlation: Array) -> Array:
        carried = correlation ** np.diff(self._positions(levels)).astype(float)
        innovations = values[:, 1:] - carried * values[:, :-1]
        later = normal_log_density(innovations, sigma * (1 - carried**2) ** 0.5)
        return normal_log_density(values[:, 0], sigma) + anp.sum(later, axis=-1)

    def extend(
        self,
        values: Floats,
        levels: pd.Index,
        new: pd.Index,
        rng: np.random.Generator,
        sigma: Floats,
        correlation: Floats,
    ) -> Floats:
        known = {place: values[..., [i]] for i, place in enumerate(self._positions(levels) if len(levels) else [])}
        places = self._positions(new, levels)
        for place in places:
            # Given its nearest known neighbour on each side, a value is independent of all the rest.
            precision, information = np.ones_like(sigma), np.zeros((*values.shape[:-1], 1))
            before = max((other for other in known if other <= place), default=None)
            after = min((other for other in known if other > place), default=None)
            if before == place:
                continue
            for other in (before, after):
                if other is not None:
                    carried = correlation ** abs(place - other)
                    precision = precision + carried**2 / (1 - carried**2)
                    information = information + known[other] * carried / (1 - carried**2)
            known[place] = information / precision + sigma * rng.standard_normal(information.shape) / precision**0.5
        return np.concatenate([known[place] for place in places], axis=-1)


class _RandomWalk(_Ordered):
    _order: ClassVar[int]

    def _kept_steps(self, steps: Ints) -> Ints:
        if steps[-1] > _MOST_STEPS:
            raise ValueError(f"{self!r} spans {steps[-1]} steps, each a latent value. Set a larger `step=`.")
        return np.arange(steps[-1] + 1)

    def _sums(self, layout: Layout) -> Sums:
        return Sums.along_line(len(layout.levels))

    def _step_sd(self, size: int) -> float:
        """The sd of the differences at which the variances, polynomial trend removed, have geometric mean 1."""
        order = self._order
        if size <= order:
            return 1.0

        def accumulate(x: Floats) -> Floats:
            return x.cumsum(axis=0) if order == 1 else x.cumsum(axis=0).cumsum(axis=0)

        trend = np.linalg.qr(np.vander(np.linspace(-1, 1, size), order))[0]
        crossed = accumulate(accumulate(trend[::-1])[::-1])
        variance = np.cumsum(accumulate(np.eye(size, 1))[:, 0] ** 2)
        variance += (trend * (trend @ (trend.T @ crossed) - 2 * crossed)).sum(axis=1)
        return float(np.exp(-0.5 * np.log(variance).mean()))

    def log_density(self, values: Array, levels: pd.Index, sigma: Array) -> Array:
        size = len(levels)
        steps = normal_log_density(anp.diff(values, self._order, axis=-1), sigma * self._step_sd(size))
        level = normal_log_density(anp.sum(values, axis=-1), sigma * constraint_sd(size)) + np.log(size)
        return anp.sum(steps, axis=-1) + level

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
        walk = self._walk_on(np.zeros((*shape, 2)), size, hypers["sigma"] * self._step_sd(size), rng)
        if self._order == 2:
            change = _TREND_SD * layout.unit * rng.standard_normal((*shape, 1))
            walk += (change - (walk[..., -1:] - walk[..., :1])) * np.linspace(0, 1, size)
        return walk - walk.mean(axis=-1, keepdims=True)

    def _walk_on(self, values: Floats, count: int, sd: Floats, rng: np.random.Generator) -> Floats:
        path = sd * rng.standard_normal((*values.shape[:-1], count))
        for order in reversed(range(self._order)):
            path = np.diff(values, order)[..., -1:] + path.cumsum(axis=-1)
        return path


class RW1(_RandomWalk):
    """A first-order random walk that sums to zero, scaled so that `sigma` is its typical standard deviation.

    The parameters are those of `AR1`, without `correlation`. Every step from the first level to the last has a value.
    """

    _order = 1


class RW2(_RandomWalk):
    """A second-order random walk that sums to zero. `sigma` is its typical standard deviation about a straight line.

    The parameters are those of `RW1`. The change from its first level to its last has a fixed effect's default prior.
    """

    _order = 2

    def _log_prior(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Array:
        walk, size = super()._log_prior(parts, layout, hyperparameters), len(layout.levels)
        if size == 1:
            return walk
        change = parts[0, :, -1] - parts[0, :, 0]
        return walk + anp.sum(normal_log_density(change, _TREND_SD * layout.unit) + np.log(size - 1))
