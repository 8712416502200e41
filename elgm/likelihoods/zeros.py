"""Likelihoods that give another one a probability of zero of its own."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import ClassVar, TypeVar

import autograd.numpy as anp
import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.tracing.traced import Array, Numeric
from elgm.expressions import Expression
from elgm.hyperparameters import PriorOrNumber
from elgm.likelihoods.base import Arguments, Expected, Likelihood, Limits, Observed
from elgm.likelihoods.beta import BetaProportion
from elgm.likelihoods.gamma import Gamma
from elgm.likelihoods.tweedie import Tweedie
from elgm.priors import Beta
from elgm.tables import Table

# What the names of the wrapped likelihood's arguments start with.
INNER = "counts."
_NEVER_ZERO = (Gamma, BetaProportion)
_HARMLESS = 0.5
Value = TypeVar("Value")


class WithZeros(Likelihood):
    """What `ZeroInflated` and `Hurdle` share."""

    domains: ClassVar[dict[str, str]] = {"probability": "unit"}

    def __init__(
        self,
        counts: Likelihood,
        probability: PriorOrNumber = None,
        *,
        table: str | None = None,
        response: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        self.counts = counts
        self.probability = probability
        self.discrete = getattr(counts, "discrete", False)
        self._place(
            getattr(counts, "table", None) if table is None else table,
            getattr(counts, "response", None) if response is None else response,
            name,
        )

    def _wrapped(self) -> list[Likelihood]:
        counts, own = self.counts, type(self).__name__
        allowed = isinstance(counts, Likelihood) and (counts.discrete or isinstance(counts, (Tweedie, *_NEVER_ZERO)))
        if not allowed or counts._n_responses > 1 or counts._wrapped():
            raise ValueError(
                f"{own} wraps a likelihood of counts (one with discrete = True), Gamma, BetaProportion or Tweedie, as "
                f"in {own}(Poisson(exp(eta))), not {counts!r:.80}."
            )
        for argument in ("table", "response"):
            if getattr(counts, argument) not in (None, getattr(self, argument)):
                raise ValueError(f"{own} and the likelihood inside it differ in `{argument}`. Give it to {own} alone.")
        return [counts]

    def _arguments(self) -> Arguments:
        [counts] = self._wrapped()
        return {INNER + name: one for name, one in counts._with_hyperparameters(counts._row_arguments()).items()}

    def _ranges(self) -> Limits:
        return {INNER + name: limits for name, limits in self.counts._ranges().items()} | super()._ranges()

    def _predicted(self, arguments: Arguments) -> Expression:
        return Expected(self, arguments)

    def _probabilities(self, y: Floats, **arguments: Floats) -> tuple[Floats, Floats]:
        through = self.cdf(y, **arguments)
        return (self.cdf(y - 1, **arguments) if self.counts.discrete else through * (y > 0)), through

    def _typical(self, y: Floats) -> float | None:
        return float(y[y > 0].mean()) if y.any() and self.counts._limits.get("mean") == (0, np.inf) else None

    def _prior(self, argument: str, unit: float) -> PriorOrNumber:
        return Beta(1.0, 1.0) if self.probability is None else self.probability

    def _check(self, responses: list[Observed], table: Table) -> None:
        self.counts._check([replace(responses[0], values=self._possible(responses[0].values))], table)

    def _possible(self, y: Floats) -> Floats:
        """The observations, with a stand-in for zeros if the wrapped likelihood has none."""
        return np.where(y == 0, _HARMLESS, y) if isinstance(self.counts, _NEVER_ZERO) else y


class ZeroInflated(WithZeros):
    """Zero with some probability, and otherwise a draw from another likelihood, which may be zero too.

    `predict` gives the mean of y.

    Parameters
    ----------
    counts : Likelihood
        One of counts, or `Gamma`, `BetaProportion` or `Tweedie`. Its hyperparameters keep their names, as in
        `negativebinomial.size`.
    probability : prior, float or expression, optional
        Of the extra zeros. The default is Beta(1, 1).
    table, response, name
        As for `Likelihood`. The first two may be given to `counts` instead.

    Examples
    --------
    >>> from elgm import IID, Intercept, Model, Poisson, exp
    >>> X, y = {"nest": list("aaaabbbbcccc")}, [0, 6, 4, 7, 11, 0, 9, 14, 3, 0, 5, 2]
    >>> model = Model(ZeroInflated(Poisson(exp(Intercept() + IID("nest")))))
    """

    _levels_off = ("probability",)

    def log_density(self, y: Floats, probability: Array, **arguments: Array) -> Array:
        rest = anp.log(1 - probability) + self.counts.log_density(self._possible(y), **inner(arguments))
        extra = anp.log(probability)
        return anp.where(y == 0, extra if isinstance(self.counts, _NEVER_ZERO) else anp.logaddexp(extra, rest), rest)

    def cdf(self, y: Floats, probability: Floats, **arguments: Floats) -> Floats:
        return probability * (y >= 0) + (1 - probability) * self.counts.cdf(y, **inner(arguments))

    def sample(self, rng: np.random.Generator, probability: Floats, **arguments: Floats) -> Floats:
        probability, given = _broadcast(probability, arguments)
        return self.counts.sample(rng, **given) * rng.binomial(1, 1 - probability)

    def _expected(self, **arguments: Array) -> Array:
        return (1 - arguments["probability"]) * self.counts._expected(**inner(arguments))


class Hurdle(WithZeros):
    """Zero with some probability, and otherwise a draw from another likelihood, given that it is not zero.

    The parameters are those of `ZeroInflated`, but `probability` is that of any zero. `predict` gives the mean of y.

    Examples
    --------
    >>> from elgm import IID, Intercept, Model, NegativeBinomial, exp
    >>> X, y = {"plant": list("aaaabbbbcccc")}, [0, 6, 2, 9, 11, 0, 25, 14, 3, 0, 5, 1]
    >>> model = Model(Hurdle(NegativeBinomial(exp(Intercept() + IID("plant")))))
    """

    def log_density(self, y: Floats, probability: Array, **arguments: Array) -> Array:
        given = inner(arguments)
        positive = self.counts.log_density(self._possible(y), **given) - anp.log(self._chance_of_more(given))
        return anp.where(y == 0, anp.log(probability), anp.log(1 - probability) + positive)

    def cdf(self, y: Floats, probability: Floats, **arguments: Floats) -> Floats:
        given = inner(arguments)
        beyond = (1 - self.counts.cdf(y, **given)) / np.maximum(self._chance_of_more(given), 1e-300)
        return np.where(y > 0, 1 - (1 - probability) * np.minimum(beyond, 1.0), probability * (y == 0))

    def sample(self, rng: np.random.Generator, probability: Floats, **arguments: Floats) -> Floats:
        probability, given = _broadcast(probability, arguments)
        draws, positive = np.array(self.counts.sample(rng, **given), dtype=float), rng.binomial(1, 1 - probability)
        again = (draws == 0) & (positive == 1)
        if again.any() and not isinstance(self.counts, _NEVER_ZERO):
            draws[again] = self._sample_positive(rng, {name: values[again] for name, values in given.items()})
        return draws * positive

    def _expected(self, **arguments: Array) -> Array:
        given = inner(arguments)
        return (1 - arguments["probability"]) * self.counts._expected(**given) / self._chance_of_more(given)

    def _chance_of_more(self, given: Mapping[str, Array]) -> Numeric:
        """That of the wrapped likelihood giving more than zero."""
        if isinstance(self.counts, _NEVER_ZERO):
            return 1.0
        zeros = np.zeros(np.broadcast_shapes(*(np.shape(values) for values in given.values())))
        return -anp.expm1(self.counts.log_density(zeros, **given))

    def _sample_positive(self, rng: np.random.Generator, given: dict[str, Floats]) -> Floats:
        """By inverting the distribution function, as drawing again could take without end."""
        chance = np.asarray(self._chance_of_more(given))
        target = 1 - np.maximum(chance * rng.random(len(chance)), 1e-15)
        low, high = np.zeros(len(chance)), np.ones(len(chance))
        while (short := (self.counts.cdf(high, **given) < target) & (high < 1e300)).any():
            low, high = np.where(short, high, low), np.where(short, 16 * high, high)
        for _ in range(40):
            middle = np.ceil((low + high) / 2) if self.counts.discrete else (low + high) / 2
            if (middle == high).all():
                break
            short = (self.counts.cdf(middle, **given) < target) & (middle < high)
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return high


def inner(arguments: Mapping[str, Value]) -> dict[str, Value]:
    """The wrapped likelihood's arguments, by its own names for them."""
    return {name.removeprefix(INNER): value for name, value in arguments.items() if name.startswith(INNER)}


def _broadcast(probability: Floats, arguments: dict[str, Floats]) -> tuple[Floats, dict[str, Floats]]:
    probability, *values = np.broadcast_arrays(probability, *arguments.values())
    return probability, inner(dict(zip(arguments, values, strict=True)))
