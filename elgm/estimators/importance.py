"""Importance sampling over the hyperparameters."""

from collections.abc import Mapping
from typing import Self

import numpy as np

from elgm.estimators.base import Estimator
from elgm.estimators.findings import Findings
from elgm.estimators.mixture import MixtureEstimator
from elgm.estimators.signs import bent_values, is_bias_likely, large_mending, missed_tail
from elgm.inference.importance.rounds import Importance, Rounds
from elgm.inference.mending.bias import Bias
from elgm.inference.mending.loop import Mending, mend
from elgm.inference.parallel.runner import evaluation_seconds
from elgm.inference.problem import Problem
from elgm.inference.quadrature.grid import MOST_STORED_VALUES, integrate
from elgm.model.model import Model
from elgm.posterior.base import Mode, Posterior
from elgm.posterior.check import Check, blind_spots
from elgm.posterior.mixture import MixturePosterior
from elgm.validation import Seed, check_count

# The default numbers of nodes, and the seconds for an evaluation up to which each but the last serves.
_NODES, _SECONDS_FOR_NODES = (384, 256, 128, 64), (0.003, 0.03, 0.2)
_SPARE_NODES = 512
# A hyperparameter's error calls for mending beyond either pair, in sds and in its standard errors. One that seems small
# can grow without bound in a tail.
_MENDED = (0.2, 2.5), (0.12, 3.5)
# In sds: a mending that needs no second check, and an error at which `Auto` would rather sample.
_BARELY_MOVED, _TOO_BIASED = 0.3, 1.3


