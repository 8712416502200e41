"""Student's t likelihood."""

from collections.abc import Hashable
from typing import ClassVar

import autograd.numpy as anp
import numpy as np
from scipy import special

from elgm.engine.arrays import Floats
from elgm.engine.tracing.traced import Array
from elgm.expressions import Term
from elgm.frozen import Frozen
from elgm.hyperparameters import PriorOrNumber
from elgm.likelihoods.base import Likelihood
from elgm.likelihoods.special import log_rising
from elgm.maths import LOG_2PI


class StudentT(Likelihood):
    """Real observations with heavy tails, so that outliers have little pull.

    Parameters
    ----------
    mean, table, response, name
        As for `Likelihood`.
    scale : prior, float or expression, optional
        The default is HalfNormal(2.5), in units of the response's spread.
    df : prior, float or expression, optional
        The degrees of freedom. The default is a gamma distribution with shape 2 and mean 20.

    Examples
    --------
    >>> from elgm import IID, Intercept, Model
    >>> X, y = {"batch": list("aaaabbbbcccc")}, [5.1, 4.7, 5.4, 7.0, 6.2, 6.6, 5.9, 6.4, 4.2, 4.9, 4.4, 3.8]
    >>> model = Model(StudentT(Intercept() + IID("batch")))
    """

    _location = "mean"
    _levels_off = ("df",)
    domains: ClassVar[dict[str, str]] = {"scale": "positive", "df": "positive"}

    def __init__(
        self,
        mean: Term,
        scale: PriorOrNumber = None,
        df: PriorOrNumber = None,
        *,
        table: str | None = None,
        response: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(mean, table=table, response=response, name=name)
        self.scale = scale
        self.df = df

    def log_density(self, y: Floats, mean: Array, scale: Array, df: Array) -> Array:
        constant = log_rising(df / 2, 0.5) - anp.log(scale) - 0.5 * LOG_2PI
        return constant - (df + 1) / 2 * anp.log1p(((y - mean) / scale) ** 2 / df)

    def cdf(self, y: Floats, mean: Floats, scale: Floats, df: Floats) -> Floats:
        return special.stdtr(df, (y - mean) / scale)

    def sample(self, rng: np.random.Generator, mean: Floats, scale: Floats, df: Floats) -> Floats:
        return mean + scale * rng.standard_t(df, np.broadcast(mean, scale, df).shape)

    def _typical(self, y: Floats) -> float:
        return float(np.median(y))

    def _unit(self, argument: str, y: Floats) -> float:
        return 10.0 if argument == "df" else super()._unit(argument, y)

    def _prior(self, argument: str, unit: float) -> PriorOrNumber:
        if argument == "df" and self.df is None:
            return Frozen("gamma", {"a": 2.0, "scale": 10.0})
        return super()._prior(argument, unit)
