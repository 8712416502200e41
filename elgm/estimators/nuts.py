"""Exact inference, by the No-U-Turn sampler."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from elgm.engine.functions import Floats
from elgm.estimators.base import Estimator
from elgm.inference.mcmc.chains import Chains, Settings
from elgm.inference.mcmc.run import Goal, Trace, run_to_goal
from elgm.inference.mcmc.trajectory import STATISTICS
from elgm.model.model import Model
from elgm.model.noncentring import Noncentring
from elgm.validation import check_count

# More divergent transitions than this share deny convergence. Fewer only warn.
_TOLERATED_DIVERGENCES = 0.01
_DEEPEST = 15
_STATISTIC_TYPES = {"diverging": bool, "n_steps": int, "n_whole_steps": int, "tree_depth": int}


class NUTS(Estimator):
    """Markov chain Monte Carlo on the exact posterior, preconditioned by the Laplace approximation.

    The chains run until every parameter meets both targets, or until `max_draws`. See `Estimator` for the other
    parameters and the attributes. Chains run in parallel when `n_jobs` allows.

    Parameters
    ----------
    model : Model
    n_draws : int, default 1000
        The fewest draws to keep, over all chains.
    n_chains : int, default 4
    n_warmup : int, default 200
        Iterations of each chain that tune the sampler, and are then dropped.
    target_ess : float, default 400
        The least bulk and tail effective sample size.
    target_rhat : float, default 1.01
        The greatest rank-normalised split R-hat.
    max_draws : int, default 20000
        The limit on draws over all chains. It yields to `n_draws`, and to a minimum of 100 for each chain.
    target_accept : float, default 0.8
        The mean acceptance probability that sets the step size. Raise it if transitions diverge.
    max_depth : int, default 10
        A trajectory has fewer than `2 ** max_depth` steps.

    Attributes
    ----------
    diagnostics_ : dict
        `min_ess`, `min_tail_ess`, `max_rhat`, `divergences` and `max_depth_hits` of the chains after warm-up;
        `n_chains`, `n_draws` (made, over all chains), `thinning` (of those stored), `n_gradients` (with warm-up),
        `step_size`, `acceptance_rate`, and `preconditioner` ("dense" or "sparse").

    Examples
    --------
    >>> from elgm import Intercept, Model, Poisson, exp
    >>> fit = NUTS(Model(Poisson(exp(Intercept()))), random_state=0).fit(np.zeros((4, 1)), [3, 5, 4, 8])
    >>> fit.converged_, fit.diagnostics_["min_ess"] >= 400
    (True, True)
    """

    def __init__(
        self,
        model: Model,
        n_draws: int = 1000,
        *,
        n_chains: int = 4,
        n_warmup: int = 200,
        target_ess: float = 400,
        target_rhat: float = 1.01,
        max_draws: int = 20_000,
        target_accept: float = 0.8,
        max_depth: int = 10,
        max_iter: int = 500,
        tol: float = 1e-4,
        start: Any = None,
        solver: str = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        super().__init__(
            model, max_iter=max_iter, tol=tol, start=start, solver=solver, n_jobs=n_jobs, random_state=random_state
        )
        self.n_draws = n_draws
        self.n_chains = n_chains
        self.n_warmup = n_warmup
        self.target_ess = target_ess
        self.target_rhat = target_rhat
        self.max_draws = max_draws
        self.target_accept = target_accept
        self.max_depth = max_depth

    def sample(self, n_draws: int = 1000, *, scale: str = "natural", random_state: Any = None) -> pd.DataFrame:
        """Draws spaced evenly along the chains, in random order, as for `Estimator.sample`.

        If the chains hold fewer than `n_draws`, draws repeat, with a warning.
        """
        draws = super().sample(n_draws, scale=scale, random_state=random_state)
        if n_draws > (stored := self._chains.shape[0] * self._chains.shape[1]):
            message = f"The chains hold {stored} draws, so some repeat. For more, fit with n_draws={n_draws}."
            warnings.warn(message, stacklevel=2)
        return draws

    def summary(self, *, scale: str = "natural") -> pd.DataFrame:
        """The columns of `Estimator.summary`, and the bulk `ess` and `rhat`, all from the whole chains."""
        return super().summary(scale=scale)

    def _check_settings(self) -> None:
        for name, least in (("n_draws", 1), ("n_chains", 1), ("n_warmup", 20), ("max_draws", 1), ("max_depth", 1)):
            check_count(name, getattr(self, name), least)
        limits = {"target_ess": (0, np.inf), "target_rhat": (1, np.inf), "target_accept": (0, 1)}
        for name, (low, high) in limits.items():
            value = getattr(self, name)
            if isinstance(value, bool) or not (isinstance(value, int | float | np.number) and low < value < high):
                raise ValueError(f"{name} must be a number strictly between {low} and {high}, not {value!r}.")
        if self.max_depth > _DEEPEST:
            raise ValueError(f"max_depth must be at most {_DEEPEST}, not {self.max_depth}.")
        if not self._problem.n_latent + self._problem.n_hyper:
            raise ValueError("The model has no parameter to sample. Add an effect, or give a hyperparameter a prior.")

    def _fit_posterior(self) -> dict[str, Any]:
        noncentring, rng = Noncentring(self._binding, self._problem), np.random.default_rng([self._seed, 5])
        settings = Settings(self.n_chains, self.n_warmup, self.target_accept, self.max_depth, self._seed, self.n_jobs)
        chains = Chains(noncentring.frame, self._optimum, settings)
        chains.warm_up()
        goal = Goal(self.n_draws, self.max_draws, self.target_ess, self.target_rhat)
        trace, convergence = run_to_goal(chains, goal, lambda points: noncentring.to_parameters(points, rng))
        self._ess, self._tail_ess, self._rhat = convergence
        self._chains, records = trace.stored()
        self._sample_stats: dict[str, np.ndarray] = {
            name: records[..., i].astype(_STATISTIC_TYPES.get(name, float)) for i, name in enumerate(STATISTICS)
        }
        self._judge_mixing(trace.length * self.n_chains)
        self._judge_trajectories(trace)
        return {
            "min_ess": float(self._ess.min()),
            "min_tail_ess": float(self._tail_ess.min()),
            "max_rhat": float(self._rhat.max()),
            "divergences": trace.divergences,
            "max_depth_hits": trace.saturations,
            "n_chains": int(self.n_chains),
            "n_draws": int(trace.length * self.n_chains),
            "thinning": trace.thinning,
            "n_gradients": chains.n_gradients,
            "step_size": chains.step,
            "acceptance_rate": float(self._sample_stats["acceptance_rate"].mean()),
            "preconditioner": "sparse" if noncentring.frame.prior is None else "dense",
        }

    def _judge_mixing(self, n_draws: int) -> None:
        names, ess = self._binding.parameters.names("unconstrained"), np.minimum(self._ess, self._tail_ess)
        faults = []
        if ess.min() < self.target_ess:
            faults.append(f"the ESS of {names[ess.argmin()]} is {ess.min():.0f} (target {self.target_ess:g})")
        if (rhat := self._rhat.max()) > self.target_rhat:
            faults.append(f"the R-hat of {names[self._rhat.argmax()]} is {rhat:.3f} (target {self.target_rhat:g})")
        if faults:
            self._problems.append(
                f"Not converged: after {n_draws} draws, {' and '.join(faults)}. Raise max_draws or n_warmup, or give "
                "weakly informed parameters firmer priors."
            )

    def _judge_trajectories(self, trace: Trace) -> None:
        n_draws = trace.length * self.n_chains
        if trace.divergences:
            (self._problems if trace.divergences > _TOLERATED_DIVERGENCES * n_draws else self._notes).append(
                f"{trace.divergences} of {n_draws} transitions diverged, so the chains may miss a narrow part of the "
                "posterior. Raise target_accept."
            )
        if trace.saturations > 0.1 * n_draws:
            self._notes.append(
                f"{trace.saturations} of {n_draws} trajectories reached max_depth={self.max_depth}. That slows the "
                "chains, but does not bias them."
            )

    def _publish(self, diagnostics: dict[str, Any]) -> None:
        super()._publish(diagnostics)
        if self.converged_:
            self.verdict_ = (
                f"Converged: over {diagnostics['n_draws']} draws, the smallest ESS is {diagnostics['min_ess']:.0f} "
                f"({diagnostics['min_tail_ess']:.0f} in the tails) and the largest R-hat {diagnostics['max_rhat']:.3f}."
            )

    def _sample(self, n_draws: int, seed: int) -> Floats:
        rng, draws = np.random.default_rng([seed, 6]), self._chains.reshape(-1, self._chains.shape[2])
        rows = (np.arange(n_draws) * len(draws) + rng.integers(len(draws))) // n_draws
        return draws[rng.permutation(rows)]

    def _summarise(self, scale: str) -> dict[str, Floats]:
        draws = self._binding.parameters.to_frame(self._chains.reshape(-1, self._chains.shape[2]), scale).to_numpy()
        lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
        moments = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0, ddof=1)}
        return moments | {"lower": lower, "upper": upper, "ess": self._ess, "rhat": self._rhat}
