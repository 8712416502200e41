"""Frozen scipy.stats distributions as priors.

A tape cannot record SciPy's densities, so each family's formula is here. Nothing imports scipy.stats, which is slow.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeGuard

import autograd.numpy as anp
import numpy as np
from scipy import special

from elgm.domains import DOMAINS, domain_between
from elgm.engine.arrays import Bools, Floats
from elgm.engine.tracing.traced import Array
from elgm.maths import LOG_2PI
from elgm.priors import Beta, Prior
from elgm.validation import brief, is_number

# Within this many scales of its peak, the Laplace distribution's corner is rounded off, so that a mode can be found.
_CORNER = 1e-3


class _Generator(Protocol):
    name: str
    shapes: str | None


class Distribution(Protocol):
    """What calling a family of scipy.stats returns, as in `stats.halfcauchy(scale=5)`."""

    dist: _Generator
    args: tuple[float, ...]
    kwds: dict[str, float]


@dataclass(frozen=True)
class _Family:
    """With z = (value - loc) / scale, the log density of z, or of its log or logit where it has one end or two."""

    log_density: Callable[..., Array]
    support: Callable[..., tuple[float, float]]


def _on_line(log_density: Callable[..., Array]) -> _Family:
    return _Family(log_density, lambda **_: (-np.inf, np.inf))


def _of_log(log_density: Callable[..., Array]) -> _Family:
    return _Family(log_density, lambda **_: (0.0, np.inf))


def _of_logit(log_density: Callable[..., Array]) -> _Family:
    return _Family(log_density, lambda **_: (0.0, 1.0))


def _between(log_density: Callable[..., Array]) -> _Family:
    """For the density of z itself, in a family whose shapes `a` and `b` are its ends."""

    def transformed(t: Array, a: float, b: float) -> Array:
        domain = DOMAINS[domain_between(a, b)]
        return log_density(domain.natural(t), a, b) + domain.log_jacobian(t)

    return _Family(transformed, lambda a, b: (a, b))


def _normal(z: Array) -> Array:
    return -0.5 * (z**2 + LOG_2PI)


def _student(z: Array, df: float) -> Array:
    return -(df + 1) / 2 * anp.log1p(z**2 / df) - special.betaln(df / 2, 0.5) - 0.5 * np.log(df)


def _laplace(z: Array) -> Array:
    return -anp.where(anp.abs(z) < _CORNER, (z**2 / _CORNER + _CORNER) / 2, anp.abs(z)) - np.log(2.0)


def _log_of_gamma(u: Array, a: float) -> Array:
    return a * u - anp.exp(u) - special.gammaln(a)


def _logit_of_beta(t: Array, a: float = 1.0, b: float = 1.0) -> Array:
    return Beta(a, b)._log_density_unconstrained(t, "unit")


def _truncated_normal(z: Array, a: float, b: float) -> Array:
    # The mass is taken in the lower tail, where it does not round away.
    below, through = special.log_ndtr([-b, -a] if a > 0 else [a, b])
    return _normal(z) - through - np.log(-np.expm1(below - through))


FAMILIES = {
    "norm": _on_line(_normal),
    "t": _on_line(_student),
    "cauchy": _on_line(lambda z: _student(z, 1.0)),
    "logistic": _on_line(_logit_of_beta),
    "laplace": _on_line(_laplace),
    "halfnorm": _of_log(lambda u: np.log(2.0) + _normal(anp.exp(u)) + u),
    "halfcauchy": _of_log(lambda u: np.log(2 / np.pi) + u - anp.logaddexp(0.0, 2 * u)),
    "expon": _of_log(lambda u: _log_of_gamma(u, 1.0)),
    "gamma": _of_log(_log_of_gamma),
    "invgamma": _of_log(lambda u, a: _log_of_gamma(-u, a)),
    "chi2": _of_log(lambda u, df: _log_of_gamma(u - np.log(2.0), df / 2)),
    "lognorm": _of_log(lambda u, s: _normal(u / s) - np.log(s)),
    "weibull_min": _of_log(lambda u, c: _log_of_gamma(c * u, 1.0) + np.log(c)),
    "beta": _of_logit(_logit_of_beta),
    "uniform": _of_logit(_logit_of_beta),
    "truncnorm": _between(_truncated_normal),
    "loguniform": _between(lambda z, a, b: -anp.log(z) - np.log(np.log(b / a))),
}


class Frozen(Prior):
    """One of `FAMILIES`, with SciPy's names for its parameters. Its domain is its support."""

    def __init__(self, family: str, parameters: dict[str, float]) -> None:
        self.family = family
        self.parameters = parameters
        self._shapes = {name: value for name, value in parameters.items() if name not in ("loc", "scale")}
        self.loc, self.scale = parameters.get("loc", 0.0), parameters.get("scale", 1.0)
        self.domain: str = domain_between(*map(self._end, self._checked_support()))

    def __repr__(self) -> str:
        return f"{self.family}({', '.join(f'{name}={value:g}' for name, value in self.parameters.items())})"

    def is_at_corner(self, values: Floats) -> Bools:
        return (abs(values - self.loc) <= _CORNER * self.scale) & (self.family == "laplace")

    def _log_density_unconstrained(self, t: Array, domain: str) -> Array:
        log_density, ends = FAMILIES[self.family].log_density, DOMAINS[self.domain]
        if self.domain == "real":
            return log_density((t - self.loc) / self.scale, **self._shapes) - np.log(self.scale)
        # A scale shifts the log of the distance from a single end, and leaves a logit as it is.
        return log_density(t + np.log(self.scale) * (np.isinf(ends.low) - 1.0 * np.isinf(ends.high)), **self._shapes)

    def _checked_support(self) -> tuple[float, float]:
        if self.family not in FAMILIES:
            raise ValueError(
                f"scipy.stats.{self.family} cannot be a prior. Use one of {', '.join(FAMILIES)}, or write a subclass "
                "of Prior."
            )
        low, high = FAMILIES[self.family].support(**self._shapes)
        positive = [self.scale, *(() if self.family == "truncnorm" else self._shapes.values())]
        if not (np.isfinite(self.loc) and low < high and all(0 < value < np.inf for value in positive)):
            raise ValueError(f"The prior {self!r} has a parameter outside its range, such as a scale that is not > 0.")
        return low, high

    def _end(self, z: float) -> float:
        """Rounded, so that a normal that is cut at `-loc / scale` ends at exactly 0."""
        end = self.loc + self.scale * z
        return 0.0 if abs(end) < 1e-14 * abs(self.loc) else float(f"{end:.14g}")