class LaplaceImportance(MixtureEstimator):
    """Integrate over every hyperparameter with a few hundred importance nodes, from a proposal that adapts.

    `diagnostics_` gives the weights' effective sample size (`ess`) and Pareto shape (`pareto_k`). They are poor if
    the size is under 40% of `n_nodes`, or if the shape is over 0.7 and the size under half of the nodes used. Nodes
    are then added, and if that does not help, the fit warns and `converged_` is False.

    Parameters
    ----------
    n_nodes : int, optional
        At least 64. By default 384, falling to 64 as a node grows costly.
    max_nodes : int, optional
        The most nodes, when they are poor. By default four times `n_nodes`, or at least 512 if that is unset.
    check : bool, default True
        End the fit with `check()`, and measure and mend any bias in the hyperparameters, by reweighting the nodes. If
        the check fails, the fit warns and `converged_` is False. A large reweighting only warns.
    model, correction, max_iter, tol, start, solver, n_jobs, random_state
        As for `EmpiricalBayes`.
    """

    # Whether the check may run long to settle a doubt. `Auto` would rather sample.
    _is_patient = True

    def __init__(
        self,
        model: Model,
        n_nodes: int | None = None,
        *,
        max_nodes: int | None = None,
        correction: bool = True,
        check: bool = True,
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
        self.n_nodes = n_nodes
        self.max_nodes = max_nodes
        self.correction = correction
        self._check = check

    @property
    def check(self) -> "_Switch":
        """The argument `check`, which can also be called, as on every other estimator."""
        return _Switch(self)

    @check.setter
    def check(self, value: bool) -> None:
        self._check = value

    def get_params(self, deep: bool = True) -> dict[str, object]:
        """As in scikit-learn."""
        return super().get_params(deep) | {"check": self._check}

    def _check_settings(self, problem: Problem) -> None:
        super()._check_settings(problem)
        if not isinstance(self._check, bool | np.bool_):
            raise ValueError(f"check must be True or False, not {self._check!r}.")
        most = MOST_STORED_VALUES // (3 * max(problem.n_latent, 1000))
        if (wanted := self._counts(problem)[1]) > most:
            raise ValueError(f"{wanted:,} nodes would not fit in memory. Keep max_nodes within {most:,}.")

    def _counts(self, problem: Problem) -> tuple[int, int]:
        """The fewest nodes and the most."""
        usual = _NODES[np.searchsorted(_SECONDS_FOR_NODES, evaluation_seconds(problem))]
        least = usual if self.n_nodes is None else check_count("n_nodes", self.n_nodes, least=64)
        most = max(4 * least, _SPARE_NODES if self.n_nodes is None else 0)
        return least, most if self.max_nodes is None else check_count("max_nodes", self.max_nodes, least)

    def _is_checked(self) -> bool:
        return bool(self._check)

    def _fit_posterior(self, mode: Mode) -> tuple[Posterior, Findings]:
        if not mode.problem.n_hyper:
            posterior, findings = self._mix(mode, *integrate(mode.runner, mode.optimum, np.zeros((0, 0)), []))
            findings.diagnostics |= {"ess": 1.0, "pareto_k": 0.0}
            return posterior, self._checked(posterior, findings)
        rounds, counts = Rounds(mode.runner, mode.optimum, bool(self.correction), mode.seed), self._counts(mode.problem)
        nodes = rounds.explore(*counts)
        # Where a bias is likely, it is measured before most of the nodes are spent. Elsewhere the check calls for that.
        if self._check and mode.problem.n_latent and is_bias_likely(mode, nodes):
            return self._mended(mode, rounds, mend(rounds, nodes, *counts), None)
        nodes = rounds.sample(*counts, Bias())
        posterior, findings = self._weigh(mode, rounds, nodes, Bias())
        check = self._checked(posterior, findings).check
        if check is not None and self._calls_for_mending(check) and (mending := mend(rounds, nodes, *counts)).bias:
            return self._mended(mode, rounds, mending, check)
        return posterior, findings

    def _calls_for_mending(self, check: Check) -> bool:
        if check.errors.empty:
            return False
        hyper = check.errors[check.errors["kind"] == "hyper"]
        size, noise = hyper["mean_error"].abs(), hyper["mean_se"]
        is_biased = hyper["failed"].any() or any(((size > least) & (size > n * noise)).any() for least, n in _MENDED)
        return bool(is_biased and (self._is_patient or size.max() < _TOO_BIASED))

    def _mended(self, mode: Mode, rounds: Rounds, mending: Mending, check: Check | None) -> tuple[Posterior, Findings]:
        """`check` is that of the fit before, if it had one."""
        nodes = rounds.sample(*self._counts(mode.problem), mending.bias)
        posterior, findings = self._weigh(mode, rounds, nodes, mending.bias)
        if mending.is_settled:
            findings.doubts += large_mending(mode.problem, mending)
        else:
            findings.faults.append(
                f"The Laplace approximation is biased by over {mending.sizes.max():.1f} posterior sds in "
                f"{mode.problem.hyper_names[mending.sizes.argmax()]}, and reweighting did not reach the end of that. "
                "Use Auto or NUTS."
            )
        still_holds = check is not None and check.passed and mending.sizes.max() < _BARELY_MOVED
        return posterior, self._checked(posterior, findings, check if still_holds else None)

    def _checked(self, posterior: MixturePosterior, findings: Findings, known: Check | None = None) -> Findings:
        if self._check and findings.higher is None:
            check = posterior.check(is_patient=self._is_patient) if known is None else known
            is_mended = bool(np.any(posterior.mixture.tilt))
            findings.check, findings.verdict = check, f"{posterior.optimum.verdict} {check.verdict}"
            findings.diagnostics |= {"check_passed": check.passed, "reweighted": is_mended}
            findings.faults += [] if check.passed else [check.verdict]
            findings.doubts += [] if is_mended or not check.passed else blind_spots(check)
            findings.doubts += bent_values(posterior) if check.passed and not check.is_clear else []
        return findings

    def _weigh(self, mode: Mode, rounds: Rounds, result: Importance, bias: Bias) -> tuple[MixturePosterior, Findings]:
        posterior, findings = self._mix(mode, result.nodes, result.log_weight, result.moments)
        posterior.hyper_tables, posterior.mixture.tilt = rounds.marginals(result), bias.slope(result.nodes.theta)
        findings.diagnostics |= {"ess": result.ess, "pareto_k": result.pareto_k, "n_rounds": result.n_rounds}
        if not result.reliable:
            findings.faults.append(
                f"The importance weights are poor: {len(result.log_weight)} nodes are worth {result.ess:.0f}, and "
                f"Pareto k is {result.pareto_k:.2f}. Raise max_nodes, tighten weak priors, or use Auto or NUTS."
            )
        else:
            findings.doubts += missed_tail(mode.problem.n_hyper, result.pareto_k)
        return posterior, findings


class _Switch(int):
    """An argument and a method share the name `check`, so this is true or false, and can be called."""

    _fit: LaplaceImportance

    def __new__(cls, fit: LaplaceImportance) -> Self:
        switch = super().__new__(cls, fit._check is True or fit._check is np.True_)
        switch._fit = fit
        return switch

    def __call__(self, *, random_state: Seed = None) -> Check:
        return Estimator.check(self._fit, random_state=random_state)

    def __repr__(self) -> str:
        return repr(bool(self))
