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


DOMAINS = {
    "real": Domain("", -np.inf, np.inf, lambda t: t, lambda v: v, lambda t: 0.0 * t),
    "positive": Domain("log_", 0.0, np.inf, anp.exp, np.log, lambda t: t),
    "unit": Domain("logit_", 0.0, 1.0, expit, special.logit, _log_logistic_density),
    "correlation": Domain(
        "logit_",
        -1.0,
        1.0,
        lambda t: 2 * expit(t) - 1,
        lambda v: special.logit((v + 1) / 2),
        lambda t: _log_logistic_density(t) + np.log(2.0),
    ),
}
