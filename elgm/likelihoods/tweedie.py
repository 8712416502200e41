"""The compound Poisson-gamma likelihood."""

from collections.abc import Hashable
from typing import ClassVar

import autograd.numpy as anp
import numpy as np
from scipy import special

from elgm.engine.arrays import Floats, Ints
from elgm.engine.tracing.traced import Array
from elgm.expressions import Term
from elgm.hyperparameters import PriorOrNumber
from elgm.likelihoods.base import Likelihood, Observed
from elgm.priors import Normal, Unconstrained
from elgm.series import log_wright
from elgm.tables import Table

# A sum over the number of gamma variables reaches this many standard deviations, and terms, from its mean.
_REACH = 6.0


class Tweedie(Likelihood):
    """Amounts that may be exactly zero, with variance `dispersion * mean**power`: a Poisson sum of gamma variables.

    Parameters
    ----------
    mean, table, response, name
        As for `Likelihood`.
    dispersion : prior, float or expression, optional
        The default is a wide log-normal, whose median is the square root of the response's mean.
    power : prior, float or expression, optional
        Between 1 and 2. The default is Unconstrained(Normal(0, 1.5)), on logit(power - 1).

    Examples
    --------
    >>> from elgm import IID, Intercept, Model, exp
    >>> X, y = {"year": list("aaaabbbbcccc")}, [0, 3.2, 1.1, 0.4, 8.5, 0, 14.9, 5.3, 2.6, 0, 0.7, 6.1]
    >>> model = Model(Tweedie(exp(Intercept() + IID("year"))))
    """

    _limits = {"mean": (0, np.inf)}
    domains: ClassVar[dict[str, str]] = {"dispersion": "positive", "power": "1 to 2"}

    def __init__(
        self,
        mean: Term,
        dispersion: PriorOrNumber = None,
        power: PriorOrNumber = None,
        *,
        table: str | None = None,
        response: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(mean, table=table, response=response, name=name)
        self.dispersion = dispersion
        self.power = power

    def log_density(self, y: Floats, mean: Array, dispersion: Array, power: Array) -> Array:
        positive, above, below = y > 0, power - 1, 2 - power
        log_y, shape = np.log(np.where(positive, y, 1.0)), below / above
        log_term = shape * (log_y - anp.log(above)) - (1 + shape) * anp.log(dispersion) - anp.log(below)
        rest = log_wright(log_term, shape) - log_y - y * mean**-above / (above * dispersion)
        return anp.where(positive, rest, 0.0) - mean**below / (below * dispersion)

    def cdf(self, y: Floats, mean: Floats, dispersion: Floats, power: Floats) -> Floats:
        y, rate, shape, scale = np.broadcast_arrays(y, *_compound(mean, dispersion, power))
        result, positive = np.where(y < 0, 0.0, np.exp(-rate)), y > 0
        result[positive] += _positive_part(y[positive] / scale[positive], rate[positive], shape[positive])
        return np.minimum(result, 1.0)

    def sample(self, rng: np.random.Generator, mean: Floats, dispersion: Floats, power: Floats) -> Floats:
        rate, shape, scale = _compound(mean, dispersion, power)
        return rng.gamma(rng.poisson(np.minimum(rate, 1e18)) * shape, scale * np.maximum(rate / 1e18, 1.0))

    def _probabilities(self, y: Floats, **arguments: Floats) -> tuple[Floats, Floats]:
        through = self.cdf(y, **arguments)
        return through * (y > 0), through

    def _typical(self, y: Floats) -> float:
        return float(y.mean())

    def _unit(self, argument: str, y: Floats) -> float:
        return float(np.sqrt(y.mean()) or 1.0) if argument == "dispersion" else 1.0

    def _prior(self, argument: str, unit: float) -> PriorOrNumber:
        if (given := getattr(self, argument)) is not None:
            return given
        # The dispersion's units are the response's to the power of 2 - power, which is between 0 and 1.
        centre = float(np.log(unit))
        return Unconstrained(Normal(centre, float(np.hypot(3, centre))) if argument == "dispersion" else Normal(0, 1.5))

    def _check(self, responses: list[Observed], table: Table) -> None:
        responses[0].refuse(responses[0].values < 0, "is negative, which a Tweedie amount cannot be")


def _compound(mean: Floats, dispersion: Floats, power: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean number of gamma variables, and their shape and scale."""
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    return rate, (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)


def _positive_part(y: Floats, rate: Floats, shape: Floats) -> Floats:
    """The probability of a sum in (0, y], at unit scale. Where the terms are smooth, one stands for a stride."""
    reach = _REACH * (np.sqrt(rate) + 1)
    count = np.maximum(np.floor(rate - reach), 1.0)
    stride = np.where(count > 1, np.maximum(np.floor(0.7 * np.sqrt(count / (1 + shape))), 1.0), 1.0)
    total = np.where(np.isnan(rate), np.nan, 0.0)
    # So many variables make a normal sum, and their Poisson weights would be mostly rounding error.
    normal = rate > 1e8
    total[normal] = special.ndtr((y - rate * shape) / np.sqrt(rate * shape * (1 + shape)))[normal]
    live: Ints = np.flatnonzero(rate <= 1e8)
    while len(live):
        weight = np.exp(special.xlogy(count[live], rate[live]) - rate[live] - special.gammaln(count[live] + 1))
        below = special.gammainc(count[live] * shape[live], y[live])
        total[live] += stride[live] * weight * below
        count[live] += stride[live]
        live = live[(count[live] < (rate + reach)[live]) & (below > 1e-12)]
    return total
