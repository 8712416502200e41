"""Infinite series, for traced, plain and autograd arrays alike."""

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval
from scipy import special

from elgm.engine.tracing.traced import Array, Numeric, Traced
from elgm.maths import gammaln


def log_wright(u: Numeric, a: Numeric) -> Array:
    """The log of the sum over j >= 1 of exp(j u) / (j! Gamma(j a)), for a > 0: the series in Tweedie's density."""
    if isinstance(u, Traced) or isinstance(a, Traced):
        first = [j * u - special.gammaln(j * a) - special.gammaln(j + 1.0) for j in range(1, 41)]
        total = first[0]
        for term in first[1:]:
            total = np.logaddexp(total, term)
        return total + np.log(total - first[-1] > 25)
    peak = np.max(np.exp((getval(u) - getval(a) * np.log(getval(a))) / (1 + getval(a))))
    j = np.arange(1.0, peak + 10 * np.sqrt(peak) + 40).reshape(-1, *[1] * max(anp.ndim(u), anp.ndim(a)))
    terms = j * u - gammaln(j * a) - gammaln(j + 1)
    largest = getval(terms).max(axis=0)
    return largest + anp.log(anp.sum(anp.exp(terms - largest), axis=0))