def is_frozen(value: object) -> TypeGuard[Distribution]:
    return type(getattr(value, "dist", None)).__module__.startswith("scipy.stats") and hasattr(value, "kwds")


def read_frozen(given: Distribution) -> Frozen:
    names = [*(given.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    parameters = dict(zip(names, given.args, strict=False)) | given.kwds
    for name, value in parameters.items():
        if not (is_number(value) or (np.shape(value) == () and np.asarray(value).dtype.kind in "iuf")):
            raise ValueError(f"The `{name}` of the prior {given.dist.name} must be one number, not {brief(value)}.")
    return Frozen(given.dist.name, {name: float(parameters[name]) for name in names if name in parameters})


def as_prior(value: object) -> object:
    """A frozen distribution as a `Prior`, and anything else as it is."""
    if is_frozen(value):
        return read_frozen(value)
    if type(value).__module__.startswith("scipy.stats"):
        raise ValueError(
            f"A prior from scipy.stats must be a frozen distribution, not {type(value).__name__}. Call one of "
            f"{', '.join(FAMILIES)} with its parameters, as in stats.halfcauchy(scale=5)."
        )
    return value


def on_real_line(value: object, what: str) -> Prior:
    """The prior of latent values, which have no ends."""
    prior = as_prior(value)
    if isinstance(prior, Prior) and prior.domain in (None, "real"):
        return prior
    advice = (
        'For a coefficient with a limited range, write Hyperparameter(name, prior) * Column("x").'
        if isinstance(prior, Prior)
        else "Several columns go in one list. For a known coefficient, multiply a Column by it."
    )
    raise ValueError(f"{what} must be a prior on the real line, such as Normal or Flat, not {brief(prior)}. {advice}")
