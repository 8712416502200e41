"""The fast fit where it is right, and the exact one where it is not."""

import logging
import sys
from collections.abc import Mapping

from elgm.errors import FitError
from elgm.estimators.base import Estimator
from elgm.estimators.findings import Findings
from elgm.estimators.importance import LaplaceImportance
from elgm.estimators.nuts import NUTS
from elgm.inference.laplace.hamiltonian import step_seconds
from elgm.inference.problem import Problem
from elgm.model.model import Model
from elgm.posterior.base import Mode, Posterior
from elgm.posterior.check import Check
from elgm.validation import Seed, check_count

# The cost of a sampler's step at which sampling takes seconds, and that at which it takes minutes.
_CHEAP_STEP, _BEARABLE_STEP = 8e-5, 1e-3
# The error in a hyperparameter, in sds, that is worth minutes to rule out.
_SERIOUS_DOUBT = 0.6


class Auto(Estimator):
    """Fit by `LaplaceImportance`, and go on to `NUTS` unless that fit clearly passes its check.

    A fit that fails its check, or has poor weights, is always replaced. One that passes but leaves doubt is replaced
    if sampling is cheap. `verdict_` says what was done and why. See `Estimator` for the other parameters and results.

    Parameters
    ----------
    model : Model
    n_draws : int, default 4000
        The fewest draws, if it comes to sampling. The chains then run to an effective size of a quarter of this.

    Attributes
    ----------
    method_ : {"importance", "nuts"}
        Which gave the posterior. `diagnostics_` is that estimator's, and only "importance" has a `log_evidence_`.

    Examples
    --------
    >>> import pandas as pd
    >>> from elgm import Intercept, Model, Poisson, exp
    >>> auto, X = Auto(Model(Poisson(exp(Intercept()))), random_state=0), pd.DataFrame(index=range(3))
    >>> auto.fit(X, [90, 100, 110]).method_, auto.fit(X, [0, 1, 0]).method_
    ('importance', 'nuts')
    """

    def __init__(
        self,
        model: Model,
        n_draws: int = 4000,
        *,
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

    def _check_settings(self, problem: Problem) -> None:
        check_count("n_draws", self.n_draws)
        LaplaceImportance(self.model)._check_settings(problem)

    def _fit_posterior(self, mode: Mode) -> tuple[Posterior, Findings]:
        fast = LaplaceImportance(self.model)
        fast._is_patient = step_seconds(mode.problem) > _BEARABLE_STEP
        try:
            posterior, findings = fast._fit_posterior(mode)
        except FitError as error:
            reason = str(error)
        else:
            reason = _objection(findings, step_seconds(mode.problem))
            # From a false mode the fast fit has not had its chance.
            if not reason or findings.higher is not None:
                findings.results["method_"] = "importance"
                return posterior, findings
        _announce(f"{reason} Sampling with NUTS instead.")
        effective = max(self.n_draws // 4, 100)
        sampler = NUTS(self.model, self.n_draws, target_ess=effective, max_draws=40 * effective, n_jobs=self.n_jobs)
        sampler.set_params(n_chains=8, n_warmup=150)  # Two cores' worth, as four chains share one.
        posterior, findings = sampler._fit_posterior(mode)
        findings.results["method_"], findings.diagnostics["reason_for_sampling"] = "nuts", reason
        findings.verdict = f"{findings.verdict} It was sampled with NUTS, as the fast fit would not do. {reason}"
        return posterior, findings


def _announce(message: str) -> None:
    logging.getLogger("elgm").info(message)
    if sys.stderr is not None and sys.stderr.isatty():
        print(message, file=sys.stderr)


def _objection(findings: Findings, step: float) -> str:
    """Why the fast fit will not do, if it will not."""
    check = findings.check
    if check is not None and not check.passed:
        return check.verdict.removesuffix(" Use Auto or NUTS.")
    if findings.faults or findings.diagnostics["limited_corrections"]:
        return (findings.faults + findings.notes)[0].split(". ")[0] + "."
    if findings.doubts and step <= _BEARABLE_STEP:
        return findings.doubts[0].split(". ")[0] + "."
    if check is None or check.is_clear or step > (_BEARABLE_STEP if _is_in_serious_doubt(check) else _CHEAP_STEP):
        return ""
    return "The fit passed its check against the exact density, but not clearly."


def _is_in_serious_doubt(check: Check) -> bool:
    hyper = check.errors[check.errors["kind"] == "hyper"]
    return bool((hyper["mean_error"].abs() + 2 * hyper["mean_se"] > _SERIOUS_DOUBT).any())
