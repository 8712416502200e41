"""Likelihoods for counts with no upper limit."""

from collections.abc import Hashable
from typing import ClassVar

import autograd.numpy as anp
import numpy as np
from scipy import special

from elgm.engine.arrays import Floats
from elgm.engine.tracing.traced import Array
from elgm.expressions import Term
from elgm.hyperparameters import PriorOrNumber
from elgm.likelihoods.base import Likelihood, Observed
from elgm.maths import gammaln, xlogy
from elgm.priors import Normal, Unconstrained
from elgm.tables import Table


class Poisson(Likelihood):
    """Counts whose variance is their mean. The parameters are those of `Likelihood`."""

    discrete = True
    _limits = {"mean": (0, np.inf)}

    def log_density(self, y: Floats, mean: Array) -> Array:
        return xlogy(y, mean) - mean - gammaln(y + 1)

    def cdf(self, y: Floats, mean: Floats) -> Floats:
        return np.where(y < 0, 0.0, special.pdtr(np.maximum(y, 0), mean))

    def sample(self, rng: np.random.Generator, mean: Floats) -> Floats:
        return rng.poisson(np.minimum(mean, 1e18)).astype(float)

    def _check(self, responses: list[Observed], table: Table) -> None:
        responses[0].check_counts()


class NegativeBinomial(Likelihood):
    """Counts with variance `mean + mean**2 / size`.

    Parameters
    ----------
    mean, table, response, name
        As for `Likelihood`.
    size : Prior, Hyperparameter or float, optional
        The default is Unconstrained(Normal(2, 2)), a log-normal with median 7.4.
    """

    discrete = True
    _limits = {"mean": (0, np.inf)}
    domains: ClassVar[dict[str, str]] = {"size": "positive"}

    def __init__(
        self,
        mean: Term,
        size: PriorOrNumber = None,
        *,
        table: str | None = None,
        response: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(mean, table=table, response=response, name=name)
        self.size = size

    def log_density(self, y: Floats, mean: Array, size: Array) -> Array:
        exact = gammaln(y + size) - gammaln(size) - y * anp.log(size)
        # Near the Poisson limit that difference is mostly rounding error, and Stirling's series is not.
        series = (y + size - 0.5) * anp.log1p(y / size) - y + (1 / (y + size) - 1 / size) / 12
        return (
            anp.where(size > 1e3, series, exact) - gammaln(y + 1) + xlogy(y, mean) - (y + size) * anp.log1p(mean / size)
        )

    def cdf(self, y: Floats, mean: Floats, size: Floats) -> Floats:
        return np.where(y < 0, 0.0, special.betainc(size, np.maximum(y, 0) + 1, size / (size + mean)))

    def sample(self, rng: np.random.Generator, mean: Floats, size: Floats) -> Floats:
        return rng.poisson(np.minimum(rng.gamma(size, mean / size), 1e18)).astype(float)

    def _prior(self, argument: str, unit: float) -> PriorOrNumber:
        return Unconstrained(Normal(2.0, 2.0)) if self.size is None else self.size

    def _check(self, responses: list[Observed], table: Table) -> None:
        responses[0].check_counts()
