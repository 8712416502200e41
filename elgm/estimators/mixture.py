"""What the estimators built on Laplace approximations share: a mixture of Gaussians over nodes."""

from typing import Any

import numpy as np
from scipy import special

from elgm.domains import DOMAINS
from elgm.engine.functions import Floats
from elgm.errors import FitError
from elgm.estimators.base import Estimator
from elgm.inference.correction import Moments
from elgm.inference.mixture import Mixture
from elgm.inference.nodes import Nodes
from elgm.inference.profiles import cumulative, hyper_marginals

_LIMITS = (0.025, 0.975)


class MixtureEstimator(Estimator):
    """A subclass places the nodes. `correction` shifts each node's Gaussian from the mode to the mean."""

    correction: bool

    def _place_nodes(self) -> tuple[Nodes, Floats, dict[str, Any]]:
        """The nodes, log weights whose total is the evidence, and any diagnostics."""
        raise NotImplementedError

    def _check_settings(self) -> None:
        if not isinstance(self.correction, bool | np.bool_):
            raise ValueError(f"correction must be True or False, not {self.correction!r}.")

    def _fit_posterior(self) -> dict[str, Any]:
        # Placing the nodes may give these two as by-products.
        self._hyper_tables: list[tuple[Floats, Floats]] | None = None
        self._known_moments: dict[int, Moments] = {}
        nodes, log_weight, diagnostics = self._place_nodes()
        count, failed = len(log_weight), len(nodes.failures)
        if not np.isfinite(log_weight).any():
            raise FitError(f"All {count} nodes failed. {nodes.failures[0]}")
        if failed:
            message = f"{failed} of {count} nodes failed, and have no weight. The first: {nodes.failures[0]}"
            (self._problems if failed > 0.05 * count else self._notes).append(message)
        self.log_evidence_ = float(special.logsumexp(log_weight))
        self._mixture = Mixture(nodes.theta, nodes.mode, np.exp(log_weight - self.log_evidence_), bool(self.correction))
        self._mixture._moments.update(self._known_moments)
        del self._known_moments
        return {"n_nodes": count, "failed_nodes": failed, "limited_corrections": self._count_limited(), **diagnostics}

    def _count_limited(self) -> int:
        """Warn if the correction is limited at the heaviest nodes."""
        heaviest = np.argsort(-self._mixture.weight, kind="stable")[:8]
        heaviest = heaviest[self._mixture.weight[heaviest] > 0]
        moments = self._mixture.moments(self._runner, heaviest) if self.correction else []
        limited = sorted({int(element) for node in moments for element in node.limited})
        if limited:
            names = ", ".join(self._problem.latent_names[i] for i in limited[:5]) + ", ..." * (len(limited) > 5)
            self._notes.append(
                f"The mean correction was too large to trust, and was limited to one standard deviation, for {names} "
                f"({len(limited)} in all). Their posteriors are far from Gaussian, as for a group with no events. "
                "Use a tighter prior, or NUTS."
            )
        return len(limited)

    def _sample(self, n_draws: int, seed: int) -> Floats:
        return self._mixture.sample(self._runner, n_draws, seed)

    def _sample_for_averages(self, n_draws: int, seed: int) -> Floats:
        return self._mixture.sample(self._runner, n_draws, seed, balanced=True)

    def _hyper_marginals(self) -> list[tuple[Floats, Floats]]:
        """Each hyperparameter's log density on a grid of unconstrained values, whether or not the nodes vary it."""
        if self._hyper_tables is None:
            self._hyper_tables = hyper_marginals(self._runner, self._optimum)
        return self._hyper_tables

    def _summarise(self, scale: str) -> dict[str, Floats]:
        mean, sd, (lower, upper) = self._mixture.summarise(self._runner, _LIMITS)
        rows = []
        for hyper, (grid, log_density) in zip(self._binding.parameters.hypers, self._hyper_marginals(), strict=True):
            to_scale = DOMAINS[hyper.domain if scale == "natural" else "real"].natural
            cdf = cumulative(grid, log_density)
            mass, values = np.diff(cdf), to_scale(np.clip((grid[1:] + grid[:-1]) / 2, *_finite_range(hyper.domain)))
            centre = mass @ values
            limits = to_scale(np.clip(np.interp(_LIMITS, cdf, grid), *_finite_range(hyper.domain)))
            rows.append([centre, np.sqrt(mass @ (values - centre) ** 2), *limits])
        table = np.vstack([np.column_stack([mean, sd, lower, upper]), np.reshape(rows, (-1, 4))])
        return dict(zip(("mean", "sd", "lower", "upper"), table.T, strict=True))


def _finite_range(domain: str) -> tuple[float, float]:
    """Where the square of a scale does not overflow. Only a fit that has not converged reaches the ends."""
    return (-300.0, 300.0) if domain == "positive" else (-np.inf, np.inf)
