"""Cox's partial likelihood."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal, cast

import autograd.numpy as anp
import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.tracing.traced import Array, Numeric
from elgm.expressions import Term
from elgm.likelihoods.base import Observed
from elgm.likelihoods.survival import Survival
from elgm.tables import Table


@dataclass(frozen=True, eq=False)
class Baseline:
    """Draws of a cumulative hazard that steps up at `times`. It has a row for each draw, which starts with 0."""

    times: Floats
    cumulative: Floats
    end: float  # Of follow-up: the data say nothing of later times.

    def at(self, times: Floats, side: Literal["left", "right"] = "right") -> Floats:
        return self.cumulative[:, np.searchsorted(self.times, times, side)]


class CoxPH(Survival):
    """Right-censored times under proportional hazards, with no form for the baseline. Ties follow Breslow's rule.

    The baseline absorbs any intercept, so leave it out. `predict` gives the risk, which means something only beside
    another row's. Predictive draws use Breslow's baseline with its uncertainty, and stop at the longest time seen.

    Parameters
    ----------
    risk, event, table, response, name
        As for `Weibull`.

    Examples
    --------
    >>> from elgm import IID, Linear, Model, exp
    >>> X = {"patient": list("aabbccddee"), "age": [4, 4, 5, 5, 7, 7, 3, 3, 6, 6], "event": [1, 1, 1, 0, 1] * 2}
    >>> y = [22, 9, 15, 30, 4, 15, 7, 41, 12, 26]
    >>> model = Model(CoxPH(exp(Linear("age") + IID("patient")), event="event"))
    """

    _independent = False
    _unidentified = "factor"

    def __init__(
        self,
        risk: Term,
        event: Term | None = None,
        *,
        table: str | None = None,
        response: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        self.risk = risk
        self.event = event
        self._place(table, response, name)

    def log_density(self, y: Floats, risk: Array, event: Numeric = 1.0) -> Array:
        order = np.argsort(-y, kind="stable")
        last_tie = np.searchsorted(-y[order], -y, "right") - 1
        # Risks relative to one row's stay in range where a covariate is far from zero, as a year is.
        log_risk = anp.log(risk)
        log_risk = log_risk - log_risk[[int(np.argmax(np.asarray(event)))]]
        return event * (log_risk - anp.log(anp.cumsum(anp.exp(log_risk)[order])[last_tie]))

    def cdf(self, y: Floats, risk: Floats, baseline: Baseline) -> Floats:
        return -np.expm1(-risk * baseline.at(y))

    def sample(self, rng: np.random.Generator, risk: Floats, baseline: Baseline) -> Floats:
        """The times of events, or the end of follow-up if that comes first."""
        borne = rng.exponential(1 / risk)
        steps = [np.searchsorted(hazard[1:], own) for hazard, own in zip(baseline.cumulative, borne, strict=True)]
        return np.append(baseline.times, baseline.end)[np.array(steps)]

    def _baseline(self, y: Floats, rng: np.random.Generator, risk: Floats, event: Floats) -> Baseline:
        """Given the risks, each step is a gamma variable. Integrating these out gives the partial likelihood."""
        times, counts = np.unique(y[event[0] == 1], return_counts=True)
        order = np.argsort(-y, kind="stable")
        at_risk = np.cumsum(risk[:, order], axis=1)[:, np.searchsorted(-y[order], -times, "right") - 1]
        if not ((at_risk > 1e-300) & (at_risk < 1e300)).all():
            raise ValueError("CoxPH's risks are too large or too small to give a baseline. Centre the covariates.")
        steps = rng.standard_gamma(counts, at_risk.shape) / at_risk
        return Baseline(times, np.pad(np.cumsum(steps, axis=1), [(0, 0), (1, 0)]), float(y.max()))

    def _probabilities(self, y: Floats, **arguments: Floats) -> tuple[Floats, Floats]:
        risk, event, baseline = arguments["risk"], arguments["event"] == 1, cast(Baseline, arguments["baseline"])
        before, through = -np.expm1(-risk * baseline.at(y, "left")), self.cdf(y, risk, baseline)
        return np.where(event, before, through), np.where(event, through, 1.0)

    def _check(self, responses: list[Observed], table: Table) -> None:
        super()._check(responses, table)
        if not (events := self._events(table)).values.any():
            raise ValueError(f"CoxPH needs at least one event, and there is none in {events.source}.")
