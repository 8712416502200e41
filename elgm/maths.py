"""Special functions that take plain, traced and autograd arrays alike."""

import autograd.numpy as anp
import numpy as np
from autograd.tracer import isbox
from scipy import special

from elgm.engine.tracing.traced import Alike, Array, Numeric

LOG_2PI = float(np.log(2 * np.pi))


def _special(name: str, x: Alike) -> Alike:
    if isbox(x):  # autograd.scipy takes a second to import, so it loads only for its own arrays.
        import autograd.scipy.special

        return getattr(autograd.scipy.special, name)(x)
    return getattr(special, name)(x)


def expit(x: Alike) -> Alike:
    return _special("expit", x)


def gammaln(x: Array) -> Array:
    return _special("gammaln", x)


def xlogy(count: Array, x: Array) -> Array:
    """`count * log(x)`, which is 0 wherever the count is."""
    return count * anp.log(x) if isbox(x) else special.xlogy(count, x)


def normal_log_density(residual: Alike, sd: Numeric) -> Alike:
    return -0.5 * (residual / sd) ** 2 - (anp.log(sd) + 0.5 * LOG_2PI)
