"""Whether a model is the one that was fitted: the same parameters, and the same density at a few points."""

from itertools import zip_longest

import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.evaluation.program import run_many
from elgm.model.binding import Binding
from elgm.model.compilation import compile_log_joint
from elgm.posterior.base import Posterior
from elgm.storage.values import Record


def fingerprint(posterior: Posterior) -> Record:
    """The points are the mode and two near it. Scaling the latent field keeps its sums at zero."""
    mode, sd = posterior.joint_mode, np.sqrt(np.diag(posterior.optimum.covariance))
    latent = mode[: posterior.problem.n_latent]
    step = np.concatenate([0.02 * latent, 0.5 * np.minimum(sd, 1.0) * np.cos(np.arange(len(sd)))])
    points = mode + np.outer([0.0, 1.0, -1.0], step)
    return {
        "names": _names(posterior.binding),
        "points": points,
        "log_density": _log_density(posterior.binding, points),
    }


def find_mismatch(binding: Binding, names: list[str], points: Floats, log_density: Floats) -> str | None:
    """How the bound model differs from a `fingerprint`, if it does."""
    for own, saved in zip_longest(_names(binding), names, fillvalue="nothing"):
        if own != saved:
            return f"it has {own} where the fit has the parameter {saved}"
    found = _log_density(binding, points)
    # Room for another machine's rounding, and far less than any change that matters.
    differs = ~np.isclose(found, log_density, rtol=1e-10, atol=1e-6, equal_nan=True)
    if differs.any():
        return (
            f"its log density is {found[differs][0]:.12g} where the fit's was {log_density[differs][0]:.12g}, so a "
            "prior, a likelihood or a formula differs"
        )
    return None


def _names(binding: Binding) -> list[str]:
    return list(binding.parameters.names("unconstrained"))


def _log_density(binding: Binding, points: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return run_many(compile_log_joint(binding), np.ascontiguousarray(points))[:, 0]
