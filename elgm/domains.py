"""The ranges that a hyperparameter may have, each with its map from the real line."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy import special

from elgm.maths import expit


@dataclass(frozen=True)
class Domain:
    prefix: str  # What a name gains on the unconstrained scale.
    low: float
    high: float
    natural: Callable[[Any], Any]
    unconstrained: Callable[[Any], Any]
    log_jacobian: Callable[[Any], Any]


def _log_logistic_density(t: Any) -> Any:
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
