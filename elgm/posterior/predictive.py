"""The distribution of new observations, for the training rows or for others."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from elgm.engine.arrays import Floats
from elgm.likelihoods.base import Likelihood
from elgm.likelihoods.cox import CoxPH
from elgm.likelihoods.ordinal import Ordinal
from elgm.model.evaluation import Evaluator
from elgm.posterior.base import Posterior, refuse_infinite
from elgm.tables import Tables
from elgm.validation import Seed

# Of one argument. A likelihood's methods make several arrays of that size.
_VALUES_PER_CHUNK = 4_000_000
Values = dict[str, Floats]


@dataclass(frozen=True, eq=False)
class Predictive:
    """One likelihood on the rows of `tables`, with the effects in `without` at zero."""

    posterior: Posterior
    name: str
    tables: Tables
    without: frozenset[str] = frozenset()
    random_state: Seed = None  # For the levels that the fit did not see.

    @property
    def likelihood(self) -> Likelihood:
        return self.posterior.binding.structure.likelihoods[self.name]

    def sample(self, draws: Floats, rng: np.random.Generator) -> Floats:
        """An observation for each draw and row."""
        return np.concatenate([self._simulate(draws, part, rng) for part in self._arguments(draws)], axis=1)

    def summarise(self, draws: Floats, rng: np.random.Generator, spread: bool, limits: list[float]) -> Floats:
        """The mean of a new observation in each row, and if `spread` is asked for, its sd and these quantiles."""
        likelihood, parts = self.likelihood, []
        # A class from outside may call anything its mean, and only its draws can be trusted.
        exact = likelihood._independent and all(
            type(one).__module__.startswith("elgm.") for one in (likelihood, *likelihood._wrapped())
        )
        for arguments in self._arguments(draws):
            new = self._simulate(draws, arguments, rng) if spread or not exact else None
            with np.errstate(all="ignore"):
                rows = [np.mean(np.asarray(likelihood._expected(**arguments) if exact else new), axis=0)]
                if spread and new is not None:
                    rows += [new.std(axis=0), *np.quantile(new, limits, axis=0, method="inverted_cdf")]
            parts.append(np.array(rows))
        return self._finite(np.concatenate(parts, axis=1))

    def class_probabilities(self, draws: Floats) -> Floats:
        """For an `Ordinal`: a row for each row, and a column for each class."""
        likelihood = cast(Ordinal, self.likelihood)
        with np.errstate(all="ignore"):
            parts = [likelihood.class_probabilities(**part).mean(axis=0) for part in self._arguments(draws)]
        return self._finite(np.concatenate(parts).T).T

    def probabilities(self, draws: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """For each draw and training row, the stretch of the distribution function that the observation stands for."""
        y, arguments = self.posterior.binding.responses[self.name], self._training(draws, self.posterior.rng())

        def ends(**own: Floats) -> Floats:
            return np.stack(np.broadcast_arrays(*self.likelihood._probabilities(y, **own)), axis=1)

        result = self._apply(ends, draws, arguments, rng)
        if np.isnan(result).any():
            raise out_of_range(self.name)
        return result[:, 0], result[:, 1]

    def _arguments(self, draws: Floats) -> Iterator[Values]:
        binding = self.posterior.binding
        evaluator = Evaluator.of_arguments(binding, self.tables, self.name, observed=False, without=self.without)
        most = _VALUES_PER_CHUNK // len(binding.structure.arguments[self.name])
        return evaluator.by_rows(draws, self.posterior.rng(2, self.random_state), most)

    @cached_property
    def _training(self) -> Evaluator:
        return Evaluator.of_arguments(self.posterior.binding, self.posterior.binding.tables, self.name)

    def _simulate(self, draws: Floats, arguments: Values, rng: np.random.Generator) -> Floats:
        def sample(**own: Floats) -> Floats:
            try:
                return self.likelihood.sample(rng, **own)
            except ValueError as error:
                raise out_of_range(self.name) from error

        return self._apply(sample, draws, arguments, rng)

    def _apply(self, method: Callable[..., Floats], draws: Floats, values: Values, rng: np.random.Generator) -> Floats:
        """Call one of the likelihood's methods. Cox's also take a baseline, which comes from the training rows."""
        with np.errstate(all="ignore"):
            if not isinstance(likelihood := self.likelihood, CoxPH):
                return method(**values)
            y, parts = self.posterior.binding.responses[self.name], []
            step = max(_VALUES_PER_CHUNK // len(y), 1)
            for start in range(0, len(draws), step):
                baseline = likelihood._baseline(y, rng, **self._training(draws[start : start + step], rng))
                parts.append(method(**{k: v[start : start + step] for k, v in values.items()}, baseline=baseline))
            return np.concatenate(parts)

    def _finite(self, summaries: Floats) -> Floats:
        refuse_infinite(summaries, self.tables[self.likelihood.table].frame.index, repr(self.name))
        return summaries


def out_of_range(name: str) -> ValueError:
    return ValueError(
        f"At some draws, an argument of the likelihood {name!r} is outside its range. Keep it inside, as with exp for "
        "a rate and expit for a probability, or use tighter priors."
    )
