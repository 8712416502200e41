"""The ranges that a hyperparameter may have, each with its map from the real line."""

from dataclasses import dataclass
from typing import Protocol

import autograd.numpy as anp
import numpy as np
from scipy import special

from elgm.engine.tracing.traced import Alike
from elgm.maths import expit


class _Map(Protocol):
    def __call__(self, values: Alike, /) -> Alike: ...


@dataclass(frozen=True)
class Domain:
    prefix: str  # What a name gains on the unconstrained scale.
    low: float
    high: float
    natural: _Map
    unconstrained: _Map
    log_jacobian: _Map


def _log_logistic_density(t: Alike) -> Alike:
    return t - 2 * anp.logaddexp(0.0, t)


def _interval(low: float, high: float) -> Domain:
    if np.isinf(high):
        return Domain("log_", low, high, lambda t: low + anp.exp(t), lambda v: np.log(v - low), lambda t: t)
    if np.isinf(low):
        return Domain("minus_log_", low, high, lambda t: high - anp.exp(-t), lambda v: -np.log(high - v), lambda t: -t)
    return Domain(
        "logit_",
        low,
        high,
        lambda t: (high - low) * expit(t) + low,
        lambda v: special.logit((v - low) / (high - low)),
        lambda t: _log_logistic_density(t) + np.log(high - low),
    )


class _Domains(dict[str, Domain]):
    """The named ranges, and any other by its ends, as in "1 to 2"."""

    def __missing__(self, name: str) -> Domain:
        try:
            low, high = map(float, str(name).split(" to "))
        except ValueError:
            raise KeyError(name) from None
        if not low < high:
            raise KeyError(name)
        return _interval(low, high)


DOMAINS = _Domains(
    real=Domain("", -np.inf, np.inf, lambda t: t, lambda v: v, lambda t: 0.0 * t),
    positive=Domain("log_", 0.0, np.inf, anp.exp, np.log, lambda t: t),
    unit=Domain("logit_", 0.0, 1.0, expit, special.logit, _log_logistic_density),
    correlation=_interval(-1.0, 1.0),
)


def domain_between(low: float, high: float) -> str:
    """The key in `DOMAINS` for these ends."""
    named = [name for name, domain in DOMAINS.items() if (domain.low, domain.high) == (low, high)]
    return named[0] if named else f"{float(low)!r} to {float(high)!r}"
