"""Exact inference, by the No-U-Turn sampler."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from elgm.estimators.base import Estimator, Findings
from elgm.inference.mcmc.chains import Chains, Settings
from elgm.inference.mcmc.convergence import Convergence
from elgm.inference.mcmc.run import Goal, Trace, run_to_goal
from elgm.inference.mcmc.transitions import STATISTICS
from elgm.inference.problem import Problem
from elgm.model.model import Model
from elgm.model.scales import find_scales
from elgm.posterior.base import Mode, Posterior
from elgm.posterior.chains import ChainPosterior
from elgm.validation import Seed, check_count

# More divergent transitions than this share deny convergence. Fewer only warn.
_TOLERATED_DIVERGENCES = 0.01
_DEEPEST = 15
_STATISTIC_TYPES = {"diverging": bool, "n_steps": int, "n_whole_steps": int, "tree_depth": int}


class NUTS(Estimator):
    """Markov chain Monte Carlo on the exact posterior, preconditioned by the Laplace approximation.

    The chains run until every parameter meets both targets, or until `max_draws`. See `Estimator` for the other
    parameters and the attributes.

    Parameters
    ----------
    model : Model
    n_draws : int, default 1000
        The fewest draws to keep, over all chains.
    n_chains : int, default 4
        Four share one core's vector lanes, so ask for four for each core that you would use.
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
        `step_size`, `acceptance_rate`, and `preconditioner` ("exact", "dense" or "sparse").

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
        start: Mapping[str, float] | None = None,
        solver: str = "auto",
        n_jobs: int | None = None,
        random_state: Seed = None,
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

    def _check_settings(self, problem: Problem) -> None:
        for name, least in (("n_draws", 1), ("n_chains", 1), ("n_warmup", 20), ("max_draws", 1), ("max_depth", 1)):
            check_count(name, getattr(self, name), least)
        limits = {"target_ess": (0, np.inf), "target_rhat": (1, np.inf), "target_accept": (0, 1)}
        for name, (low, high) in limits.items():
            value = getattr(self, name)
            if isinstance(value, bool) or not (isinstance(value, int | float | np.number) and low < value < high):
                raise ValueError(f"{name} must be a number strictly between {low} and {high}, not {value!r}.")
        if self.max_depth > _DEEPEST:
            raise ValueError(f"max_depth must be at most {_DEEPEST}, not {self.max_depth}.")
        if not problem.n_latent + problem.n_hyper:
            raise ValueError("The model has no parameter to sample. Add an effect, or give a hyperparameter a prior.")

    def _fit_posterior(self, mode: Mode) -> tuple[Posterior, Findings]:
        settings = Settings(self.n_chains, self.n_warmup, self.target_accept, self.max_depth, mode.seed, self.n_jobs)
        chains = Chains(find_scales(mode.binding, mode.problem, mode.optimum), mode.optimum, settings)
        chains.warm_up()
        goal = Goal(self.n_draws, self.max_draws, self.target_ess, self.target_rhat)
        trace, convergence = run_to_goal(chains, goal)
        draws, records = trace.stored()
        statistics: dict[str, np.ndarray] = {
            name: records[..., i].astype(_STATISTIC_TYPES.get(name, float)) for i, name in enumerate(STATISTICS)
        }
        n_draws, (ess, tail_ess, rhat) = int(trace.length * self.n_chains), convergence
        diagnostics = {
            "min_ess": float(ess.min()),
            "min_tail_ess": float(tail_ess.min()),
            "max_rhat": float(rhat.max()),
            "divergences": trace.divergences,
            "max_depth_hits": trace.saturations,
            "n_chains": int(self.n_chains),
            "n_draws": n_draws,
            "thinning": trace.thinning,
            "n_gradients": chains.n_gradients,
            "step_size": chains.step,
            "acceptance_rate": float(statistics["acceptance_rate"].mean()),
            "preconditioner": chains.geometry.fitted.design.name,
        }
        verdict = (
            f"Converged: over {n_draws} draws, the smallest ESS is {ess.min():.0f} ({tail_ess.min():.0f} in the "
            f"tails) and the largest R-hat {rhat.max():.3f}."
        )
        findings = Findings(diagnostics, verdict=verdict)
        self._judge_mixing(findings, mode.binding.parameters.names("unconstrained"), convergence, n_draws)
        self._judge_trajectories(findings, trace)
        return ChainPosterior(**vars(mode), chains=draws, statistics=statistics, convergence=convergence), findings

    def _judge_mixing(self, findings: Findings, names: pd.Index, convergence: Convergence, n_draws: int) -> None:
        ess, rhat = np.minimum(convergence.ess, convergence.tail_ess), convergence.rhat
        faults = []
        if ess.min() < self.target_ess:
            faults.append(f"the ESS of {names[ess.argmin()]} is {ess.min():.0f} (target {self.target_ess:g})")
        if rhat.max() > self.target_rhat:
            faults.append(f"the R-hat of {names[rhat.argmax()]} is {rhat.max():.3f} (target {self.target_rhat:g})")
        if faults:
            findings.faults.append(
                f"Not converged: after {n_draws} draws, {' and '.join(faults)}. Raise max_draws or n_warmup, or give "
                "weakly informed parameters firmer priors."
            )

    def _judge_trajectories(self, findings: Findings, trace: Trace) -> None:
        n_draws = trace.length * self.n_chains
        if trace.divergences:
            (findings.faults if trace.divergences > _TOLERATED_DIVERGENCES * n_draws else findings.notes).append(
                f"{trace.divergences} of {n_draws} transitions diverged, so the chains may miss a narrow part of the "
                "posterior. Raise target_accept."
            )
        if trace.saturations > 0.1 * n_draws:
            findings.notes.append(
                f"{trace.saturations} of {n_draws} trajectories reached max_depth={self.max_depth}. That slows the "
                "chains, but does not bias them."
            )
