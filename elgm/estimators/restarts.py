"""The search for the mode climbs the nearest hill. If a later stage sees a higher one, the fit starts again there."""

from collections.abc import Callable
from dataclasses import replace

from elgm.engine.arrays import Floats
from elgm.errors import FitError
from elgm.estimators.findings import Findings
from elgm.inference.laplace.nodes import evaluate_near
from elgm.inference.laplace.optimum import Optimum, find_optimum
from elgm.inference.laplace.profiles import higher_than
from elgm.posterior.base import Mode, Posterior
from elgm.posterior.chains import ChainPosterior, evenly

Method = Callable[[Mode], tuple[Posterior, Findings]]

_MOST_RESTARTS = 3
_DRAWS_TESTED = 16


def fit_from_highest(mode: Mode, method: Method, max_iter: int, tolerance: float) -> tuple[Posterior, Findings]:
    posterior, findings = method(mode)
    for _ in range(_MOST_RESTARTS):
        higher = _higher_draw(posterior) if isinstance(posterior, ChainPosterior) else findings.higher
        if higher is None or (optimum := _climb(mode, higher, max_iter, tolerance)) is None:
            break
        mode = replace(mode, optimum=optimum)
        if isinstance(posterior, ChainPosterior) and not findings.faults:
            # Chains that have mixed are right wherever they began.
            posterior.optimum = optimum
        else:
            posterior, findings = method(mode)
    if findings.higher is not None:
        findings.faults.append(
            f"Not converged: the density is higher at {mode.problem.describe(findings.higher)} than at the mode, and "
            "no search from there settled on a higher mode. Use NUTS, or firmer priors."
        )
    if mode.optimum.spike:
        _judge_spike(posterior, findings)
    return posterior, findings


def _judge_spike(posterior: Posterior, findings: Findings) -> None:
    """Without a mode, only a fit that is sampled, or checked against the exact density, can be said to converge."""
    optimum = posterior.optimum
    if isinstance(posterior, ChainPosterior):
        posterior.optimum = replace(optimum, converged=True)
    elif findings.check is None:
        verdict = f"Not converged. {optimum.verdict} Use Auto, NUTS, or LaplaceImportance with its check."
        posterior.optimum = replace(optimum, verdict=verdict)
    else:
        posterior.optimum = replace(optimum, converged=True)
        findings.notes.append(f"{optimum.verdict} Intervals that depend on those values may be wrong. NUTS is exact.")


def _higher_draw(posterior: ChainPosterior) -> Floats | None:
    theta = evenly(posterior.pooled[:, posterior.problem.n_latent :], _DRAWS_TESTED).copy()
    if not theta.size:
        return None
    nodes = evaluate_near(posterior.runner, theta, posterior.optimum.mode, False, "Testing the mode")
    return higher_than(posterior.optimum, nodes.theta, nodes.log_density)


def _climb(mode: Mode, start: Floats, max_iter: int, tolerance: float) -> Optimum | None:
    try:
        optimum = find_optimum(mode.runner, start, max_iter, tolerance)
    except FitError:
        return None
    return optimum if optimum.converged and optimum.log_density > mode.optimum.log_density + 1e-3 else None
