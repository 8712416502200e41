"""The normal likelihood."""

from collections.abc import Hashable
from typing import ClassVar

import numpy as np
from scipy import special

from elgm.engine.arrays import Floats
from elgm.engine.tracing.traced import Array
from elgm.expressions import Term
from elgm.hyperparameters import PriorOrNumber
from elgm.likelihoods.base import Likelihood
from elgm.maths import normal_log_density


class Gaussian(Likelihood):
    """Normal observations.

    Parameters
    ----------
    mean, table, response, name
        As for `Likelihood`.
    sigma : Prior, Hyperparameter, float, str or Expression, optional
        The standard deviation. A column or an expression gives one for each row. The default is HalfNormal(2.5), in
        units of the response's spread.

    Examples
    --------
    >>> from elgm import IID, Intercept, Model
    >>> X, y = {"batch": list("aaabbbccc")}, [5.1, 4.7, 5.4, 6.2, 6.6, 5.9, 4.2, 4.9, 4.4]
    >>> model = Model(Gaussian(Intercept() + IID("batch")))
    """

    _location = "mean"
    domains: ClassVar[dict[str, str]] = {"sigma": "positive"}

    def __init__(
        self,
        mean: Term,
        sigma: PriorOrNumber = None,
        *,
        table: str | None = None,
        response: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(mean, table=table, response=response, name=name)
        self.sigma = sigma

    def log_density(self, y: Floats, mean: Array, sigma: Array) -> Array:
        return normal_log_density(y - mean, sigma)

    def cdf(self, y: Floats, mean: Floats, sigma: Floats) -> Floats:
        return special.ndtr((y - mean) / sigma)

    def sample(self, rng: np.random.Generator, mean: Floats, sigma: Floats) -> Floats:
        return rng.normal(mean, sigma)
