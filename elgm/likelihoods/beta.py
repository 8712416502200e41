"""Likelihoods built on the beta distribution, by its mean and its precision."""

from collections.abc import Hashable
from typing import ClassVar

import autograd.numpy as anp
import numpy as np
from scipy import special

from elgm.engine.arrays import Floats
from elgm.engine.tracing.traced import Array
from elgm.expressions import Term, as_expression
from elgm.hyperparameters import PriorOrNumber
from elgm.likelihoods.base import Arguments, Likelihood, Observed
from elgm.likelihoods.binomial import binomial_log_mass, check_successes
from elgm.likelihoods.special import log_rising
from elgm.maths import gammaln
from elgm.priors import Normal, Unconstrained
from elgm.tables import Table

# With more terms than this on both sides of a count, its distribution function comes from quadrature.
_MOST_TERMS = 100
_NODES = 20


class BetaProportion(Likelihood):
    """Proportions strictly between 0 and 1, with variance `mean * (1 - mean) / (1 + precision)`.

    Parameters
    ----------
    mean, table, response, name
        As for `Likelihood`.
    precision : prior, float or expression, optional
        The sum of the two shapes. The default is Unconstrained(Normal(3, 3)), a log-normal with median 20.

    Examples
    --------
    >>> from elgm import IID, Intercept, Model, expit
    >>> X, y = {"plot": list("aaabbbccc")}, [0.21, 0.34, 0.27, 0.55, 0.48, 0.66, 0.12, 0.19, 0.25]
    >>> model = Model(BetaProportion(expit(Intercept() + IID("plot"))))
    """

    _limits = {"mean": (0, 1)}
    domains: ClassVar[dict[str, str]] = {"precision": "positive"}

    def __init__(
        self,
        mean: Term,
        precision: PriorOrNumber = None,
        *,
        table: str | None = None,
        response: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(mean, table=table, response=response, name=name)
        self.precision = precision

    def log_density(self, y: Floats, mean: Array, precision: Array) -> Array:
        a, b = _shapes(mean, precision)
        return gammaln(precision) - gammaln(a) - gammaln(b) + (a - 1) * np.log(y) + (b - 1) * np.log1p(-y)

    def cdf(self, y: Floats, mean: Floats, precision: Floats) -> Floats:
        return special.betainc(*_plain_shapes(mean, precision), np.clip(y, 0, 1))

    def sample(self, rng: np.random.Generator, mean: Floats, precision: Floats) -> Floats:
        return rng.beta(*_plain_shapes(mean, precision))

    def _prior(self, argument: str, unit: float) -> PriorOrNumber:
        return _precision_prior(self.precision)

    def _check(self, responses: list[Observed], table: Table) -> None:
        fault = (
            "must be strictly between 0 and 1. Divide percentages by 100. For exact zeros, use "
            "Hurdle(BetaProportion(...)), and for counts out of a total, BetaBinomial"
        )
        responses[0].refuse((responses[0].values <= 0) | (responses[0].values >= 1), fault)


class BetaBinomial(Likelihood):
    """Successes out of trials, where each row draws its own probability from a beta distribution.

    `predict` gives the probability, and `predict_response` the expected count.

    Parameters
    ----------
    probability : Expression
        The beta distribution's mean.
    trials : str or float
        As for `XBin`.
    precision : prior, float or expression, optional
        As for `BetaProportion`. Two trials in a row have the correlation 1 / (1 + precision).
    table, response, name
        As for `Likelihood`.

    Examples
    --------
    >>> from elgm import IID, Intercept, Model, expit
    >>> X = {"dose": list("aaabbbccc"), "litter": [12, 10, 14, 9, 13, 11, 15, 10, 12]}
    >>> y = [1, 5, 2, 7, 4, 10, 3, 0, 6]
    >>> model = Model(BetaBinomial(expit(Intercept() + IID("dose")), "litter"))
    """

    discrete = True
    _limits = {"probability": (0, 1)}
    _levels_off = ("precision",)
    domains: ClassVar[dict[str, str]] = {"precision": "positive"}

    def __init__(
        self,
        probability: Term,
        trials: Term,
        precision: PriorOrNumber = None,
        *,
        table: str | None = None,
        response: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        self.probability = probability
        self.trials = trials
        self.precision = precision
        self._place(table, response, name)

    def log_density(self, y: Floats, probability: Array, trials: Array, precision: Array) -> Array:
        a, b = _shapes(probability, precision)
        excess = log_rising(a, y) + log_rising(b, trials - y) - log_rising(precision, trials)
        return binomial_log_mass(y, trials, probability) + excess

    def cdf(self, y: Floats, probability: Floats, trials: Floats, precision: Floats) -> Floats:
        y, n, a, b = np.broadcast_arrays(np.floor(y + 1e-8), trials, *_plain_shapes(probability, precision))
        result, inside = 1.0 * (y >= n), (y >= 0) & (y < n)
        low = inside & (y < np.minimum(n / 2, _MOST_TERMS))
        high = inside & ~low & (n - y <= _MOST_TERMS)
        middle = inside & ~low & ~high
        result[low] = _sum_from_zero(y[low], n[low], a[low], b[low])
        result[high] = 1 - _sum_from_zero((n - y - 1)[high], n[high], b[high], a[high])
        result[middle] = _chance_below(a[middle], b[middle], y[middle] + 1, (n - y)[middle])
        return np.clip(result, 0.0, 1.0)

    def sample(self, rng: np.random.Generator, probability: Floats, trials: Floats, precision: Floats) -> Floats:
        trials, a, b = np.broadcast_arrays(trials, *_plain_shapes(probability, precision))
        return rng.binomial(np.round(trials).astype(np.int64), rng.beta(a, b)).astype(float)

    def _arguments(self) -> Arguments:
        return {"probability": as_expression(self.probability), "trials": as_expression(self.trials)}

    def _expected(self, **arguments: Array) -> Array:
        return arguments["trials"] * arguments["probability"]

    def _prior(self, argument: str, unit: float) -> PriorOrNumber:
        return _precision_prior(self.precision)

    def _check(self, responses: list[Observed], table: Table) -> None:
        check_successes(self.trials, responses, table, whole=True)


def _precision_prior(given: PriorOrNumber) -> PriorOrNumber:
    return Unconstrained(Normal(3.0, 3.0)) if given is None else given


def _shapes(mean: Array, precision: Array) -> tuple[Array, Array]:
    """Through logarithms, which a tape takes exactly even where an expit rounds to 1."""
    return anp.exp(anp.log(mean) + anp.log(precision)), anp.exp(anp.log(1 - mean) + anp.log(precision))


def _plain_shapes(mean: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """A mean that has rounded to 0 or 1 still gives a distribution."""
    return mean * precision + 1e-300, (1 - mean) * precision + 1e-300


def _sum_from_zero(y: Floats, n: Floats, a: Floats, b: Floats) -> Floats:
    log_mass = np.asarray(n * np.log(b / (a + b)) + log_rising(b, n) - log_rising(a + b, n))
    total, live = np.exp(log_mass), np.arange(len(y))
    for k in range(int(y.max(initial=0))):
        live = live[y[live] > k]
        log_mass[live] += np.log((n[live] - k) * (a[live] + k) / ((k + 1) * (b[live] + (n[live] - k - 1))))
        total[live] += np.exp(log_mass[live])
    return total


def _chance_below(a: Floats, b: Floats, c: Floats, d: Floats) -> Floats:
    """That of a Beta(a, b) variable being under a Beta(c, d) one, by quadrature over the narrower of the two."""
    swap = a + b > c + d
    wide, narrow = np.where(swap, [[c, d], [a, b]], [[a, b], [c, d]])
    points, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    parts = (special.betainc(*wide, special.betaincinv(*narrow, share)) for share in special.ndtr(points))
    chance = sum(weight * part for weight, part in zip(weights / weights.sum(), parts, strict=True))
    return np.where(swap, 1 - chance, chance)
