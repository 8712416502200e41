"""Finds the parameters that the data leave undetermined, for which a flat or default prior gives no real answer."""

import numpy as np

from elgm.effects.fixed import Fixed
from elgm.frozen import Frozen, as_prior
from elgm.inference.laplace.approximation import Laplace
from elgm.inference.problem import Problem
from elgm.posterior.base import Mode, Posterior
from elgm.priors import Flat, HalfNormal

# A true mode is never this many standard deviations from the mean. A search that is running off to infinity is.
_RUNAWAY_SHIFT = 300.0
# How far a default prior may move an estimate, in posterior standard deviations.
_TOLERATED_PULL = 0.25


def judge_fixed_effects(mode: Mode) -> tuple[list[str], list[str]]:
    """Faults, which deny convergence, and notes."""
    binding, problem, optimum = mode.binding, mode.problem, mode.optimum
    flat, default_sd = np.zeros(problem.n_latent, dtype=bool), np.full(problem.n_latent, np.inf)
    for name, effect in binding.structure.effects.items():
        if isinstance(effect, Fixed):
            flat[binding.slices[name]] = isinstance(effect.prior, Flat)
            if effect.prior is None:
                default_sd[binding.slices[name]] = effect._default_sd(binding.layouts[name])
    doubts = _doubts(mode)
    if not flat.any() and np.isinf(default_sd).all():
        return [], doubts
    laplace = Laplace(problem)
    expansion = laplace.expand(laplace.restore(optimum.theta, optimum.mode))
    sd = np.sqrt(problem.latent_variance(expansion.inverse))
    runaway = flat & (abs(problem.to_latent(expansion.shift)) > _RUNAWAY_SHIFT * sd)
    distance = abs(problem.to_latent(optimum.mode)) / default_sd
    held = (sd > 0.3 * default_sd) | (distance > 2) | (distance * sd > _TOLERATED_PULL * default_sd)
    fault = (
        f"Not converged: the density rises without end along {_list(problem, runaway)}, as when a group has no "
        "events or a covariate separates the outcomes. Replace Flat with a proper prior."
    )
    note = (
        f"The default prior, and not only the data, determines {_list(problem, held)}. Look for confounded columns, "
        "centre and scale the covariates, or choose a `prior=`."
    )
    return [fault] if runaway.any() else [], [note] * bool(held.any()) + doubts


def at_corners(posterior: Posterior) -> list[str]:
    """A note if Gaussians take their width from the corner of a Laplace distribution."""
    binding, mode = posterior.binding, posterior.joint_mode
    fixed = {name: effect for name, effect in binding.structure.effects.items() if isinstance(effect, Fixed)}
    places = np.arange(len(mode))
    priors = [(as_prior(effect.prior), places[binding.slices[name]]) for name, effect in fixed.items()]
    priors += [(one.prior, places[[k]]) for k, one in enumerate(binding.parameters.hypers, posterior.problem.n_latent)]
    stuck = [i for prior, own in priors if isinstance(prior, Frozen) for i in own[prior.is_at_corner(mode[own])]]
    if not stuck or np.isfinite(posterior.most_draws):
        return []
    names = ", ".join(binding.parameters.names("natural")[stuck[:5]])
    return [f"The mode of {names} is on the corner of its laplace prior, so its sd is far too small. Use NUTS."]


def _doubts(mode: Mode) -> list[str]:
    """Scales that press against their default prior, and whatever each effect has to say of its hyperparameters."""
    binding, optimum, notes = mode.binding, mode.optimum, []
    values = {name: float(binding.natural(name, optimum.theta[None])[0]) for name in binding.hypers}
    for hyper, variance in zip(binding.parameters.hypers, np.diag(optimum.covariance), strict=True):
        if hyper.is_default and isinstance(hyper.prior, HalfNormal):
            reach = values[hyper.name] / hyper.prior.scale
            # With no data at all, the reach is 1 and the pull 0.7.
            if reach > 0.9 and reach**2 * variance**0.5 > 2 * _TOLERATED_PULL:
                notes.append(
                    f"The default prior, HalfNormal({hyper.prior.scale:.3g}), and not only the data, determines "
                    f"{hyper.name}, which may be larger than {values[hyper.name]:.3g}. Choose a prior for it."
                )
    for name, effect in binding.structure.effects.items():
        own = {key: values[hyper] for key, hyper in binding.slots[name].items()}
        notes += effect._doubts(name, binding.layouts[name], own)
    return notes


def _list(problem: Problem, marked: np.ndarray) -> str:
    names = [problem.latent_names[i] for i in np.flatnonzero(marked)]
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
