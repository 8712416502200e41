"""Importance sampling over the hyperparameters."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from elgm.engine.arrays import Floats
from elgm.estimators.base import Estimator
from elgm.estimators.findings import Findings
from elgm.estimators.mixture import MixtureEstimator
from elgm.estimators.signs import bent_values, missed_tail
from elgm.inference.importance.rounds import Rounds
from elgm.inference.parallel.runner import evaluation_seconds
from elgm.inference.problem import Problem
from elgm.inference.quadrature.grid import MOST_STORED_VALUES, integrate
from elgm.model.model import Model
from elgm.posterior.base import Mode, Posterior
from elgm.posterior.check import Check, blind_spots
from elgm.posterior.mixture import MixturePosterior
from elgm.validation import Seed, check_count

# The default numbers of nodes, and the seconds for an evaluation up to which each but the last serves.
_NODES, _SECONDS_FOR_NODES = (384, 256, 128), (0.003, 0.05)
# A hyperparameter's error, in sds, is mended between these. Beyond the second, one slope no longer describes it.
_LEAST_MENDED, _MOST_MENDED = 0.2, 1.3
# One slope describes the bias only over a short range. Mending is rough beyond these, in sds and on a log scale.
_ROUGHLY_MENDED, _LONG_MOVE = 0.5, 0.15


class LaplaceImportance(MixtureEstimator):
    """Integrate over every hyperparameter with a few hundred importance nodes, from a proposal that adapts.

    `diagnostics_` gives the weights' effective sample size (`ess`) and Pareto shape (`pareto_k`). They are poor if
    the size is under 40% of `n_nodes`, or if the shape is over 0.7 and the size under half of the nodes used. Nodes
    are then added, and if that does not help, the fit warns and `converged_` is False.

    Parameters
    ----------
    n_nodes : int, optional
        At least 64. By default 384, or 256 or 128 for models in which a node is costly.
    max_nodes : int, optional
        The most nodes, when they are poor. By default four times `n_nodes`.
    check : bool, default True
        End the fit with `check()`. If that finds the hyperparameters biased by 0.2 to 1.3 sds, the nodes are reweighted
        and checked again. If it still fails, the fit warns and `converged_` is False. A large reweighting only warns.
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
        return least, 4 * least if self.max_nodes is None else check_count("max_nodes", self.max_nodes, least)

    def _is_checked(self) -> bool:
        return bool(self._check)

    def _fit_posterior(self, mode: Mode) -> tuple[Posterior, Findings]:
        correction, size = bool(self.correction), mode.problem.n_hyper
        rounds = Rounds(mode.runner, mode.optimum, correction, mode.seed) if size else None
        plain = self._attempt(mode, rounds, np.zeros(size))
        # A moderate bias in the hyperparameters is mended by aiming the nodes at the density that the check found.
        sd = np.sqrt(np.diag(mode.optimum.covariance))
        if _LEAST_MENDED < abs(mode.optimum.covariance @ plain.tilt / sd).max(initial=0.0) < _MOST_MENDED:
            mended = self._attempt(mode, rounds, plain.tilt)
            if not mended.findings.faults and mended.findings.higher is None:
                mended.findings.doubts += _rough_mending(plain)
                return mended.posterior, mended.findings
        return plain.posterior, plain.findings

    def _attempt(self, mode: Mode, rounds: Rounds | None, tilt: Floats) -> "_Attempt":
        posterior, findings = self._place_nodes(mode, rounds, tilt)
        if not self._check or findings.higher is not None:
            return _Attempt(posterior, findings, 0.0 * tilt)
        check, further = posterior.check_with_tilt(is_patient=self._is_patient)
        findings.check, findings.verdict = check, f"{mode.optimum.verdict} {check.verdict}"
        findings.diagnostics |= {"check_passed": check.passed, "reweighted": bool(tilt.any())}
        findings.faults += [] if check.passed else [check.verdict]
        findings.doubts += [] if tilt.any() or not check.passed else blind_spots(check)
        findings.doubts += bent_values(posterior) if check.passed and not check.is_clear else []
        return _Attempt(posterior, findings, further)

    def _place_nodes(self, mode: Mode, rounds: Rounds | None, tilt: Floats) -> tuple[MixturePosterior, Findings]:
        if rounds is None:
            posterior, findings = self._mix(mode, *integrate(mode.runner, mode.optimum, np.zeros((0, 0)), []))
            findings.diagnostics |= {"ess": 1.0, "pareto_k": 0.0}
            return posterior, findings
        result = rounds.sample(*self._counts(mode.problem), tilt)
        posterior, findings = self._mix(mode, result.nodes, result.log_weight, result.moments)
        posterior.hyper_tables, posterior.mixture.tilt = result.marginals, tilt
        findings.diagnostics |= {"ess": result.ess, "pareto_k": result.pareto_k, "n_rounds": result.n_rounds}
        if not result.reliable:
            findings.faults.append(
                f"The importance weights are poor: {len(result.log_weight)} nodes are worth {result.ess:.0f}, and "
                f"Pareto k is {result.pareto_k:.2f}. Raise max_nodes, tighten weak priors, or use Auto or NUTS."
            )
        else:
            findings.doubts += missed_tail(mode.problem.n_hyper, result.pareto_k)
        return posterior, findings


def _rough_mending(plain: "_Attempt") -> list[str]:
    problem, mixture, check = plain.posterior.problem, plain.posterior.mixture, plain.findings.check
    assert check is not None
    bias = abs(check.errors.loc[check.errors["kind"] == "hyper", "mean_error"][problem.hyper_names].to_numpy())
    sd = np.sqrt(mixture.weight @ (mixture.theta - mixture.weight @ mixture.theta) ** 2)
    rough = np.where((bias * sd > _LONG_MOVE) | problem.has_units, bias, 0.0)
    if rough.max() < _ROUGHLY_MENDED:
        return []
    return [
        f"The Laplace approximation was biased by about {rough.max():.1f} posterior sds in "
        f"{problem.hyper_names[rough.argmax()]}, and the nodes were reweighted to mend that. Such a bias grows in the "
        "tails, where the check sees least, so half of it may remain, there or elsewhere. If it matters, use NUTS."
    ]


class _Attempt(NamedTuple):
    posterior: MixturePosterior
    findings: Findings
    tilt: Floats  # What its check would add.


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
