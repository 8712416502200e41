"""The posterior of a sampler."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from elgm.engine.arrays import Floats
from elgm.errors import FitError
from elgm.inference.laplace.mixture import Mixture
from elgm.inference.laplace.nodes import evaluate_near
from elgm.inference.mcmc.convergence import Convergence
from elgm.posterior.base import LIMITS, Posterior
from elgm.validation import Seed

_NODES_FROM_CHAINS = 400


@dataclass(eq=False, repr=False)
class ChainPosterior(Posterior):
    """Unconstrained draws by chain, iteration and parameter, and the sampler's statistics by chain and iteration."""

    chains: Floats
    statistics: dict[str, np.ndarray]
    convergence: Convergence

    @property
    def pooled(self) -> Floats:
        """Every draw, a row for each."""
        return self.chains.reshape(-1, self.chains.shape[2])

    @property
    def most_draws(self) -> int:
        return self.chains.shape[0] * self.chains.shape[1]

    def sample(self, n_draws: int = 1000, *, scale: str = "natural", random_state: Seed = None) -> pd.DataFrame:
        draws = super().sample(n_draws, scale=scale, random_state=random_state)
        if n_draws > self.most_draws:
            message = f"The chains hold {self.most_draws} draws, so some repeat. For more, fit with n_draws={n_draws}."
            warnings.warn(message, stacklevel=3)
        return draws

    def as_mixture(self) -> Mixture:
        theta = evenly(self.pooled[:, self.problem.n_latent :], _NODES_FROM_CHAINS)
        nodes = evaluate_near(self.runner, np.ascontiguousarray(theta), self.optimum.mode, False, "Finding modes")
        if len(nodes.failures) > 0.05 * len(theta):
            raise FitError(f"{len(nodes.failures)} of {len(theta)} nodes failed. The first: {nodes.failures[0]}")
        usable = np.isfinite(nodes.log_density)
        return Mixture(nodes.theta, nodes.mode, usable / usable.sum(), True)

    def _draw(self, n_draws: int, seed: int, averaged: bool) -> Floats:
        rng = self.rng(6, seed)
        rows = (np.arange(n_draws) * self.most_draws + rng.integers(self.most_draws)) // n_draws
        return self.pooled[rng.permutation(rows)]

    def _summarise(self, scale: str) -> dict[str, Floats]:
        draws = self.binding.parameters.to_frame(self.pooled, scale).to_numpy()
        lower, upper = np.quantile(draws, LIMITS, axis=0)
        moments = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0, ddof=1)}
        return moments | {"lower": lower, "upper": upper, "ess": self.convergence.ess, "rhat": self.convergence.rhat}


def evenly(rows: Floats, most: int) -> Floats:
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(int)]
