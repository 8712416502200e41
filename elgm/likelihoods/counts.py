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
from elgm.likelihoods.special import log_rising
from elgm.maths import gammaln, xlogy
from elgm.priors import Normal, Unconstrained
from elgm.tables import Table


class Poisson(Likelihood):
    """Counts whose variance is their mean.

    Parameters
    ----------
    mean, table, response, name
        As for `Likelihood`.
    fractional : bool, default False
        Take counts that are not whole, with the factorial written as a gamma function.

    Examples
    --------
    >>> from elgm import IID, Column, Intercept, Model, exp
    >>> X, y = {"site": list("aabbcc"), "hours": [2, 3, 1, 4, 2, 5]}, [7, 12, 6, 19, 3, 9]
    >>> model = Model(Poisson(Column("hours") * exp(Intercept() + IID("site"))))
    """

    discrete = True
    fractional = False
    _limits = {"mean": (0, np.inf)}

    def __init__(
        self,
        mean: Term,
        *,
        fractional: bool = False,
        table: str | None = None,
        response: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(mean, table=table, response=response, name=name)
        self.fractional = fractional

    def log_density(self, y: Floats, mean: Array) -> Array:
        return xlogy(y, mean) - mean - gammaln(y + 1)

    def cdf(self, y: Floats, mean: Floats) -> Floats:
        return np.where(y > -1, special.gammaincc(np.where(y > -1, y + 1, 1), mean), 0.0)

    def sample(self, rng: np.random.Generator, mean: Floats) -> Floats:
        return rng.poisson(np.minimum(mean, 1e18)).astype(float)

    def _check(self, responses: list[Observed], table: Table) -> None:
        responses[0].check_counts(whole=not self.fractional)


class NegativeBinomial(Likelihood):
    """Counts with variance `mean + mean**2 / size`.

    Parameters
    ----------
    mean, table, response, name
        As for `Likelihood`.
    size : prior, float or expression, optional
        The default is Unconstrained(Normal(2, 2)), a log-normal with median 7.4.

    Examples
    --------
    >>> from elgm import IID, Intercept, Model, exp
    >>> X, y = {"site": list("aaabbbccc")}, [2, 9, 4, 15, 6, 23, 1, 0, 5]
    >>> model = Model(NegativeBinomial(exp(Intercept() + IID("site"))))
    """

    discrete = True
    _limits = {"mean": (0, np.inf)}
    _levels_off = ("size",)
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
        return log_rising(size, y) - gammaln(y + 1) + xlogy(y, mean) - (y + size) * anp.log1p(mean / size)

    def cdf(self, y: Floats, mean: Floats, size: Floats) -> Floats:
        # From whichever end keeps the incomplete beta function's argument away from 1, where it rounds.
        count, flip = np.maximum(y, 0) + 1, size > mean
        shapes = np.where(flip, count, size), np.where(flip, size, count)
        part = special.betainc(*shapes, np.minimum(size, mean) / (size + mean))
        return np.where(y < 0, 0.0, np.where(flip, 1 - part, part))

    def sample(self, rng: np.random.Generator, mean: Floats, size: Floats) -> Floats:
        return rng.poisson(np.minimum(rng.gamma(size, mean / size), 1e18)).astype(float)

    def _prior(self, argument: str, unit: float) -> PriorOrNumber:
        return Unconstrained(Normal(2.0, 2.0)) if self.size is None else self.size

    def _check(self, responses: list[Observed], table: Table) -> None:
        responses[0].check_counts()
