"""Priors for hyperparameters and fixed effects."""

import autograd.numpy as anp
import numpy as np
from scipy import special
from sklearn.base import BaseEstimator

from elgm.domains import DOMAINS
from elgm.engine.arrays import Floats
from elgm.engine.tracing.traced import Array
from elgm.maths import normal_log_density


class Prior(BaseEstimator):
    """Base class. A new prior defines `log_density` with `autograd.numpy`, and needs no derivatives.

    Attributes
    ----------
    domain : {"real", "positive", "unit", "correlation"} or None
        The range of the values that it is for. None means any.
    """

    domain: str | None = None

    def log_density(self, value: Array) -> Array:
        """The log density of each value, on the natural scale."""
        raise NotImplementedError(f"{type(self).__name__} must define log_density(self, value).")

    def _log_density_unconstrained(self, t: Array, domain: str) -> Array:
        return self.log_density(DOMAINS[domain].natural(t)) + DOMAINS[domain].log_jacobian(t)

    def _require(self, name: str, low: float = 0.0, high: float = np.inf) -> float:
        value = getattr(self, name)
        if not (isinstance(value, int | float | np.number) and low < value < high):
            raise ValueError(f"{type(self).__name__}'s `{name}` must be a number in ({low}, {high}), not {value!r}.")
        return float(value)


class Flat(Prior):
    """Density 1 on the unconstrained scale. It is improper, so `log_evidence_` then compares no models."""

    def _log_density_unconstrained(self, t: Array, domain: str) -> Array:
        return 0.0 * t


class Unconstrained(Prior):
    """A prior stated on the unconstrained scale: of log(sigma), logit(mixing) or logit((1 + correlation) / 2)."""

    def __init__(self, prior: Prior) -> None:
        self.prior = prior

    def _log_density_unconstrained(self, t: Array, domain: str) -> Array:
        from elgm.frozen import as_prior

        prior = as_prior(self.prior)
        if not isinstance(prior, Prior) or prior.domain not in (None, "real"):
            raise ValueError(f"Unconstrained needs a prior on the whole real line, such as Normal, not {prior!r}.")
        return prior._log_density_unconstrained(t, "real")


class Normal(Prior):
    """The normal distribution."""

    domain = "real"

    def __init__(self, mean: float = 0.0, sd: float = 1.0) -> None:
        self.mean = mean
        self.sd = sd

    def log_density(self, value: Array) -> Array:
        return normal_log_density(value - self._require("mean", -np.inf), self._require("sd"))


class HalfNormal(Prior):
    """The absolute value of a normal variable with mean 0 and standard deviation `scale`."""

    domain = "positive"

    def __init__(self, scale: float = 1.0) -> None:
        self.scale = scale

    def log_density(self, value: Array) -> Array:
        return normal_log_density(value, self._require("scale")) + np.log(2.0)


class Beta(Prior):
    """The beta distribution, for a value between 0 and 1."""

    domain = "unit"

    def __init__(self, a: float = 1.0, b: float = 1.0) -> None:
        self.a = a
        self.b = b

    def log_density(self, value: Array) -> Array:
        a, b = self._require("a"), self._require("b")
        return (a - 1) * anp.log(value) + (b - 1) * anp.log(1 - value) - special.betaln(a, b)

    def _log_density_unconstrained(self, t: Array, domain: str) -> Array:
        a, b = self._require("a"), self._require("b")
        return a * t - (a + b) * anp.logaddexp(0.0, t) - special.betaln(a, b)


class _PenalisedComplexity(Prior):
    """An exponential prior on the distance from a simpler model (Simpson et al. 2017), set by one tail probability."""

    def __init__(self, threshold: float = 0.5, probability: float = 0.5) -> None:
        self.threshold = threshold
        self.probability = probability

    def _rate(self, distance: float) -> float:
        return -np.log(self._require("probability", 0.0, 1.0)) / distance


class PCSigma(_PenalisedComplexity):
    """Penalised-complexity prior for a standard deviation: P(sigma > threshold) = probability."""

    domain = "positive"

    def __init__(self, threshold: float = 1.0, probability: float = 0.01) -> None:
        super().__init__(threshold, probability)

    def log_density(self, value: Array) -> Array:
        rate = self._rate(self._require("threshold"))
        return np.log(rate) - rate * value


class PCCorrelation(_PenalisedComplexity):
    """Penalised-complexity prior for an AR1 correlation, which shrinks to 0: `P(|r| > threshold) = probability`."""

    domain = "correlation"

    def log_density(self, value: Array) -> Array:
        return self._log_density(value, anp.log1p(-(value**2)))

    def _log_density_unconstrained(self, t: Array, domain: str) -> Array:
        log_jacobian = DOMAINS[domain].log_jacobian(t)
        return self._log_density(DOMAINS[domain].natural(t), log_jacobian + np.log(2.0)) + log_jacobian

    def _log_density(self, value: Array, log_remainder: Array) -> Array:
        rate = self._rate(np.sqrt(-np.log1p(-(self._require("threshold", 0.0, 1.0) ** 2))))
        # The distance's slope is 0 / 0 at zero, and the distance has a corner there. Both are rounded off.
        rounding = 1e-4
        squared = rounding - log_remainder
        log_slope = 0.5 * anp.log((value**2 + rounding) / squared) - log_remainder
        return np.log(rate / 2) - rate * squared**0.5 + log_slope


