"""Whether a model is the one that was fitted: the same parameters, and the same density at a few points."""

from itertools import zip_longest

import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.evaluation.many import run_many
from elgm.inference.problem import Problem
from elgm.model.binding import Binding
from elgm.model.compilation import compile_problem, latent_basis
from elgm.posterior.base import Posterior
from elgm.storage.values import Record


def fingerprint(posterior: Posterior) -> Record:
    """The points are the mode and two near it. Scaling the latent field keeps its sums at zero."""
    mode, sd = posterior.joint_mode, np.sqrt(np.diag(posterior.optimum.covariance))
    latent = mode[: posterior.problem.n_latent]
    step = np.concatenate([0.02 * latent, 0.5 * np.minimum(sd, 1.0) * np.cos(np.arange(len(sd)))])
    points = mode + np.outer([0.0, 1.0, -1.0], step)
    log_density = _log_density(posterior.binding, posterior.problem, points)
    return {"names": _names(posterior.binding), "points": points, "log_density": log_density}


def compile_matching(binding: Binding, solver: str, saved: Record) -> Problem:
    """The bound model's problem, or a ValueError that says how it differs from the `saved` fingerprint."""
    for own, name in zip_longest(_names(binding), saved["names"], fillvalue="nothing"):
        if own != name:
            raise ValueError(f"it has {own} where the fit has the parameter {name}")
    problem, log_density = compile_problem(binding, solver), saved["log_density"]
    found = _log_density(binding, problem, saved["points"])
    # Room for another machine's rounding, and far less than any change that matters.
    differs = ~np.isclose(found, log_density, rtol=1e-10, atol=1e-6, equal_nan=True)
    if differs.any():
        raise ValueError(
            f"its log density is {found[differs][0]:.12g} where the fit's was {log_density[differs][0]:.12g}, so a "
            "prior, a likelihood or a formula differs"
        )
    return problem


def _names(binding: Binding) -> list[str]:
    return list(binding.parameters.names("unconstrained"))


def _log_density(binding: Binding, problem: Problem, points: Floats) -> Floats:
    """That of `Model.log_density`, from the program that is compiled already."""
    latent, theta = np.split(points, [problem.n_latent], axis=1)
    with np.errstate(all="ignore"):
        energy = run_many(problem.objective.program, np.hstack([problem.to_coordinates(latent), theta]))[:, 0]
    return -energy - latent_basis(binding).log_volume
