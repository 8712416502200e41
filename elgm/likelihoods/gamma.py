"""The gamma likelihood."""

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
from elgm.likelihoods.special import stirling_remainder
from elgm.maths import LOG_2PI
from elgm.priors import Normal, Unconstrained
from elgm.tables import Table


class Gamma(Likelihood):
    """Positive observations with variance `mean**2 / shape`.

    Parameters
    ----------
    mean, table, response, name
        As for `Likelihood`.
    shape : prior, float or expression, optional
        The default is Unconstrained(Normal(1, 3)), a log-normal with median 2.7.

    Examples
    --------
    >>> from elgm import IID, Intercept, Model, exp
    >>> X, y = {"plot": list("aaabbbccc")}, [3.1, 5.4, 4.0, 9.8, 7.2, 13.5, 2.2, 1.6, 3.0]
    >>> model = Model(Gamma(exp(Intercept() + IID("plot"))))
    """

    _limits = {"mean": (0, np.inf)}
    domains: ClassVar[dict[str, str]] = {"shape": "positive"}

    def __init__(
        self,
        mean: Term,
        shape: PriorOrNumber = None,
        *,
        table: str | None = None,
        response: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(mean, table=table, response=response, name=name)
        self.shape = shape

    def log_density(self, y: Floats, mean: Array, shape: Array) -> Array:
        log_ratio = np.log(y) - anp.log(mean)
        constant = 0.5 * (anp.log(shape) - LOG_2PI) - stirling_remainder(shape) - np.log(y)
        return constant + shape * (log_ratio - anp.expm1(log_ratio))

    def cdf(self, y: Floats, mean: Floats, shape: Floats) -> Floats:
        return special.gammainc(shape, shape * np.maximum(y, 0) / mean)

    def sample(self, rng: np.random.Generator, mean: Floats, shape: Floats) -> Floats:
        return rng.gamma(shape, mean / shape)

    def _typical(self, y: Floats) -> float:
        return float(y.mean())

    def _prior(self, argument: str, unit: float) -> PriorOrNumber:
        return Unconstrained(Normal(1.0, 3.0)) if self.shape is None else self.shape

    def _check(self, responses: list[Observed], table: Table) -> None:
        fault = "must be positive for Gamma. For exact zeros, use Tweedie or Hurdle(Gamma(...))"
        responses[0].refuse(responses[0].values <= 0, fault)