class PCMixing(_PenalisedComplexity):
    """Penalised-complexity prior for BYM2's mixing, whose base model is 0: P(mixing > threshold) = probability.

    The distance leaves out each component's sum, which the ICAR part lacks. It is then finite at a mixing of 1, and
    no mass piles up there. The graph's eigenvalues take time cubic in its number of nodes.
    """

    domain = "unit"

    def _on_graph(self, structure: Floats) -> Prior:
        from scipy.optimize import brentq

        precision = np.linalg.eigvalsh(structure)
        free = precision > 1e-10 * precision.max()
        if free.all():
            raise ValueError("PCMixing needs a graph with an edge. Fix `mixing` at a number, or use IID.")
        prior, below = _Mixing(1 / precision[free] - 1, 0.0), 1 - self._require("probability", 0.0, 1.0)
        threshold = self._require("threshold", 0.0, 1.0)
        near = threshold * float(prior.distance_per_share(np.array(threshold)))
        rate = brentq(lambda r: near * special.exprel(-r * near) / special.exprel(-r) - below, -700, 50 / near)
        return prior.set_params(rate=rate)

    def log_density(self, value: Array) -> Array:
        raise ValueError("PCMixing depends on a graph, so pass it straight to BYM2 as `mixing=`.")


class _Mixing(Prior):
    """`PCMixing` on a graph whose variances are `1 + excess`: a truncated exponential in the distance, scaled to 1."""

    domain = "unit"

    def __init__(self, excess: Floats, rate: float) -> None:
        self.excess = excess
        self.rate = rate

    def distance_per_share(self, mixing: Array) -> Array:
        return anp.sum(self._weights() * _log_remainder(mixing[..., None] * self.excess), axis=-1) ** 0.5

    def _weights(self) -> Floats:
        return self.excess**2 / (self.excess - np.log1p(self.excess)).sum()

    def _log_density_unconstrained(self, t: Array, domain: str) -> Array:
        mixing = DOMAINS["unit"].natural(t)
        per_share = self.distance_per_share(mixing)
        slope = anp.sum(self._weights() / (1 + mixing[..., None] * self.excess), axis=-1) / (2 * per_share)
        exponential = -self.rate * mixing * per_share - np.log(special.exprel(-self.rate))
        return exponential + anp.log(slope) + DOMAINS["unit"].log_jacobian(t)


def _log_remainder(x: Array) -> Array:
    """(x - log(1 + x)) / x**2, from its series where the difference would be mostly rounding error."""
    series = 1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5 - x * (1 / 6 - x / 7))))
    small = anp.abs(x) < 0.01
    return anp.where(small, series, (x - anp.log1p(x)) / anp.where(small, 1.0, x) ** 2)


def tabulate(prior: Prior, domain: str) -> tuple[Floats, Floats]:
    """A grid on the unconstrained scale that holds a prior's mass, and its log density there."""
    grid = np.sinh(np.linspace(-60, 60, 1201))
    for _ in range(3):
        log_density = _finite_log_density(prior, domain, grid)
        held = np.flatnonzero(log_density > log_density.max() - 25)
        peak = grid[log_density.argmax()]
        low, high = grid[max(held[0] - 1, 0)] - peak, grid[min(held[-1] + 1, len(grid) - 1)] - peak
        width = min(1.0, high - low)
        grid = peak + width * np.sinh(np.linspace(np.arcsinh(low / width), np.arcsinh(high / width), 1001))
    return grid, _finite_log_density(prior, domain, grid)


def _finite_log_density(prior: Prior, domain: str, grid: Floats) -> Floats:
    with np.errstate(all="ignore"):
        log_density = np.asarray(prior._log_density_unconstrained(grid, domain), dtype=float)
    if log_density.shape != grid.shape or not np.isfinite(log_density).any():
        raise ValueError(f"The log_density of {prior!r} must return a finite number for each value that it is given.")
    return np.where(np.isfinite(log_density), log_density, -np.inf)


def draw(prior: Prior, domain: str, size: int | tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Draws on the unconstrained scale, by inverting the tabulated distribution function."""
    grid, log_density = tabulate(prior, domain)
    if max(log_density[0], log_density[-1]) > log_density.max() - 5:
        raise ValueError(f"{prior!r} is improper, so nothing can be drawn from it. Use a proper prior.")
    density = np.exp(log_density - log_density.max())
    cumulative = np.concatenate([[0.0], np.cumsum(np.diff(grid) * (density[1:] + density[:-1]))])
    return np.interp(rng.random(size) * cumulative[-1], cumulative, grid)
