"""What likelihoods of right-censored times share, and the Weibull."""

from collections.abc import Hashable
from typing import ClassVar

import autograd.numpy as anp
import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.tracing.traced import Array, Numeric
from elgm.expressions import Term, as_expression
from elgm.hyperparameters import PriorOrNumber
from elgm.likelihoods.base import Arguments, Likelihood, Observed
from elgm.maths import gammaln
from elgm.priors import Normal, Unconstrained
from elgm.tables import Table


class Survival(Likelihood):
    """Proportional hazards: a row's cumulative hazard is its `risk` times a baseline."""

    risk: Term
    event: Term | None
    _limits = {"risk": (0, np.inf)}
    _observed_arguments = ("event",)

    def _arguments(self) -> Arguments:
        return {"risk": as_expression(self.risk), "event": as_expression(1 if self.event is None else self.event)}

    def _events(self, table: Table) -> Observed:
        return Observed.of(self._arguments()["event"], table, "event")

    def _check(self, responses: list[Observed], table: Table) -> None:
        events = self._events(table)
        fault = 'must be 1 for an event or 0 for a censored time. For other codes, write event=Column("status") > 1'
        events.refuse((events.values != 0) & (events.values != 1), fault)
        responses[0].refuse(responses[0].values < 0, "is negative, but must be the time to an event or to censoring")


class Weibull(Survival):
    """Right-censored times, whose cumulative hazard is `risk * time**shape`.

    `predict` gives the risk. Predictive draws are times of events, as if nothing were censored.

    Parameters
    ----------
    risk : Expression
        Usually `exp(eta)`, so that coefficients are log hazard ratios.
    shape : prior, float or expression, optional
        At 1 the hazard is constant. The default is Unconstrained(Normal(0, 1.5)), a log-normal with median 1.
    event : str or Expression, optional
        A column that is 1 for an event and 0 for a censored time. By default every time is an event's.
    table, response, name
        As for `Likelihood`.

    Examples
    --------
    >>> from elgm import IID, Intercept, Model, exp
    >>> X = {"litter": list("aaabbbccc"), "died": [1, 1, 0, 1, 0, 1, 1, 1, 1]}
    >>> y = [1.2, 0.7, 2.0, 1.6, 2.0, 0.9, 0.4, 1.1, 0.6]
    >>> model = Model(Weibull(exp(Intercept() + IID("litter")), event="died"))
    """

    domains: ClassVar[dict[str, str]] = {"shape": "positive"}

    def __init__(
        self,
        risk: Term,
        shape: PriorOrNumber = None,
        event: Term | None = None,
        *,
        table: str | None = None,
        response: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        self.risk = risk
        self.shape = shape
        self.event = event
        self._place(table, response, name)

    def log_density(self, y: Floats, risk: Array, shape: Array, event: Numeric = 1.0) -> Array:
        log_time = np.log(np.where(y > 0, y, 1.0))
        log_cumulative = anp.log(risk) + shape * log_time
        return event * (log_cumulative + anp.log(shape) - log_time) - (y > 0) * anp.exp(log_cumulative)

    def cdf(self, y: Floats, risk: Floats, shape: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            return -np.expm1(-np.exp(np.log(risk) + shape * np.log(np.maximum(y, 0))))

    def sample(self, rng: np.random.Generator, risk: Floats, shape: Floats) -> Floats:
        return rng.weibull(shape, np.broadcast(risk, shape).shape) * risk ** (-1 / shape)

    def _expected(self, **arguments: Array) -> Array:
        return anp.exp(gammaln(1 + 1 / arguments["shape"]) - anp.log(arguments["risk"]) / arguments["shape"])

    def _probabilities(self, y: Floats, **arguments: Floats) -> tuple[Floats, Floats]:
        below = self.cdf(y, arguments["risk"], arguments["shape"])
        return below, np.where(arguments["event"] == 1, below, 1.0)

    def _typical(self, y: Floats) -> float | None:
        return 1 / float(y.mean()) if y.any() else None

    def _prior(self, argument: str, unit: float) -> PriorOrNumber:
        return Unconstrained(Normal(0.0, 1.5)) if self.shape is None else self.shape

    def _check(self, responses: list[Observed], table: Table) -> None:
        super()._check(responses, table)
        at_once = (responses[0].values == 0) & (self._events(table).values == 1)
        responses[0].refuse(at_once, "must be positive, as it is an event's time. Give it half of the smallest step")
