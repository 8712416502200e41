"""Finds the fixed effects that the data leave undetermined, for which a flat or default prior gives no real answer."""

import numpy as np

from elgm.effects.fixed import Fixed
from elgm.inference.laplace.approximation import Laplace
from elgm.inference.problem import Problem
from elgm.posterior.base import Mode
from elgm.priors import Flat

# A true mode is never this many standard deviations from the mean. A search that is running off to infinity is.
_RUNAWAY_SHIFT = 300.0


def judge_fixed_effects(mode: Mode) -> tuple[list[str], list[str]]:
    """Faults, which deny convergence, and notes."""
    binding, problem, optimum = mode.binding, mode.problem, mode.optimum
    flat, default_sd = np.zeros(problem.n_latent, dtype=bool), np.full(problem.n_latent, np.inf)
    for name, effect in binding.structure.effects.items():
        if isinstance(effect, Fixed):
            flat[binding.slices[name]] = isinstance(effect.prior, Flat)
            if effect.prior is None:
                default_sd[binding.slices[name]] = effect._default_sd(binding.layouts[name])
    if not flat.any() and np.isinf(default_sd).all():
        return [], []
    laplace = Laplace(problem)
    expansion = laplace.expand(laplace.restore(optimum.theta, optimum.mode))
    sd = np.sqrt(problem.latent_variance(expansion.inverse))
    runaway = flat & (abs(problem.to_latent(expansion.shift)) > _RUNAWAY_SHIFT * sd)
    held = (sd > 0.3 * default_sd) | (abs(problem.to_latent(optimum.mode)) > 2 * default_sd)
    fault = (
        f"Not converged: the density rises without end along {_list(problem, runaway)}, as when a group has no "
        "events or a covariate separates the outcomes. Replace Flat with a proper prior."
    )
    note = (
        f"The default prior, and not only the data, determines {_list(problem, held)}. Look for confounded columns, "
        "centre and scale the covariates, or choose a `prior=`."
    )
    return [fault] if runaway.any() else [], [note] if held.any() else []


def _list(problem: Problem, marked: np.ndarray) -> str:
    names = [problem.latent_names[i] for i in np.flatnonzero(marked)]
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
