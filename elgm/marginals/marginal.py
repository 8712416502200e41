"""The distribution of one parameter."""

import numpy as np
from numpy.typing import ArrayLike

from elgm.domains import DOMAINS
from elgm.engine.arrays import Floats
from elgm.inference.curves import Curve
from elgm.validation import Seed, as_seed, check_count


class Marginal:
    """One parameter's posterior, as `latent_marginals` and `hyperparameter_marginals` return it.

    Attributes
    ----------
    name : str
    mean, sd : float
    """

    def __init__(self, name: str, curve: Curve, domain: str = "real") -> None:
        self.name = name
        self._domain = domain
        mass = np.diff(curve.grid) * (curve.density[1:] + curve.density[:-1]) / 2
        self._curve = Curve(curve.grid, curve.density / mass.sum())
        self._below = np.concatenate([[0.0], np.cumsum(mass)]) / mass.sum()
        values = self._natural(curve.grid)
        self.mean = float(np.trapezoid(values * self._curve.density, curve.grid))
        self.sd = float(np.sqrt(np.trapezoid((values - self.mean) ** 2 * self._curve.density, curve.grid)))

    def pdf(self, values: ArrayLike) -> Floats:
        """The density at these values."""
        place = self._unconstrained(values)
        with np.errstate(all="ignore"):
            density = self._curve(place) * np.exp(-DOMAINS[self._domain].log_jacobian(place))
        return np.where(self._curve(place) == 0, 0.0, density)[()]

    def cdf(self, values: ArrayLike) -> Floats:
        """The probability of being at or below these values."""
        return np.interp(self._unconstrained(values), self._curve.grid, self._below)

    def quantile(self, probabilities: ArrayLike) -> Floats:
        """The inverse of `cdf`."""
        given = np.asarray(probabilities, dtype=float)
        if not ((given >= 0) & (given <= 1)).all():
            raise ValueError(f"probabilities must lie between 0 and 1, not {probabilities!r:.80}.")
        return self._natural(np.interp(given, self._below, self._curve.grid))

    def sample(self, n_draws: int = 1000, *, random_state: Seed = None) -> Floats:
        """Independent draws. Those of different marginals are not a draw from the joint posterior."""
        return self.quantile(np.random.default_rng(as_seed(random_state)).random(check_count("n_draws", n_draws)))

    def __repr__(self) -> str:
        return f"Marginal({self.name!r}, mean={self.mean:.4g}, sd={self.sd:.4g})"

    def _natural(self, place: Floats) -> Floats:
        # The square of a larger scale would overflow.
        return DOMAINS[self._domain].natural(np.minimum(place, 300.0) if self._domain == "positive" else place)

    def _unconstrained(self, values: ArrayLike) -> Floats:
        domain = DOMAINS[self._domain]
        with np.errstate(divide="ignore"):
            return domain.unconstrained(np.clip(np.asarray(values, dtype=float), domain.low, domain.high))
