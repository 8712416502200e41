"""Warns where a Hessian's term of low rank, which stands for a dense one, is not close enough to it."""

import numpy as np

from elgm.inference.laplace.approximation import Laplace
from elgm.posterior.base import Posterior

# The log evidence is then off by about 0.03, and an sd by up to 0.3%.
_TOLERATED_ERROR = 0.01


def judge_low_rank(posterior: Posterior) -> list[str]:
    """A sampler's draws, which are the only ones that are limited in number, do not depend on the Hessian."""
    if np.isfinite(posterior.most_draws) or not posterior.problem.objective.has_low_rank_term:
        return []
    laplace = Laplace(posterior.problem)
    error = laplace.workspace.factor_error(laplace.restore(posterior.optimum.theta, posterior.optimum.mode).factor)
    note = (
        "The latent values under a running sum, such as the frailties of CoxPH, are too many for a dense Hessian, and "
        "their risks vary too much for the sparse one that stands for it. The log evidence may be off by "
        f"{4 * error:.1g}. Use NUTS, which needs no Hessian, or fewer levels."
    )
    return [note] if error > _TOLERATED_ERROR else []
