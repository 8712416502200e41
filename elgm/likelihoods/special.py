"""Differences of log gamma functions, in forms that stay exact where the functions themselves are huge."""

import autograd.numpy as anp

from elgm.engine.tracing.traced import Array, Numeric
from elgm.maths import LOG_2PI, gammaln


def stirling_remainder(x: Array) -> Array:
    """log Gamma(x), less (x - 1/2) log x - x + log(2 pi) / 2."""
    exact = gammaln(x) - (x - 0.5) * anp.log(x) + x - 0.5 * LOG_2PI
    # Blended by hand: `where` would trace all that leads to x again for each branch.
    large = 1.0 * (x > 100)
    inverse = 1 / (x + (1 - large))
    return large * (inverse * (1 / 12 - inverse**2 / 360)) + (1 - large) * exact


def log_rising(a: Array, n: Numeric) -> Array:
    """log(Gamma(a + n) / (Gamma(a) a**n)), which falls to 0 as `a` grows and overdispersion vanishes."""
    return (a + n - 0.5) * anp.log1p(n / a) - n + stirling_remainder(a + n) - stirling_remainder(a)
