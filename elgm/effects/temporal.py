"""Effects over ordered levels: times, ages, doses."""

from collections.abc import Hashable, Sequence
from typing import ClassVar

import autograd.numpy as anp
import numpy as np
import pandas as pd

from elgm.effects.base import Effect
from elgm.effects.layout import Contrasts, Layout
from elgm.engine.arrays import Floats, Ints
from elgm.engine.tracing.traced import Array
from elgm.hyperparameters import PriorOrNumber
from elgm.labels import distinct, locate
from elgm.maths import normal_log_density
from elgm.priors import Normal, Unconstrained
from elgm.tables import Table, as_numbers, refuse


class Ordered(Effect):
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


class AR1(Ordered):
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
    >>> from elgm import Intercept, Model, Poisson, exp
    >>> X, y = {"year": [2011, 2012, 2013, 2015, 2016, 2017]}, [14, 19, 33, 52, 41, 26]
    >>> model = Model(Poisson(exp(Intercept() + AR1("year"))))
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

    def _contrasts(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Contrasts:
        values, gaps = parts[0], np.diff(self._positions(layout.levels)).astype(float)
        carried = hyperparameters["correlation"] ** gaps
        precision = anp.concatenate([np.ones(1), 1 / (1 - carried**2)]) * hyperparameters["sigma"] ** -2
        innovations = anp.concatenate([values[:, :1], values[:, 1:] - carried * values[:, :-1]], axis=1)
        return Contrasts(innovations, precision, anp.sum(anp.log(precision)))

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
